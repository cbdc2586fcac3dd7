"""One call's sound and video, between the server and the headset and screen."""

import asyncio
import contextlib
import math
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Protocol

import av
import numpy as np
from av.video.reformatter import VideoReformatter
from PyQt6.QtCore import QBuffer
from PyQt6.QtGui import QImage, QImageReader
from websockets.asyncio.client import ClientConnection
from websockets.exceptions import ConnectionClosed

from control_protocol import media
from control_protocol.recording import RateConverter, Upsampler
from dispatcher_gui.connection.client import ApiError, Client

RATE_HZ = 16000
FRAME_S = 0.02
RECONNECT_S = 0.5
_STALE_LEVEL_S = 0.5
MAX_UNDECODED = 15
MAX_LIP_SYNC_S = 0.065  # Any more, and steering the camera would feel slow.

_ASK_AGAIN_S = 1.0
_LONGEST_SKIP_S = 0.25
_SLOW_FOR_S = 3.0
_MOST_UNSENT_S = 0.8  # Of the call-taker's voice, a round trip's worth included.


class Microphone(Protocol):
    def read(self) -> bytes:
        """The next 20 ms of mono 16-bit PCM at 16 kHz, without blocking."""


class Speaker(Protocol):
    """If it has a `delay_s`, video waits that long too, to stay in step with the sound."""

    def write(self, pcm: bytes) -> None: ...


@dataclass(frozen=True)
class Headset:
    microphone: Microphone | None = None
    speaker: Speaker | None = None


@dataclass(frozen=True)
class Use:
    """What the console wants of a call."""

    watch: bool
    listen: bool
    talk: bool
    #: For a supervisor: the call-taker's voice too.
    listen_in: bool = False


async def read_image(data: bytes, kind: bytes = b"") -> QImage:
    """By a reader, because `QImage.fromData` keeps every other thread waiting."""

    def read() -> QImage:
        buffer = QBuffer()
        buffer.setData(data)
        return QImageReader(buffer, kind).read()

    return await asyncio.to_thread(read)


class Decoder:
    def __init__(self) -> None:
        self._reformatter = VideoReformatter()
        self._context: av.VideoCodecContext | None = None

    def decode(self, frame: media.Video) -> list[av.VideoFrame]:
        """Raises av.FFmpegError."""
        if self._context is None or self._context.name != frame.codec.lower():
            self._context = media.open_decoder(frame.codec)
            self._context.thread_count = 1
        return self._context.decode(av.Packet(frame.data))

    def as_image(self, frame: av.VideoFrame) -> QImage:
        plane = self._reformatter.reformat(frame, format="bgra").planes[0]
        size = (frame.width, frame.height, plane.line_size)
        return QImage(bytes(plane), *size, QImage.Format.Format_RGB32).copy()


class CallMedia:
    """Lives on the network thread. `on_image` is called from a decoding thread."""

    def __init__(
        self,
        client: Client,
        call_id: str,
        headset: Headset,
        use: Use,
        on_image: Callable[[QImage | None], None],
        on_reply: Callable[[bytes], None] = lambda pcm: None,
    ) -> None:
        self.use = use
        #: The caller's loudness in the last packet, from 0 to 1.
        self.level = 0.0
        self._heard_at_s = 0.0
        self._headset = headset
        self._on_image, self._on_reply = on_image, on_reply
        self._caller, self._reply = Upsampler(), Upsampler()
        self._line_rate_hz, self._voice = RATE_HZ, RateConverter()
        self._decoder = Decoder()
        self._decoding = ThreadPoolExecutor(1, "video")
        self._submitted = self._decoded = 0
        self._waiting: deque[tuple[asyncio.TimerHandle, media.Video]] = deque()
        self._needs_keyframe = True
        self._asked_at_s = self._shown_at_s = self._reduced_at_s = -math.inf
        self._fruitless = 0
        self._task = asyncio.create_task(self._run(client, call_id))

    @property
    def is_link_slow(self) -> bool:
        """Whether the server is sending less than the caller does, to fit this console's link."""
        return time.monotonic() - self._reduced_at_s < _SLOW_FOR_S

    @property
    def is_hearing(self) -> bool:
        """Whether `level` is of the present, and not of the last packet before a silence."""
        return time.monotonic() - self._heard_at_s < _STALE_LEVEL_S

    def close(self) -> None:
        self._task.cancel()
        self._drop_waiting()
        self._decoding.shutdown(wait=False, cancel_futures=True)

    async def _run(self, client: Client, call_id: str) -> None:
        while True:
            with contextlib.suppress(ApiError):
                async with client.media(call_id, listen_in=self.use.listen_in) as socket:
                    await self._exchange(socket)
            self.level = 0
            await asyncio.sleep(RECONNECT_S)

    async def _exchange(self, socket: ClientConnection) -> None:
        # The server starts a new viewer with a keyframe.
        self._needs_keyframe, self._asked_at_s = True, time.monotonic()
        talking = asyncio.create_task(self._talk(socket))
        try:
            async for data in socket:
                if not isinstance(data, bytes) or (received := media.unpack(data)) is None:
                    continue
                if media.is_reduced(data):
                    self._reduced_at_s = time.monotonic()
                match received:
                    case media.Audio() as audio:
                        self._hear(audio)
                    case media.Reply() as reply if self.use.listen:
                        self._on_reply(self._reply.convert(reply.audio))
                    case media.Video() as frame:
                        if self._see(frame):
                            await socket.send(media.KEYFRAME_REQUEST)
                    case media.VideoOff():
                        self._drop_waiting()
                        self._decoding.submit(self._on_image, None)
        finally:
            talking.cancel()

    async def _talk(self, socket: ClientConnection) -> None:
        if (microphone := self._headset.microphone) is None:
            return
        loop = asyncio.get_running_loop()
        due_s = loop.time()
        with contextlib.suppress(ConnectionClosed):
            while True:
                if self.use.talk:
                    # At the line's own rate, so that the server has nothing to convert.
                    said = media.Audio(RATE_HZ, microphone.read())
                    said = self._voice.convert(said, self._line_rate_hz)
                    if media.unsent_bytes(socket.transport) < _MOST_UNSENT_S * 2 * said.rate_hz:
                        await socket.send(media.pack(said))
                due_s = max(due_s + FRAME_S, loop.time() - 5 * FRAME_S)
                await asyncio.sleep(due_s - loop.time())

    def _hear(self, audio: media.Audio) -> None:
        self._heard_at_s = time.monotonic()
        samples, self._line_rate_hz = np.frombuffer(audio.pcm, "<i2"), audio.rate_hz
        self.level = max(int(samples.max(initial=0)), -int(samples.min(initial=0))) / 32768
        if self.use.listen and self._headset.speaker is not None:
            self._headset.speaker.write(self._caller.convert(audio))

    def _see(self, frame: media.Video) -> bool:
        """True if it is time to ask for a keyframe."""
        if not self.use.watch or self._submitted - self._decoded > MAX_UNDECODED:
            self._needs_keyframe = True
        elif frame.keyframe or not self._needs_keyframe:
            self._needs_keyframe = False
            self._show_in_step(frame)
        elif time.monotonic() - self._asked_at_s > _ASK_AGAIN_S:
            self._asked_at_s = time.monotonic()
            return True
        return False

    def _show_in_step(self, frame: media.Video) -> None:
        delay_s = min(getattr(self._headset.speaker, "delay_s", 0), MAX_LIP_SYNC_S)
        loop = asyncio.get_running_loop()
        after_s = self._waiting[-1][0].when() + 1e-4 if self._waiting else 0  # The delay can fall.
        self._waiting.append(
            (loop.call_at(max(loop.time() + delay_s, after_s), self._submit), frame)
        )

    def _submit(self) -> None:
        _, frame = self._waiting.popleft()
        self._submitted += 1
        self._decoding.submit(self._decode, frame)

    def _drop_waiting(self) -> None:
        while self._waiting:
            self._waiting.pop()[0].cancel()
            self._needs_keyframe = True

    def _decode(self, frame: media.Video) -> None:
        try:
            self._fruitless += 1
            for decoded in self._decoder.decode(frame):
                self._fruitless = 0
                is_behind = self._submitted - self._decoded > 2  # A newer one is right behind.
                if not is_behind or time.monotonic() - self._shown_at_s > _LONGEST_SKIP_S:
                    self._shown_at_s = time.monotonic()
                    self._on_image(self._decoder.as_image(decoded))
        except (av.FFmpegError, ValueError):
            self._fruitless = MAX_UNDECODED
        finally:
            self._decoded += 1
        if self._fruitless >= MAX_UNDECODED:  # An H.264 decoder can fail without saying so.
            self._fruitless, self._needs_keyframe = 0, True
