"""Breaths that are no larger than the heartbeat beside them, or are broken up by fidgets.

They are picked out by their rhythm, so they must be fairly even.
"""

import numpy as np
from scipy import fft, ndimage, signal

from vital_signs.breathing.breaths import Breaths, alikeness, comes_back, upright
from vital_signs.breathing.tilt import (
    BELOW_HEART_HZ,
    RATE_HZ,
    band,
    frequencies_hz,
    noise_g,
    tremor,
)
from vital_signs.ppg.beats import vertices
from vital_signs.reading import Samples

Mask = np.typing.NDArray[np.bool_]

_FASTEST_HZ = 1.6
_MIN_DEPTH_G = 0.0018
_FIDGET_SPEEDS = (5, 2.5)  # Times the phone's usual speed. The second also cuts out small ones.
_MAX_AGE_S = 12  # Of the last breath, when a fidget has hidden those after it.
_TOLERANCE = 0.35  # A length further than this from the usual one hides a missed or false breath.
_HEART_G = 0.002  # The median size of a strong heartbeat, under 2 Hz.
_MIN_TREMOR = 1.3
# Drift can pass the first by chance, so it holds only where a heartbeat shows a living chest.
_MIN_EVIDENCE, _MIN_EVIDENCE_ALONE = 0.3, 1.35


def quiet_breaths(raw: Samples) -> Breaths | None:
    """Up to about 40 a minute."""
    is_alive = tremor(raw) > _MIN_TREMOR
    for speed in _FIDGET_SPEEDS:
        if breaths := _between_fidgets(raw, *_without_fidgets(raw, speed), is_alive):
            return breaths
    return None


def _between_fidgets(raw: Samples, tilt: Samples, fidgets: Mask, is_alive: bool) -> Breaths | None:
    rate_hz, axis = _strongest(tilt, 2.5 * RATE_HZ / tilt.shape[1], 0.66, 0.2)
    level = band(tilt, rate_hz / 3, min(2.5 * rate_hz, max(BELOW_HEART_HZ, 1.5 * rate_hz)))
    axis = upright(axis, level)
    wave = axis @ level
    reach = np.ptp(np.percentile(wave, (5, 95)))
    peaks, shape = signal.find_peaks(wave, prominence=max(0.6 * _MIN_DEPTH_G, 0.3 * reach))
    whole = np.array([not part.any() for part in np.split(fidgets, peaks)[1:-1]], bool)
    if whole.sum() < 2:
        return None
    lengths = np.diff(vertices(wave, peaks))
    usual, depth_g = float(np.median(lengths[whole])), float(np.median(shape["prominences"]))
    strays = np.abs(np.log(lengths / usual)).clip(max=_TOLERANCE)
    even = whole & (strays < _TOLERANCE)
    if even.sum() < max(2, 0.75 * whole.sum()):
        return None
    since = fidgets[peaks[1:][even][-1] :]
    if (~since).sum() > 2 * usual + RATE_HZ or len(since) > max(_MAX_AGE_S * RATE_HZ, 2 * usual):
        return None
    faster_g = np.median(np.abs(band(axis @ tilt, max(0.7, 2.5 * rate_hz), 2)))
    if faster_g > _HEART_G and depth_g < 8 * faster_g:
        return None  # These may be the sways of someone who holds a panting infant.
    if depth_g < max(
        _MIN_DEPTH_G, (5 if is_alive else 11) * noise_g(raw, 2 * rate_hz), 2.5 * faster_g
    ):
        return None
    alike = alikeness(wave, peaks[~fidgets[peaks]], usual)
    evidence = _evidence(axis @ tilt, usual, strays[whole].mean(), alike) * np.sqrt(even.sum())
    least = _MIN_EVIDENCE if is_alive else _MIN_EVIDENCE_ALONE
    if evidence < least or not comes_back(band(axis @ raw, 0, 2.5 * rate_hz), peaks):
        return None
    quality = min(0.95, 0.45 + 0.3 * evidence)
    joined = tilt + raw - band(raw, 0, 1.5) + raw.mean(axis=1, keepdims=True)
    return Breaths(lengths[even] / RATE_HZ, depth_g, quality, axis, peaks, joined)


def _evidence(wave: Samples, usual: float, unevenness: float, alike: float) -> float:
    """For one breath: how far its rhythm, timing and shape are beyond what a random walk gives."""
    at_hz = frequencies_hz(wave)
    power = (fft.dct(wave) * at_hz) ** 2  # Of the speed, whose spectrum is flat in a random walk.
    own = np.abs(np.log(at_hz * usual / RATE_HZ)) < 0.38
    share = power[own].sum() / power[own | (at_hz < max(0.75, 2 * RATE_HZ / usual))].sum()
    shape = np.arctanh(np.clip(alike, 0, 0.99))
    return float((share - 0.25) + (0.12 - unevenness) + 0.12 * (shape - 1.5))


def fast_breaths(raw: Samples) -> Breaths | None:
    """From about 36 a minute. They may be the heartbeat, which `is_heartbeat` tells."""
    tilt = signal.detrend(raw)
    rate_hz, axis = _strongest(tilt, BELOW_HEART_HZ, _FASTEST_HZ, 0.08)
    wave = axis @ band(tilt, 0.5 * rate_hz, min(1.6 * rate_hz, max(1.6, 1.2 * rate_hz)))
    reach = np.ptp(np.percentile(wave, (15, 85)))
    peaks, shape = signal.find_peaks(wave, prominence=0.3 * reach)
    if len(peaks) < 6:
        return None
    lengths = np.diff(vertices(wave, peaks))
    usual, depth_g = float(np.median(lengths)), float(np.median(shape["prominences"]))
    strays = np.abs(np.log(lengths / usual)).clip(max=_TOLERANCE)
    even = strays < _TOLERANCE
    if strays.mean() > 0.025 * np.sqrt(len(lengths)) or len(wave) - peaks[-1] > 3 * usual:
        return None
    latest_g = np.ptp(wave[-round(3 * usual) :])
    if min(depth_g, 2 * latest_g) < max(0.003, 7 * noise_g(raw, rate_hz)):
        return None
    # Drift, and the harmonics of slower breaths, come with as much motion at half the rate.
    # Drift has it along the other axes too.
    slower = band(tilt, 0.35 * rate_hz, 0.6 * rate_hz)
    if max((axis @ slower).std() / 0.4, np.linalg.norm(slower.std(axis=1)) / 0.8) > wave.std():
        return None
    alike = alikeness(wave, peaks, usual)
    if alike < 0.93 or not comes_back(band(axis @ raw, 0, 2), peaks):
        return None
    return Breaths(lengths[even] / RATE_HZ, depth_g, (alike * even.mean()) ** 2, axis, peaks, raw)


def _without_fidgets(raw: Samples, times_usual: float) -> tuple[Samples, Mask]:
    """The tilt with each sudden shift cut out and the ends joined, and where those were."""
    steps = np.diff(band(raw, 0, 1.5), prepend=np.nan)
    steps[:, 0] = 0
    slow = band(steps, 0, 0.8)
    speed = np.linalg.norm(slow - np.median(slow, axis=1, keepdims=True), axis=0)
    fidgets = speed > times_usual * np.percentile(speed, 60)
    fidgets = ndimage.maximum_filter1d(fidgets, RATE_HZ + 1)
    steps[:, fidgets] = 0
    return signal.detrend(steps.cumsum(axis=1)), fidgets


def _strongest(tilt: Samples, low_hz: float, high_hz: float, width: float) -> tuple[float, Samples]:
    """The frequency and the axis of the strongest rhythm. Drift is slow, so slow counts less."""
    at_hz, terms = frequencies_hz(tilt), fft.dct(tilt)
    tried_hz = np.geomspace(low_hz, high_hz, 30)
    weights = np.exp(-0.5 * (np.log(at_hz / tried_hz[:, None]) / width) ** 2) * at_hz**0.7
    powers, axes = np.linalg.eigh((weights[:, None] * terms) @ terms.T)
    best = powers[:, -1].argmax()
    return float(tried_hz[best]), axes[best, :, -1]
