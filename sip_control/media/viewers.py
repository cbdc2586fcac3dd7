"""Handing a call's media to the consoles that watch it, without waiting for any of them."""

import asyncio
import contextlib
import math
import time
from collections.abc import Awaitable, Callable

from control_protocol import media
from sip_control.media.gauge import Gauge, Wire
from sip_control.media.lanes import SoundLane, VideoLane
from sip_control.media.pace import Pace
from sip_control.runtime.allowance import Allowance

MAX_AUDIO_FRAMES = 25
MAX_VIDEO_FRAMES = 15

_SOUNDS = (media.Audio, media.Reply)
_LOOK_AGAIN_S = 0.01
_ASK_AGAIN_S = 1.0
_ASKS_PER_S, _ASKS_AT_ONCE = 0.2, 4  # The caller's link pays for each keyframe.


class Viewer:
    """One console's frames. Sound goes first, and video takes what the link has left."""

    def __init__(
        self,
        hears_replies: bool = False,
        wire: Wire | None = None,
        request_keyframe: Callable[[], None] = lambda: None,
    ) -> None:
        self.hears_replies = hears_replies
        #: Sends a frame of sound without waking a task; False if the connection is backed up.
        self.send_at_once: Callable[[bytes], bool] = lambda packed: False
        self._gauge, self._ready = Gauge(wire), asyncio.Event()
        self.pace = Pace(self._gauge)
        self._sound = SoundLane(self.pace, MAX_AUDIO_FRAMES)
        self._video = VideoLane(self.pace, MAX_VIDEO_FRAMES, self._ready.set)
        self._request_keyframe = request_keyframe
        self._asks, self._asked_at_s = Allowance(_ASKS_PER_S, _ASKS_AT_ONCE), -math.inf
        self._closed = False

    def offer(self, frame: media.Frame, packed: bytes) -> bool:
        """Queue the frame; False means that the caller should be asked for a keyframe."""
        if isinstance(frame, _SOUNDS):
            if self.hears_replies or isinstance(frame, media.Audio):
                self._offer_sound(self._sound.narrowed(frame) if self._sound.is_narrow else packed)
            return True
        if isinstance(frame, media.VideoOff):
            self._video.stop(packed)
            return True
        if frame.keyframe:
            self._asked_at_s = -math.inf
        self._video.add(frame, packed)
        return not self._should_ask()

    def ask_for_keyframe(self) -> None:
        """For the console. If it asks too often its turn comes later, but it does come."""
        self._video.want_keyframe()
        if self._should_ask():
            self._request_keyframe()

    def take_pong(self, payload: bytes) -> None:
        self._gauge.take_answer(payload)
        self.pace.steer()
        self._sound.steer()
        if self._sound.waiting or self._video.waiting:
            self._ready.set()

    def close(self) -> None:
        self._closed = True
        self._request_keyframe = lambda: None
        self._video.stop()
        self._ready.set()

    async def pour(self, send: Callable[[bytes], Awaitable[None]]) -> None:
        """Send each frame when the link has room for it, until the call ends."""
        self._gauge.refresh()
        while (packed := await self.next()) is not None:
            with self._gauge.timing(len(packed)):
                await send(packed)

    async def next(self) -> bytes | None:
        """The next frame, or None once the call has ended."""
        while not self._closed:
            if self._sound.waiting and not self._gauge.is_stalled:
                return self._sound.waiting.popleft()
            if (packed := self._video.take()) is not None:
                return packed
            self._ready.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LOOK_AGAIN_S if self._video.waiting else None):
                    await self._ready.wait()
        return None

    def _offer_sound(self, packed: bytes) -> None:
        """In a stall it waits here, where the oldest can be dropped."""
        if self._sound.waiting or self._gauge.is_stalled or not self.send_at_once(packed):
            self._sound.waiting.append(packed)
            self._ready.set()
        else:
            self._gauge.keep_watch()

    def _should_ask(self) -> bool:
        is_due = self._video.needs_keyframe and time.monotonic() > self._asked_at_s + _ASK_AGAIN_S
        if should := is_due and self._asks.spend():
            self._asked_at_s = time.monotonic()
        return should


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

    def join(self, hears_replies: bool = False, wire: Wire | None = None) -> Viewer:
        viewer = Viewer(hears_replies, wire, self._request_keyframe)
        self._viewers.add(viewer)
        self._request_keyframe()
        return viewer

    def leave(self, viewer: Viewer) -> None:
        self._viewers.discard(viewer)
        viewer.close()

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
