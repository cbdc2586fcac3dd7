"""The newest video frame as a JPEG. Nothing is decoded until someone asks."""

import asyncio
import contextlib
import io
from collections.abc import Callable

import av

from control_protocol import media
from control_protocol.media import open_decoder as open_decoder

MAX_WAITING_FRAMES = 60  # Beyond this, asking for a keyframe is quicker than catching up.
MAX_KEPT_FRAMES, MAX_KEPT_BYTES = 600, 4 * 1024 * 1024  # For a phone that sends none when asked.
KEYFRAME_WAIT_S, SHORT_CUT_WAIT_S = 1.5, 0.3
STALE_S = 3.0


class Stills:
    def __init__(self, request_keyframe: Callable[[], None]) -> None:
        self._request_keyframe = request_keyframe
        self._waiting: list[media.Video] = []
        self._waiting_bytes = 0
        self._decodable = False
        self._keyframe = asyncio.Event()
        self._newest_at_s: float | None = None
        self._lock = asyncio.Lock()
        self._decoder: av.VideoCodecContext | None = None
        self._jpeg: bytes | None = None

    def add(self, frame: media.Video) -> None:
        self._newest_at_s = asyncio.get_running_loop().time()
        if frame.keyframe:
            self._waiting, self._waiting_bytes, self._decodable = [], 0, True
            self._keyframe.set()
        self._waiting.append(frame)
        self._waiting_bytes += len(frame.data)
        too_much = len(self._waiting) > MAX_KEPT_FRAMES or self._waiting_bytes > MAX_KEPT_BYTES
        if too_much or not self._decodable:
            self._forget()

    def clear(self) -> None:
        self._newest_at_s = None
        self._forget()

    def _forget(self) -> None:
        self._waiting, self._waiting_bytes, self._jpeg, self._decodable = [], 0, None, False

    def _live(self) -> bool:
        now_s = asyncio.get_running_loop().time()
        return self._newest_at_s is not None and now_s - self._newest_at_s < STALE_S

    async def jpeg(self) -> bytes | None:
        """None when there is no video, or when it has stalled: an old frame would mislead."""
        async with self._lock:
            if self._live() and (not self._decodable or len(self._waiting) > MAX_WAITING_FRAMES):
                self._keyframe.clear()
                self._request_keyframe()
                wait_s = SHORT_CUT_WAIT_S if self._decodable else KEYFRAME_WAIT_S
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._keyframe.wait(), wait_s)
            if self._live() and self._waiting:
                frames, self._waiting, self._waiting_bytes = self._waiting, [], 0
                try:
                    self._jpeg = await asyncio.to_thread(self._decode, frames) or self._jpeg
                except av.FFmpegError:
                    self._forget()
            return self._jpeg if self._live() else None

    def _decode(self, frames: list[media.Video]) -> bytes | None:
        if frames[0].keyframe or self._decoder is None:
            self._decoder = open_decoder(frames[0].codec)
        newest = None
        for frame in frames:
            newest = next(reversed(self._decoder.decode(av.Packet(frame.data))), newest)
        if newest is None:
            return None
        jpeg = io.BytesIO()
        newest.to_image().save(jpeg, "JPEG", quality=90)  # type: ignore[no-untyped-call]
        return jpeg.getvalue()
