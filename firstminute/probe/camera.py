"""A simulated scene, sent as SIP video."""

import asyncio
import itertools
from fractions import Fraction
from typing import cast

import av
import numpy as np
from aiortp.h264 import H264Packetizer
from aiortp.vp8 import VP8Packetizer

from sip_stack.streams.formats import VIDEO_CLOCK_HZ
from sip_stack.streams.video import VideoStream

WIDTH, HEIGHT, FRAMES_PER_S = 320, 240, 15
MTU_BYTES = 1100

_ENCODERS = {
    "VP8": ("libvpx", {"deadline": "realtime", "lag-in-frames": "0"}),
    "H264": (
        "libx264",
        {"tune": "zerolatency", "profile": "baseline", "x264-params": "slice-max-size=1000"},
    ),
}


async def film(stream: VideoStream, skipped: int = 0) -> None:
    """Send until cancelled. Skipping frames at the start leaves the peer without a keyframe."""
    assert stream.agreement is not None
    payload_type, described = next(iter(stream.agreement.outgoing.items()))
    name, options = _ENCODERS[described.name]
    encoder = cast(av.VideoCodecContext, av.CodecContext.create(name, "w"))
    encoder.width, encoder.height, encoder.pix_fmt = WIDTH, HEIGHT, "yuv420p"
    encoder.time_base, encoder.gop_size = Fraction(1, FRAMES_PER_S), 1000 * FRAMES_PER_S
    encoder.bit_rate, encoder.options = 200_000, options
    for number in itertools.count():
        stripes = (np.arange(WIDTH) + 2 * number) % 64 * 3
        pixels = np.broadcast_to(stripes[:, None], (HEIGHT, WIDTH, 3)).astype(np.uint8)
        frame = av.VideoFrame.from_ndarray(pixels, "rgb24").reformat(format="yuv420p")
        frame.pts, timestamp = number, number * VIDEO_CLOCK_HZ // FRAMES_PER_S
        for encoded in encoder.encode(frame):
            payloads = _payloads(described.name, bytes(encoded)) if number >= skipped else []
            for place, payload in enumerate(payloads, 1):
                stream.send_packet(payload_type, timestamp, payload, place == len(payloads))
        await asyncio.sleep(1 / FRAMES_PER_S)


def _payloads(codec: str, frame: bytes) -> list[bytes]:
    if codec == "VP8":
        return [payload for payload, _ in VP8Packetizer().packetize(frame, MTU_BYTES)]
    units = (unit.rstrip(b"\0") for unit in frame.split(b"\0\0\1")[1:])
    return [payload for unit in units for payload, _ in H264Packetizer().packetize(unit, MTU_BYTES)]
