"""The pulse rate in a few seconds of brightness traces, from the channel that shows it best."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import signal

from vital_signs.ppg.beats import BAND, MAX_BPM, RATE_HZ, Beats, find_beats
from vital_signs.ppg.rhythm import OUTPACED, faster_wave, is_even, is_staggered
from vital_signs.reading import Samples

MIN_SWING = 0.005  # Of 255 levels; a flatter channel is dead or saturated.
MIN_EVIDENCE = 5.5  # Standard deviations from noise.
MIN_QUALITY = 0.7  # What that much evidence is called.

_RACING_BPM = 200
# So fast a wave is seldom a harmonic. At these sizes it is tried, and it rules out a slower rate.
_MAY_RACE, _LIKELY_RACES = 0.7, 0.9


@dataclass(frozen=True)
class Estimate:
    bpm: float
    quality: float
    channel: int
    beats: Beats | None = field(default=None, compare=False, repr=False)


def resample(times_s: Samples, traces: Samples) -> Samples:
    """One row a channel, evenly spaced, and inverted because each beat darkens the frame."""
    grid = np.arange(np.ceil(times_s[0] * RATE_HZ), times_s[-1] * RATE_HZ) / RATE_HZ
    return np.array([-np.interp(grid, times_s, trace) for trace in traces.T])


def causal_wave(trace: Samples) -> Samples:
    """The trace for display: no sample changes when later ones arrive."""
    return np.asarray(signal.sosfilt(BAND, trace - trace[0]))


def estimate(channels: Samples) -> Estimate | None:
    """The best channel's rate, however poor; None if no channel has anything like beats."""
    return best_of(estimate_each(channels))


def estimate_each(channels: Samples) -> list[Estimate]:
    """One for each channel that has anything like beats."""
    return [e for index, trace in enumerate(channels) if (e := _estimate_one(trace, index))]


def best_of(found: list[Estimate]) -> Estimate | None:
    """Its quality is too low to use if another is nearly as good and disagrees."""
    if not found:
        return None
    best = max(found, key=lambda e: e.quality)
    rivals = [e.quality for e in found if abs(e.bpm - best.bpm) > 0.15 * best.bpm]
    if max(rivals, default=0) >= max(MIN_QUALITY, best.quality - 0.1):
        return replace(best, quality=MIN_QUALITY / 2)
    return best


def still_beating(trace: Samples, bpm: float) -> bool:
    """Whether the trace still moves at its end. If it has gone flat, its rate is history."""
    slope = np.gradient(causal_wave(trace))
    recent = slope[-round(1.5 * 60 * RATE_HZ / bpm) :]
    return bool(recent.std() > 0.25 * np.median(np.abs(slope)))


def beats_in_colour(channels: Samples) -> bool:
    """Blood dims each colour by a different share; a flickering lamp dims them all alike."""
    depths = signal.sosfiltfilt(BAND, channels).std(axis=1) / np.abs(channels.mean(axis=1))
    return bool(depths.max() > 1.15 * depths.min())


def _estimate_one(trace: Samples, channel: int) -> Estimate | None:
    beats = find_beats(trace, MIN_SWING)
    if beats is None or beats.evidence < MIN_EVIDENCE:
        tried = filter(None, (beats, find_beats(trace, MIN_SWING, narrow=True)))
        beats = max(tried, key=lambda b: b.evidence, default=None)
    if (beats := _unless_outpaced(trace, beats)) is None:
        return None
    quality = 1 - (1 - MIN_QUALITY) ** max(0, beats.evidence / MIN_EVIDENCE)
    return Estimate(beats.bpm, quality, channel, beats)


def _unless_outpaced(trace: Samples, beats: Beats | None) -> Beats | None:
    """A racing heart's beats are often strong and weak in turn, and pass for half as many."""
    is_proven = beats is not None and beats.evidence >= MIN_EVIDENCE
    bpm, strength = faster_wave(trace, beats.bpm if beats and is_proven else None)
    if strength < (_MAY_RACE if bpm > _RACING_BPM else OUTPACED):
        return beats
    faster = find_beats(trace, MIN_SWING, near_bpm=bpm)
    is_harmonic = bpm > 1.03 * MAX_BPM or (faster is not None and is_staggered(faster))
    if is_proven and strength < OUTPACED and is_harmonic:
        return beats
    if faster is not None and is_even(faster):
        is_better = beats is None or faster.evidence > min(beats.evidence, MIN_EVIDENCE)
        if is_better or bpm > _RACING_BPM:
            return faster
    in_doubt = _LIKELY_RACES if _RACING_BPM < bpm < 1.03 * MAX_BPM else OUTPACED
    if beats is None or strength < in_doubt or beats.bpm > bpm / 1.15:
        return beats
    is_halved = not beats.irregular and abs(bpm / beats.bpm - 2) < 0.1
    return None if is_halved or bpm > _RACING_BPM else beats
