"""Heart sounds from a microphone on the bare chest, as the sound arrives."""

from dataclasses import replace

import numpy as np
from scipy import ndimage, signal

from vital_signs.heart import cycles, thuds
from vital_signs.heart.thuds import Run, Thuds
from vital_signs.reading import Detail, Event, Reading, Samples, Sign
from vital_signs.reasons import Cause, Reason
from vital_signs.trace import Trace

RATE_HZ = thuds.RATE_HZ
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
NO_SOUND = Reason(Cause.NO_SOUND, "the microphone is giving no sound")
SETTLING = Reason(
    Cause.GATHERING, "listening: hold the microphone to the bare chest, and do not speak"
)
FAINT = Reason(
    Cause.NO_HEART_SOUNDS,
    "no heart sounds here: move the phone left, to just below the nipple, and press it on skin",
)
NOISY = Reason(Cause.NOISE, "too much noise: hold the phone still, and do not speak")
_TICKING = "a ticking or beeping is in the way: move away from it, or turn it off"
_FADED = "the heart sounds are no longer heard: check the patient, and hold the phone on the skin"
_TWO_RATES = "the sounds fit two rates, and the heart may be very fast: try the fingertip"
_IRREGULAR = "irregular rhythm"

_MAX_SILENCE_S = 2.8
_MIN_MURMUR_CONTRAST = 1.55
_MAX_DISAGREEMENT = 0.15  # Between the two bands' rates, as a logarithm.
# The most power that a heart sound has above 250 and above 700 Hz, as shares of that below 250.
_MAX_MIDDLE_SHARE, _MAX_TREBLE_SHARE = 1.0, 0.18
_TREBLE_HZ = 700
_MAX_SUDDENNESS = 0.87  # Recorded hearts reach 0.75, and a click 1.
_MIN_DULL_SHARE = 0.65  # Of the sounds; the others may have met a noise in the room.
_ANTI_ALIAS_HZ = 380
_ANTI_ALIAS_DELAY_S = 0.0016
_HEARD = signal.butter(2, (10, 250), "bandpass", fs=RATE_HZ, output="sos")
_THUDS = signal.butter(3, (25, 250), "bandpass", fs=RATE_HZ, output="sos")
_DEEP_THUDS = signal.butter(3, (25, 70), "bandpass", fs=RATE_HZ, output="sos")  # Below a murmur.
_MIDDLE = signal.butter(3, 250, "highpass", fs=RATE_HZ, output="sos")

_Flags = np.typing.NDArray[np.bool_]


class _Splitter:
    """Parts sound into what can be kept at 1 kHz, and the power of its treble."""

    def __init__(self, rate_hz: int, first: float) -> None:
        self.rate_hz = rate_hz
        self._filters = [
            signal.butter(6, _ANTI_ALIAS_HZ, fs=rate_hz, output="sos"),
            signal.butter(6, _TREBLE_HZ, "highpass", fs=rate_hz, output="sos"),
        ]
        self._states = [signal.sosfilt_zi(design) * first for design in self._filters]

    def split(self, sound: Samples) -> Samples:
        bass, self._states[0] = signal.sosfilt(self._filters[0], sound, zi=self._states[0])
        treble, self._states[1] = signal.sosfilt(self._filters[1], sound, zi=self._states[1])
        return np.column_stack([bass, treble**2])


class HeartSounds:
    def __init__(self, window_s: float = WINDOW_S) -> None:
        self._window_s = window_s
        self._trace = Trace(RATE_HZ, window_s + 1, MAX_GAP_S)
        self._splitter: _Splitter | None = None
        self._drawn_to_s = -np.inf

    def add_samples(self, times_s: Samples, values: Samples) -> None:
        """Sound in any unit, at 500 Hz or more, in the first column of `values`."""
        sound = np.nan_to_num(values[:, 0], posinf=0, neginf=0)
        rate_hz = self._splitter.rate_hz if self._splitter else 0
        if len(times_s) > 50 and times_s[-1] > times_s[0]:
            seen_hz = (len(times_s) - 1) / (times_s[-1] - times_s[0])
            rate_hz = rate_hz if abs(seen_hz - rate_hz) < 0.2 * rate_hz else round(seen_hz)
        if rate_hz > 1.5 * RATE_HZ and len(sound):
            if self._splitter is None or self._splitter.rate_hz != rate_hz:
                self._splitter = _Splitter(rate_hz, sound[0])
            self._trace.add(times_s - _ANTI_ALIAS_DELAY_S, self._splitter.split(sound))
        else:
            self._trace.add(times_s, np.column_stack([sound, np.zeros_like(sound)]))

    def read(self, now_s: float) -> Reading:
        if self._trace.has_stopped(now_s):
            return HEART_SOUNDS.refused(NO_SOUND)
        times_s, sound, treble = self._last(self._window_s)
        if len(sound) < AUDIBILITY_S * RATE_HZ:
            return HEART_SOUNDS.refused(SETTLING)
        if sound.std() <= 1e-9 * np.abs(sound).max():
            return HEART_SOUNDS.refused(NO_SOUND)
        wide = Thuds.of(signal.sosfiltfilt(_THUDS, sound))
        recent = wide.loudness[-round(AUDIBILITY_S * cycles.RATE_HZ) :]
        audibility = 1 + int(np.searchsorted(AUDIBILITY_CONTRASTS, np.percentile(recent, 97)))
        if len(sound) < MIN_WINDOW_S * RATE_HZ:
            return HEART_SOUNDS.refused(SETTLING, audibility=audibility)
        deep = Thuds.of(signal.sosfiltfilt(_DEEP_THUDS, sound))
        run, quality, is_in_doubt = _better_run(wide, deep)
        if run is None or quality < MIN_QUALITY:
            reason = FAINT if audibility == 1 else NOISY
            return HEART_SOUNDS.refused(reason, quality, audibility=audibility)
        dull = _are_dull(sound, wide.sound, treble)
        is_shrill = dull[run.louder].mean() < _MIN_DULL_SHARE
        if is_shrill or _suddenness(sound, run) > _MAX_SUDDENNESS or run.is_a_machine():
            return HEART_SOUNDS.refused(_TICKING, audibility=audibility)
        if _has_faded(run, dull):
            return HEART_SOUNDS.refused(_FADED, audibility=audibility)
        if is_in_doubt:
            return HEART_SOUNDS.refused(_TWO_RATES, audibility=audibility)
        return _reading(run, quality, audibility, times_s[0])

    def take_waveform(self) -> Samples:
        """The extreme of each 10 ms since the last call, 1.2 seconds at most, within ±1."""
        times_s, sound, _ = self._last(4)
        size = RATE_HZ // WAVEFORM_RATE_HZ
        if len(sound) < 10 * size or not np.ptp(sound):
            return np.empty(0)
        sound = signal.sosfilt(_HEARD, sound - sound[0])
        fresh = sound[times_s > max(self._drawn_to_s, times_s[-1] - 1.2)]
        self._drawn_to_s = times_s[-1] - len(fresh) % size / RATE_HZ + 0.5 / RATE_HZ
        pieces = fresh[: len(fresh) // size * size].reshape(-1, size)
        extremes = pieces[np.arange(len(pieces)), np.abs(pieces).argmax(axis=1)]
        return np.asarray(extremes / np.abs(sound).max())

    def _last(self, span_s: float) -> tuple[Samples, Samples, Samples]:
        """Times, the sound, and the power of its treble."""
        times_s, rows = self._trace.even(self._trace.last_s - span_s)
        return times_s, rows[0], rows[-1]


def timings(reading: Reading, now_s: float) -> tuple[list[float], float | None]:
    """When each S1 was, but for one that may still be sounding; and the ejection time in ms."""
    s1_s = [e.start_s for e in reading.events if e.kind == "S1" and e.start_s < now_s - 0.15]
    ejection_ms = reading.details.get("ejection_ms")
    return s1_s, None if ejection_ms is None else float(ejection_ms)


def _better_run(wide: Thuds, deep: Thuds) -> tuple[Run | None, float, bool]:
    """The run to go by, its quality, and whether another rate fits the sounds too.

    The deep band can make the wide band's rate surer, but never gives a rate of its own.
    """
    first, second = Run.among(wide), Run.among(deep)
    if first is None:
        return None, 0, False
    quality = _quality(first)
    if second is None or (deep_quality := _quality(second)) < MIN_QUALITY:
        return first, quality, first.found.may_be_half
    if not len(first.intervals_s) or abs(np.log(first.bpm / second.bpm)) > _MAX_DISAGREEMENT:
        return first, quality, True
    is_in_doubt = first.found.may_be_half or second.found.may_be_half
    if quality < MIN_QUALITY or deep_quality > quality + 0.05:
        return second, deep_quality, is_in_doubt
    return first, quality, is_in_doubt


def _quality(run: Run) -> float:
    """The chosen sounds must be short, stand out from others, and keep time or come in pairs."""
    if len(run.intervals_s) < 2 or run.width_s() > MAX_SOUND_S:
        return 0
    evidence = run.evidence()
    margin = min(evidence / MIN_EVIDENCE, np.log(run.contrast) / np.log(MIN_CONTRAST))
    # A murmur blurs the sounds, but repeats with them. That earns a rate, though never a good one.
    needed = MIN_EVIDENCE if run.contrast >= MIN_CONTRAST else 2 * MIN_EVIDENCE
    if run.contrast >= _MIN_MURMUR_CONTRAST and evidence + run.repetition() >= needed:
        margin = max(margin, 1)
    return float(1 - (1 - MIN_QUALITY) ** max(0, margin))


def _are_dull(sound: Samples, bass: Samples, treble: Samples) -> _Flags:
    """A chest lets only the bass through, while a tick or a beep has most of its power above it.

    Only what each sound adds to the background counts, so steady hiss makes no difference.
    """

    def added(squares: Samples) -> Samples:
        each = thuds.power(squares)
        return np.asarray(ndimage.maximum_filter1d(each, 9) - np.percentile(each, 35))

    low, middle = added(bass**2), added(signal.sosfiltfilt(_MIDDLE, sound) ** 2)
    return (middle < _MAX_MIDDLE_SHARE * low) & (added(treble) < _MAX_TREBLE_SHARE * low)


def _suddenness(sound: Samples, run: Run) -> float:
    """The share of a sound's change that comes in 5 ms. A heart sound rings for ten times that."""
    changes = np.pad(np.diff(sound) ** 2, 61)
    around = changes[RATE_HZ // cycles.RATE_HZ * run.louder[:, None] + np.arange(120)]
    around -= np.median(around, axis=1, keepdims=True)
    most = 5 * ndimage.uniform_filter1d(around, 5, axis=1).max(axis=1)
    return float(np.median(most / (around.sum(axis=1) + 1e-30)))


def _has_faded(run: Run, dull: _Flags) -> bool:
    last = max((at for at in run.distinct() if dull[at]), default=0)
    return bool(len(dull) - last > _MAX_SILENCE_S * cycles.RATE_HZ)


def _reading(run: Run, quality: float, audibility: int, start_s: float) -> Reading:
    s1_s, s2_s = (run.thuds.centres_s(at_s) for at_s in (run.found.s1_s, run.found.s2_s))
    details: dict[str, Detail] = {"audibility": audibility, "irregular": run.is_irregular}
    if np.isfinite(s2_s).sum() >= max(2, len(s1_s) / 3):
        details["ejection_ms"] = round(1000 * float(np.nanmedian(s2_s - s1_s)))
    events = [
        Event(kind, at_s, at_s)
        for pair in zip((s1_s + start_s).tolist(), (s2_s + start_s).tolist(), strict=True)
        for kind, at_s in zip(("S1", "S2"), pair, strict=True)
        if np.isfinite(at_s)
    ]
    note = _IRREGULAR if run.is_irregular else None
    return replace(HEART_SOUNDS.found(run.bpm, quality, note, **details), events=tuple(events))
