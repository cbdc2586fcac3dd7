"""What one person's beat looks like, by which later beats are told from whatever follows them."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import signal

from vital_signs.ppg.beats import RATE_HZ, Beats, aligned, likeness
from vital_signs.reading import Samples

_BEFORE = round(0.3 * RATE_HZ)  # The upstroke.
_AFTER_S = (0.3, 0.6)  # As much as the next beat leaves, within these.
_LIKENESS_LIMITS = (0.5, 0.9)  # The correlation asked of a beat: in a noisy trace, and a clean one.
# An uneven rhythm's beats match only close to the upstroke, where noise matches more easily too.
_UPSTROKE = slice(_BEFORE // 2, _BEFORE + round(0.25 * RATE_HZ))
_UPSTROKE_LIKENESS = 0.96
_MIN_SIZE, _MAX_SIZE = 0.3, 4  # Of the usual beat.
_RECENT_S = 2.8  # Long enough to hold a whole beat at 30 a minute.
_MIN_SHARE = 0.45  # Of the beats that are due in that time.
_SMOOTH = signal.butter(2, (0.5, 5), "bandpass", fs=RATE_HZ, output="sos")


def smoothed(traces: Samples) -> Samples:
    """Without drift or fine noise; one trace, or a row for each."""
    level = traces - traces.mean(axis=-1, keepdims=True)
    return np.asarray(signal.sosfiltfilt(_SMOOTH, level, padlen=min(level.shape[-1] - 1, 60)))


@dataclass(frozen=True)
class Template:
    """Each `wave` that it is given is a trace that has been `smoothed`."""

    shape: Samples  # The slope around an upstroke, the same way up as the trace.
    period: float  # In samples.
    min_likeness: float

    @classmethod
    def of(cls, beats: Beats, wave: Samples) -> "Template":
        intervals = np.diff(beats.at)
        after = np.clip(0.7 * np.percentile(intervals, 25), *np.multiply(_AFTER_S, RATE_HZ))
        shapes = aligned(np.gradient(wave), beats.at, _BEFORE, round(after))
        # If the beats have stopped, some of these are noise, which is smaller or unlike the rest.
        sizes = shapes.std(axis=1)
        merit = sizes.clip(max=np.percentile(sizes, 65)) * likeness(shapes).clip(0) ** 2
        shapes = shapes[merit >= np.percentile(merit, 45)]
        shape = np.median(shapes, axis=0)
        unlike = 1 - np.median(_compared(shapes, shape)[0])
        least = np.clip(1 - 8 * unlike, *_LIKENESS_LIMITS)
        return cls(shape, float(np.median(intervals)), float(least))

    def beats_in(self, wave: Samples, min_size: float = _MIN_SIZE) -> NDArray[np.intp]:
        """Where the upstrokes of such beats are, in samples."""
        return self._matches(wave, self.shape, self.min_likeness, min_size) + _BEFORE

    def upstrokes_in(self, wave: Samples, min_size: float = _MIN_SIZE) -> NDArray[np.intp]:
        """The same, whatever comes just before and after each."""
        starts = self._matches(wave, self.shape[_UPSTROKE], _UPSTROKE_LIKENESS, min_size)
        return starts + _BEFORE - int(_UPSTROKE.start)

    def goes_on(self, wave: Samples) -> bool:
        """Whether the beats last to the end. Noise can pass for one, so about half must be seen."""
        recent = _RECENT_S * RATE_HZ
        due = round(_MIN_SHARE * (recent - len(self.shape) + _BEFORE) / self.period)
        if np.sum(self.beats_in(wave) > len(wave) - recent) >= max(1, due):
            return True
        return bool(np.sum(self.upstrokes_in(wave) > len(wave) - recent) >= max(2, due))

    def _matches(
        self, wave: Samples, shape: Samples, min_likeness: float, min_size: float
    ) -> NDArray[np.intp]:
        if len(wave) < len(shape):
            return np.empty(0, np.intp)
        alike, sizes = _compared(sliding_window_view(np.gradient(wave), len(shape)), shape)
        fit = np.pad(alike * ((alike > min_likeness) & (sizes > min_size) & (sizes < _MAX_SIZE)), 1)
        return np.asarray(signal.find_peaks(fit, distance=max(1, self.period / 2))[0] - 1)


def _compared(rows: Samples, shape: Samples) -> tuple[Samples, Samples]:
    """Each row's correlation with the shape, and its size as a share of the shape's."""
    shape = shape - shape.mean()
    products, norm = rows @ shape, np.linalg.norm(shape) + 1e-30
    return products / (norm * np.sqrt(len(shape)) * rows.std(axis=1) + 1e-30), products / norm**2
