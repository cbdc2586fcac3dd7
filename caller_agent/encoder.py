"""VP8 that fits a budget, from full video down to a still every few seconds.

FFmpeg cannot change an open encoder's bit rate, and a new encoder starts with a costly keyframe.
So each rung here spends a fixed number of bits on a frame, and the frame rate follows the budget.
"""

from fractions import Fraction
from typing import Any, NamedTuple

import av
from av.video.reformatter import VideoReformatter

from control_protocol.media import open_encoder

_NOMINAL_PER_S = 15  # The encoder is told that frames come evenly, at this rate.
_STEP_UP = 1.25  # A rung is taken at this much over its least, so that it is not left at once.


class _Rung(NamedTuple):
    least_bit_s: float
    longest_side: int
    frame_bits: int


_RUNGS = (
    _Rung(560e3, 640, 33_000),
    _Rung(230e3, 640, 18_000),
    _Rung(110e3, 480, 9_000),
    _Rung(24e3, 320, 5_000),
    _Rung(0, 480, 30_000),  # With little to spend, a clear still says more than a smear that moves.
)


class Encoder:
    def __init__(self) -> None:
        self._rung: _Rung | None = None
        self._context: av.VideoCodecContext | None = None
        self._reformatter = VideoReformatter()
        self._count = 0

    def encode(
        self, frame: av.VideoFrame, bit_s: float | None, as_keyframe: bool
    ) -> "av.Packet[Any]":
        """`bit_s` is None for no limit. The packet has the frame's time."""
        rung, context = self._rung_for(bit_s), self._context
        scale = min(1, rung.longest_side / max(frame.width, frame.height))
        width, height = (max(2, 2 * round(scale * n / 2)) for n in (frame.width, frame.height))
        is_same = context and (context.width, context.height, self._rung) == (width, height, rung)
        if context is None or not is_same:
            context = self._context = _open(width, height, rung.frame_bits)
        self._rung, self._count = rung, self._count + 1
        pts, time_base = frame.pts, frame.time_base or Fraction(1)
        frame = self._reformatter.reformat(frame, width, height, "yuv420p")
        frame.pts, frame.time_base = self._count, context.time_base
        kinds = av.video.frame.PictureType
        frame.pict_type = kinds.I if as_keyframe else kinds.NONE  # Not whatever it was in a file.
        packet = av.Packet(b"".join(map(bytes, context.encode(frame))))
        packet.pts, packet.time_base = pts, time_base
        return packet

    def _rung_for(self, bit_s: float | None) -> _Rung:
        if bit_s is None:
            return _RUNGS[0]
        present = self._rung or _RUNGS[0]
        return next(
            rung
            for rung in _RUNGS
            if bit_s >= rung.least_bit_s * (_STEP_UP if rung > present else 1)
        )


def _open(width: int, height: int, frame_bits: int) -> av.VideoCodecContext:
    bit_s = frame_bits * _NOMINAL_PER_S
    tuning = {
        "bufsize": str(bit_s),
        "max-intra-rate": "400",  # A keyframe may cost four ordinary ones.
        "overshoot-pct": "15",
        "undershoot-pct": "100",
        "static-thresh": "1",
    }
    context = open_encoder(width, height, bit_s, _NOMINAL_PER_S, tuning)
    context.gop_size, context.qmin, context.qmax = 3000, 2, 60
    return context
