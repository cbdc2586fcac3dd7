"""The newest video frame, as a JPEG or to be judged. Nothing is decoded until someone asks."""

import asyncio
import contextlib
import io
from collections import deque
from collections.abc import Callable

import av
import numpy as np

from control_protocol import media
from control_protocol.media import open_decoder
from vital_signs.image.blur import Grey

MAX_WAITING_FRAMES = 60  # Beyond this, asking for a keyframe is quicker than catching up.
MAX_KEPT_FRAMES, MAX_KEPT_BYTES = 600, 4 * 1024 * 1024  # For a phone that sends none when asked.
KEYFRAME_WAIT_S, SHORT_CUT_WAIT_S = 1.5, 0.3
STALE_S = 3.0

_MAX_WAITING_TO_JUDGE = 300  # Looks are frequent, and the caller's link pays for each keyframe.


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
        self._newest: list[av.VideoFrame] = []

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

    def close(self) -> None:
        self.clear()
        self._request_keyframe = lambda: None

    def _forget(self) -> None:
        self._waiting, self._waiting_bytes, self._jpeg, self._decodable = [], 0, None, False
        self._newest = []

    def _live(self) -> bool:
        now_s = asyncio.get_running_loop().time()
        return self._newest_at_s is not None and now_s - self._newest_at_s < STALE_S

    async def jpeg(self) -> bytes | None:
        """None when there is no video, or when it has stalled: an old frame would mislead."""
        async with self._lock:
            if (newest := await self._catch_up(MAX_WAITING_FRAMES)) and self._jpeg is None:
                jpeg = await asyncio.to_thread(_as_jpeg, newest[-1])
                self._jpeg = jpeg if self._newest is newest else None
            return self._jpeg if self._live() else None

    async def greys(self, side: int) -> list[Grey]:
        """The newest frame and, if it is known, the one before; about `side` wide at most."""
        async with self._lock:
            frames = await self._catch_up(_MAX_WAITING_TO_JUDGE)
            return await asyncio.to_thread(_as_greys, frames, side) if frames else []

    async def _catch_up(self, most_frames: int) -> list[av.VideoFrame]:
        if self._live() and (not self._decodable or len(self._waiting) > most_frames):
            self._keyframe.clear()
            self._request_keyframe()
            wait_s = SHORT_CUT_WAIT_S if self._decodable else KEYFRAME_WAIT_S
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(wait_s):
                    await self._keyframe.wait()
        if self._live() and self._waiting:
            frames, self._waiting, self._waiting_bytes = self._waiting, [], 0
            try:
                if decoded := await asyncio.to_thread(self._decode, frames):
                    self._newest, self._jpeg = decoded, None
            except av.FFmpegError:
                self._forget()
        return self._newest if self._live() else []

    def _decode(self, frames: list[media.Video]) -> list[av.VideoFrame]:
        if frames[0].keyframe or self._decoder is None:
            self._decoder = open_decoder(frames[0].codec)
        newest: deque[av.VideoFrame] = deque(maxlen=2)
        for frame in frames:
            newest.extend(self._decoder.decode(av.Packet(frame.data)))
        return list(newest)


def _as_jpeg(frame: av.VideoFrame) -> bytes:
    frame.to_image().save(jpeg := io.BytesIO(), "JPEG", quality=90)  # type: ignore[no-untyped-call]
    return jpeg.getvalue()


def _as_greys(frames: list[av.VideoFrame], side: int) -> list[Grey]:
    greys = [frame.to_ndarray(format="gray") for frame in frames]
    steps = [max(1, max(grey.shape) // side) for grey in greys]
    return [grey[::n, ::n].astype(np.float32) for grey, n in zip(greys, steps, strict=True)]
