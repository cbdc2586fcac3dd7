"""Vascular transit time: from the first heart sound to the next systolic peak at the finger."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from vital_signs.ppg.beats import RATE_HZ, vertices
from vital_signs.ppg.fingertip import Found
from vital_signs.reading import Samples

MIN_MS, MAX_MS = 150, 400
MIN_BEATS = 10
MAX_SPREAD_MS = 40  # Beyond this, the sounds and the pulse are not one heart's, or not in step.

# Wider than the pulse rate's band, which would round the peak off and move it.
_KEEPS_THE_PEAK = signal.butter(2, (0.25, 12), "bandpass", fs=RATE_HZ, output="sos")


@dataclass(frozen=True)
class Transit:
    median_ms: float
    spread_ms: float  # Between the quartiles.
    beats: int


def systolic_peaks(found: Found) -> tuple[Samples, Samples]:
    """When each beat first peaks, and how sharply."""
    wave = signal.sosfiltfilt(_KEEPS_THE_PEAK, found.trace, padtype="even", padlen=120)
    peaks, _ = signal.find_peaks(wave)
    after = np.unique(np.searchsorted(peaks, found.beats.at))
    peaks = peaks[after[after < len(peaks)]]
    sharpness = 2 * wave[peaks] - wave[peaks - 1] - wave[peaks + 1]
    return found.times_s[0] + vertices(wave, peaks) / RATE_HZ, sharpness


def transit_time(s1_s: Samples, peaks_s: Samples, sharpness: Samples) -> Transit | None:
    """Both sets of times are on one clock. None unless enough beats agree."""
    sounds = np.searchsorted(s1_s, peaks_s - MIN_MS / 1000) - 1
    if not (heard := sounds >= 0).any():
        return None
    delays_ms = 1000 * (peaks_s[heard] - s1_s[sounds[heard]])
    usable = delays_ms < MAX_MS
    if usable.sum() < MIN_BEATS:
        return None
    # A blunt peak is placed by noise, so the bluntest quarter goes if there are beats to spare.
    sharpest = np.argsort(-sharpness[heard][usable])[: max(MIN_BEATS, round(0.75 * usable.sum()))]
    low, median, high = np.percentile(delays_ms[usable][sharpest], (25, 50, 75))
    if high - low > MAX_SPREAD_MS:
        return None
    return Transit(float(median), float(high - low), len(sharpest))
