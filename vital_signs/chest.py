"""Breathing from the accelerometer of a phone that lies on the chest and tilts with each breath."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, signal

from vital_signs.beats import aligned, likeness, return_share, vertices
from vital_signs.reading import Event, Reading, Samples, Sign
from vital_signs.trace import Trace

RATE_HZ = 10
WAVEFORM_RATE_HZ = RATE_HZ
WINDOW_S = 20.0
MIN_WINDOW_S = 10.0
HISTORY_S = 90.0  # Four breaths at the slowest rate, and a little more.
MAX_GAP_S = 2.0
MIN_RATE, MAX_RATE = 3, 60
PAUSE_S = 15
# Depths are the change of tilt, in g. The heartbeat alone moves the phone by under the first.
MIN_DEPTH_G, SHALLOW_G, DEEP_G = 0.0025, 0.02, 0.06
HANDLED_G = 0.5  # A turn or a jerk of this size is a hand's; forced breaths reach two thirds of it.
SLOW_RATE, FAST_RATE = 10, 24  # For an adult.

BREATHING = Sign("breathing", "/min", "chest motion")
NO_SAMPLES = "the motion sensor is giving no samples"
HANDLED = "the phone is moving: lay it on the lower chest and let go"
SETTLING = "measuring: leave the phone lying on the chest"
UNCLEAR = "no clear breaths: lay the phone flat on the lower chest, and do not touch it"
STILL = "no breathing movement for {:.0f} s: is the phone on the chest? Watch it"
PARADOXICAL = "chest and belly move against each other"
GASPING = "gasping, which is not normal breathing: check the patient now"

_BELOW_HEARTBEAT = signal.butter(4, 1.5, fs=RATE_HZ, output="sos")
_GRAVITY = np.array([1, 9.80665, 1000])  # In each of the units that sensor apps use.


@dataclass(frozen=True)
class _Breaths:
    at: Samples  # In samples.
    depth_g: float
    quality: float


class ChestBreathing:
    def __init__(self, window_s: float = WINDOW_S) -> None:
        self._window_s = window_s
        self._trace = Trace(RATE_HZ, HISTORY_S, MAX_GAP_S)
        self._drawn_to_s = -np.inf
        self._drawn_axis = np.ones(3)

    def add_samples(self, times_s: Samples, values: Samples) -> None:
        """Rows of x, y and z, in g, thousandths of it, or m/s²."""
        self._trace.add(times_s, values)

    def read(self, now_s: float) -> Reading:
        if self._trace.has_stopped(now_s):
            return BREATHING.refused(NO_SAMPLES)
        times_s, raw = self.resting()
        if len(times_s) < MIN_WINDOW_S * RATE_HZ:
            return BREATHING.refused(SETTLING if len(times_s) > RATE_HZ else HANDLED)
        tilt = signal.sosfiltfilt(_BELOW_HEARTBEAT, raw)
        least_g = max(MIN_DEPTH_G, 5 * 1.48 * np.median(np.abs(raw - tilt), axis=1).max())
        pauses = _pauses(times_s, tilt, least_g)
        if pauses and pauses[-1].end_s == times_s[-1]:
            pause_s = round(pauses[-1].end_s - pauses[-1].start_s)
            still = BREATHING.refused(STILL.format(pause_s), pattern="none", pause_s=pause_s)
            return replace(still, events=pauses)
        if (breaths := self._breaths(tilt, least_g)) is None:
            young = len(times_s) < WINDOW_S * RATE_HZ
            return replace(BREATHING.refused(SETTLING if young else UNCLEAR), events=pauses)
        return replace(_describe(breaths, pauses), events=pauses)

    def samples(self, start_s: float) -> tuple[Samples, Samples]:
        return self._trace.since(start_s)

    def resting(self) -> tuple[Samples, Samples]:
        """Even times since the phone was last handled, and a row in g for each axis."""
        times_s, raw = self._trace.even(-np.inf)
        if len(times_s) < 2:
            return times_s, raw
        size = np.median(np.linalg.norm(raw, axis=0))
        raw = raw / _GRAVITY[np.abs(np.log(_GRAVITY / max(size, 1e-9))).argmin()]
        turned = raw - np.median(raw[:, -5 * RATE_HZ :], axis=1, keepdims=True)
        jerked = np.diff(raw, 2, prepend=raw[:, :1], append=raw[:, -1:])
        handled = np.flatnonzero(np.linalg.norm([turned, jerked], axis=1).max(axis=0) > HANDLED_G)
        first = handled[-1] + RATE_HZ if len(handled) else 0
        return times_s[first:], raw[:, first:]

    def take_waveform(self) -> Samples:
        """The samples since the last call, two seconds at most, within ±1."""
        times_s, raw = (part[..., -20 * RATE_HZ :] for part in self.resting())
        if len(times_s) < RATE_HZ:
            return np.empty(0)
        axis = _main_axis(raw)
        self._drawn_axis = axis if axis @ self._drawn_axis >= 0 else -axis
        wave = self._drawn_axis @ raw
        wave = signal.sosfilt(_BELOW_HEARTBEAT, wave - wave[0])
        wave -= (wave.max() + wave.min()) / 2
        wanted = times_s > max(self._drawn_to_s, times_s[-1] - 2)
        self._drawn_to_s = times_s[-1]
        return np.asarray(wave[wanted] / max(wave.max(), 2 * MIN_DEPTH_G))

    def _breaths(self, tilt: Samples, least_g: float) -> _Breaths | None:
        """From the shortest stretch that holds enough of them, so that a change shows soon."""
        spans_s = [self._window_s, *(s for s in (32, 48, 68, HISTORY_S) if s > self._window_s)]
        for span_s in spans_s:
            recent = tilt[:, -round(span_s * RATE_HZ) :]
            is_all = recent.shape == tilt.shape or span_s == spans_s[-1]
            breaths = _find_breaths(recent, least_g)
            if breaths is not None and (is_all or len(breaths.at) >= 4):
                return breaths
            if is_all:
                break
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
    axis = _main_axis(upper[:, shared])
    pair = [axis @ upper[:, shared], np.interp(chest_s[shared], belly_s, axis @ lower)]
    waves = signal.detrend(signal.sosfiltfilt(_BELOW_HEARTBEAT, pair))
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


def _main_axis(tilt: Samples) -> Samples:
    return np.asarray(np.linalg.eigh(np.cov(signal.detrend(tilt)))[1][:, -1])


def _pauses(times_s: Samples, tilt: Samples, least_g: float) -> tuple[Event, ...]:
    size = PAUSE_S * RATE_HZ + 1
    if len(times_s) < size:
        return ()
    swings = np.ptp(np.lib.stride_tricks.sliding_window_view(tilt, size, axis=1), axis=2)
    swing = swings.max(axis=0)
    runs, _ = ndimage.label(swing < max(least_g, 0.08 * min(swing.max(), DEEP_G)))
    return tuple(
        Event("pause", float(times_s[run.start]), float(times_s[run.stop + size - 2]))
        for (run,) in ndimage.find_objects(runs)
    )


def _find_breaths(tilt: Samples, least_g: float) -> _Breaths | None:
    # The phone also creeps as it settles, often by more than a breath moves it.
    creep_hz = 1.2 * RATE_HZ / tilt.shape[1]
    above_creep = signal.butter(2, creep_hz, "highpass", fs=RATE_HZ, output="sos")
    level = signal.sosfiltfilt(above_creep, tilt, padtype="even", padlen=tilt.shape[1] - 1)
    axis = _main_axis(level)
    wave = axis @ level
    if np.mean(wave**3) < 0:  # The chest rests between breaths, so the short excursions are in.
        wave = -wave
    reach = np.ptp(np.percentile(wave, (4, 96)))
    peaks, shape = signal.find_peaks(wave, prominence=max(least_g, 0.3 * reach))
    if len(peaks) < 3:
        return None
    lengths = np.diff(peaks)
    usual = float(np.median(lengths))
    if len(wave) - peaks[-1] > 2 * lengths.max() + RATE_HZ:
        return None
    if np.median([return_share(axis @ part) for part in np.split(tilt, peaks, 1)[1:-1]]) < 0.35:
        return None  # The phone is slipping by steps, and does not come back as a chest does.
    smooth = ndimage.gaussian_filter1d(wave, usual / 12)
    tops = [
        peak - half + smooth[peak - half : peak + half + 1].argmax()
        for peak in peaks.tolist()
        for half in [min(int(usual / 4), peak - 1, len(wave) - peak - 2)]
    ]
    at = np.clip(vertices(smooth, np.array(tops)), np.array(tops) - 1, np.array(tops) + 1)
    quality = _quality(wave, peaks, usual)
    if quality < 0.5 or np.diff(at).min() <= 0:
        return None
    return _Breaths(at, float(np.median(shape["prominences"])), quality)


def _quality(wave: Samples, peaks: np.typing.NDArray[np.intp], usual: float) -> float:
    """Drift has peaks too. Breaths of any rhythm are smooth; failing that, they must be even."""
    breaths = np.split(wave, peaks)[1:-1]
    needed = sum(b[0] + wave[end] - 2 * b.min() for b, end in zip(breaths, peaks[1:], strict=True))
    detour = np.abs(np.diff(wave[peaks[0] : peaks[-1] + 1])).sum() / needed
    shapes = aligned(wave, peaks.astype(float), usual / 2, usual / 2)
    if len(shapes) < 2:
        return 0
    alike = float(np.median(likeness(shapes)))
    unevenness = np.abs(np.log(np.diff(peaks) / usual)).mean()
    smooth = detour < 1 + usual / 250 and alike > 0.93
    even = alike > 0.85 and unevenness < 0.035 * np.sqrt(len(peaks) - 2)
    return alike**2 if smooth or even else 0


def _describe(breaths: _Breaths, pauses: tuple[Event, ...]) -> Reading:
    lengths_s = np.diff(breaths.at) / RATE_HZ
    rate = 60 / lengths_s.mean()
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
    notes = [] if pattern == "normal" else [f"{pattern} breaths"]
    found = BREATHING.found(rate, breaths.quality, pattern=pattern)
    if pauses:
        pause_s = round(max(pause.end_s - pause.start_s for pause in pauses))
        notes.append(f"a pause of {pause_s} s")
        found = replace(found, details=found.details | {"pause_s": pause_s})
    return replace(found, note="; ".join(notes) or None)
