"""Pulse from the colour of a face, by the plane orthogonal to the skin's tone (POS)."""

import numpy as np
from scipy import signal

from vital_signs.face.blinks import NO_FACE, NO_FRAMES
from vital_signs.face.sight import Sight
from vital_signs.ppg import pulse
from vital_signs.ppg.beats import BAND, RATE_HZ
from vital_signs.ppg.finger import Colour
from vital_signs.ppg.fingertip import IRREGULAR, MAX_GAP_S, MIN_FRAME_RATE_HZ, WAVEFORM_RATE_HZ
from vital_signs.ppg.keyframes import Keyframes
from vital_signs.ppg.rhythm import rhythm_of
from vital_signs.ppg.template import Template, smoothed
from vital_signs.reading import Reading, Samples, Sign
from vital_signs.reasons import Cause, Reason
from vital_signs.trace import Trace

WINDOW_S, MIN_WINDOW_S = 15.0, 8.0
MIN_LEVEL, MAX_LEVEL = 35, 250  # Of the skin's green.
MAX_SPEED = 0.35  # Distances between the eyes a second, in the quickest tenth of the time.
MAX_IN_STEP, MIN_NOD = 0.6, 0.004  # With the head's own movement, if it moves by that much.
GREENER = 1.15  # Blood dims green by more than red; a lamp or a shadow dims them alike.

PULSE = Sign("pulse", "/min", "face")
SETTLING = Reason(Cause.GATHERING_FACE, "measuring: keep the face and the camera still")
TOO_DARK = Reason(Cause.TOO_DARK, "too dark: put more light on the face")
TOO_BRIGHT = "too bright: shade the face, or turn off the torch"
MOVING = Reason(Cause.FACE_MOVING, "too much movement: keep the face and the camera still")
UNCLEAR = Reason(
    Cause.FACE_UNCLEAR,
    "no clear pulse in the face: come closer, in steady light, or use a fingertip",
)
COMPRESSED = "the video's compression hides the pulse: use a fingertip"


class FacePulse:
    def __init__(self, window_s: float = WINDOW_S) -> None:
        self._window_s = window_s
        self._trace = Trace(RATE_HZ, window_s + 1, MAX_GAP_S)
        self._keyframes = Keyframes()
        self._frame_s = self._drawn_to_s = -np.inf
        self._shown: tuple[Samples, Samples] | None = None

    def add(self, time_s: float, sight: Sight | None, is_keyframe: bool = False) -> None:
        self._frame_s = max(self._frame_s, time_s)
        if sight is not None:
            self._trace.add(np.array([time_s]), np.append(sight.skin, sight.place)[None])
            self._keyframes.add(time_s, Colour(tuple(sight.skin), keyframe=is_keyframe))

    def read(self, now_s: float) -> Reading:
        self._shown = None
        if now_s - self._frame_s > 2 * MAX_GAP_S:
            return PULSE.refused(NO_FRAMES)
        if self._trace.has_stopped(self._frame_s):
            return PULSE.refused(NO_FACE)
        times_s, rows = self._trace.even(self._trace.last_s - self._window_s)
        if len(times_s) < RATE_HZ:
            return PULSE.refused(SETTLING)
        colours, places = rows[:3], rows[3:] / rows[5].mean()
        frame_rate_hz = len(self._trace.since(times_s[0])[0]) / np.ptp(times_s)
        if colours[1].mean() < MIN_LEVEL or frame_rate_hz < MIN_FRAME_RATE_HZ - 0.5:
            return PULSE.refused(TOO_DARK)
        if colours[1].mean() > MAX_LEVEL:
            return PULSE.refused(TOO_BRIGHT)
        lag = round(RATE_HZ / 4)
        speeds = 4 * np.linalg.norm(places[:, lag:] - places[:, :-lag], axis=0)
        if np.percentile(speeds, 90) > MAX_SPEED:
            return PULSE.refused(MOVING)
        if len(times_s) < min(MIN_WINDOW_S, 0.8 * self._window_s) * RATE_HZ:
            return PULSE.refused(SETTLING)
        return self._estimate(times_s, colours, places)

    def take_waveform(self) -> Samples:
        """The samples since the last call, within ±1; none unless the last reading had a number."""
        if self._shown is None:
            return np.empty(0)
        (times_s, wave), drawn_to_s = self._shown, self._drawn_to_s
        self._drawn_to_s, step = times_s[-1], round(RATE_HZ / WAVEFORM_RATE_HZ)
        fresh = wave[times_s > max(drawn_to_s, times_s[-1] - 2)][::step]
        return np.asarray(fresh / np.abs(wave[-round(2.1 * RATE_HZ) :]).max())

    def _estimate(self, times_s: Samples, colours: Samples, places: Samples) -> Reading:
        shares = -colours / (colours.mean(axis=1, keepdims=True) + 1e-9)
        red, green, blue = beating = signal.sosfiltfilt(BAND, shares)
        balance = (green - blue).std() / ((green + blue - 2 * red).std() + 1e-12)
        wave = 255 * (np.array([0, 1, -1]) + balance * np.array([-2, 1, 1])) @ shares
        best = pulse.estimate(wave[None])
        if best is None or best.beats is None or best.quality < pulse.MIN_QUALITY:
            return PULSE.refused(UNCLEAR, best.quality if best else 0)
        beat = signal.sosfiltfilt(BAND, wave)
        nods = signal.sosfiltfilt(BAND, places)
        in_step = np.abs(signal.hilbert(nods) @ beat) / (nods.std(axis=1) + 1e-12) / beat.std()
        if ((in_step / len(beat) > MAX_IN_STEP) & (nods.std(axis=1) > MIN_NOD)).any():
            return PULSE.refused(MOVING)
        dims_red, dims_green, _ = beating @ beat
        if dims_green < GREENER * abs(dims_red) or not pulse.still_beating(wave, best.bpm):
            return PULSE.refused(UNCLEAR)
        if not Template.of(best.beats, smooth := smoothed(wave)).goes_on(smooth):
            return PULSE.refused(UNCLEAR)
        if self._keyframes.explain(best.beats, times_s[0], colours):
            return PULSE.refused(COMPRESSED)
        self._shown = (times_s, pulse.causal_wave(wave))
        rhythm = rhythm_of(best.beats, wave)
        quality, note = (
            min(best.quality, rhythm.max_quality),
            IRREGULAR if rhythm.irregular else None,
        )
        return PULSE.found(rhythm.bpm, quality, note, irregular=rhythm.irregular)
