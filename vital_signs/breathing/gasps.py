"""Gasping, or agonal breathing: brief abrupt jerks of a chest that lies still between them."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from vital_signs.breathing.stillness import least_sway_g
from vital_signs.breathing.tilt import BELOW_HEART_HZ, RATE_HZ, band
from vital_signs.reading import Samples

# Some ordinary breaths are as brief as gasps, but they come sooner after each other.
MIN_MEAN_INTERVAL_S = 3.7
_MIN_INTERVAL_S, _MAX_INTERVAL_S = 2.5, 35.0
_MIN_HOLD_S = 15.0  # For how long after a gasp the pattern holds.

_MIN_DEPTH_G = 0.004
_PLAIN_DEPTH_G = 0.012  # Two gasps this deep make the pattern. Shallower ones take three.
_ABOVE_HEARTBEAT = 4  # Times the usual distance from rest.
_MAX_WIDTH_S, _MAX_WIDTH_SHARE = 1.15, 0.23  # At half of its depth; the share is of the interval.
_MAX_RISE_S = 0.58  # Its depth over its steepest slope.
_MAX_DEPTH_RATIO = 4
_MAX_BUMP = 0.38  # Between gasps, as a share of their depth.
_MAX_NOISE_SWAY_G = 0.0012
_LEAD_S = 1.0  # From the start of a gasp to its peak, at most.
_MIN_STILL_S = 3.0  # In all, before the pattern is named.
_DOUBT_S = 1.5  # Of stillness after a single jerk, before earlier breaths are no longer trusted.


@dataclass(frozen=True)
class Gasps:
    #: False while there is too little to tell them from knocks.
    is_sure: bool
    #: None until there are three.
    per_min: float | None = None


@dataclass(frozen=True)
class _Jerk:
    at: int  # In samples.
    depth_g: float
    width_s: float
    axis: Samples


def find_gasps(tilt: Samples) -> Gasps | None:
    """If the latest movements are jerks, with a still chest between and after them."""
    smooth = band(tilt, 0, 2)
    rest = np.array([ndimage.median_filter(row, 5 * RATE_HZ + 1, mode="mirror") for row in smooth])
    if not (jerks := _jerks(smooth - rest)):
        return None
    least_g, end = min(least_sway_g(tilt), _MAX_NOISE_SWAY_G), tilt.shape[1]
    run, still_s = jerks[-1:], 0.0
    for jerk in reversed(jerks[:-1]):
        between_s = _still_s(tilt, jerk, run[0].at, least_g)
        if between_s is None or not _belong_together(jerk, run[0]):
            break
        run.insert(0, jerk)
        still_s += between_s
    # The next gasp may be under way and not yet whole. A proven pattern is given up less readily.
    since_s = _still_s(tilt, run[-1], end - RATE_HZ, least_g * (1.5 if len(run) > 2 else 1))
    if since_s is None:
        return None
    if len(run) == 1:
        return Gasps(False) if since_s >= _DOUBT_S else None
    intervals_s = np.diff([jerk.at for jerk in run]) / RATE_HZ
    mean_s, width_s = intervals_s.mean(), np.median([jerk.width_s for jerk in run])
    if mean_s < MIN_MEAN_INTERVAL_S or width_s > _MAX_WIDTH_SHARE * mean_s:
        return None
    if (end - run[-1].at) / RATE_HZ > np.clip(3 * intervals_s.max(), _MIN_HOLD_S, _MAX_INTERVAL_S):
        return None
    if len(run) == 2:
        is_deep = min(jerk.depth_g for jerk in run) > _PLAIN_DEPTH_G
        return Gasps(is_deep and still_s >= _MIN_STILL_S)
    return Gasps(still_s + since_s >= _MIN_STILL_S, float(60 / mean_s))


def _jerks(moved: Samples) -> list[_Jerk]:
    """Brief, abrupt movements away from rest and back."""
    distance = np.linalg.norm(moved, axis=0)
    least_g = max(_MIN_DEPTH_G, _ABOVE_HEARTBEAT * np.percentile(distance[-12 * RATE_HZ :], 40))
    peaks, _ = signal.find_peaks(distance, least_g, distance=_MIN_INTERVAL_S * RATE_HZ)
    jerks = []
    for peak in peaks[peaks < len(distance) - 0.8 * RATE_HZ].tolist():  # A later one is not whole.
        first = max(0, peak - 2 * RATE_HZ)
        depth_g, axis = float(distance[peak]), moved[:, peak] / distance[peak]
        wave = axis @ moved[:, first : peak + 2 * RATE_HZ] / depth_g
        low = np.flatnonzero(wave < 0.5) - (peak - first)
        if not (low < 0).any() or not (low > 0).any():
            continue
        width_s = (low[low > 0][0] - low[low < 0][-1] - 1) / RATE_HZ
        rise_s = 1 / (np.abs(np.diff(wave)).max() * RATE_HZ)
        if width_s <= _MAX_WIDTH_S and rise_s <= _MAX_RISE_S:
            jerks.append(_Jerk(peak, depth_g, width_s, axis))
    return jerks


def _belong_together(first: _Jerk, second: _Jerk) -> bool:
    """One chest jerks the same way each time, and knocks do not."""
    return bool(
        second.at - first.at <= _MAX_INTERVAL_S * RATE_HZ
        and abs(first.axis @ second.axis) > 0.85
        and abs(np.log(first.depth_g / second.depth_g)) < np.log(_MAX_DEPTH_RATIO)
    )


def _still_s(tilt: Samples, jerk: _Jerk, next_at: int, least_g: float) -> float | None:
    """How long the chest lies still between a jerk and the next; None if it moves."""
    first = jerk.at + round((1 + 0.6 * jerk.width_s) * RATE_HZ)
    between = tilt[:, first : max(first, next_at - round((_LEAD_S + jerk.width_s / 4) * RATE_HZ))]
    if between.shape[1] < RATE_HZ / 2:
        return 0
    after_s = np.arange(between.shape[1]) / RATE_HZ
    # The chest may still be sinking back the way it rose, and in a long wait the phone may creep.
    sinking = np.exp(-after_s / 0.7)
    sinking -= sinking.mean()
    left_g = np.clip(jerk.axis @ between @ sinking / (sinking @ sinking), 0, 0.4 * jerk.depth_g)
    between = between - left_g * np.outer(jerk.axis, sinking)
    between = signal.detrend(between, type="linear" if after_s[-1] > 8 else "constant")
    sway_g = band(between, 0, BELOW_HEART_HZ).std(axis=1).max()
    bump_g = np.abs(jerk.axis @ band(between, 0, 2)).max()
    most_g = np.clip(least_g, 0.012 * jerk.depth_g, 0.1 * jerk.depth_g)
    is_still = sway_g < most_g and bump_g < _MAX_BUMP * jerk.depth_g
    return len(after_s) / RATE_HZ if is_still else None
