"""Taking a speaker's sound out of what the microphone beside it hears, with WebRTC's AEC3."""

import logging
from collections import deque
from typing import Any

import numpy as np

logger = logging.getLogger(__name__)

_RATE_HZ = 16000
_LIBRARY_DELAY = 128  # Samples. What goes round the library is delayed to match.
_FAINT, _LOUD = 60, 1000  # RMS levels. Between them, what counts is standing out from the noise.
_OVER_NOISE, _NOISE_FRAMES = 3, 150
#: In samples after the speaker's last clear sound: until a word, and then its echo, is over.
_FADES_FOR, _RINGS_FOR = _RATE_HZ // 8, _RATE_HZ


class Canceller:
    """While the speaker is quiet, the microphone's sound passes unchanged, however faint or low.

    The library's noise suppression and gain control stay off: a call-taker listens for the noise.
    Nor is it shown the steady noise of the far room, under which it would muffle a gasp.
    """

    def __init__(self) -> None:
        #: Why echo is not being cancelled, if it is not.
        self.problem: str | None = None
        self._library: Any = None
        self._delayed = np.zeros(_LIBRARY_DELAY, "<i2")
        self._levels: deque[float] = deque(maxlen=_NOISE_FRAMES)
        self._silent_for, self._share = _RINGS_FOR, 0.0
        try:
            from pywebrtc_audio import EchoCanceller

            self._library = EchoCanceller(_RATE_HZ)
        except Exception as error:  # Compiled code can fail to load in many ways.
            self.problem = f"echo is not cancelled; install firstminute[all] ({error})"

    def cancel(self, heard: bytes, played: bytes) -> bytes:
        """Both are the same whole number of 10 ms, and `played` comes no later than its echo."""
        if self._library is None:
            return heard
        near, far = np.frombuffer(heard, "<i2"), np.frombuffer(played, "<i2")
        self._levels.append(level := float(far.std()))
        noise = sorted(self._levels)[len(self._levels) // 10]  # The least may be a dropout.
        is_clear = level > min(max(_FAINT, _OVER_NOISE * noise), _LOUD)
        self._silent_for = 0 if is_clear else self._silent_for + len(far)
        if self._silent_for > _FADES_FOR:
            far = np.zeros_like(far)
        try:
            cleaned = self._library.process(near, far).reshape(near.shape)
        except Exception as error:  # A call with an echo is better than no call.
            self._library, self.problem = None, f"echo is no longer cancelled: {error!r}"
            logger.warning("%s", self.problem)
            return heard
        plain, self._delayed = np.split(np.concatenate((self._delayed, near)), [len(near)])
        was, self._share = self._share, float(self._silent_for < _RINGS_FOR)
        share = np.linspace(was, self._share, len(near))
        return bytes((share * cleaned + (1 - share) * plain).astype("<i2").tobytes())
