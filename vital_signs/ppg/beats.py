"""The beats in a pulse wave, and how sure we can be that they are not noise.

Any noise has bumps. Three things set a pulse apart: its beats look alike, they come evenly, and
each rises faster than it falls. Each is scored in standard deviations from what Gaussian noise
gives, whatever its spectrum, and their sum is the evidence. `benchmarks/vital_signs` counts how
often noise still passes.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from vital_signs.reading import Samples

RATE_HZ = 60.0  # Finer than any camera, so that a fast pulse's period spans enough samples.
MIN_BPM, MAX_BPM = 30, 300
BAND = signal.butter(2, (0.5, 6), "bandpass", fs=RATE_HZ, output="sos")

# For a faint pulse, which is lost in the sensor's noise above its first harmonics.
_NARROW_BAND = signal.butter(3, (0.5, 3.5), "bandpass", fs=RATE_HZ, output="sos")
_NARROW_DISCOUNT = 0.8  # Narrow noise looks more like a pulse.
_LEVELLING = signal.windows.hann(round(3 * RATE_HZ))
_EDGE = round(0.12 * RATE_HZ)
_REFRACTORY_S = 0.2375  # Closer upstrokes are two beats only in a rhythm that is fast and even.
_PLAIN = 4  # Evidence for every upstroke that outweighs any for only some of them.
_MAX_SCATTER = 0.45  # Of the intervals' logarithms. Random knocks scatter more than any heart.
_HASTY = 0.4  # The skew of the slope.
_TOLERANCE = 0.3  # An interval further than this from the usual one hides a missed or false beat.

# What noise gives: a mean, and a standard deviation for one beat or one second.
_NOISE_UNEVENNESS = (0.21, 0.118)
_NOISE_SKEW = (0.0, 0.48)
_NOISE_LIKENESS = (1.1, 0.51)  # The mean is for a sine wave, and falls with roughness.
_LIKENESS_BY_ROUGHNESS = 0.44


@dataclass(frozen=True)
class Beats:
    wave: Samples  # Filtered, and turned so that each beat is a rise.
    upright: bool  # Whether the trace was that way up already.
    at: Samples  # Where each upstroke is steepest, in samples, to a fraction of one.
    bpm: float
    evidence: float
    irregular: bool


def find_beats(
    trace: Samples, min_swing: float, narrow: bool = False, near_bpm: float | None = None
) -> Beats | None:
    """The likeliest beats in an evenly sampled trace, however poor; None if it has none.

    With `near_bpm`, only even beats at about that rate are sought, however much their sizes differ.
    """
    band = _NARROW_BAND if narrow else BAND
    wave = signal.sosfiltfilt(band, trace - trace.mean(), padlen=min(len(trace) - 1, 60))
    if wave.std() < min_swing:
        return None
    slope = _levelled(np.gradient(wave))
    skew = float(np.mean(slope**3) / np.mean(slope**2) ** 1.5)
    if not (upright := skew > -0.3):  # Sensors differ, and a camera's own gain can turn it over.
        wave, slope, skew = -wave, -slope, -skew

    def judged(at: Samples, intervals: Samples, irregular: bool) -> Beats | None:
        if len(intervals) < 2 or not _comes_back(trace, at, intervals.mean()):
            return None
        bpm = float(60 * RATE_HZ / intervals.mean())
        if not 0.97 * MIN_BPM <= bpm <= 1.07 * MAX_BPM:
            return None
        evidence = _evidence(slope, at, float(np.median(intervals)), skew, irregular)
        evidence *= _NARROW_DISCOUNT if narrow else 1
        return Beats(wave, upright, at, bpm, evidence, irregular)

    if near_bpm is not None:
        return judged(*_upstrokes_apart(slope, 60 * RATE_HZ / near_bpm, 0.2), False)
    even, at = judged(*_even_upstrokes(slope), False), distinct_upstrokes(slope)
    irregular = _is_irregular(at, len(wave))
    halved = even is not None and len(at) >= 1.6 * len(even.at)
    # No even rhythm fits a rate that changes. Smooth noise has none either, but it has no haste.
    unfitted = len(at) >= 6 and skew > _HASTY and (even is None or even.evidence < _PLAIN)
    if not narrow and (irregular or halved or unfitted) and _all_alike(slope, at, unfitted):
        every = judged(at, np.diff(at), irregular)
        # Some even rhythm can be fitted to any uneven one, by leaving beats out.
        to_beat = -math.inf if even is None else min(_PLAIN, 0.6 * even.evidence)
        if every is not None and every.evidence > to_beat:
            return every
    return even


def vertices(curve: Samples, peaks: np.typing.NDArray[np.intp]) -> Samples:
    """Where the parabola through each peak and its neighbours turns."""
    before, at, after = curve[peaks - 1], curve[peaks], curve[peaks + 1]
    return np.asarray(peaks + 0.5 * (before - after) / (before - 2 * at + after - 1e-12))


def aligned(curve: Samples, at: Samples, before: float, after: float) -> Samples:
    """One row for each position that has that many samples on either side."""
    offsets = np.arange(-before, after)
    whole = at[(at + offsets[0] >= 0) & (at + offsets[-1] <= len(curve) - 1)]
    return np.asarray(np.interp(whole[:, None] + offsets, np.arange(len(curve)), curve))


def likeness(shapes: Samples) -> Samples:
    """How well each row correlates with the average of the others."""
    shapes = shapes - shapes.mean(axis=1, keepdims=True)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-12
    others = shapes.sum(axis=0) - shapes
    others /= np.linalg.norm(others, axis=1, keepdims=True) + 1e-12
    return np.asarray((shapes * others).sum(axis=1))


def return_share(curves: Samples) -> Samples:
    """For each row, how far it moves one way over how far it moves the other, from 0 to 1."""
    steps = np.diff(curves)
    travel = np.array([steps.clip(min=0).sum(axis=-1), -steps.clip(max=0).sum(axis=-1)])
    return np.asarray(travel.min(axis=0) / (travel.max(axis=0) + 1e-30))


def _levelled(slope: Samples) -> Samples:
    """So that one jolt cannot outweigh every beat."""
    power = ndimage.convolve1d(slope**2, _LEVELLING, mode="constant")
    power /= ndimage.convolve1d(np.ones_like(slope), _LEVELLING, mode="constant")
    return np.asarray(slope / np.sqrt(power + 1e-3 * power.mean()))


def _peaks(slope: Samples, height: float, distance: float, edge: int) -> np.typing.NDArray[np.intp]:
    """Leaves out the very ends, where the filter makes shapes of its own."""
    peaks, _ = signal.find_peaks(slope, height=height, distance=max(1, distance))
    return peaks[(peaks >= edge) & (peaks < len(slope) - edge)]


def _even_upstrokes(slope: Samples) -> tuple[Samples, Samples]:
    """Upstrokes about one period apart, and those of their intervals that agree with it."""
    rise = np.maximum(slope, 0)
    match = signal.correlate(rise - rise.mean(), rise - rise.mean())[len(rise) - 1 :]
    lags, _ = signal.find_peaks(match[: round(1.1 * 60 * RATE_HZ / MIN_BPM)], height=0)
    if not len(lags):
        return np.empty(0), np.empty(0)
    # The best lag is often a multiple of the period, so take the shortest that is nearly as good.
    period = lags[np.argmax(match[lags] >= 0.7 * match[lags].max())]
    return _upstrokes_apart(slope, period, 0.5)


def _upstrokes_apart(slope: Samples, period: float, least: float) -> tuple[Samples, Samples]:
    """The same for a given period. Each is steeper than the share `least` of the usual one."""
    rise = np.maximum(slope, 0)
    peaks = _peaks(rise, 0, 0.6 * period, _EDGE)
    if len(peaks) < 3:
        return np.empty(0), np.empty(0)
    at = vertices(slope, peaks[rise[peaks] > least * np.median(rise[peaks])])
    intervals = np.diff(at)
    if len(intervals) < 2 or abs((usual := np.median(intervals)) - period) > 0.2 * period:
        return at, np.empty(0)
    return at, intervals[np.abs(intervals - usual) < _TOLERANCE * usual]


def distinct_upstrokes(slope: Samples, edge: int = _EDGE) -> Samples:
    """Upstrokes that stand out by their steepness alone, with no rhythm assumed."""
    kept, steepest = [], np.percentile(slope, 98)
    last, last_slope = 0, steepest  # A beat may have come just before the trace began.
    for peak in _peaks(slope, 0.25 * steepest, _REFRACTORY_S * RATE_HZ, edge):
        is_dicrotic = peak - last < 0.5 * RATE_HZ and slope[peak] < 0.55 * last_slope
        if not is_dicrotic:
            kept.append(peak)
            last, last_slope = peak, slope[peak]
    return vertices(slope, np.array(kept, np.intp))


def _changes(at: Samples) -> Samples:
    """By what share each interval differs from the one before it."""
    return np.asarray(np.abs(np.diff(np.log(np.diff(at)))))


def _is_irregular(at: Samples, length: int) -> bool:
    """Breathing sways a healthy rhythm too, but seldom by this much from one beat to the next."""
    if len(at) < 6:
        return False
    if np.log(np.diff(at)).std() > _MAX_SCATTER:
        return False
    longest_gap = np.diff(at, prepend=0, append=length).max()
    return bool(np.mean(_changes(at) > 0.18) >= 0.4 and longest_gap < 2.4 * np.diff(at).mean())


def _all_alike(slope: Samples, at: Samples, nearly: bool) -> bool:
    """`nearly` spares the odd one, which the next beat may have come too soon after."""
    scores = likeness(aligned(slope, at, _EDGE, 0.3 * RATE_HZ))
    return bool(np.median(scores) > 0.93 and np.percentile(scores, 10 if nearly else 0) > 0.8)


def _comes_back(trace: Samples, at: Samples, period: float) -> bool:
    """A slow drift in whole brightness levels climbs in even steps; a pulse falls again."""
    shapes = aligned(trace, at, 0.4 * period, 0.6 * period)
    if len(shapes) < 2:
        return False
    typical = np.median(shapes - shapes.mean(axis=1, keepdims=True), axis=0)
    return bool(return_share(typical) > 0.15 and np.median(return_share(shapes)) > 0.15)


def _evidence(slope: Samples, at: Samples, period: float, skew: float, irregular: bool) -> float:
    def score(value: float, noise: tuple[float, float], count: float) -> float:
        return float((value - noise[0]) / noise[1] * np.sqrt(count))

    count, seconds = len(at) - 1, len(slope) / RATE_HZ
    roughness = np.gradient(slope).std() / slope.std() * period / (2 * np.pi)
    scores = likeness(aligned(slope, at, 0.4 * period, 0.6 * period))
    alike = np.arctanh(scores.clip(0, 0.995)).mean() + _LIKENESS_BY_ROUGHNESS * np.log(roughness)
    shape = score(alike, _NOISE_LIKENESS, count)
    rhythm = -score(_changes(at).clip(max=_TOLERANCE).mean(), _NOISE_UNEVENNESS, count)
    haste = max(0, score(skew, _NOISE_SKEW, seconds))  # A rounded pulse is still a pulse.
    if irregular:
        return (shape + haste) / math.sqrt(2)
    # Knocks and steps in exposure also look alike and rise fast, so the rhythm must have its say;
    # the more so for waves that are nearly sines, which cannot help looking alike.
    return min(
        (shape + rhythm + haste) / math.sqrt(3), 2 * float(np.clip(roughness, 1, 2)) * rhythm
    )
