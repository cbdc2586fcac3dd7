"""Pulse from a fingertip on a camera, or from any pulse sensor, as the samples arrive."""

from dataclasses import dataclass, replace

import numpy as np

from vital_signs import pulse
from vital_signs.beats import RATE_HZ, Beats
from vital_signs.finger import Colour, Contact, contact
from vital_signs.keyframes import Keyframes
from vital_signs.reading import Reading, Samples, Sign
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
SETTLING = "measuring: keep the finger still"
NO_FRAMES = "the camera is giving no frames"
TOO_SLOW = "the camera is too slow: add light"
NO_FINGER = "no finger on the lens: cover it with a fingertip"
TOO_BRIGHT = "too bright: cover the lens fully, or turn off the torch"
COMPRESSED = "the video's compression hides the signal: add light and press more lightly"
NO_BEATS = "no clear signal: check the sensor and keep still"
LOST = "the pulse signal was lost with the finger still in place: check the patient now"
UNFOUND = "no beats found: check the patient first, then rest the finger lightly and keep it still"
UNCLEAR = {
    Contact.GREY: NO_FINGER,
    Contact.DARK: "too dark: turn on the torch or move to the light",
    Contact.UNSURE: "no clear signal: cover the lens fully and keep still",
    Contact.COVERED: "no clear signal: keep still and press more lightly",
}
IRREGULAR = "irregular rhythm"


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
        self._keyframes = Keyframes()
        self._contact = Contact.NONE
        self.is_camera = True
        self._channel: int | None = None
        self._drawn_to_s = -np.inf

    def add(self, time_s: float, colour: Colour) -> None:
        if time_s > self._trace.last_s:
            self._keyframes.add(time_s, colour)
            self._touch(np.array([time_s]), np.array([colour.mean]), contact(colour))

    def add_samples(self, times_s: Samples, values: Samples) -> None:
        """Rows of R, G and B from 0 to 255, or of one value in any unit and either way up."""
        if len(times_s):
            self.is_camera = values.shape[1] == 3
            touch = contact(Colour(tuple(values[-1]))) if self.is_camera else Contact.COVERED
            self._touch(times_s, values, touch)

    def read(self, now_s: float) -> Reading:
        """The pulse over the last few seconds; `now_s` is on the frames' clock."""
        least_s = min(MIN_WINDOW_S, 0.8 * self._window_s)
        found = self.find(now_s, self._window_s + LEAD_IN_S, least_s)
        if isinstance(found, NotFound):
            return PULSE.refused(found.reason, found.quality)
        beats, note = found.beats, IRREGULAR if found.beats.irregular else None
        if not self.is_camera:
            return PULSE.found(beats.bpm, found.quality, note, irregular=beats.irregular)
        depth = np.ptp(np.percentile(beats.wave, (5, 95))) / max(1, abs(found.trace.mean()))
        grip = 1 + int(np.searchsorted(GRIP_DEPTHS, depth))
        return PULSE.found(beats.bpm, found.quality, note, irregular=beats.irregular, grip=grip)

    def find(self, now_s: float, span_s: float, min_span_s: float) -> Found | NotFound:
        """The beats in the last `span_s`, which breathing and pressure also start from."""
        if self._trace.has_stopped(now_s):
            return NotFound(NO_FRAMES)
        if self._contact is Contact.NONE:
            return NotFound(NO_FINGER)
        times_s, channels = self.channels(self._trace.last_s - span_s)
        if len(times_s) < min_span_s * RATE_HZ:
            doubtful = self._contact in (Contact.DARK, Contact.GREY)
            return NotFound(self._advice(channels) if doubtful else SETTLING)
        if len(self._trace.since(times_s[0])[0]) < MIN_FRAME_RATE_HZ * np.ptp(times_s) - 2:
            return NotFound(TOO_SLOW)
        best = pulse.estimate(channels)
        if best is not None and FAINT_QUALITY <= best.quality < pulse.MIN_QUALITY:
            best = self._corroborated(best)
        if best is None or best.beats is None or best.quality < pulse.MIN_QUALITY:
            return NotFound(self._advice(channels), best.quality if best else 0)
        if not pulse.still_beating(channels[best.channel], best.bpm):
            return NotFound(self._advice(channels))
        if self._contact is Contact.GREY and not pulse.beats_in_colour(channels):
            return NotFound(NO_FINGER)
        if self._keyframes.explain(best.beats, times_s[0], channels):
            return NotFound(COMPRESSED)
        if self._channel is None:
            self._channel = best.channel
        trace = channels[best.channel] * (1 if best.beats.upright else -1)
        return Found(times_s, trace, best.beats, best.quality, best.channel)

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

    def _touch(self, times_s: Samples, values: Samples, touch: Contact) -> None:
        self._contact = touch
        if touch is Contact.NONE or self._trace.has_stopped(times_s[0]):
            self._trace.clear()
            self._channel = None
        self._trace.add(times_s, values)

    def _corroborated(self, faint: pulse.Estimate) -> pulse.Estimate:
        """A pulse too faint to prove in one window is believed if a longer one proves its rate."""
        longer = pulse.estimate(self.channels(self._trace.last_s - FAINT_WINDOW_S)[1])
        if longer is None or abs(longer.bpm - faint.bpm) > 0.08 * longer.bpm:
            return faint
        return replace(faint, quality=min(longer.quality, pulse.MIN_QUALITY))

    def _advice(self, channels: Samples) -> str:
        if not self.is_camera:
            return NO_BEATS
        return TOO_BRIGHT if channels.size and channels.max() < -250 else UNCLEAR[self._contact]
