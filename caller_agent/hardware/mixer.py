"""What the sound controls do to the sound."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping

import numpy as np

from caller_agent.hardware.sound import (
    FRAME_BYTES,
    FRAME_S,
    Microphone,
    Silence,
    Speaker,
    cancel_echo,
)
from control_protocol import tones
from control_protocol.controls import Value

logger = logging.getLogger(__name__)

NEUTRAL_LEVEL = 5
RINGBACK_AFTER_S = 1.0  # Early media, or an answer, usually comes sooner.
LOUDSPEAKER_GAIN = 2.0  # A computer has one speaker; "loudspeaker" is 6 dB above "earpiece".

_BY_SOUND = ("heart_sounds", "pressure")  # An echo canceller filters out most of a heartbeat.


class Mixer:
    def __init__(self, microphone: Microphone | None, speaker: Speaker | None) -> None:
        self.controls = {"microphone", "mic_gain"} if microphone else set()
        self.controls |= {"speaker", "volume"} if speaker else set()
        self.microphone = microphone or Silence()
        #: Gets each frame with its time, as it was heard; but nothing while it is muted.
        self.listener: Callable[[float, bytes], None] | None = None
        self._muted = self._is_on_chest = False
        self._played_at_s = self._rang_at_s = -RINGBACK_AFTER_S
        self._speaker = speaker or Silence()
        self._microphone_gain = self._speaker_gain = 1.0
        cancel_echo(microphone, speaker, logger.warning)

    def adjust(self, values: Mapping[str, Value]) -> None:
        self._muted = not values["microphone"]
        self._is_on_chest = values.get("measure") in _BY_SOUND
        self._microphone_gain = _gain(values["mic_gain"]) if values["microphone"] else 0
        self._speaker_gain = _gain(values["volume"]) * (
            LOUDSPEAKER_GAIN if values["speaker"] else 1
        )

    def capture(self) -> bytes:
        pcm = self.microphone.read()
        untouched = getattr(self.microphone, "untouched", pcm)
        if (listener := self.listener) is not None and not self._muted:
            at_s = getattr(self.microphone, "heard_at_s", None)
            listener(time.monotonic() - FRAME_S if at_s is None else at_s, untouched)
        return _amplify(untouched if self._is_on_chest else pcm, self._microphone_gain)

    def play(self, pcm: bytes) -> None:
        self._played_at_s = time.monotonic()
        self._write(pcm)

    def play_silence(self) -> None:
        if time.monotonic() - self._rang_at_s > 5 * FRAME_S:
            self._write(bytes(FRAME_BYTES))

    async def ring_back(self) -> None:
        """Until it is cancelled; but not over sound from the other end (RFC 3960 §3.2)."""

        def write(pcm: bytes) -> None:
            if time.monotonic() - self._played_at_s > RINGBACK_AFTER_S:
                self._rang_at_s = time.monotonic()
                self._write(pcm)

        await asyncio.sleep(RINGBACK_AFTER_S)
        await tones.play(tones.ringback(), write)

    def _write(self, pcm: bytes) -> None:
        self._speaker.write(_amplify(pcm, self._speaker_gain))

    def close(self) -> None:
        self.microphone.close()
        self._speaker.close()


def _gain(level: Value) -> float:
    """0 is silent, 5 leaves the sound alone, 10 adds 12 dB."""
    assert isinstance(level, int | float)
    return (level / NEUTRAL_LEVEL) ** 2


def _amplify(pcm: bytes, gain: float) -> bytes:
    if gain == 1:
        return pcm
    louder = np.frombuffer(pcm, "<i2") * float(gain)
    return bytes(louder.clip(-32768, 32767).astype("<i2").tobytes())
