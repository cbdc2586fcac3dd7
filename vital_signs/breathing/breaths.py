"""The breaths in a stretch of a phone's tilt, when they stand well clear of everything else."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from vital_signs.breathing.tilt import RATE_HZ, main_axis
from vital_signs.ppg.beats import aligned, likeness, return_share, vertices
from vital_signs.reading import Samples

MIN_DEPTH_G = 0.0025
SMOOTHING = signal.butter(4, 1.5, fs=RATE_HZ, output="sos")

Peaks = np.typing.NDArray[np.intp]


@dataclass(frozen=True)
class Breaths:
    lengths_s: Samples
    depth_g: float
    quality: float
    #: The direction in which each breath is a peak of `tilt`, and the samples where those are.
    axis: Samples
    peaks: Peaks
    tilt: Samples

    @property
    def per_min(self) -> float:
        return float(60 / self.lengths_s.mean())


def clear_breaths(raw: Samples) -> Breaths | None:
    """Of any rhythm, and as slow as the stretch allows."""
    tilt = signal.sosfiltfilt(SMOOTHING, raw)
    least_g = max(MIN_DEPTH_G, 5 * 1.48 * np.median(np.abs(raw - tilt), axis=1).max())
    # The phone also creeps as it settles, often by more than a breath moves it.
    creep_hz = 1.2 * RATE_HZ / tilt.shape[1]
    above_creep = signal.butter(2, creep_hz, "highpass", fs=RATE_HZ, output="sos")
    level = signal.sosfiltfilt(above_creep, tilt, padtype="even", padlen=tilt.shape[1] - 1)
    axis = upright(main_axis(level), level)
    wave = axis @ level
    reach = np.ptp(np.percentile(wave, (4, 96)))
    peaks, shape = signal.find_peaks(wave, prominence=max(least_g, 0.3 * reach))
    if len(peaks) < 3:
        return None
    lengths = np.diff(peaks)
    usual = float(np.median(lengths))
    if len(wave) - peaks[-1] > 2 * lengths.max() + RATE_HZ or not comes_back(axis @ tilt, peaks):
        return None
    depth_g = float(np.median(shape["prominences"]))
    if depth_g < 1.5 * least_g and lengths.max() > 1.5 * usual:
        return None  # Some breaths were too shallow to be counted.
    lengths_s, quality = np.diff(_tops(wave, peaks, usual)) / RATE_HZ, _quality(wave, peaks, usual)
    if quality < 0.5 or lengths_s.min() <= 0:
        return None
    return Breaths(lengths_s, depth_g, quality, axis, peaks, raw)


def upright(axis: Samples, level: Samples) -> Samples:
    """The chest rests between breaths, so the short excursions are the breaths in."""
    return axis if np.mean((axis @ level) ** 3) >= 0 else -axis


def comes_back(wave: Samples, peaks: Peaks) -> bool:
    """A phone that slips by steps does not come back as a chest does."""
    return bool(np.median([return_share(part) for part in np.split(wave, peaks)[1:-1]]) >= 0.35)


def alikeness(wave: Samples, peaks: Peaks, usual: float) -> float:
    """How well a typical breath correlates with the others."""
    shapes = aligned(wave, peaks.astype(float), usual / 2, usual / 2)
    return float(np.median(likeness(shapes))) if len(shapes) > 1 else 0


def _tops(wave: Samples, peaks: Peaks, usual: float) -> Samples:
    """The middle of each breath's top, to a fraction of a sample."""
    smooth = ndimage.gaussian_filter1d(wave, usual / 12)
    tops = [
        peak - half + smooth[peak - half : peak + half + 1].argmax()
        for peak in peaks.tolist()
        for half in [min(int(usual / 4), peak - 1, len(wave) - peak - 2)]
    ]
    return np.clip(vertices(smooth, np.array(tops)), np.array(tops) - 1, np.array(tops) + 1)


def _quality(wave: Samples, peaks: Peaks, usual: float) -> float:
    """Drift has peaks too. Breaths of any rhythm are smooth; failing that, they must be even."""
    breaths = np.split(wave, peaks)[1:-1]
    needed = sum(b[0] + wave[end] - 2 * b.min() for b, end in zip(breaths, peaks[1:], strict=True))
    detour = np.abs(np.diff(wave[peaks[0] : peaks[-1] + 1])).sum() / needed
    alike = alikeness(wave, peaks, usual)
    unevenness = np.abs(np.log(np.diff(peaks) / usual)).mean()
    smooth = detour < 1 + usual / 250 and alike > 0.93
    even = alike > 0.85 and unevenness < 0.035 * np.sqrt(len(peaks) - 2)
    return alike**2 if smooth or even else 0
