"""What can pass for a run of breaths: a heartbeat, CPR, rounding, half breaths, and gasps."""

import numpy as np
from scipy import signal

from vital_signs.breathing.breaths import Breaths
from vital_signs.breathing.gasps import MIN_MEAN_INTERVAL_S
from vital_signs.breathing.tilt import RATE_HZ, band
from vital_signs.ppg.beats import aligned
from vital_signs.reading import Samples

_SLOWEST_HEART = 28  # Beats a minute.
_LIKELY_HEART = 42
# A heartbeat stays under these depths, sideways and along gravity.
_HEART_TILT_G, _HEART_HEAVE_G = 0.0065, 0.02
# Panting by 1 cm at 90 a minute swings the acceleration's size by 0.09 g. CPR swings it by more.
_MAX_HEAVE_G = 0.12
_MAX_HARMONICS = 0.6  # Their size, over that of the rhythm itself.
_MAX_OVERTONES, _OVERTONE_NOISE_G = 0.22, 0.0007  # The same from the third harmonic up.
_MAX_SHAKING = 1.6  # The same for all faster motion, whether it keeps time or not.
_SECOND_RHYTHM = 18  # Times the median power, for the faster beat of a heart beside the breaths.
_MAX_ALTERNATION, _MIN_STEADY_SHARE = 0.35, 0.65
_COARSEST_STEP_G, _MAX_STUCK_SHARE = 0.0125, 0.1  # Some browsers round to 0.1 m/s².
_BRIEF_S, _BRIEF_SHARE = 1.45, 0.235  # A breath's width at half its depth.


def is_heartbeat(breaths: Breaths) -> bool:
    """A heart's beats are small and sharp. Breaths as fast are smooth, and the heart is faster."""
    if breaths.per_min < _SLOWEST_HEART:
        return False
    raw, turns = _in_step(breaths)
    faster = raw - band(raw, 0, 1.5 * breaths.per_min / 60)
    harmonics_g = [_size_g(_part(faster, turns * multiple)) for multiple in range(2, 6)]
    size_g = _size_g(_part(raw, turns))
    gravity = np.median(raw, axis=1)
    upward = abs(breaths.axis @ gravity) / (np.linalg.norm(gravity) + 1e-9)
    heart_g = _HEART_TILT_G + (_HEART_HEAVE_G - _HEART_TILT_G) * upward**2
    depth_g = 2 * np.sqrt(2) * size_g
    if np.linalg.norm(harmonics_g) > _MAX_HARMONICS * size_g:
        return True
    if breaths.per_min < _LIKELY_HEART and upward < 0.8:
        return False
    if _size_g(faster) > _MAX_SHAKING * size_g:
        return True
    is_sharp = np.linalg.norm(harmonics_g[1:]) > max(_MAX_OVERTONES * size_g, _OVERTONE_NOISE_G)
    is_small = depth_g < (3 if is_sharp else 1) * heart_g
    return bool(is_small and not _has_second_rhythm(faster, breaths.per_min / 60))


def is_cpr(breaths: Breaths) -> bool:
    """A breath tilts the phone, which leaves the size of gravity alone. A push accelerates it."""
    sizes_g = np.linalg.norm(_in_step(breaths)[0], axis=0)
    return bool(
        breaths.per_min >= _SLOWEST_HEART and np.ptp(np.percentile(sizes_g, (5, 95))) > _MAX_HEAVE_G
    )


def is_rounding(breaths: Breaths) -> bool:
    """A coarse sensor turns a faint vibration into a whole step, and sticks at either level."""
    if breaths.per_min < _SLOWEST_HEART or breaths.depth_g > _COARSEST_STEP_G:
        return False
    row = breaths.tilt[np.abs(breaths.axis).argmax()]
    return bool(np.mean(np.abs(np.diff(row)) < 1e-7) > _MAX_STUCK_SHARE)


def is_doubled(breaths: Breaths) -> bool:
    """Whether large and small take turns, as when breathing in and out each make a peak."""
    raw, turns = _in_step(breaths)
    if (count := int(turns[-1])) < 3:
        return False
    level = band(raw, breaths.per_min / 180, 1.5 * breaths.per_min / 60)
    # How each breath differs from the next. Drift differs anyhow, and halves do so by turns.
    phases = np.arange(count * 8) / 8
    shapes = np.array([np.interp(phases, turns, row) for row in level]).reshape(-1, count, 8)
    changes = np.diff(shapes, axis=1) / 2 * (-1) ** np.arange(count - 1)[:, None]
    steady, own = np.sum(changes.mean(axis=1) ** 2), 8 * shapes.mean(axis=1).var(axis=1).sum()
    is_steady = steady > _MIN_STEADY_SHARE * np.sum(changes**2) / (count - 1)
    return bool(is_steady and steady > _MAX_ALTERNATION**2 * own)


def are_brief(breaths: Breaths) -> bool:
    """Whether the chest lies still for most of each breath, which is too like gasping to count."""
    usual = float(np.median(breaths.lengths_s)) * RATE_HZ
    wave = breaths.axis @ band(breaths.tilt, 0, 1.5)
    shapes = aligned(wave, breaths.peaks.astype(float), usual / 2, usual / 2)
    if usual < MIN_MEAN_INTERVAL_S * RATE_HZ or not len(shapes):
        return False
    typical = np.median(signal.detrend(shapes), axis=0)
    width = np.sum(typical > (np.percentile(typical, 20) + typical.max()) / 2)
    return bool(width < min(_BRIEF_S * RATE_HZ, _BRIEF_SHARE * usual))


def _has_second_rhythm(faster: Samples, rate_hz: float) -> bool:
    at_hz, power = signal.periodogram(faster, RATE_HZ, "hann", 4 * faster.shape[1])
    multiple = at_hz / rate_hz
    apart = (multiple > 1.25) & (np.abs(multiple - multiple.round()) > 0.06 * multiple)
    own, usual = power[:, apart & (at_hz > 1.6) & (at_hz < 3.4)], np.median(power[:, at_hz > 1.6])
    return bool(own.size and own.max() > max(_SECOND_RHYTHM * usual, 0.25 * power.max()))


def _in_step(breaths: Breaths) -> tuple[Samples, Samples]:
    """The tilt from the first peak to the last, and how many breaths have passed at each sample."""
    within = np.arange(breaths.peaks[0], breaths.peaks[-1] + 1)
    return breaths.tilt[:, within], np.interp(within, breaths.peaks, np.arange(len(breaths.peaks)))


def _part(curves: Samples, turns: Samples) -> Samples:
    """The sine wave in each curve that keeps step with `turns`."""
    phasor = np.exp(2j * np.pi * turns)
    level = curves - curves.mean(axis=1, keepdims=True)
    return np.asarray(np.outer(2 * np.mean(level * phasor.conj(), axis=1), phasor).real)


def _size_g(curves: Samples) -> float:
    return float(np.sqrt(curves.var(axis=1).sum()))
