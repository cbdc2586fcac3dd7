"""Pulse from a fingertip on a camera, as the frames arrive."""

from collections import deque

import numpy as np

from vital_signs import pulse
from vital_signs.finger import Colour, Contact, contact
from vital_signs.reading import Reading, Samples

SETTLE_S = 2.0  # The camera's exposure moves after the lens is covered.
MIN_WINDOW_S = 6.0
WINDOW_S = 10.0
MAX_GAP_S = 0.5
MIN_FRAME_RATE_HZ = 10
WAVEFORM_RATE_HZ = 30

SETTLING = "measuring: keep the finger still"
NO_FRAMES = "the camera is giving no frames"
TOO_SLOW = "the camera is too slow: add light"
NO_FINGER = "no finger on the lens: cover it with a fingertip"
UNCLEAR = {
    Contact.GREY: NO_FINGER,
    Contact.DARK: "too dark: turn on the torch or move to the light",
    Contact.UNSURE: "no clear signal: cover the lens fully and keep still",
    Contact.COVERED: "no clear signal: keep still and press more lightly",
}


class FingertipPulse:
    def __init__(self) -> None:
        self._rows: deque[tuple[float, float, float, float]] = deque()  # Time, R, G, B.
        self._contact = Contact.NONE
        self._last_s = -np.inf
        self._touched_at_s = 0.0
        self._channel: int | None = None
        self._drawn_to_s = -np.inf

    def add(self, time_s: float, colour: Colour) -> None:
        if time_s <= self._last_s:
            return
        self._contact = contact(colour)
        if self._contact is Contact.NONE or time_s - self._last_s > MAX_GAP_S:
            self._rows.clear()
            self._touched_at_s, self._channel = time_s, None
        self._last_s = time_s
        self._rows.append((time_s, *colour.mean))
        while self._rows[0][0] < time_s - WINDOW_S:
            self._rows.popleft()

    def read(self, now_s: float) -> Reading:
        """The pulse over the last few seconds; `now_s` is on the frames' clock."""
        if now_s - self._last_s > MAX_GAP_S:
            return _refusal(NO_FRAMES)
        if self._contact is Contact.NONE:
            return _refusal(NO_FINGER)
        rows = self._since(SETTLE_S)
        span_s = rows[-1, 0] - rows[0, 0] if len(rows) else 0
        if span_s < MIN_WINDOW_S:
            doubtful = self._contact in (Contact.DARK, Contact.GREY)
            return _refusal(UNCLEAR[self._contact] if doubtful else SETTLING)
        frame_rate_hz = len(rows) / span_s
        if frame_rate_hz < MIN_FRAME_RATE_HZ:
            return _refusal(TOO_SLOW)
        channels = pulse.resample(rows[:, 0], rows[:, 1:])
        found = pulse.estimate(channels)
        if found is None or found.quality < pulse.MIN_QUALITY:
            return _refusal(UNCLEAR[self._contact], found.quality if found else 0)
        if not pulse.still_beating(channels[found.channel], found.bpm):
            return _refusal(UNCLEAR[self._contact])
        if self._contact is Contact.GREY and not pulse.beats_in_colour(channels):
            return _refusal(NO_FINGER)
        if self._channel is None:
            self._channel = found.channel
        return Reading("pulse", round(found.bpm, 1), "/min", round(found.quality, 2), "fingertip")

    def take_waveform(self) -> Samples:
        """The samples since the last call, two seconds at most, within ±1.

        With no finger or no signal there are none, because a flat line would read as no pulse.
        """
        rows = self._since(SETTLE_S / 4)
        unproven = self._contact is Contact.GREY and self._channel is None
        if unproven or len(rows) < 2 or rows[-1, 0] - rows[0, 0] < 0.25:
            return np.empty(0)
        channels = pulse.resample(rows[:, 0], rows[:, 1:])
        channel = int(channels.std(axis=1).argmax()) if self._channel is None else self._channel
        wave = pulse.causal_wave(channels[channel])
        scale = np.abs(wave[-round(2.1 * pulse.RATE_HZ) :]).max()
        if scale < pulse.MIN_SWING:
            return np.empty(0)
        ticks = np.ceil(rows[0, 0] * pulse.RATE_HZ) + np.arange(len(wave))
        times_s = ticks / pulse.RATE_HZ
        wanted = (times_s > max(self._drawn_to_s, times_s[-1] - 2)) & (
            ticks % (pulse.RATE_HZ / WAVEFORM_RATE_HZ) == 0
        )
        self._drawn_to_s = times_s[-1]
        return np.asarray(wave[wanted] / scale)

    def _since(self, after_touch_s: float) -> Samples:
        rows = np.array(self._rows).reshape(-1, 4)
        return rows[rows[:, 0] >= self._touched_at_s + after_touch_s]


def _refusal(reason: str, quality: float = 0) -> Reading:
    return Reading("pulse", None, "/min", round(quality, 2), "fingertip", reason)
