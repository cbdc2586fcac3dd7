"""libopus itself (RFC 6716), for what FFmpeg keeps from us: FEC, and concealment of loss."""

import ctypes
import ctypes.util
import functools
from ctypes import c_char_p, c_int

import av.codec.context

_AUDIO = 2049  # The "voip" application would filter out heart sounds, which are below the voice.
_SET_BITRATE, _SET_INBAND_FEC, _SET_PACKET_LOSS_PERC, _SET_SIGNAL = 4002, 4012, 4014, 4024
_AUTO, _VOICE = -1000, 3001
_MAX_PACKET_BYTES = 1276
_MAX_PACKET_S = 0.12


@functools.cache
def library() -> ctypes.CDLL | None:
    """The copy that PyAV has loaded, found through a module that links to it; else the system's."""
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


class Encoder:
    """Mono. Its state is in memory of Python's, so there is nothing to free."""

    def __init__(self, libopus: ctypes.CDLL, rate_hz: int, bit_rate: int) -> None:
        self._libopus = libopus
        self._state = ctypes.create_string_buffer(libopus.opus_encoder_get_size(1))
        self._packet = ctypes.create_string_buffer(_MAX_PACKET_BYTES)
        libopus.opus_encoder_init(self._state, rate_hz, 1, _AUDIO)
        libopus.opus_encoder_ctl(self._state, _SET_BITRATE, bit_rate)

    def expect_loss(self, percent: int) -> None:
        """Only the speech layer has FEC, and libopus leaves it for music unless told otherwise."""
        for request, value in (
            (_SET_INBAND_FEC, int(percent > 0)),
            (_SET_PACKET_LOSS_PERC, percent),
            (_SET_SIGNAL, _VOICE if percent else _AUTO),
        ):
            self._libopus.opus_encoder_ctl(self._state, request, value)

    def encode(self, pcm: bytes) -> bytes:
        packet = self._packet
        size = self._libopus.opus_encode(self._state, pcm, len(pcm) // 2, packet, len(packet))
        return ctypes.string_at(packet, max(0, size))


class Decoder:
    """Gives mono at `rate_hz`, whatever was encoded; and nothing for a packet that is not Opus."""

    def __init__(self, libopus: ctypes.CDLL, rate_hz: int) -> None:
        self._libopus = libopus
        self._state = ctypes.create_string_buffer(libopus.opus_decoder_get_size(1))
        self._most = round(_MAX_PACKET_S * rate_hz)
        self._pcm = ctypes.create_string_buffer(2 * self._most)
        libopus.opus_decoder_init(self._state, rate_hz, 1)

    def decode(self, packet: bytes) -> bytes:
        return self._run(packet, self._most, fec=False) if packet else b""

    def recover(self, samples: int, following: bytes) -> bytes:
        """One lost packet: from the copy in the packet `following` it, or failing that a guess."""
        samples = min(samples, self._most)
        return self._run(following, samples, fec=True) or self._run(b"", samples, fec=False)

    def _run(self, packet: bytes, samples: int, fec: bool) -> bytes:
        got = self._libopus.opus_decode(self._state, packet, len(packet), self._pcm, samples, fec)
        return ctypes.string_at(self._pcm, 2 * max(0, got))
