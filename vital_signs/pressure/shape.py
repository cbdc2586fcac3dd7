"""The shape of each beat: Kurylyak's 21 features (2012), and the ejection time."""

from itertools import pairwise

import numpy as np
from scipy import interpolate, signal

from vital_signs.ppg import beats
from vital_signs.reading import Samples

LEVELS = (0.10, 0.25, 0.33, 0.50, 0.66, 0.75)

_FINER = 4
_RATE_HZ = _FINER * beats.RATE_HZ
_SMOOTH = signal.butter(4, 9, fs=beats.RATE_HZ, output="sos")  # What any phone's camera keeps.


def upright(trace: Samples) -> Samples | None:
    """For a trace too short to judge by its rhythm: a pulse is smooth, falls as far as it rises,
    and rises the faster."""
    smooth = signal.sosfiltfilt(_SMOOTH, trace)
    slope = np.gradient(smooth)
    if np.gradient(trace - smooth).std() >= 0.5 * slope.std() or beats.return_share(smooth) < 0.3:
        return None
    slope -= slope.mean()
    haste = np.mean(slope**3)
    return np.sign(haste) * trace if abs(haste) > 0.5 * np.mean(slope**2) ** 1.5 else None


def cut_beats(trace: Samples) -> list[Samples]:
    """Each clean beat of an upright trace, from foot to foot and from 0 to 1."""
    smooth = signal.sosfiltfilt(_SMOOTH, trace)
    slope = np.gradient(smooth) - np.mean(np.gradient(smooth))
    finer = np.arange(_FINER * (len(smooth) - 1)) / _FINER
    wave = np.asarray(interpolate.CubicSpline(np.arange(len(smooth)), smooth)(finer))
    feet = []
    for at in np.round(_FINER * beats.distinct_upstrokes(slope, edge=1)).astype(int):
        first = max(0, at - round(0.2 * _RATE_HZ))
        if (foot := first + int(wave[first : at + 1].argmin())) > 0:
            feet.append(foot)
    cut = (_cleaned(wave[start : end + 1]) for start, end in pairwise(feet))
    return [beat for beat in cut if beat is not None]


def features(beat: Samples) -> Samples:
    """Period, upstroke and diastolic time; then at each level the diastolic width, the whole
    width, and diastolic over systolic width. Times are in seconds."""
    peak, period = int(beat.argmax()), len(beat) - 1
    rising = np.interp(LEVELS, np.maximum.accumulate(beat[: peak + 1]), np.arange(peak + 1))
    lowest_yet = np.minimum.accumulate(beat[peak:])
    diastolic = np.interp(np.negative(LEVELS), -lowest_yet, np.arange(len(lowest_yet)))
    systolic = peak - rising
    widths = [diastolic / _RATE_HZ, (systolic + diastolic) / _RATE_HZ, diastolic / systolic]
    times_s = np.array([period, peak, period - peak]) / _RATE_HZ
    return np.concatenate([times_s, np.column_stack(widths).ravel()])


def ejection_ms(beat: Samples) -> float:
    """From the foot to the dicrotic notch, which is where the fall slackens the most."""
    first = max(int(beat.argmax()) + 1, round(0.18 * _RATE_HZ))
    last = max(first + 1, min(round(0.45 * _RATE_HZ), round(0.7 * len(beat))))
    return float(1000 * (first + np.gradient(np.gradient(beat))[first:last].argmax()) / _RATE_HZ)


def _cleaned(beat: Samples) -> Samples | None:
    if not 60 / 180 <= len(beat) / _RATE_HZ <= 60 / beats.MIN_BPM:
        return None
    beat = beat - np.linspace(beat[0], beat[-1], len(beat))
    if beat.max() <= 0 or not 0.06 * _RATE_HZ < beat.argmax() < 0.55 * len(beat):
        return None
    beat /= beat.max()
    return beat if np.abs(np.diff(beat)).sum() < 2.8 and beat.min() > -0.15 else None
