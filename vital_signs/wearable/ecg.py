"""Heartbeats in one lead of ECG, as the samples arrive."""

import itertools
from collections import deque

import numpy as np
from scipy import ndimage, signal

from vital_signs.reading import Reading, Samples, Sign
from vital_signs.reasons import Cause, Reason

MIN_RATE_HZ, MAX_RATE_HZ = 100, 2000
WAVEFORM_RATE_HZ = 100
WINDOW_S = 12.0
RATE_WINDOW_S, MIN_WINDOW_S = 8.0, 4.0
SETTLED_S = 2.0  # A beat is final once there is this much after it to judge it by.
REFRACTORY_S, T_WAVE_S = 0.2, 0.36
THRESHOLD = 0.36  # Of a usual beat's height; half of that is looked for where one seems missing.
ALIKE = 0.88  # The correlation of two beats of one kind. Noise seldom reaches it.
MIN_QUALITY = 0.7
BAND_HZ = (10, 30)  # Above T waves, and where a wide beat does not dwarf a normal one.

HEART_RATE = Sign("heart_rate", "/min", "ECG")
SETTLING = Reason(Cause.GATHERING, "measuring: keep still")
FLAT = "the ECG is flat: check the electrodes, and the wearer"
UNCLEAR = "no clear heartbeats: check the electrodes, and the wearer"


class Ecg:
    """Samples are evenly spaced, in any unit and either way up. Times count from the first."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._samples: deque[float] = deque(maxlen=round(WINDOW_S * rate_hz))
        self._count = self._drawn = 0
        self._final_s = -np.inf
        self._found: tuple[int, Samples, Samples] | None = None
        self._qrs_band = signal.butter(2, BAND_HZ, "bandpass", fs=rate_hz, output="sos")
        self._shape_band = signal.butter(2, (2, 40), "bandpass", fs=rate_hz, output="sos")
        self._shown_band = signal.butter(2, (0.5, 40), "bandpass", fs=rate_hz, output="sos")

    def add(self, samples: list[float]) -> None:
        self._samples.extend(samples)
        self._count += len(samples)

    def take_beats(self, is_last: bool = False) -> list[float]:
        """The times of the beats that have become final. Call it at least every 8 s."""
        at_s, _ = self._beats()
        until_s = self._count / self._rate_hz - SETTLED_S * (not is_last)
        new_s: list[float] = at_s[(at_s > self._final_s + REFRACTORY_S) & (at_s < until_s)].tolist()
        self._final_s = max([self._final_s, until_s - 2 * REFRACTORY_S, *new_s])
        return new_s

    def read(self) -> Reading:
        now_s = self._count / self._rate_hz
        if now_s < MIN_WINDOW_S:
            return HEART_RATE.refused(SETTLING)
        if not np.ptp(list(self._samples)[-round(3 * self._rate_hz) :]):
            return HEART_RATE.refused(FLAT)
        at_s, likeness = self._beats()
        recent = at_s > now_s - RATE_WINDOW_S
        at_s, alike = at_s[recent], likeness[recent] > ALIKE
        if len(at_s) < 3 or (quality := float(alike.mean())) < MIN_QUALITY:
            return HEART_RATE.refused(UNCLEAR)
        intervals_s = np.diff(at_s)
        usual_s = np.median(intervals_s)
        if now_s - at_s[-1] > max(2.5, 2 * usual_s):  # They have stopped, so their rate is history.
            return HEART_RATE.refused(UNCLEAR)
        irregular = bool(np.mean(np.abs(intervals_s / usual_s - 1) > 0.2) > 0.3)
        note = "irregular rhythm" if irregular else None
        return HEART_RATE.found(60 / intervals_s.mean(), quality, note, irregular=irregular)

    def take_waveform(self) -> Samples:
        """The samples since the last call, two seconds at most, within ±1. A flat lead has none."""
        samples = np.array(self._samples)
        fresh = min(self._count - self._drawn, round(2 * self._rate_hz), len(samples))
        self._drawn = self._count
        if not fresh or not np.ptp(samples[-fresh:]):
            return np.empty(0)
        wave = signal.sosfilt(self._shown_band, samples - samples[0])
        places = np.arange(len(wave) - fresh, len(wave), self._rate_hz / WAVEFORM_RATE_HZ)
        scale = np.abs(wave[-round(4 * self._rate_hz) :]).max()
        return np.asarray(np.interp(places, np.arange(len(wave)), wave) / scale)

    def _beats(self) -> tuple[Samples, Samples]:
        """Each beat's time, and how like it is to the beat that is most like it."""
        if self._found is None or self._found[0] != self._count:
            at, likeness = self._find(np.array(self._samples))
            first = self._count - len(self._samples)
            self._found = (self._count, (first + at) / self._rate_hz, likeness)
        return self._found[1:]

    def _find(self, samples: Samples) -> tuple[Samples, Samples]:
        rate_hz = self._rate_hz
        if len(samples) < 2 * rate_hz or not np.ptp(samples):
            return np.empty(0), np.empty(0)
        samples = samples - np.median(samples)
        sharp = signal.sosfiltfilt(self._qrs_band, samples)
        height = ndimage.uniform_filter1d(np.abs(sharp), round(0.09 * rate_hz))
        peaks, _ = signal.find_peaks(height, distance=round(REFRACTORY_S * rate_hz))
        # Nearly every 2 s hold a beat, and few hold an artefact that is taller.
        usual = np.median(ndimage.maximum_filter1d(height, round(2 * rate_hz)))
        peaks = peaks[height[peaks] > max(usual * THRESHOLD / 2, 1e-3 * height.max())]
        # A beat swings out and back. A step, as of a converter's last bit, only goes one way.
        travel = ndimage.uniform_filter1d(
            np.abs(np.gradient(samples)), span := round(0.2 * rate_hz)
        )
        swing = ndimage.maximum_filter1d(samples, span) - ndimage.minimum_filter1d(samples, span)
        peaks = peaks[span * travel[peaks] > 1.25 * swing[peaks]]
        if not len(peaks):
            return np.empty(0), np.empty(0)
        shapes = self._shapes(signal.sosfiltfilt(self._shape_band, samples), peaks)
        likeness = np.max([shapes[1] @ shifted.T for shifted in shapes], axis=0)
        np.fill_diagonal(likeness, 0)
        kept = _choose(peaks / rate_hz, height[peaks] / usual, likeness)
        return peaks[kept].astype(float), likeness[np.ix_(kept, kept)].max(axis=1, initial=0)

    def _shapes(self, wave: Samples, peaks: np.typing.NDArray[np.intp]) -> Samples:
        """Each beat lined up on its largest swing, and one sample to either side of that."""
        reach, half = round(0.05 * self._rate_hz), round(0.14 * self._rate_hz)
        wave = np.pad(wave, margin := reach + half + 1)
        near = peaks[:, None] + margin + np.arange(-reach, reach + 1)
        way = np.sign(np.median(wave[near].max(axis=1) + wave[near].min(axis=1))) or 1
        tips = near[np.arange(len(peaks)), (way * wave[near]).argmax(axis=1)]
        shapes = wave[tips[:, None] + np.arange(-half, half + 1) + np.arange(-1, 2)[:, None, None]]
        shapes -= shapes.mean(axis=2, keepdims=True)
        return np.asarray(shapes / (np.linalg.norm(shapes, axis=2, keepdims=True) + 1e-300))


def _choose(at_s: Samples, heights: Samples, likeness: Samples) -> list[int]:
    """Which peaks are beats: not T waves, not artefacts between two beats, and none missed."""
    kept: list[int] = []
    for peak in np.flatnonzero(heights > THRESHOLD).tolist():
        is_soon = bool(kept) and at_s[peak] - at_s[kept[-1]] < T_WAVE_S
        if not (is_soon and heights[peak] < 0.55 * heights[kept[-1]]):
            kept.append(peak)
    if len(kept) < 4:
        return kept
    typical = np.sort(likeness[:, kept], axis=1)[:, -2]  # A kind of beat recurs; an artefact not.
    sure_s = at_s[[peak for peak in kept if typical[peak] > ALIKE]]
    usual_s = np.median(np.diff(sure_s if len(sure_s) > len(kept) / 2 else at_s[kept]))
    usual_s = min(usual_s, 1.15 * np.median(np.diff(at_s[kept])))
    for peak in sorted(kept, key=lambda peak: typical[peak]):
        place = kept.index(peak)
        if typical[peak] < ALIKE and 0 < place < len(kept) - 1:
            is_needed = at_s[kept[place + 1]] - at_s[kept[place - 1]] > 1.25 * usual_s
            kept = kept if is_needed else kept[:place] + kept[place + 1 :]
    for before, after in itertools.pairwise(kept[:]):
        if at_s[after] - at_s[before] > 1.6 * usual_s:
            room = (at_s > at_s[before] + 0.6 * usual_s) & (at_s < at_s[after] - 0.5 * usual_s)
            if (able := room & (typical > 0.6)).any():
                kept.append(int(np.argmax(heights * able)))
    return sorted(kept)
