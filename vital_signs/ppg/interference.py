"""Machines keep time better than hearts: a sensor's ripple, and a camera's flicker."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from vital_signs.ppg.beats import RATE_HZ, Beats
from vital_signs.reading import Samples

# The most of a ripple that resampling leaks into the pulse's band: as any wave, and as a sine.
_LEAK, _SINE_LEAK = 0.03, 0.4
_BELOW_RIPPLE = signal.butter(6, 6.5, fs=RATE_HZ, output="sos")
_EDGE = round(RATE_HZ / 4)

_FLICKER_S = 1.0
_SLOW_BPM, _MAX_FLICKER_BPM = 75, 130  # Faster pulses can rise within two frames, and within one.
_BRISK_RATE_HZ = 23  # With fewer frames, so can a slow one.
_MIN_ERRORS = 5.0
_MIN_STEP = 1.2  # Of the wave's standard deviation; a smaller step cannot have made the beats.
_MAX_SPILL = 0.25  # Of a step, into the frames on either side.


def is_ripple(channels: Samples, scatter: Samples) -> NDArray[np.bool_]:
    """For each channel, whether all that moves at a pulse's pace may be an alias of mains hum or
    of other ripple. `scatter` is each channel's standard deviation within one tick."""
    level = channels - channels.mean(axis=1, keepdims=True)
    slow = signal.sosfiltfilt(_BELOW_RIPPLE, level)
    slope = np.gradient(slow, axis=1)
    wave = slow - ndimage.uniform_filter1d(slow, round(2 * RATE_HZ), axis=1)

    def within(part: slice) -> NDArray[np.bool_]:
        rise = slope[:, part] - slope[:, part].mean(axis=1, keepdims=True)
        is_sine = np.abs(np.mean(rise**3, axis=1)) <= 0.3 * np.mean(rise**2, axis=1) ** 1.5
        ripple = np.hypot(_spread((level - slow)[:, part]), scatter)
        return np.asarray(_spread(wave[:, part]) < np.where(is_sine, _SINE_LEAK, _LEAK) * ripple)

    # A jolt at either end of the trace must not lend its size to the ripple.
    middle = level.shape[1] // 2
    return within(slice(_EDGE, middle)) | within(slice(middle, -_EDGE))


def is_flicker(times_s: Samples, levels: Samples, beats: Beats) -> bool:
    """Whether the beats may be the steps that a camera's exposure, white balance or keyframes
    make. Those come like clockwork and are over in a frame or two, where a beat takes longer.

    `levels` has each frame's value, in the channel and the units that the beats were found in.
    """
    change, frame_s = np.diff(levels), float(np.median(np.diff(times_s)))
    series = [c - np.median(c) for c in (change, -change, np.abs(change))]
    beats_each = _FLICKER_S * beats.bpm / 60
    ratio = max(beats_each, 1 / beats_each)
    off_time, least = abs(ratio / round(ratio) - 1), _MIN_STEP * beats.wave.std()

    def steps_every(period_s: float, frames: int, min_errors: float) -> bool:
        lattices = _lattices(times_s[1:], period_s, frame_s)
        steps = (_step(each, lattices, frames) for each in series)
        return any(size > least and errors > min_errors for size, errors in steps)

    if frame_s < 1 / _BRISK_RATE_HZ and beats.bpm < _SLOW_BPM:
        if steps_every(60 / beats.bpm, 1, 2 * _MIN_ERRORS):
            return True
        return any(steps_every(_FLICKER_S, frames, _MIN_ERRORS) for frames in (1, 2))
    in_time = off_time < 0.03 and beats.bpm < _MAX_FLICKER_BPM
    return (in_time or beats.irregular) and steps_every(_FLICKER_S, 1, _MIN_ERRORS)


def _spread(rows: Samples) -> Samples:
    """A standard deviation that a jolt does not swell."""
    return np.asarray(np.percentile(np.abs(rows), 68, axis=1))


def _lattices(times_s: Samples, period_s: float, frame_s: float) -> NDArray[np.intp]:
    """A row of frame numbers for each way of marking frames about one period apart."""
    periods_s = period_s * np.linspace(0.994, 1.006, 5)
    count = max(1, int((np.ptp(times_s) - 4 * frame_s) / periods_s[-1]))
    starts_s = times_s[2] + np.arange(0, period_s, frame_s / 2)
    marks_s = starts_s[:, None, None] + periods_s[:, None] * np.arange(count)
    frames = np.interp(marks_s.reshape(-1, count), times_s, np.arange(len(times_s)))
    return np.asarray(frames.round().astype(np.intp).clip(2, len(times_s) - 3))


def _step(change: Samples, lattices: NDArray[np.intp], frames: int) -> tuple[float, float]:
    """The greatest change over that many frames that comes at every mark: its size, and the same
    in standard errors. Both are 0 if it goes on in the frames beside it, or is one of many."""
    over = np.convolve(change, np.ones(frames))[frames - 1 :]
    at = lattices[over[lattices].sum(axis=1).argmax()]
    size = float(np.median(over[at]))
    spill = sum(max(0.0, change[at + offset].mean()) for offset in (-1, frames))
    if spill >= _MAX_SPILL / frames * size or size < 1.5 * np.percentile(over, 88):
        return 0, 0
    return size, float(size * np.sqrt(len(at)) / (1.48 * np.median(np.abs(over)) + 1e-12))
