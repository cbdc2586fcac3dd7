"""The shape of a run of strokes, which tells pushes from rebounds and from footsteps.

`strokes` are always the samples at which the movement peaks.
"""

import numpy as np
from scipy import ndimage, signal

from vital_signs.reading import Samples

_POINTS = 32  # To a stroke.
_MIN_DIFFERENCE = 0.15  # Between two peaks, as a share of the whole swing.


def depths(movement: Samples, strokes: Samples, is_speed: bool) -> Samples:
    """Of the three deepest dips in an average pair of strokes, as shares of the deepest.

    Even pushes give 1, 1 and 0.
    """
    pair = _average_pair(movement, strokes, is_speed)
    pair = np.roll(pair, -pair.argmin())
    found = signal.find_peaks(np.append(pair, pair[0]), prominence=0)[1]["prominences"]
    return np.asarray(np.sort(np.append(found, (0, 0, 0)))[:-4:-1] / (np.ptp(pair) or 1))


def looks_like_speed(movement: Samples, strokes: Samples) -> bool:
    """A lesser stroke is less both ways in a speed. In a position, it starts from the same rest."""
    pair = _average_pair(movement, strokes, False)
    peaks = np.roll(pair, _POINTS // 2).reshape(2, -1).max(axis=1)
    troughs = pair.reshape(2, -1).min(axis=1)
    return bool(min(np.ptp(peaks), np.ptp(troughs)) > _MIN_DIFFERENCE * np.ptp(pair))


def off_line(rows: Samples, strokes: Samples, min_lock: float = 0) -> tuple[float, float]:
    """How far a movement strays from one line: at half the strokes' rate, and at their rate.

    Each is a share of the movement along the line. Pushes go down and up. A walker also sways
    once in two steps, and surges forward between bobs; pedalling legs take turns. A row's sway
    counts only if its correlation with a wave of that rate is at least `min_lock`.
    """
    samples = np.arange(round(strokes[0]), round(strokes[-1]) + 1)
    turns = np.interp(samples, strokes, np.arange(len(strokes)))
    rows, taper = rows[:, samples], signal.windows.tukey(len(samples), 0.5)
    taper /= taper.sum()
    half, whole = (rows @ (taper * np.exp(1j * np.pi * times * turns)) for times in (1, 2))
    ways, (along, across), _ = np.linalg.svd(np.column_stack([whole.real, whole.imag]), False)
    locked = 2 * np.abs(half) ** 2 >= min_lock**2 * (rows**2 @ taper)
    sway = np.linalg.norm((half - ways[:, 0] * (ways[:, 0] @ half))[locked])
    return float(sway / along), float(across / along)


def _average_pair(movement: Samples, strokes: Samples, integrated: bool) -> Samples:
    ends = np.arange(0, len(strokes), 2)
    turns = np.arange(ends[-1] * _POINTS + 1) / _POINTS
    samples = np.interp(turns, np.arange(ends[-1] + 1), strokes[-ends[-1] - 1 :])
    wave = np.interp(samples, np.arange(len(movement)), ndimage.gaussian_filter1d(movement, 0.6))
    if integrated:
        wave = np.cumsum(wave * np.gradient(samples))
    wave -= np.interp(turns, ends, wave[ends * _POINTS])  # Any drift.
    return np.asarray(wave[:-1].reshape(-1, 2 * _POINTS).mean(axis=0))
