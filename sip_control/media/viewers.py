"""Handing a call's media to the consoles that watch it, without waiting for any of them."""

import asyncio
from collections import deque
from collections.abc import Callable

from control_protocol import media

MAX_AUDIO_FRAMES = 25
MAX_VIDEO_FRAMES = 15

_SOUNDS = (media.Audio, media.Reply)


class Viewer:
    """One console's frames. Audio goes first; a viewer that lags skips to the present."""

    def __init__(self, hears_replies: bool = False) -> None:
        self.hears_replies = hears_replies
        #: Sends a frame of sound without waking a task; False if the connection is backed up.
        self.send_at_once: Callable[[bytes], bool] = lambda packed: False
        self._audio: deque[bytes] = deque(maxlen=MAX_AUDIO_FRAMES)
        self._video: deque[bytes] = deque()
        self._needs_keyframe = True
        self._closed = False
        self._ready = asyncio.Event()

    def offer(self, frame: media.Frame, packed: bytes) -> bool:
        """Queue the frame; False means that the viewer is waiting for a keyframe."""
        if isinstance(frame, media.Reply) and not self.hears_replies:
            return True
        if isinstance(frame, _SOUNDS):
            if not self._audio and self.send_at_once(packed):
                return True
            self._audio.append(packed)
        elif isinstance(frame, media.VideoOff):
            self._video = deque([packed])
            self._needs_keyframe = True
        else:
            if len(self._video) >= MAX_VIDEO_FRAMES:
                self._video.clear()
                self._needs_keyframe = True
            if self._needs_keyframe and not frame.keyframe:
                return False
            self._needs_keyframe = False
            self._video.append(packed)
        self._ready.set()
        return True

    def close(self) -> None:
        self._closed = True
        self._ready.set()

    async def next(self) -> bytes | None:
        """The next frame, or None once the call has ended."""
        while not (self._audio or self._video or self._closed):
            self._ready.clear()
            await self._ready.wait()
        return None if self._closed else (self._audio or self._video).popleft()


class Viewers:
    def __init__(
        self,
        request_keyframe: Callable[[], None],
        on_frame: Callable[[media.Frame], None] | None = None,
    ) -> None:
        """`on_frame` gets every frame, whether or not anyone is watching."""
        self.on_frame = on_frame or (lambda frame: None)
        self._request_keyframe = request_keyframe
        self._viewers: set[Viewer] = set()

    def __len__(self) -> int:
        return len(self._viewers)

    def join(self, hears_replies: bool = False) -> Viewer:
        viewer = Viewer(hears_replies)
        self._viewers.add(viewer)
        self._request_keyframe()
        return viewer

    def leave(self, viewer: Viewer) -> None:
        self._viewers.discard(viewer)

    def send(self, frame: media.Frame) -> None:
        self.on_frame(frame)
        if self._viewers:
            packed = media.pack(frame)
            is_taken = True
            for viewer in self._viewers:
                is_taken &= viewer.offer(frame, packed)
            if not is_taken:
                self._request_keyframe()

    def close(self) -> None:
        self._request_keyframe = lambda: None
        for viewer in self._viewers:
            viewer.close()
