"""Filters and measures for a phone's tilt: a row in g for each axis, evenly sampled."""

import numpy as np
from scipy import fft, ndimage, signal

from vital_signs.reading import Samples

RATE_HZ = 10
BELOW_HEART_HZ = 0.6  # All but the slowest hearts beat faster, and most people breathe slower.


def frequencies_hz(curves: Samples) -> Samples:
    """Of each term of the cosine transform."""
    return np.linspace(1e-9, RATE_HZ / 2, curves.shape[-1], endpoint=False)


def band(curves: Samples, low_hz: float, high_hz: float) -> Samples:
    """Filtered without delay. The ends are mirrored, so that noise is no larger there."""
    at_hz = frequencies_hz(curves)
    gain = 1 / (1 + (at_hz / high_hz) ** 8) / (1 + (low_hz / at_hz) ** 4)
    return np.asarray(fft.idct(fft.dct(curves) * gain))


def main_axis(tilt: Samples) -> Samples:
    return np.asarray(np.linalg.eigh(np.cov(signal.detrend(tilt)))[1][:, -1])


def noise_g(tilt: Samples, below_hz: float) -> float:
    """The standard deviation of the sensor's noise under that frequency.

    It is judged from the quietest frequencies, which lie between the heartbeat's harmonics.
    """
    at_hz, power = _spectrum(tilt)
    # A sensor slower than our ticks has no noise at the highest frequencies.
    floors = [np.percentile(power[(at_hz > BELOW_HEART_HZ) & (at_hz <= hz)], 20) for hz in (2.3, 5)]
    return float(np.sqrt(max(0.9 * floors[0], floors[1]) * below_hz))


def tremor(tilt: Samples) -> float:
    """How much the phone shakes at 2 to 5 Hz, as a beating heart makes it. Noise gives about 1."""
    at_hz, power = _spectrum(tilt)
    calm = np.percentile(power[(at_hz > 0.8) & (at_hz < 2.6)], 30)
    # A building's hum is one line, which the median leaves out.
    return float(np.median(power[at_hz > 2.2]) / (calm + 1e-14))


def _spectrum(tilt: Samples) -> tuple[Samples, Samples]:
    """The axes' mean power in g²/Hz: the median of 4 s stretches, so that a jolt is left out."""
    size = 4 * RATE_HZ
    stretches = np.lib.stride_tricks.sliding_window_view(tilt, size, axis=1)[:, :: size // 2]
    taper = signal.windows.hann(size, sym=False)
    terms = fft.rfft((stretches - stretches.mean(axis=2, keepdims=True)) * taper)
    power = np.mean(np.abs(terms) ** 2, axis=0) * 2 / (RATE_HZ * np.sum(taper**2))
    power = ndimage.uniform_filter1d(np.median(power, axis=0), 2).clip(0)
    return fft.rfftfreq(size, 1 / RATE_HZ), power
