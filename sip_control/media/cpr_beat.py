"""The beat for CPR, mixed under the call-taker's voice.

The server's clock paces both, so the beat stays even when a console stalls, bursts or is silent.
"""

import asyncio
from collections.abc import Callable

import numpy as np

from control_protocol import media, tones
from sip_stack.streams.codecs import Resampler

# Speech waits for a cushion before it is played, and beyond the most its oldest is dropped.
_CUSHION_BYTES, _MOST_BYTES = 3 * tones.FRAME_BYTES, 15 * tones.FRAME_BYTES
_MAX_LATE_FRAMES = 5


class Beat:
    """It starts at once."""

    def __init__(self, send: Callable[[media.Audio], None]) -> None:
        self._send = send
        self._resampler = Resampler(tones.RATE_HZ)
        self._voice = bytearray()
        self._is_speaking = False
        self._playing = asyncio.create_task(self._play())

    def add_voice(self, audio: media.Audio) -> None:
        self._voice += self._resampler.convert(audio.pcm, audio.rate_hz)
        del self._voice[:-_MOST_BYTES]

    def stop(self) -> None:
        self._playing.cancel()

    async def _play(self) -> None:
        """After a stall it skips ahead, to stay in step with the beat that screens show."""
        loop = asyncio.get_running_loop()
        frames = np.frombuffer(tones.cpr_beat(), "<i2").reshape(-1, tones.FRAME_BYTES // 2)
        began_s, number = loop.time(), 0
        while True:
            mixed = frames[number % len(frames)].astype(np.int32) + self._next_voice()
            pcm = mixed.clip(-32768, 32767).astype("<i2").tobytes()
            self._send(media.Audio(tones.RATE_HZ, pcm))
            due = int((loop.time() - began_s) / tones.FRAME_S)
            number = max(number + 1, due - _MAX_LATE_FRAMES)
            await asyncio.sleep(began_s + number * tones.FRAME_S - loop.time())

    def _next_voice(self) -> np.typing.NDArray[np.int16]:
        needed = tones.FRAME_BYTES if self._is_speaking else _CUSHION_BYTES
        self._is_speaking = len(self._voice) >= needed
        frame = self._voice[: tones.FRAME_BYTES * self._is_speaking]
        del self._voice[: len(frame)]
        return np.frombuffer(frame.ljust(tones.FRAME_BYTES, b"\0"), "<i2")
