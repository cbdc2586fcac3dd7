"""Breathing from the accelerometer of a phone that lies on the chest and tilts with each breath."""

from dataclasses import replace

import numpy as np
from scipy import signal

from vital_signs.breathing import lookalikes
from vital_signs.breathing.breaths import MIN_DEPTH_G, SMOOTHING, Breaths, clear_breaths
from vital_signs.breathing.faint_breaths import fast_breaths, quiet_breaths
from vital_signs.breathing.gasps import Gasps, find_gasps
from vital_signs.breathing.stillness import HEART_SWAY_G, still_stretches
from vital_signs.breathing.tilt import RATE_HZ, main_axis
from vital_signs.reading import Event, Reading, Samples, Sign
from vital_signs.reasons import Cause, Reason
from vital_signs.trace import Trace

WAVEFORM_RATE_HZ = RATE_HZ
WINDOW_S = 20.0
MIN_WINDOW_S = 10.0
HISTORY_S = 90.0  # Four breaths at the slowest rate, and a little more.
MAX_GAP_S = 2.0
MIN_RATE, MAX_RATE = 3, 90
PAUSE_S = 15  # A stillness this long is still reported once the breaths are back.
SHALLOW_G, DEEP_G = 0.02, 0.06  # Depths are the change of tilt.
HANDLED_G = 0.5  # A turn or a jerk of this size is a hand's; forced breaths reach two thirds of it.
SLOW_RATE, FAST_RATE = 10, 24  # For an adult.

BREATHING = Sign("breathing", "/min", "chest motion")
NO_SAMPLES = "the motion sensor is giving no samples"
HANDLED = Reason(Cause.PHONE_HANDLED, "the phone is moving: lay it on the lower chest and let go")
SETTLING = Reason(Cause.GATHERING, "measuring: leave the phone lying on the chest")
UNCLEAR = Reason(
    Cause.BREATHS_UNCLEAR,
    "no clear breaths: lay the phone flat on the lower chest, and do not touch it",
)
STILL = Reason(
    Cause.CHEST_STILL,
    "no breathing movement for {:.0f} s: check the patient now. Is the phone on the chest?",
)
BRIEF = Reason(
    Cause.BREATHS_BRIEF,
    "short breaths with a still chest between, which may be gasps: check the patient now",
)
PAUSE_NOTE = "a pause of {} s"
PARADOXICAL = "chest and belly move against each other"
GASPING = Reason(Cause.GASPING, "gasping, which is not normal breathing: check the patient now")

_GRAVITY = np.array([1, 9.80665, 1000, 9806.65])  # In each of the units that sensor apps use.
_SPANS_S = (32, 48, 68, HISTORY_S)
_MIN_QUIET_SPAN_S, _FAST_SPAN_S = 30, 15
_FAST_AT_ANY_AGE = 60
_MIN_SENSOR_HZ = 7.5


class ChestBreathing:
    def __init__(self, window_s: float = WINDOW_S) -> None:
        self._window_s = window_s
        self._trace = Trace(RATE_HZ, HISTORY_S, MAX_GAP_S)
        self._drawn_to_s = -np.inf
        self._drawn_axis = np.ones(3)

    def add_samples(self, times_s: Samples, values: Samples) -> None:
        """Rows of x, y and z, in g or m/s², or thousandths of either."""
        self._trace.add(times_s, values)

    def read(self, now_s: float) -> Reading:
        if self._trace.has_stopped(now_s):
            return BREATHING.refused(NO_SAMPLES)
        times_s, raw = self._in_g()
        # Before handling is cut off, since a violent gasp moves the phone as much as a hand does.
        gasps = find_gasps(raw) if len(times_s) > 5 * RATE_HZ else None
        if gasps and gasps.is_sure:
            return _describe_gasps(gasps)
        times_s, raw = _since_handled(times_s, raw)
        if len(times_s) < MIN_WINDOW_S * RATE_HZ:
            return BREATHING.refused(SETTLING if len(times_s) > RATE_HZ else HANDLED)
        # A slow sensor folds the heartbeat down to the rates of breathing, so faint ones are out.
        is_dense = len(self.samples(times_s[0])[0]) > _MIN_SENSOR_HZ * float(np.ptp(times_s))
        fast, fast_sway_g = _fast_breaths(raw) if is_dense else (None, HEART_SWAY_G)
        stills = still_stretches(times_s, raw, fast_sway_g)
        if stills and stills[-1].end_s == times_s[-1]:
            pause_s = round(stills[-1].end_s - stills[-1].start_s)
            still = BREATHING.refused(STILL.format(pause_s), pattern="none", pause_s=pause_s)
            return replace(still, events=_pauses(stills))
        pauses = _pauses(stills)
        breaths = None if gasps else _either(self._breaths(raw, is_dense), fast)
        if breaths is None or lookalikes.is_cpr(breaths):
            young = len(times_s) < WINDOW_S * RATE_HZ
            return replace(BREATHING.refused(SETTLING if young else UNCLEAR), events=pauses)
        return replace(_describe(breaths, pauses), events=pauses)

    def samples(self, start_s: float) -> tuple[Samples, Samples]:
        return self._trace.since(start_s)

    def resting(self) -> tuple[Samples, Samples]:
        """Even times since the phone was last handled, and a row in g for each axis."""
        return _since_handled(*self._in_g())

    def take_waveform(self) -> Samples:
        """The samples since the last call, two seconds at most, within ±1."""
        times_s, raw = (part[..., -20 * RATE_HZ :] for part in self.resting())
        if len(times_s) < RATE_HZ:
            return np.empty(0)
        axis = main_axis(raw)
        self._drawn_axis = axis if axis @ self._drawn_axis >= 0 else -axis
        wave = self._drawn_axis @ raw
        wave = signal.sosfilt(SMOOTHING, wave - wave[0])
        wave -= (wave.max() + wave.min()) / 2
        wanted = times_s > max(self._drawn_to_s, times_s[-1] - 2)
        self._drawn_to_s = times_s[-1]
        return np.asarray(wave[wanted] / max(wave.max(), 2 * MIN_DEPTH_G))

    def _in_g(self) -> tuple[Samples, Samples]:
        times_s, raw = self._trace.even(-np.inf)
        if len(times_s) < 2:
            return times_s, raw
        size = np.median(np.linalg.norm(raw, axis=0))
        return times_s, raw / _GRAVITY[np.abs(np.log(_GRAVITY / max(size, 1e-9))).argmin()]

    def _breaths(self, raw: Samples, is_dense: bool) -> Breaths | None:
        """From the shortest stretch that holds enough of them, so that a change shows soon."""
        stretches = _stretches(raw, self._window_s)
        for recent in stretches:
            is_all = recent is stretches[-1]
            breaths = clear_breaths(recent)
            if not (breaths and (is_all or len(breaths.peaks) >= 4)):
                # A short stretch of drift is too often even by chance.
                is_long = is_all or recent.shape[1] >= _MIN_QUIET_SPAN_S * RATE_HZ
                breaths = quiet_breaths(recent) if is_long and is_dense else None
            if breaths:
                return breaths if _are_breaths(breaths) else None
        return None


def against_belly(reading: Reading, chest: ChestBreathing, belly: ChestBreathing) -> Reading:
    """Add how a second phone, lying the same way up on the belly and on the same clock, moves."""
    (chest_s, upper), (belly_s, lower) = chest.resting(), belly.resting()
    if reading.value is None or len(belly_s) < 2 or not len(chest_s):
        return reading
    span_s = max(WINDOW_S, 150 / reading.value)
    shared = (chest_s >= max(belly_s[0], chest_s[-1] - span_s)) & (chest_s <= belly_s[-1])
    if shared.sum() < RATE_HZ * max(MIN_WINDOW_S, 120 / reading.value):
        return reading
    axis = main_axis(upper[:, shared])
    pair = [axis @ upper[:, shared], np.interp(chest_s[shared], belly_s, axis @ lower)]
    waves = signal.detrend(signal.sosfiltfilt(SMOOTHING, pair))
    first, second = signal.hilbert(waves)
    cross = np.vdot(first, second)
    coherence = abs(cross) / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-12)
    if coherence < 0.7 or np.ptp(waves[1]) < MIN_DEPTH_G:
        return reading
    phase = round(abs(np.degrees(np.angle(cross))))
    paradoxical = phase > 120
    details = reading.details | {"belly_phase_deg": phase, "paradoxical": paradoxical}
    notes = filter(None, (PARADOXICAL if paradoxical else None, reading.note))
    return replace(reading, details=details, note="; ".join(notes) or None)


def _since_handled(times_s: Samples, raw: Samples) -> tuple[Samples, Samples]:
    if len(times_s) < 2:
        return times_s, raw
    turned = raw - np.median(raw[:, -5 * RATE_HZ :], axis=1, keepdims=True)
    jerked = np.diff(raw, 2, prepend=raw[:, :1], append=raw[:, -1:])
    handled = np.flatnonzero(np.linalg.norm([turned, jerked], axis=1).max(axis=0) > HANDLED_G)
    first = handled[-1] + RATE_HZ if len(handled) else 0
    return times_s[first:], raw[:, first:]


def _stretches(raw: Samples, shortest_s: float) -> list[Samples]:
    """Ever longer ones that end now, as far back as the samples go."""
    spans_s = [shortest_s, *(span_s for span_s in _SPANS_S if span_s > shortest_s)]
    sizes = {min(round(span_s * RATE_HZ), raw.shape[1]) for span_s in spans_s}
    return [raw[:, -size:] for size in sorted(sizes)]


def _fast_breaths(raw: Samples) -> tuple[Breaths | None, float]:
    """If there are any; and how much a chest that is still may sway at their rates."""
    rhythm = fast_breaths(raw[:, -_FAST_SPAN_S * RATE_HZ :])
    if rhythm is None:
        return None, HEART_SWAY_G
    if lookalikes.is_heartbeat(rhythm) or lookalikes.is_rounding(rhythm):
        return None, max(HEART_SWAY_G, 0.6 * rhythm.depth_g)
    return rhythm, min(HEART_SWAY_G, 0.15 * rhythm.depth_g)


def _either(slow: Breaths | None, fast: Breaths | None) -> Breaths | None:
    """With two rhythms of like size, there is no telling which is the breathing."""
    if slow is None or fast is None:
        return slow or fast
    if abs(fast.per_min - slow.per_min) < 0.1 * fast.per_min or fast.depth_g < 0.35 * slow.depth_g:
        return slow
    return fast if slow.depth_g < 0.35 * fast.depth_g else None


def _are_breaths(breaths: Breaths) -> bool:
    tests = (lookalikes.is_heartbeat, lookalikes.is_rounding, lookalikes.is_doubled)
    return not any(test(breaths) for test in tests)


def _pauses(stills: tuple[Event, ...]) -> tuple[Event, ...]:
    return tuple(still for still in stills if still.end_s - still.start_s >= PAUSE_S)


def _describe_gasps(gasps: Gasps) -> Reading:
    reading = replace(BREATHING.refused(GASPING, pattern="gasping"), note=GASPING)
    if gasps.per_min is None:
        return reading
    return replace(reading, details=reading.details | {"gasps_per_min": round(gasps.per_min)})


def _describe(breaths: Breaths, pauses: tuple[Event, ...]) -> Reading:
    """The patient's age is not known here, so the patterns are an adult's."""
    lengths_s, rate = breaths.lengths_s, breaths.per_min
    if lookalikes.are_brief(breaths):
        return BREATHING.refused(BRIEF, pattern="brief")
    if not 0.9 * MIN_RATE <= rate <= 1.05 * MAX_RATE:
        return BREATHING.refused(UNCLEAR)
    if rate > FAST_RATE:
        pattern = "fast shallow" if breaths.depth_g < SHALLOW_G else "fast"
    elif lengths_s.std() > 0.3 * lengths_s.mean():
        pattern = "irregular"
    elif breaths.depth_g > DEEP_G:
        pattern = "slow deep" if rate < SLOW_RATE else "deep"
    else:
        pattern = "slow" if rate < SLOW_RATE else "normal"
    for_whom = " for an adult" if FAST_RATE < rate <= _FAST_AT_ANY_AGE else ""
    notes = [] if pattern == "normal" else [f"{pattern} breaths{for_whom}"]
    found = BREATHING.found(rate, breaths.quality, pattern=pattern)
    if pauses:
        pause_s = round(max(pause.end_s - pause.start_s for pause in pauses))
        notes.append(PAUSE_NOTE.format(pause_s))
        found = replace(found, details=found.details | {"pause_s": pause_s})
    return replace(found, note="; ".join(notes) or None)
