"""Taking a speaker's sound out of what the microphone beside it hears, with WebRTC's AEC3."""

import logging
from typing import Any

import numpy as np

logger = logging.getLogger(__name__)

_RATE_HZ = 16000
_LIBRARY_DELAY = 128  # Samples. What goes round the library is delayed to match.
_AUDIBLE = 30  # The speaker's RMS level, about −60 dBFS.
_RINGS_FOR = _RATE_HZ  # Samples, from the speaker's last sound until its echo is surely over.


class Canceller:
    """While the speaker is silent, the microphone's sound passes unchanged, however faint or low.

    The library's noise suppression and gain control stay off: a call-taker listens for the noise.
    """

    def __init__(self) -> None:
        #: Why echo is not being cancelled, if it is not.
        self.problem: str | None = None
        self._library: Any = None
        self._delayed = np.zeros(_LIBRARY_DELAY, "<i2")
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
        try:
            cleaned = self._library.process(near, far).reshape(near.shape)
        except Exception as error:  # A call with an echo is better than no call.
            self._library, self.problem = None, f"echo is no longer cancelled: {error!r}"
            logger.warning("%s", self.problem)
            return heard
        plain, self._delayed = np.split(np.concatenate((self._delayed, near)), [len(near)])
        self._silent_for = 0 if far.std() > _AUDIBLE else self._silent_for + len(far)
        was, self._share = self._share, float(self._silent_for < _RINGS_FOR)
        share = np.linspace(was, self._share, len(near))
        return bytes((share * cleaned + (1 - share) * plain).astype("<i2").tobytes())
