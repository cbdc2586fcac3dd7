"""The binary frames of a call's media WebSocket: a six-byte header, then the payload."""

import asyncio
import contextlib
import struct
import sys
from dataclasses import dataclass
from fractions import Fraction

import av

if sys.platform == "linux":
    import fcntl
    import termios

AUDIO_RATES_HZ = (8000, 16000)
MAX_FRAME_PIXELS = 4096 * 2304  # A few bytes of video can claim any size.
KEYFRAME_REQUEST = '{"type":"keyframe"}'

_HEADER = struct.Struct("!BBI")  # Kind; flags; sample rate for audio, 90 kHz timestamp for video.
_AUDIO, _VIDEO_OFF, _REPLY = 1, 2, 3
_VIDEO_KINDS = {"VP8": 16, "H264": 17, "H263": 18}
_VIDEO_CODECS = {kind: codec for codec, kind in _VIDEO_KINDS.items()}
_KEYFRAME, _REDUCED = 1, 2


@dataclass(frozen=True, slots=True)
class Audio:
    """Mono, signed 16-bit little-endian samples."""

    rate_hz: int
    pcm: bytes


@dataclass(frozen=True, slots=True)
class Reply:
    """What the caller is sent: the call-taker's voice, or an announcement."""

    audio: Audio


@dataclass(frozen=True, slots=True)
class Video:
    """One frame as the caller encoded it; H.264 is in Annex B form."""

    codec: str
    keyframe: bool
    timestamp: int
    data: bytes


@dataclass(frozen=True, slots=True)
class VideoOff:
    """The video has stopped, and its last frame must leave the screen."""


Frame = Audio | Reply | Video | VideoOff


def pack(frame: Frame) -> bytes:
    match frame:
        case Audio():
            return _HEADER.pack(_AUDIO, 0, frame.rate_hz) + frame.pcm
        case Reply():
            return _HEADER.pack(_REPLY, 0, frame.audio.rate_hz) + frame.audio.pcm
        case Video():
            kind, flags = _VIDEO_KINDS[frame.codec], _KEYFRAME * frame.keyframe
            return _HEADER.pack(kind, flags, frame.timestamp % 2**32) + frame.data
        case VideoOff():
            return _HEADER.pack(_VIDEO_OFF, 0, 0)


def as_reduced(packed: bytes) -> bytes:
    """Marked as less than the caller sent, because the console's own link cannot carry it all."""
    return packed[:1] + bytes([packed[1] | _REDUCED]) + packed[2:]


def is_video(packed: bytes) -> bool:
    return packed[0] in _VIDEO_CODECS


def is_reduced(packed: bytes) -> bool:
    return bool(packed[1] & _REDUCED)


def unpack(data: bytes) -> Frame | None:
    """The frame, or None for a kind that a later version may define."""
    if len(data) < _HEADER.size:
        raise ValueError(f"a media frame has a {_HEADER.size}-byte header")
    kind, flags, clock = _HEADER.unpack_from(data)
    payload = data[_HEADER.size :]
    if kind in (_AUDIO, _REPLY):
        if clock not in AUDIO_RATES_HZ or len(payload) % 2:
            raise ValueError("audio must be whole 16-bit samples at 8000 or 16000 Hz")
        return Audio(clock, payload) if kind == _AUDIO else Reply(Audio(clock, payload))
    if kind in _VIDEO_CODECS:
        return Video(_VIDEO_CODECS[kind], bool(flags & _KEYFRAME), clock, payload)
    return VideoOff() if kind == _VIDEO_OFF else None


def unsent_bytes(transport: asyncio.WriteTransport) -> int:
    """On Linux this includes all that the other end has not acknowledged."""
    size = transport.get_write_buffer_size()
    if sys.platform == "linux" and (tcp := transport.get_extra_info("socket")):
        with contextlib.suppress(OSError, ValueError):  # It has closed.
            size += int.from_bytes(fcntl.ioctl(tcp, termios.TIOCOUTQ, bytes(4)), sys.byteorder)
    return size


def open_decoder(codec: str) -> av.VideoCodecContext:
    decoder = av.CodecContext.create(codec.lower(), "r")
    assert isinstance(decoder, av.VideoCodecContext)
    decoder.options = {"max_pixels": str(MAX_FRAME_PIXELS)}
    return decoder


def open_encoder(
    width: int, height: int, bit_s: int, frames_per_s: int, tuning: dict[str, str]
) -> av.VideoCodecContext:
    """Live VP8 at a constant bit rate, on one thread. `tuning` holds further libvpx options."""
    encoder = av.CodecContext.create("libvpx", "w")
    encoder.width, encoder.height, encoder.pix_fmt = width, height, "yuv420p"
    encoder.time_base, encoder.framerate = Fraction(1, frames_per_s), Fraction(frames_per_s)
    encoder.bit_rate, encoder.thread_count = bit_s, 1
    live = {"deadline": "realtime", "cpu-used": "-8", "lag-in-frames": "0"}
    encoder.options = live | {"minrate": str(bit_s), "maxrate": str(bit_s)} | tuning
    return encoder
