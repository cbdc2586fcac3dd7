"""Heart sounds from a microphone on the bare chest, as the sound arrives."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import ndimage, signal

from vital_signs import cycles
from vital_signs.reading import Event, Reading, Samples, Sign
from vital_signs.trace import Trace

RATE_HZ = 1000
WAVEFORM_RATE_HZ = 100
WINDOW_S = 10.0
MIN_WINDOW_S = 3.0
MAX_GAP_S = 0.5
AUDIBILITY_S = 2.0
AUDIBILITY_CONTRASTS = (2.5, 5)  # Of a beat over the background, from grade 2 and grade 3.
MIN_EVIDENCE, MIN_CONTRAST = 1.6, 1.8
MIN_QUALITY = 0.5  # What a reading at either limit is called.
MAX_SOUND_S = 0.16  # A heart sound is a thud; a syllable or a beep lasts longer.

HEART_SOUNDS = Sign("heart_sounds", "/min", "microphone")
NO_SOUND = "the microphone is giving no sound"
SETTLING = "listening: hold the microphone to the bare chest, and do not speak"
FAINT = "no heart sounds here: move the phone left, to just below the nipple, and press it on skin"
NOISY = "too much noise: hold the phone still, and do not speak"

_ANTI_ALIAS_HZ = 380
_ANTI_ALIAS_DELAY_S = 0.0016
_HEARD = signal.butter(2, (10, 250), "bandpass", fs=RATE_HZ, output="sos")
_THUDS = signal.butter(3, (25, 250), "bandpass", fs=RATE_HZ, output="sos")
_STEP = RATE_HZ // cycles.RATE_HZ


class HeartSounds:
    def __init__(self, window_s: float = WINDOW_S) -> None:
        self._window_s = window_s
        self._trace = Trace(RATE_HZ, window_s + 1, MAX_GAP_S)
        self._filter: tuple[int, Samples, Samples] | None = None
        self._drawn_to_s = -np.inf

    def add_samples(self, times_s: Samples, values: Samples) -> None:
        """Sound in any unit, at 500 Hz or more, in the first column of `values`."""
        sound = np.nan_to_num(values[:, 0], posinf=0, neginf=0)
        rate_hz = self._filter[0] if self._filter else 0
        if len(times_s) > 50 and times_s[-1] > times_s[0]:
            seen_hz = (len(times_s) - 1) / (times_s[-1] - times_s[0])
            rate_hz = rate_hz if abs(seen_hz - rate_hz) < 0.2 * rate_hz else round(seen_hz)
        if rate_hz > 1.5 * RATE_HZ and len(sound):
            if self._filter is None or self._filter[0] != rate_hz:
                design = signal.butter(6, _ANTI_ALIAS_HZ, fs=rate_hz, output="sos")
                self._filter = (rate_hz, design, signal.sosfilt_zi(design) * sound[0])
            sound, state = signal.sosfilt(self._filter[1], sound, zi=self._filter[2])
            self._filter, times_s = (rate_hz, self._filter[1], state), times_s - _ANTI_ALIAS_DELAY_S
        self._trace.add(times_s, sound)

    def read(self, now_s: float) -> Reading:
        if self._trace.has_stopped(now_s):
            return HEART_SOUNDS.refused(NO_SOUND)
        times_s, (sound,) = self._trace.even(self._trace.last_s - self._window_s)
        if len(sound) < AUDIBILITY_S * RATE_HZ:
            return HEART_SOUNDS.refused(SETTLING)
        if sound.std() <= 1e-9 * np.abs(sound).max():
            return HEART_SOUNDS.refused(NO_SOUND)
        thuds = signal.sosfiltfilt(_THUDS, sound)
        loudness, pitch = _loudness_and_pitch(thuds)
        recent = loudness[-round(AUDIBILITY_S * cycles.RATE_HZ) :]
        audibility = 1 + int(np.searchsorted(AUDIBILITY_CONTRASTS, np.percentile(recent, 97)))
        if len(sound) < MIN_WINDOW_S * RATE_HZ:
            return HEART_SOUNDS.refused(SETTLING, audibility=audibility)
        found = cycles.find_cycles(loudness, pitch)
        quality = _quality(found, loudness, thuds) if found else 0
        if found is None or quality < MIN_QUALITY:
            reason = FAINT if audibility == 1 else NOISY
            return HEART_SOUNDS.refused(reason, quality, audibility=audibility)
        bpm = 60 / _regular_intervals_s(found).mean()
        reading = HEART_SOUNDS.found(bpm, quality, audibility=audibility)
        s1_s, s2_s = (_centres_s(loudness, at_s) for at_s in (found.s1_s, found.s2_s))
        if np.isfinite(s2_s).sum() >= max(2, len(s1_s) / 3):
            ejection_ms = round(1000 * float(np.nanmedian(s2_s - s1_s)))
            reading = replace(reading, details=reading.details | {"ejection_ms": ejection_ms})
        events = [
            Event(kind, at_s, at_s)
            for pair in zip((s1_s + times_s[0]).tolist(), (s2_s + times_s[0]).tolist(), strict=True)
            for kind, at_s in zip(("S1", "S2"), pair, strict=True)
            if np.isfinite(at_s)
        ]
        return replace(reading, events=tuple(events))

    def take_waveform(self) -> Samples:
        """The extreme of each 10 ms since the last call, 1.2 seconds at most, within ±1."""
        times_s, (sound,) = self._trace.even(self._trace.last_s - 4)
        size = RATE_HZ // WAVEFORM_RATE_HZ
        if len(sound) < 10 * size or not np.ptp(sound):
            return np.empty(0)
        sound = signal.sosfilt(_HEARD, sound - sound[0])
        fresh = sound[times_s > max(self._drawn_to_s, times_s[-1] - 1.2)]
        self._drawn_to_s = times_s[-1] - len(fresh) % size / RATE_HZ + 0.5 / RATE_HZ
        pieces = fresh[: len(fresh) // size * size].reshape(-1, size)
        extremes = pieces[np.arange(len(pieces)), np.abs(pieces).argmax(axis=1)]
        return np.asarray(extremes / np.abs(sound).max())


def timings(reading: Reading, now_s: float) -> tuple[list[float], float | None]:
    """When each S1 was, but for one that may still be sounding; and the ejection time in ms."""
    s1_s = [e.start_s for e in reading.events if e.kind == "S1" and e.start_s < now_s - 0.15]
    ejection_ms = reading.details.get("ejection_ms")
    return s1_s, None if ejection_ms is None else float(ejection_ms)


def _loudness_and_pitch(thuds: Samples) -> tuple[Samples, Samples]:
    """Loudness is relative to the background nearby, so a noisy second spoils only itself."""

    def envelope(sound: Samples) -> Samples:
        return np.asarray(np.sqrt(ndimage.gaussian_filter1d(sound**2, 14)[::_STEP] + 1e-30))

    loudness = envelope(thuds)
    pitch = np.log(envelope(np.gradient(thuds)) / loudness)
    background = ndimage.percentile_filter(loudness, 35, round(1.5 * cycles.RATE_HZ))
    return loudness / np.maximum(background, 0.03 * np.percentile(loudness, 98)), pitch


def _centres_s(loudness: Samples, at_s: Samples) -> Samples:
    """A sound often has two humps; the middle of its loud part is steadier than its peak."""
    centres_s = at_s.copy()
    for index in np.flatnonzero(np.isfinite(at_s)):
        peak = round(at_s[index] * cycles.RATE_HZ)
        near = np.arange(max(0, peak - 10), min(len(loudness), peak + 11))
        weights = np.maximum(loudness[near] - 0.6 * loudness[peak], 0)
        centres_s[index] = np.average(near, weights=weights) / cycles.RATE_HZ
    return centres_s


def _regular_intervals_s(found: cycles.Cycles) -> Samples:
    intervals_s = np.diff(found.s1_s)
    return intervals_s[np.abs(np.log(intervals_s / found.period_s)) < 0.5]


def _quality(found: cycles.Cycles, loudness: Samples, thuds: Samples) -> float:
    """The chosen sounds must be short, stand out from all others, and keep time."""
    span_s, intervals_s = len(loudness) / cycles.RATE_HZ, _regular_intervals_s(found)
    if len(intervals_s) < 2 or span_s - found.s1_s[-1] > 2.5 * found.period_s:
        return 0
    heard_s = (found.s1_s, found.s2_s[np.isfinite(found.s2_s)])
    s1, s2 = (np.round(at_s * cycles.RATE_HZ).astype(int) for at_s in heard_s)
    if np.median(signal.peak_widths(loudness, s1)[0]) > MAX_SOUND_S * cycles.RATE_HZ:
        return 0
    between = np.ones(len(loudness), bool)
    between[np.concatenate([s1, s2])] = False
    between = ndimage.minimum_filter1d(between, round(0.13 * cycles.RATE_HZ))
    louder = max(np.median(loudness[s1]), np.median(loudness[s2]) if len(s2) > 1 else 0)
    contrast = louder / (np.percentile(loudness[between], 90) if between.any() else 1)
    unfilled = max(0, 1 - (intervals_s.sum() + 1.5 * found.period_s) / span_s)
    # Either sound may be the clearer one, depending on where the microphone is.
    kinds = (s1, s2) if len(s2) >= max(3, 0.8 * len(s1)) else (s1,)
    evidence = max(_sameness(at, loudness, thuds) for at in kinds) + _steady_ejection(found)
    evidence -= 3 * unfilled
    margin = min(evidence / MIN_EVIDENCE, np.log(contrast) / np.log(MIN_CONTRAST))
    return float(1 - (1 - MIN_QUALITY) ** max(0, margin))


def _sameness(at: np.typing.NDArray[np.int64], loudness: Samples, thuds: Samples) -> float:
    """Roughly how many standard deviations more even than the best run that noise offers.

    Sounds that differ from one another in loudness or in waveform count against it.
    """
    changes = np.abs(np.diff(np.log(np.diff(at).clip(min=1)))).clip(max=0.3)
    sounds = np.pad(thuds, 60)[_STEP * at[:, None] + np.arange(120)]
    sounds /= np.linalg.norm(sounds, axis=1, keepdims=True) + 1e-30
    alike = np.median([np.correlate(a, b, "same").max() for a, b in pairwise(sounds)])
    unsteady = np.median(np.abs(np.diff(np.log(loudness[at]))))
    even = (0.15 - changes).sum() / 0.12 / np.sqrt(len(changes))
    return float(even - unsteady - 5 * max(0, 0.6 - alike))


def _steady_ejection(found: cycles.Cycles) -> float:
    """Likewise for the time from S1 to S2, which holds even when the rhythm does not."""
    changes_s = np.abs(np.diff((found.s2_s - found.s1_s)[np.isfinite(found.s2_s)]))
    return max(0, float((0.027 - changes_s).sum() / 0.035 / np.sqrt(max(1, len(changes_s)))))
