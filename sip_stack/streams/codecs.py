"""G.711, G.722 (RFC 3551) and Opus (RFC 7587). Audio is mono, signed 16-bit PCM."""

import functools
from dataclasses import dataclass
from typing import Literal, cast

import av
import numpy as np
from aiortp.plc import PcmConcealer
from numpy.typing import NDArray

from sip_stack.streams import opus

CLOCK_RATE_HZ = 8000  # Of RTP timestamps; G.722 samples twice as fast (RFC 3551 §4.5.2).
SAMPLE_BYTES = 2
OPUS_BIT_RATE = 32000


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


class Encoder:
    """By FFmpeg, except for Opus where libopus can be reached."""

    def __init__(self, codec: AudioCodec) -> None:
        self._rate_hz, self._tables = codec.rate_hz, _g711(codec)
        libopus = opus.library() if codec is OPUS else None
        self._opus = opus.Encoder(libopus, codec.rate_hz, OPUS_BIT_RATE) if libopus else None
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
        libopus = opus.library() if codec is OPUS else None
        self._opus = opus.Decoder(libopus, codec.rate_hz) if libopus else None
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
