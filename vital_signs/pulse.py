"""The pulse rate in a few seconds of brightness traces.

Autocorrelation proposes a period, beats are then found one by one, and the rate is given only
if the beats look alike, fill the window and agree with that period.
"""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from vital_signs.reading import Samples

RATE_HZ = 60.0  # Finer than any camera, so that a fast pulse's period spans enough samples.
MIN_BPM, MAX_BPM = 30, 240
MIN_SWING = 0.005  # Of 255 levels; a flatter channel is dead or saturated.
MIN_QUALITY = 0.7  # Six seconds of pure noise now and then reach 0.6.

_BAND = signal.butter(2, (0.5, 6), "bandpass", fs=RATE_HZ, output="sos")


@dataclass(frozen=True)
class Estimate:
    bpm: float
    quality: float
    channel: int


def resample(times_s: Samples, traces: Samples) -> Samples:
    """One row a channel, evenly spaced, and inverted because each beat darkens the frame."""
    grid = np.arange(np.ceil(times_s[0] * RATE_HZ), times_s[-1] * RATE_HZ) / RATE_HZ
    return np.array([-np.interp(grid, times_s, trace) for trace in traces.T])


def causal_wave(trace: Samples) -> Samples:
    """The trace for display: no sample changes when later ones arrive."""
    return np.asarray(signal.sosfilt(_BAND, trace - trace[0]))


def estimate(channels: Samples) -> Estimate | None:
    """The best channel's rate, however poor; None if no channel has anything like beats."""
    found = [e for index, trace in enumerate(channels) if (e := _estimate_one(trace, index))]
    if not found:
        return None
    best = max(found, key=lambda e: e.quality)
    rivals = [e.quality for e in found if abs(e.bpm - best.bpm) > 0.15 * best.bpm]
    if max(rivals, default=0) >= max(MIN_QUALITY, best.quality - 0.1):
        return Estimate(best.bpm, min(best.quality, MIN_QUALITY / 2), best.channel)
    return best


def still_beating(trace: Samples, bpm: float) -> bool:
    """Whether the trace still moves at its end. If it has gone flat, its rate is history."""
    slope = np.gradient(causal_wave(trace))
    recent = slope[-round(1.5 * 60 * RATE_HZ / bpm) :]
    return bool(recent.std() > 0.25 * np.median(np.abs(slope)))


def beats_in_colour(channels: Samples) -> bool:
    """Blood dims each colour by a different share; a flickering lamp dims them all alike."""
    depths = signal.sosfiltfilt(_BAND, channels).std(axis=1) / np.abs(channels.mean(axis=1))
    return bool(depths.max() > 1.15 * depths.min())


def _estimate_one(trace: Samples, channel: int) -> Estimate | None:
    wave = signal.sosfiltfilt(_BAND, trace - trace.mean(), padlen=min(len(trace) - 1, 60))
    if wave.std() < MIN_SWING:
        return None
    upstroke = _upstrokes(wave)
    period = _period(upstroke)
    if period is None:
        return None
    beats = _beats(upstroke, period)
    intervals = np.diff(beats)
    if len(intervals) < 2:
        return None
    usual = np.median(intervals)
    regular = intervals[np.abs(intervals - usual) < 0.3 * usual]
    if len(regular) < 2 or abs(usual - period) > 0.2 * period:
        return None
    bpm = 60 * RATE_HZ / regular.mean()
    if not 0.97 * MIN_BPM <= bpm <= 1.03 * MAX_BPM:
        return None
    filled = min(1.0, (regular.sum() + 2 * usual) / len(wave))
    quality = filled * _likeness(np.gradient(wave), beats, usual) ** 2
    return Estimate(float(bpm), float(quality), channel)


def _upstrokes(wave: Samples) -> Samples:
    """The rising slope, levelled so that one jolt cannot outweigh every beat."""
    slope = np.gradient(wave)
    window = signal.windows.hann(round(3 * RATE_HZ))
    power = np.convolve(slope**2, window, "same") / np.convolve(np.ones_like(slope), window, "same")
    return np.asarray(np.maximum(slope, 0) / np.sqrt(power + 1e-12))


def _period(upstroke: Samples) -> float | None:
    """The shortest lag that matches nearly as well as the best, which is often a multiple."""
    centred = upstroke - upstroke.mean()
    match = signal.correlate(centred, centred)[len(centred) - 1 :]
    lags, _ = signal.find_peaks(match[: round(1.1 * 60 * RATE_HZ / MIN_BPM)], height=0)
    if not len(lags):
        return None
    return float(lags[np.argmax(match[lags] >= 0.7 * match[lags].max())])


def _beats(upstroke: Samples, period: float) -> Samples:
    """Where each upstroke is steepest, in samples, to a fraction of one."""
    peaks, _ = signal.find_peaks(upstroke, distance=max(1, 0.6 * period))
    if len(peaks):
        peaks = peaks[upstroke[peaks] > 0.5 * np.median(upstroke[peaks])]
    before, at, after = upstroke[peaks - 1], upstroke[peaks], upstroke[peaks + 1]
    return np.asarray(peaks + 0.5 * (before - after) / (before - 2 * at + after - 1e-12))


def _likeness(slope: Samples, beats: Samples, period: float) -> float:
    """How well each beat correlates with the average of the others, from 0 to 1."""
    offsets = np.arange(-0.4 * period, 0.6 * period)
    whole = beats[(beats + offsets[0] >= 0) & (beats + offsets[-1] < len(slope))]
    if len(whole) < 2:
        return 0
    shapes = np.interp(whole[:, None] + offsets, np.arange(len(slope)), slope)
    shapes -= shapes.mean(axis=1, keepdims=True)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-12
    others = shapes.sum(axis=0) - shapes
    others /= np.linalg.norm(others, axis=1, keepdims=True) + 1e-12
    return max(0.0, float((shapes * others).sum(axis=1).mean()))
