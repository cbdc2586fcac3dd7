"""Pulse from a fingertip on a camera, or from any pulse sensor, as the samples arrive."""

from dataclasses import dataclass, replace

import numpy as np

from vital_signs.ppg import pulse
from vital_signs.ppg.absence import Absence, Watch
from vital_signs.ppg.beats import MAX_BPM, RATE_HZ, Beats
from vital_signs.ppg.finger import Colour, Contact, contact, is_flesh
from vital_signs.ppg.interference import is_flicker, is_ripple
from vital_signs.ppg.keyframes import Keyframes
from vital_signs.ppg.rhythm import FAST_BPM, faster_wave, rhythm_of
from vital_signs.ppg.template import Template, smoothed
from vital_signs.reading import Detail, Reading, Samples, Sign
from vital_signs.reasons import Cause, Reason, cause_of
from vital_signs.trace import Trace

SETTLE_S = 2.0  # The camera's exposure moves after the lens is covered.
MIN_WINDOW_S = 6.0
WINDOW_S = 10.0
LEAD_IN_S = 1.0  # A window's first beat is timed from the one before it.
FAINT_WINDOW_S, FAINT_QUALITY = 30.0, 0.45
HISTORY_S = 70.0  # Breathing and pressure look further back than the pulse does.
MAX_GAP_S = 0.5
MIN_FRAME_RATE_HZ = 10
WAVEFORM_RATE_HZ = 30
GRIP_DEPTHS = (0.003, 0.01)  # The share of the light that a beat takes, from grade 2 and grade 3.

PULSE = Sign("pulse", "/min", "fingertip")
SETTLING = Reason(Cause.GATHERING, "measuring: keep the finger still")
NO_FRAMES = Reason(Cause.NO_FRAMES, "the camera is giving no frames")
TOO_SLOW = Reason(Cause.SLOW_CAMERA, "the camera is too slow: add light")
NO_FINGER = Reason(Cause.NO_FINGER, "no finger on the lens: cover it with a fingertip")
TOO_BRIGHT = Reason(
    Cause.FINGER_TOO_BRIGHT, "too bright: cover the lens fully, or turn off the torch"
)
COMPRESSED = Reason(
    Cause.FINGER_VIDEO_COMPRESSED,
    "the video's compression hides the signal: add light and press more lightly",
)
NO_BEATS = "no clear signal: check the sensor and keep still"
LOST = Reason(
    Cause.PULSE_LOST,
    "the pulse signal was lost with the finger still in place: check the patient now",
)
UNFOUND = Reason(
    Cause.PULSE_UNFOUND,
    "no beats found: check the patient first, then rest the finger lightly and keep it still",
)
UNCLEAR = {
    Contact.GREY: NO_FINGER,
    Contact.DARK: Reason(Cause.TOO_DARK, "too dark: turn on the torch or move to the light"),
    Contact.UNSURE: Reason(
        Cause.LENS_PARTLY_COVERED, "no clear signal: cover the lens fully and keep still"
    ),
    Contact.COVERED: Reason(
        Cause.FINGER_UNCLEAR, "no clear signal: keep still and press more lightly"
    ),
}
IRREGULAR = "irregular rhythm: the heart may be faster than this"

_SURE_QUALITY = 0.75  # The beats that a loss is judged against.
_HINT_QUALITY = 0.6  # Nearly enough for a number, so not a finger with no beats.
_FEW_FRAMES_HZ = 20  # Fewer than four to each beat of the fastest pulse.
_FORGET_S = 5.0  # After a longer gap in the frames, it may be another finger.


@dataclass(frozen=True)
class Found:
    """A stretch of trace with a pulse in it, turned so that each beat is a rise."""

    times_s: Samples
    trace: Samples
    beats: Beats
    quality: float
    channel: int


@dataclass(frozen=True)
class NotFound:
    reason: str
    quality: float = 0


class FingertipPulse:
    def __init__(self, window_s: float = WINDOW_S) -> None:
        self._window_s = window_s
        self._trace = Trace(RATE_HZ, HISTORY_S, MAX_GAP_S)
        self._moments = Trace(RATE_HZ, WINDOW_S, MAX_GAP_S)  # Each value, and its square.
        self._keyframes = Keyframes()
        self._watch = Watch()
        self._contact = Contact.NONE
        self.is_camera = True
        self._channel: int | None = None
        self._drawn_to_s = -np.inf

    def add(self, time_s: float, colour: Colour) -> None:
        if time_s > self._trace.last_s:
            self._keyframes.add(time_s, colour)
            self._touch(np.array([time_s]), np.array([colour.mean]), colour)

    def add_samples(self, times_s: Samples, values: Samples) -> None:
        """Rows of R, G and B from 0 to 255, or of one value in any unit and either way up."""
        if len(times_s):
            self.is_camera = values.shape[1] == 3
            self._touch(times_s, values, Colour(tuple(values[-1])) if self.is_camera else None)

    def read(self, now_s: float) -> Reading:
        """The pulse over the last few seconds; `now_s` is on the frames' clock."""
        least_s = min(MIN_WINDOW_S, 0.8 * self._window_s)
        self._watch.follow(self._trace, self._settled_s)
        found = self._search(now_s, self._window_s + LEAD_IN_S, least_s)
        if isinstance(found, NotFound):
            return self._refusal(found)
        if self._watch.is_remnant(self._trace, found.channel):
            return self._refusal(self._stopped())
        template, goes_on = self._template(found)
        if goes_on or not self._watch.knows_pulse:
            is_sure = found.quality >= _SURE_QUALITY
            self._watch.saw(self._trace, found.times_s[0], found.channel, template, is_sure)
        if not goes_on:
            self._watch.follow(self._trace, self._settled_s)
            return self._refusal(self._stopped())
        rhythm = rhythm_of(found.beats, found.trace)
        quality = min(found.quality, rhythm.max_quality)
        details: dict[str, Detail] = {"irregular": rhythm.irregular}
        if self.is_camera:
            height = np.ptp(np.percentile(found.beats.wave, (5, 95)))
            depth = height / max(1, abs(found.trace.mean()))
            details["grip"] = 1 + int(np.searchsorted(GRIP_DEPTHS, depth))
        return PULSE.found(rhythm.bpm, quality, IRREGULAR if rhythm.irregular else None, **details)

    def find(self, now_s: float, span_s: float, min_span_s: float) -> Found | NotFound:
        """The beats in the last `span_s`, which breathing and pressure also start from."""
        found = self._search(now_s, span_s, min_span_s)
        if isinstance(found, Found) and not self._template(found)[1]:
            return self._stopped()
        return found

    def channels(self, start_s: float, settle_s: float = SETTLE_S) -> tuple[Samples, Samples]:
        """Evenly spaced times, and a row for each channel, in which a beat is usually a rise."""
        if self.is_camera:
            times_s, channels = self._trace.even(max(start_s, self._trace.began_s + settle_s))
            return times_s, -channels  # Each beat darkens the frame.
        times_s, channels = self._trace.even(start_s)
        moves = len(times_s) and channels.std() > 1e-9 * np.abs(channels).max()
        return times_s, channels / channels.std() if moves else channels * 0

    def samples(self, start_s: float) -> tuple[Samples, Samples]:
        """What it has been given since then, for another estimator; none unless it is a finger."""
        return self._trace.since(np.inf if self._contact is Contact.NONE else start_s)

    def take_waveform(self) -> Samples:
        """The samples since the last call, two seconds at most, within ±1.

        With no finger or no signal there are none, because a flat line would read as no pulse.
        """
        times_s, channels = self.channels(self._trace.last_s - WINDOW_S, SETTLE_S / 4)
        unproven = self._contact is Contact.GREY and self._channel is None
        if unproven or len(times_s) < 0.25 * RATE_HZ:
            return np.empty(0)
        channel = int(channels.std(axis=1).argmax()) if self._channel is None else self._channel
        wave = pulse.causal_wave(channels[channel])
        scale = np.abs(wave[-round(2.1 * RATE_HZ) :]).max()
        if scale < pulse.MIN_SWING:
            return np.empty(0)
        wanted = (times_s > max(self._drawn_to_s, times_s[-1] - 2)) & (
            np.round(times_s * RATE_HZ) % (RATE_HZ / WAVEFORM_RATE_HZ) == 0
        )
        self._drawn_to_s = times_s[-1]
        return np.asarray(wave[wanted] / scale)

    def _touch(self, times_s: Samples, values: Samples, colour: Colour | None) -> None:
        self._contact = Contact.COVERED if colour is None else contact(colour)
        if self._contact is Contact.NONE or times_s[0] - self._trace.last_s > _FORGET_S:
            self._watch = Watch()
        if colour is not None and not is_flesh(colour):
            self._watch.doubt_finger(times_s[-1])
        if self._contact is Contact.NONE or self._trace.has_stopped(times_s[0]):
            self._trace.clear()
            self._channel = None
        self._trace.add(times_s, values)
        self._moments.add(times_s, np.column_stack([values, values.clip(-1e100, 1e100) ** 2]))

    def _search(self, now_s: float, span_s: float, min_span_s: float) -> Found | NotFound:
        """Beats that may have stopped since."""
        if self._trace.has_stopped(now_s):
            return NotFound(NO_FRAMES)
        if self._contact is Contact.NONE:
            return NotFound(NO_FINGER)
        times_s, channels = self._fresh_channels(span_s)
        if len(times_s) < min_span_s * RATE_HZ:
            doubtful = self._contact in (Contact.DARK, Contact.GREY)
            return NotFound(self._advice(channels) if doubtful else SETTLING)
        frames_s, frames = self._trace.since(times_s[0])
        if len(frames_s) < MIN_FRAME_RATE_HZ * np.ptp(times_s) - 2:
            return NotFound(TOO_SLOW)
        best, flickers = self._best(times_s, channels, frames_s, frames)
        if best is not None and FAINT_QUALITY <= best.quality < pulse.MIN_QUALITY:
            best = self._corroborated(best)
        if best is None or best.beats is None or best.quality < pulse.MIN_QUALITY:
            reason = COMPRESSED if flickers and self.is_camera else self._advice(channels)
            return NotFound(reason, best.quality if best else 0)
        if len(frames_s) < _FEW_FRAMES_HZ * np.ptp(times_s) and _may_be_alias(best, channels):
            return NotFound(TOO_SLOW)
        if self._contact is Contact.GREY and not pulse.beats_in_colour(channels):
            return NotFound(NO_FINGER)
        if self._keyframes.explain(best.beats, times_s[0], channels):
            return NotFound(COMPRESSED)
        if self._channel is None:
            self._channel = best.channel
        trace = channels[best.channel] * (1 if best.beats.upright else -1)
        return Found(times_s, trace, best.beats, best.quality, best.channel)

    def _best(
        self, times_s: Samples, channels: Samples, frames_s: Samples, frames: Samples
    ) -> tuple[pulse.Estimate | None, bool]:
        """From the channels that show neither ripple nor flicker; and whether one flickers."""
        levels = self._levels(times_s)
        each = pulse.estimate_each(channels * ~is_ripple(levels, self._scatter())[:, None])
        frames = frames * (channels.std() / (levels.std() + 1e-300))
        flickers = [
            e
            for e in each
            if e.beats and e.quality >= FAINT_QUALITY
            if is_flicker(frames_s, frames[:, e.channel], e.beats)
        ]
        best = pulse.best_of([e for e in each if not any(_is_echo(e, f) for f in flickers)])
        return best, any(f.quality >= pulse.MIN_QUALITY for f in flickers)

    def _template(self, found: Found) -> tuple[Template, bool]:
        """The usual beat, in the sensor's own units, and whether such beats still come."""
        wave = smoothed(self._levels(found.times_s)[found.channel])
        template = Template.of(found.beats, wave)
        upright = found.trace if found.beats.upright else -found.trace
        return template, template.goes_on(wave) and pulse.still_beating(upright, found.beats.bpm)

    def _refusal(self, missing: NotFound) -> Reading:
        if cause_of(missing.reason) is Cause.NO_FRAMES or self._contact is Contact.NONE:
            return PULSE.refused(missing.reason)
        if cause_of(missing.reason) is not Cause.SLOW_CAMERA and missing.quality < _HINT_QUALITY:
            self._watch.saw_nothing(self._trace, self._settled_s)
        absence = self._watch.absence
        if absence is Absence.LOST:
            lost_s = int(self._trace.last_s - self._watch.last_beat_s)
            return PULSE.refused(LOST, pattern=absence.value, lost_s=lost_s)
        if absence is Absence.UNFOUND:
            return PULSE.refused(UNFOUND, pattern=absence.value)
        return PULSE.refused(missing.reason, missing.quality)

    @property
    def _settled_s(self) -> float:
        return self._trace.began_s + (SETTLE_S if self.is_camera else 0)

    def _fresh_channels(self, span_s: float) -> tuple[Samples, Samples]:
        return self.channels(max(self._trace.last_s - span_s, self._watch.fresh_from_s))

    def _levels(self, times_s: Samples) -> Samples:
        """The channels at the newest ticks, in the sensor's own units and its own way up."""
        return self._trace.even(times_s[0] - 2 * MAX_GAP_S)[1][:, -len(times_s) :]

    def _scatter(self) -> Samples:
        """Each channel's standard deviation among the samples that were averaged into a tick."""
        means, squares = np.hsplit(self._moments.since(-np.inf)[1], 2)
        return np.asarray(np.sqrt(np.median(squares - means**2, axis=0).clip(0)))

    def _corroborated(self, faint: pulse.Estimate) -> pulse.Estimate:
        """A pulse too faint to prove in one window is believed if a longer one proves its rate."""
        channels = self._fresh_channels(FAINT_WINDOW_S)[1]
        longer = pulse.estimate(channels)
        if longer is None or longer.beats is None or abs(faint.bpm / longer.bpm - 1) > 0.08:
            return faint
        wave = smoothed(channels[longer.channel])
        if not Template.of(longer.beats, wave).goes_on(wave):
            return faint
        return replace(faint, quality=min(longer.quality, pulse.MIN_QUALITY))

    def _stopped(self) -> NotFound:
        return NotFound(UNCLEAR[self._contact] if self.is_camera else NO_BEATS)

    def _advice(self, channels: Samples) -> str:
        if not self.is_camera:
            return NO_BEATS
        return TOO_BRIGHT if channels.size and channels.max() < -250 else UNCLEAR[self._contact]


def _is_echo(found: pulse.Estimate, flicker: pulse.Estimate) -> bool:
    """In a noisier channel the same steps may be too blurred to recognise."""
    return found.quality <= flicker.quality and abs(found.bpm / flicker.bpm - 1) < 0.03


def _may_be_alias(found: pulse.Estimate, channels: Samples) -> bool:
    """With few frames to a beat, a racing pulse's harmonics fold down to about half its rate."""
    bpm, strength = faster_wave(channels[found.channel], found.bpm)
    return found.bpm > FAST_BPM and 2 * FAST_BPM < bpm < 1.15 * MAX_BPM and strength > 0.6
