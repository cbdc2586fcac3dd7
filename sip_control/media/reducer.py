"""A smaller copy of the caller's video, for a console whose link cannot carry the original.

Dropping frames instead would need a keyframe after each gap. That would cost the caller's link and
every other console, and one keyframe can hold up a slow link's sound for a second.
"""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from typing import NamedTuple

import av
from av.video.frame import PictureType
from av.video.reformatter import VideoReformatter

from control_protocol import media

_MOST_FRAMES, _MOST_BYTES = 300, 2 * 1024 * 1024
_NOMINAL_HZ = 10  # The encoder is told this rate, which fixes the size of a frame.
_LARGEST_FRAMES = 3
_STEP_UP_HZ, _STEP_DOWN_HZ = 8, 4

_WORKER = ThreadPoolExecutor(1, "reducer")  # However many consoles are slow, they share one core.


class _Rung(NamedTuple):
    longer_side: int
    frame_bytes: int


_RUNGS = (_Rung(160, 500), _Rung(320, 1400), _Rung(480, 2800), _Rung(640, 5000))


class Chain:
    """Frames in a row that can be decoded: from a keyframe, or from the last that were taken."""

    def __init__(self) -> None:
        self.frames: list[media.Video] = []
        self.is_whole = False
        self._size = 0

    def add(self, frame: media.Video) -> None:
        if frame.keyframe:
            self.take()
            self.is_whole = True
        if len(self.frames) >= _MOST_FRAMES or self._size > _MOST_BYTES:
            self.cut()
        if self.is_whole:
            self.frames.append(frame)
            self._size += len(frame.data)

    def take(self) -> list[media.Video]:
        frames, self.frames, self._size = self.frames, [], 0
        return frames

    def cut(self) -> None:
        self.take()
        self.is_whole = False


class Reducer:
    def __init__(self, so_far: list[media.Video]) -> None:
        """`so_far` are the frames since the last keyframe, if they are known."""
        self.chain = Chain()
        self.wants_keyframe = True
        for frame in so_far:
            self.chain.add(frame)
        self._rung = 0
        self._decoder: av.VideoCodecContext | None = None
        self._encoder: av.VideoCodecContext | None = None
        self._reformatter = VideoReformatter()
        self._count = 0

    async def newest(self, bit_s: float) -> media.Video | None:
        """The chain's last frame, at a size that lets several a second fit in `bit_s`."""
        if not self.chain.frames:
            return None
        rung = self._choose(bit_s)
        is_key, self.wants_keyframe = self.wants_keyframe, False
        work = _WORKER.submit(self._convert, self.chain.take(), rung, is_key)
        try:
            frame = await asyncio.wrap_future(work)
        except (av.FFmpegError, ValueError):
            frame = None
            if not (self.chain.frames and self.chain.frames[0].keyframe):
                self.chain.cut()
        self.wants_keyframe |= is_key and frame is None
        return frame

    def _choose(self, bit_s: float) -> _Rung:
        """Each change costs a keyframe, so a size is kept over a range of frame rates."""
        rates_hz = [bit_s / 8 / rung.frame_bytes for rung in _RUNGS]
        best = max((n for n, rate_hz in enumerate(rates_hz) if rate_hz >= _STEP_UP_HZ), default=0)
        if best > self._rung or rates_hz[self._rung] < _STEP_DOWN_HZ:
            self._rung = best
        return _RUNGS[self._rung]

    def _convert(self, frames: list[media.Video], rung: _Rung, is_key: bool) -> media.Video | None:
        if frames[0].keyframe or self._decoder is None:
            self._decoder = media.open_decoder(frames[0].codec)
            self._decoder.thread_count = 1
        picture = None
        for frame in frames:
            picture = next(reversed(self._decoder.decode(av.Packet(frame.data))), picture)
        if picture is None:
            return None
        scale = min(1, rung.longer_side / max(picture.width, picture.height))
        width, height = (max(2, round(n * scale / 2) * 2) for n in (picture.width, picture.height))
        small = self._reformatter.reformat(picture, width, height, "yuv420p", interpolation="AREA")
        self._count += 1
        small.pts, small.time_base = self._count, Fraction(1, _NOMINAL_HZ)
        small.pict_type = PictureType.NONE
        encoder, wanted = self._encoder, (width, height, 8 * rung.frame_bytes * _NOMINAL_HZ)
        packets = []
        if encoder and not is_key and (encoder.width, encoder.height, encoder.bit_rate) == wanted:
            packets = encoder.encode(small)
        # A change of scene can take ten frames' worth, which a new encoder's keyframe does not.
        if not packets or packets[0].size > _LARGEST_FRAMES * rung.frame_bytes:
            self._encoder = _open_encoder(*wanted)
            packets = self._encoder.encode(small)
        for packet in packets:
            return media.Video("VP8", packet.is_keyframe, frames[-1].timestamp, bytes(packet))
        return None


def _open_encoder(width: int, height: int, bit_s: int) -> av.VideoCodecContext:
    tuning = {"bufsize": str(bit_s // 2), "max-intra-rate": "200"}  # Two ordinary frames' worth.
    encoder = media.open_encoder(width, height, bit_s, _NOMINAL_HZ, tuning)
    encoder.gop_size = 2**30
    return encoder
