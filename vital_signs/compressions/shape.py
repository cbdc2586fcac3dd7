"""The shape of a run of strokes, which tells pushes from rebounds and from footsteps.

`strokes` are always the samples at which the movement peaks.
"""

from typing import NamedTuple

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


class OffLine(NamedTuple):
    """How far a movement strays from one line, as shares of the movement along it.

    Pushes go down and up, and so have little of any of these.
    """

    sway: float  # At half the strokes' rate: a walker's body, or legs that take turns.
    surge: float  # At their rate: a walker speeds up and slows down between bobs.
    double: float  # At twice their rate, which may then be the true one.


def off_line(rows: Samples, strokes: Samples, min_lock: float = 0) -> OffLine:
    """A row counts at half or twice the rate if it correlates with that by `min_lock` or more."""
    samples = np.arange(round(strokes[0]), round(strokes[-1]) + 1)
    turns = np.interp(samples, strokes, np.arange(len(strokes)))
    rows, taper = rows[:, samples], signal.windows.tukey(len(samples), 0.5)
    taper /= taper.sum()
    whole = rows @ (taper * np.exp(2j * np.pi * turns))
    ways, (along, across), _ = np.linalg.svd(np.column_stack([whole.real, whole.imag]), False)

    def share_at(multiple: float) -> float:
        part = rows @ (taper * np.exp(2j * np.pi * multiple * turns))
        locked = 2 * np.abs(part) ** 2 >= min_lock**2 * (rows**2 @ taper)
        return float(np.linalg.norm((part - ways[:, 0] * (ways[:, 0] @ part))[locked]) / along)

    return OffLine(share_at(0.5), float(across / along), share_at(2))


def _average_pair(movement: Samples, strokes: Samples, integrated: bool) -> Samples:
    ends = np.arange(0, len(strokes), 2)
    turns = np.arange(ends[-1] * _POINTS + 1) / _POINTS
    samples = np.interp(turns, np.arange(ends[-1] + 1), strokes[-ends[-1] - 1 :])
    wave = np.interp(samples, np.arange(len(movement)), ndimage.gaussian_filter1d(movement, 0.6))
    if integrated:
        wave = np.cumsum(wave * np.gradient(samples))
    wave -= np.interp(turns, ends, wave[ends * _POINTS])  # Any drift.
    return np.asarray(wave[:-1].reshape(-1, 2 * _POINTS).mean(axis=0))
