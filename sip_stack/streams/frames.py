"""Video frames from RTP payloads: H.264 (RFC 6184), VP8 (RFC 7741) and H.263+ (RFC 4629)."""

import base64
import contextlib
from typing import NamedTuple

from aiortp.h264 import H264Depacketizer
from aiortp.vp8 import VP8Depacketizer

from sip_stack.streams.formats import VIDEO_CODECS, Format

_START_CODE = b"\0\0\0\1"
_SLICE, _IDR, _SEI, _SPS, _PPS = 1, 5, 6, 7, 8
_RECOVERY_POINT = b"\6"
_MAX_PARAMETER_SETS = 8


class Frame(NamedTuple):
    codec: str
    keyframe: bool
    timestamp: int
    data: bytes


class Incomplete(ValueError):
    """The payloads do not begin where a frame does."""


class Assembler:
    def __init__(self, described: Format) -> None:
        self.codec = VIDEO_CODECS[described.name]
        self._parameter_sets: dict[int, list[bytes]] = {_SPS: [], _PPS: []}
        for encoded in described.parameter("sprop-parameter-sets").split(","):
            with contextlib.suppress(ValueError, IndexError):
                self._remember(base64.b64decode(encoded + "=="))

    def assemble(self, timestamp: int, payloads: list[bytes]) -> Frame | None:
        """None if they hold no picture. Raises Incomplete."""
        read = {"H264": self._h264, "VP8": _vp8, "H263": _h263}[self.codec]
        data, keyframe = read(payloads)
        return Frame(self.codec, keyframe, timestamp, data) if data else None

    def _h264(self, payloads: list[bytes]) -> tuple[bytes, bool]:
        depacketizer = H264Depacketizer()
        known = (payload for payload in payloads if 0 < payload[0] & 0x1F <= 28)
        units = [u for payload in known for u in depacketizer.feed(payload, False) if len(u) > 1]
        for unit in units:
            self._remember(unit)
        slices = [unit for unit in units if _SLICE <= _type(unit) <= _IDR]
        if not slices:
            return b"", False
        if not slices[0][1] & 0x80:  # The first macroblock of this slice is not number 0.
            raise Incomplete
        recovers = any(_type(unit) == _SEI and unit[1:2] == _RECOVERY_POINT for unit in units)
        sps, pps = self._parameter_sets.values()
        keyframe = (recovers or _type(slices[0]) == _IDR) and bool(sps and pps)
        if keyframe:  # Phones send these once, but whoever starts watching here needs them too.
            units = [*sps, *pps, *(unit for unit in units if _type(unit) not in (_SPS, _PPS))]
        return b"".join(_START_CODE + unit for unit in units), keyframe

    def _remember(self, unit: bytes) -> None:
        """Oldest first, so that a decoder ends up with the newest of each ID."""
        if (known := self._parameter_sets.get(_type(unit))) is not None:
            known[:] = [*(old for old in known if old != unit), unit][-_MAX_PARAMETER_SETS:]


def _type(unit: bytes) -> int:
    return unit[0] & 0x1F


def _vp8(payloads: list[bytes]) -> tuple[bytes, bool]:
    if payloads[0][0] & 0x17 != 0x10:  # Not the start of partition 0.
        raise Incomplete
    depacketizer, last = VP8Depacketizer(), len(payloads) - 1
    for number, payload in enumerate(payloads):
        # aiortp would take the start of a later partition for the start of a new frame.
        first = payload[0] & ~0x10 if number else payload[0]
        frames = depacketizer.feed(bytes([first]) + payload[1:], number == last)
    data = frames[0][0]
    return data, bool(data) and not data[0] & 1


def _h263(payloads: list[bytes]) -> tuple[bytes, bool]:
    pieces = []
    for payload in payloads:
        header = int.from_bytes(payload[:2])
        skipped = 2 + (header >> 9 & 1) + (header >> 3 & 0x3F)  # VRC, and a copied picture header.
        pieces.append(b"\0\0" * (header >> 10 & 1) + payload[skipped:])
    data = b"".join(pieces)
    bits = f"{int.from_bytes(data[:8].ljust(8, bytes(1))):064b}"
    if not bits.startswith("0000000000000000100000"):  # The picture start code, H.263 §5.1.1.
        raise Incomplete
    if bits[35:38] != "111":
        return data, bits[38] == "0"
    kind = bits[59:62] if bits[38:41] == "001" else bits[41:44]  # §5.1.4: PLUSPTYPE.
    return data, kind == "000"
