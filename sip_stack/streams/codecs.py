"""G.711, G.722 (RFC 3551) and Opus (RFC 7587). Audio is mono, signed 16-bit PCM."""

import ctypes
import ctypes.util
import functools
from ctypes import c_char_p, c_int
from dataclasses import dataclass
from typing import Literal, cast

import av
import av.codec.context
import numpy as np
from aiortp.plc import PcmConcealer
from numpy.typing import NDArray

CLOCK_RATE_HZ = 8000  # Of RTP timestamps; G.722 samples twice as fast (RFC 3551 §4.5.2).
SAMPLE_BYTES = 2
OPUS_BIT_RATE = 32000

# From opus_defines.h and RFC 6716.
_AUDIO = 2049  # The "voip" application would filter out heart sounds, which are below the voice.
_SET_BITRATE, _SET_INBAND_FEC, _SET_PACKET_LOSS_PERC, _SET_SIGNAL = 4002, 4012, 4014, 4024
_AUTO, _VOICE = -1000, 3001
_MAX_PACKET_BYTES = 1276
_MAX_PACKET_S = 0.12


@dataclass(frozen=True)
class AudioCodec:
    name: str
    payload_type: int
    rate_hz: int
    ffmpeg_name: str
    clock_hz: int = CLOCK_RATE_HZ


#: Those with a static payload type, best first.
AUDIO_CODECS = {
    codec.name: codec
    for codec in (
        AudioCodec("G722", 9, 16000, "g722"),
        AudioCodec("PCMU", 0, 8000, "pcm_mulaw"),
        AudioCodec("PCMA", 8, 8000, "pcm_alaw"),
    )
}
OPUS = AudioCodec("OPUS", 96, 16000, "libopus", 48000)  # 96 is only what we offer it as.
CODECS = AUDIO_CODECS | {OPUS.name: OPUS}


def _context(codec: AudioCodec, mode: Literal["r", "w"]) -> av.AudioCodecContext:
    context = cast(av.AudioCodecContext, av.CodecContext.create(codec.ffmpeg_name, mode))
    context.format, context.layout, context.sample_rate = "s16", "mono", codec.rate_hz
    return context


def _frame(pcm: bytes, rate_hz: int) -> av.AudioFrame:
    frame = av.AudioFrame("s16", "mono", len(pcm) // SAMPLE_BYTES)
    frame.sample_rate = rate_hz
    frame.planes[0].update(pcm)
    return frame


def _pcm(frames: list[av.AudioFrame]) -> bytes:
    return b"".join(bytes(frame.planes[0])[: frame.samples * SAMPLE_BYTES] for frame in frames)


@functools.cache
def _g711(codec: AudioCodec) -> tuple[NDArray[np.uint8], bytes, bytes] | None:
    """G.711 keeps no state, so FFmpeg is asked once, for tables to look samples up in.

    They are the code of each sample, and the low and the high byte of each code's sample.
    """
    if not codec.ffmpeg_name.startswith("pcm_"):
        return None
    every_sample = _frame(np.arange(2**16, dtype="<u2").tobytes(), codec.rate_hz)
    codes = b"".join(map(bytes, _context(codec, "w").encode(every_sample)))
    pcm = _pcm(_context(codec, "r").decode(av.Packet(bytes(range(256)))))
    return np.frombuffer(codes, np.uint8), pcm[::2], pcm[1::2]


@functools.cache
def libopus() -> ctypes.CDLL | None:
    """The library itself, since FFmpeg can neither decode FEC nor conceal a loss with it.

    It is the copy that PyAV has loaded, found through a module that links to it, or the system's.
    """
    found = _load(av.codec.context.__file__) or _load(ctypes.util.find_library("opus"))
    if found is not None:
        found.opus_encode.argtypes = (c_char_p, c_char_p, c_int, c_char_p, c_int)
        found.opus_decode.argtypes = (c_char_p, c_char_p, c_int, c_char_p, c_int, c_int)
        found.opus_encoder_ctl.argtypes = (c_char_p, c_int)  # The rest are variadic.
    return found


def _load(path: str | None) -> ctypes.CDLL | None:
    try:
        loaded = ctypes.CDLL(path) if path else None
    except OSError:
        return None
    return loaded if hasattr(loaded, "opus_decode") else None


class _OpusEncoder:
    """Mono. Its state is in memory of Python's, so there is nothing to free."""

    def __init__(self, library: ctypes.CDLL, rate_hz: int, bit_rate: int) -> None:
        self._library = library
        self._state = ctypes.create_string_buffer(library.opus_encoder_get_size(1))
        self._packet = ctypes.create_string_buffer(_MAX_PACKET_BYTES)
        library.opus_encoder_init(self._state, rate_hz, 1, _AUDIO)
        library.opus_encoder_ctl(self._state, _SET_BITRATE, bit_rate)

    def expect_loss(self, percent: int) -> None:
        """Only the speech layer has FEC, and libopus leaves it for music unless told otherwise."""
        for request, value in (
            (_SET_INBAND_FEC, int(percent > 0)),
            (_SET_PACKET_LOSS_PERC, percent),
            (_SET_SIGNAL, _VOICE if percent else _AUTO),
        ):
            self._library.opus_encoder_ctl(self._state, request, value)

    def encode(self, pcm: bytes) -> bytes:
        packet, samples = self._packet, len(pcm) // SAMPLE_BYTES
        size = self._library.opus_encode(self._state, pcm, samples, packet, len(packet))
        return ctypes.string_at(packet, max(0, size))


class _OpusDecoder:
    """Gives mono at `rate_hz`, whatever was encoded; and nothing for a packet that is not Opus."""

    def __init__(self, library: ctypes.CDLL, rate_hz: int) -> None:
        self._library = library
        self._state = ctypes.create_string_buffer(library.opus_decoder_get_size(1))
        self._most = round(_MAX_PACKET_S * rate_hz)
        self._pcm = ctypes.create_string_buffer(SAMPLE_BYTES * self._most)
        library.opus_decoder_init(self._state, rate_hz, 1)

    def decode(self, packet: bytes) -> bytes:
        return self._run(packet, self._most, fec=False) if packet else b""

    def recover(self, samples: int, following: bytes) -> bytes:
        """One lost packet: from the copy in the packet `following` it, or failing that a guess."""
        samples = min(samples, self._most)
        return self._run(following, samples, fec=True) or self._run(b"", samples, fec=False)

    def _run(self, packet: bytes, samples: int, fec: bool) -> bytes:
        got = self._library.opus_decode(self._state, packet, len(packet), self._pcm, samples, fec)
        return ctypes.string_at(self._pcm, SAMPLE_BYTES * max(0, got))


class Encoder:
    """By FFmpeg, except for Opus where libopus can be reached."""

    def __init__(self, codec: AudioCodec) -> None:
        self._rate_hz, self._tables = codec.rate_hz, _g711(codec)
        library = libopus() if codec is OPUS else None
        self._opus = _OpusEncoder(library, codec.rate_hz, OPUS_BIT_RATE) if library else None
        if self._tables is None and self._opus is None:
            self._context = _context(codec, "w")
            if codec is OPUS:
                self._context.bit_rate = OPUS_BIT_RATE
                # "voip" would filter out what is below the voice, and heart sounds with it.
                self._context.options = {"application": "audio", "frame_duration": "20"}

    def expect_loss(self, percent: int) -> None:
        """Spend some of the bit rate on FEC, if the codec has any; 0 for none."""
        if self._opus is not None:
            self._opus.expect_loss(percent)

    def encode(self, pcm: bytes) -> bytes:
        """Encode 20 ms."""
        if self._tables is not None:
            return self._tables[0].take(np.frombuffer(pcm, "<u2")).tobytes()
        if self._opus is not None:
            return self._opus.encode(pcm)
        return b"".join(map(bytes, self._context.encode(_frame(pcm, self._rate_hz))))


class Decoder:
    """By FFmpeg, except for Opus where libopus can be reached."""

    def __init__(self, codec: AudioCodec) -> None:
        self._rate_hz, self._tables, self._last = codec.rate_hz, _g711(codec), b""
        library = libopus() if codec is OPUS else None
        self._opus = _OpusDecoder(library, codec.rate_hz) if library else None
        if self._tables is None and self._opus is None:
            self._context = _context(codec, "r")
            self._resampler = Resampler(codec.rate_hz)  # FFmpeg decodes Opus at 48 kHz only.

    def decode(self, payload: bytes) -> bytes:
        """Nothing, for a payload that cannot be decoded."""
        if self._tables is not None:
            (_, low, high), samples = self._tables, bytearray(SAMPLE_BYTES * len(payload))
            samples[::2], samples[1::2] = payload.translate(low), payload.translate(high)
            pcm = bytes(samples)
        else:
            pcm = self._opus.decode(payload) if self._opus else self._by_ffmpeg(payload)
        self._last = pcm or self._last
        return pcm

    def conceal(self, packets: int, following: bytes) -> bytes:
        """Sound for so many lost packets. `following` is the next payload, not yet decoded."""
        if not (samples := len(self._last) // SAMPLE_BYTES):
            return b""
        if self._opus is not None:
            sources = [b""] * (packets - 1) + [following]
            return b"".join(self._opus.recover(samples, source) for source in sources)
        (concealer := PcmConcealer(self._rate_hz)).update(self._last)
        return concealer.conceal(packets * samples)

    def _by_ffmpeg(self, payload: bytes) -> bytes:
        try:
            frames = self._context.decode(av.Packet(payload)) if payload else []
        except av.FFmpegError:
            return b""
        return self._resampler.convert(_pcm(frames), self._context.sample_rate)


class Resampler:
    """Brings a stream to one rate, whatever rates its pieces have."""

    def __init__(self, rate_hz: int) -> None:
        self._rate_hz = rate_hz
        self._filters: dict[int, av.AudioResampler] = {}

    def convert(self, pcm: bytes, rate_hz: int) -> bytes:
        if rate_hz == self._rate_hz or not pcm:
            return pcm
        if rate_hz not in self._filters:
            self._filters[rate_hz] = av.AudioResampler("s16", "mono", self._rate_hz)
        return _pcm(self._filters[rate_hz].resample(_frame(pcm, rate_hz)))
