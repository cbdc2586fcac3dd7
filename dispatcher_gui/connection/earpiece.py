"""All that the call-taker hears: the caller, with tones and other voices mixed in."""

import threading
import time
from collections.abc import Iterator

import numpy as np

from control_protocol import tones
from dispatcher_gui.connection.media import Speaker

QUIET_S = 0.1  # With no caller's sound for this long, the rest plays by itself.
SLACK_BYTES, MAX_WAITING_BYTES = 2 * tones.FRAME_BYTES, 12 * tones.FRAME_BYTES


class Earpiece:
    """A speaker. What is written goes straight through, so mixing never delays the caller."""

    def __init__(self, speaker: Speaker | None) -> None:
        self._speaker = speaker
        self._lock = threading.Lock()
        self._waiting: dict[str, bytes] = {}
        self._playing: set[str] = set()
        self._tone: bytes | None = None
        self._tone_frames: Iterator[bytes] = iter(())
        self._written_at_s = 0.0

    @property
    def delay_s(self) -> float:
        return float(getattr(self._speaker, "delay_s", 0))

    def write(self, pcm: bytes) -> None:
        self._written_at_s = time.monotonic()
        self._mix(pcm)

    def add(self, source: str, pcm: bytes) -> None:
        """From any thread."""
        with self._lock:
            self._waiting[source] = (self._waiting.get(source, b"") + pcm)[-MAX_WAITING_BYTES:]

    def sound(self, tone: bytes | None) -> None:
        """Repeat this tone, until another or None is given."""
        with self._lock:
            if tone is not self._tone:
                self._tone, self._tone_frames = tone, tones.looped(tone) if tone else iter(())
                self._waiting.pop("tone", None)

    async def run(self) -> None:
        def fill(silence: bytes) -> None:
            if (self._tone or self._waiting) and time.monotonic() - self._written_at_s > QUIET_S:
                self._mix(silence)

        await tones.play(bytes(tones.FRAME_BYTES), fill)

    def _mix(self, pcm: bytes) -> None:
        if others := self._take(len(pcm)):
            total = np.frombuffer(pcm, "<i2").astype(np.int32)
            for other in others:
                total[: len(other) // 2] += np.frombuffer(other, "<i2")
            pcm = total.clip(-32768, 32767).astype("<i2").tobytes()
        if self._speaker is not None:
            self._speaker.write(pcm)

    def _take(self, size: int) -> list[bytes]:
        """A source starts once it has a little in hand, against jitter."""
        with self._lock:
            while self._tone and len(tone := self._waiting.get("tone", b"")) < size + SLACK_BYTES:
                self._waiting["tone"] = tone + next(self._tone_frames)
            self._playing |= {s for s, pcm in self._waiting.items() if len(pcm) > SLACK_BYTES}
            taken = {source: self._waiting.pop(source, b"") for source in self._playing}
            self._waiting |= {source: pcm[size:] for source, pcm in taken.items() if pcm[size:]}
            self._playing &= self._waiting.keys()
        return [pcm[:size] for pcm in taken.values() if pcm]
