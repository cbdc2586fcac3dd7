"""Whether proven beats come evenly, and whether weaker ones lie between them.

A beat that comes early ejects little blood, so in a fast, uneven rhythm the finger shows some
beats faintly and others not at all. The rate found there is then only the least the heart's can be.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, signal

from vital_signs.ppg.beats import RATE_HZ, Beats, aligned, likeness
from vital_signs.reading import Samples

OUTPACED = 1.1  # A faster wave this much larger than the beats' own is more than their harmonic.
FAST_BPM = 100

# Where beats may have been missed. A fast rate is still good, since the truth can only be faster.
_UNDERCOUNTED_QUALITY, _UNDERCOUNTED_FAST_QUALITY = 0.7, 0.8
_FASTER_BPM = (115, 540)
_SPECTRUM_SIZE = 8192
# The mean change from one interval to the next that breathing can cause: at 60 a minute, and least.
_SWAY_AT_60, _LEAST_SWAY = 0.15, 0.08
_SWAY_POWER = 1.7  # It falls with the rate, as the vagus nerve lets go of the heart.
_LONE_CHANGE = 3.5  # Times that sway: one early or missing beat.
_MAX_EVEN_CHANGE = 0.11
_MIN_IN_TURN, _MIN_STAGGER = 0.8, 0.06  # Jitter alone turns two times in three.
_OVER_NOISE = 4  # Times the fine noise; white noise seldom makes a larger upstroke.
_WEAK, _STRONG = 0.1, 0.5  # Of the usual upstroke.
_CROWDED = 0.4  # The share of intervals with a strong upstroke inside, which belies an even rhythm.
_MIN_APART_S, _MIN_APART_SHARE = 0.27, 0.65  # The share is of the shorter intervals.
_HURRIED_S = 0.7  # Where even the shorter intervals are longer, weak upstrokes are seldom beats.
_DICROTIC_WITHIN_S = 0.55
_ABOVE_BEATS = signal.butter(4, 8, "highpass", fs=RATE_HZ, output="sos")


@dataclass(frozen=True)
class Rhythm:
    bpm: float
    irregular: bool
    undercounted: bool  # Beats were too weak to be sure of, so the heart may well be faster.

    @property
    def max_quality(self) -> float:
        if not self.undercounted:
            return 1
        return _UNDERCOUNTED_FAST_QUALITY if round(self.bpm) > FAST_BPM else _UNDERCOUNTED_QUALITY


def rhythm_of(beats: Beats, trace: Samples) -> Rhythm:
    """`trace` is the one in which the beats were found."""
    weak_at, weak = _weak_upstrokes(beats, trace)
    on_time = _on_time(beats.at, weak_at)
    intervals, weak = np.diff(np.union1d(beats.at, weak_at[on_time])), weak[~on_time]
    changes = np.abs(np.diff(np.log(intervals)))
    change = changes.clip(max=0.3).mean()
    timing_error = 2 / np.median(intervals)  # A frame, at 30 a second.
    sway = max(_LEAST_SWAY, _SWAY_AT_60 * (60 / beats.bpm) ** _SWAY_POWER, timing_error)
    is_outpaced = faster_wave(trace, beats.bpm)[1] >= OUTPACED
    is_lone = changes.max() > _LONE_CHANGE * sway
    is_crowded = np.sum(weak > _STRONG) >= _CROWDED * len(intervals)
    if not (change > sway or is_outpaced or ((is_lone or is_crowded) and _are_clean(beats))):
        return Rhythm(beats.bpm, False, False)
    bpm = beats.bpm
    is_hurried = np.percentile(intervals, 25) < _HURRIED_S * RATE_HZ
    if change > sway and is_hurried and (beats.irregular or is_outpaced):
        count = len(intervals) + len(weak)
        bpm = max(bpm, float(60 * RATE_HZ * count / intervals.sum()))
    has_gap = intervals.max() > 1.7 * np.percentile(intervals, 25)
    return Rhythm(bpm, True, bool(len(weak) or has_gap or is_outpaced))


def is_even(beats: Beats) -> bool:
    """A beat and its dicrotic wave, taken for two beats, come long and short in turn."""
    return bool(np.abs(np.diff(np.log(np.diff(beats.at)))).clip(max=0.3).mean() < _MAX_EVEN_CHANGE)


def is_staggered(beats: Beats) -> bool:
    """Long and short in turn throughout, as beats and their dicrotic waves are."""
    intervals = np.diff(beats.at)  # Where a dicrotic wave was missed, one spans a whole beat.
    changes = np.diff(np.log(intervals[intervals < 1.6 * np.percentile(intervals, 10)]))
    in_turn = changes[1:] * changes[:-1] < 0
    if len(in_turn) < 4:
        return False
    return bool(in_turn.mean() > _MIN_IN_TURN and np.median(np.abs(changes)) > _MIN_STAGGER)


def faster_wave(trace: Samples, bpm: float | None) -> tuple[float, float]:
    """The rate of the largest wave that is well above `bpm`, and its size over the one at `bpm`.

    With no `bpm`, it is the largest fast wave, over the largest at an ordinary rate.
    """
    size = max(_SPECTRUM_SIZE, len(trace))
    level = trace - np.linspace(trace[:30].mean(), trace[-30:].mean(), len(trace))
    spectrum = np.abs(fft.rfft(level * signal.windows.tukey(len(trace)), size))
    rates = 60 * fft.rfftfreq(size, 1 / RATE_HZ)
    low, high = (55, _FASTER_BPM[0]) if bpm is None else (0.9 * bpm, 1.1 * bpm)
    own = spectrum[(rates > low) & (rates < high)].max()
    faster = spectrum * (
        (rates > max(_FASTER_BPM[0], 1.15 * (bpm or 0))) & (rates < _FASTER_BPM[1])
    )
    return float(rates[faster.argmax()]), float(faster.max() / (own + 1e-30))


def _on_time(at: Samples, weak_at: Samples) -> NDArray[np.bool_]:
    """Which weak beats fill a gap in an even rhythm, just when they were due."""
    after = np.searchsorted(at, weak_at)
    parts = np.array([weak_at - at[after - 1], at[after] - weak_at]) / np.median(np.diff(at))
    return np.asarray((np.abs(parts - 1) < 0.22).all(axis=0))


def _are_clean(beats: Beats) -> bool:
    """A jolt also moves or hides a beat, but leaves it a different shape."""
    shapes = aligned(np.gradient(beats.wave), beats.at, 0.12 * RATE_HZ, 0.3 * RATE_HZ)
    return bool(likeness(shapes).min() > 0.85)


def _weak_upstrokes(beats: Beats, trace: Samples) -> tuple[Samples, Samples]:
    """Where the lesser upstrokes between the beats are, and their sizes as shares of a beat's.

    They are sized by prominence, since one on the fall of a strong beat may only slow that fall.
    """
    slope, at = np.gradient(beats.wave), beats.at
    apart = max(_MIN_APART_S * RATE_HZ, _MIN_APART_SHARE * np.percentile(np.diff(at), 20))
    peaks, found = signal.find_peaks(slope, prominence=0, wlen=round(RATE_HZ / 2) + 1)
    distances = np.abs(peaks[:, None] - at).min(axis=1)
    if not (is_beat := distances < 4).any():
        return np.empty(0), np.empty(0)
    usual = np.median(found["prominences"][is_beat])
    lesser = ~is_beat & (peaks > at[0]) & (peaks < at[-1]) & (found["prominences"] > 0.03 * usual)
    peaks, sizes, distances = peaks[lesser], found["prominences"][lesser] / usual, distances[lesser]
    noise = _OVER_NOISE * np.median(np.abs(signal.sosfiltfilt(_ABOVE_BEATS, trace))) / usual
    has_room = distances >= np.where(sizes > _STRONG, _MIN_APART_S * RATE_HZ, apart)
    possible = has_room & (sizes > max(_WEAK, noise)) & ~_dicrotic(at, peaks, sizes)
    standing = np.zeros_like(slope)
    standing[peaks[possible]] = sizes[possible]
    kept, _ = signal.find_peaks(standing, distance=_MIN_APART_S * RATE_HZ)
    return kept.astype(float), standing[kept]


def _dicrotic(at: Samples, peaks: Samples, sizes: Samples) -> NDArray[np.bool_]:
    """Which peaks come as long after a beat as one of about their size does after most beats."""
    delays, is_dicrotic = peaks - at[np.searchsorted(at, peaks) - 1], []
    for delay, size in zip(delays, sizes, strict=True):
        alike = sizes[np.abs(delays - delay) <= 0.06 * RATE_HZ]
        with_room = np.sum(np.diff(at) > delay + 0.15 * RATE_HZ)
        is_usual = len(alike) >= 0.6 * with_room and size < min(0.9, 2.5 * np.median(alike))
        is_dicrotic.append(is_usual and delay < _DICROTIC_WITHIN_S * RATE_HZ)
    return np.array(is_dicrotic, bool)
