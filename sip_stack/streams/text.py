"""Real-time text (RFC 4103): T.140 characters over RTP, each sent three times (RFC 2198)."""

import codecs
import re
import secrets
from collections import deque
from collections.abc import Callable

from aiortp.packet import RtpPacket

from sip_stack.streams.formats import RED, T140, TEXT_CLOCK_HZ
from sip_stack.streams.stream import Stream

BACKSPACE, NEW_LINE, MISSING, OPENER = "\b", "\u2028", "\ufffd", "\ufeff"
BUFFER_S = 0.3
GENERATIONS = 2
DEFAULT_CPS, CPS_WINDOW_S = 30, 10  # §6.
MAX_BLOCK_CHARS = 90
MAX_LINE_CHARS = 1000

_MAX_OFFSET = 2**14 - 1
_ESCAPES = re.compile(r"(?:\x1b\[|\x9b)[0-9;]*m|\x98[^\x9c]*\x9c|\x1ba")


def pack_redundant(payload_type: int, older: list[tuple[int, bytes]], primary: bytes) -> bytes:
    """`older` holds each earlier block's age in clock ticks, and the block, oldest first."""
    headers = b"".join(
        (1 << 31 | payload_type << 24 | min(age, _MAX_OFFSET) << 10 | len(block)).to_bytes(4)
        for age, block in older
    )
    return headers + bytes([payload_type]) + b"".join(block for _, block in older) + primary


def unpack_redundant(payload: bytes) -> list[bytes]:
    """The blocks, oldest first; none if the payload is cut short."""
    at, sizes = 0, []
    while at < len(payload) and payload[at] & 0x80:
        sizes.append(int.from_bytes(payload[at : at + 4]) & 0x3FF)
        at += 4
    at += 1
    if at + sum(sizes) > len(payload):
        return []
    blocks = []
    for size in sizes:
        blocks.append(payload[at : at + size])
        at += size
    return [*blocks, payload[at:]]


def keystrokes(shown: str, wanted: str) -> str:
    """What to type to turn one line into the other."""
    differing = (at for at, (a, b) in enumerate(zip(shown, wanted, strict=False)) if a != b)
    kept = next(differing, min(len(shown), len(wanted)))
    return BACKSPACE * (len(shown) - kept) + wanted[kept:]


class Line:
    """The line that the other side is typing."""

    def __init__(self) -> None:
        self.text = ""

    def type(self, characters: str) -> list[str]:
        """Returns the lines that these characters finish."""
        finished = []
        for character in _ESCAPES.sub("", characters):
            if character == BACKSPACE:
                self.text = self.text[:-1]
            elif character.isprintable() or character in "\u200c\u200d\xa0\u3000":
                self.text += character
            if character in f"{NEW_LINE}\u2029\r\n" or len(self.text) >= MAX_LINE_CHARS:
                finished.append(self.text)
                self.text = ""
        return [line for line in finished if line.strip()]


class TextStream(Stream):
    patience_s, max_held = 1.0, 32  # §5.4.

    def __init__(
        self, host: str, ports: tuple[int, int], peer_host: str, on_text: Callable[[str], None]
    ) -> None:
        super().__init__(host, ports, peer_host)
        self._on_text = on_text
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")
        self._unsent = OPENER  # Shows nothing, and opens a NAT.
        self._recent: deque[tuple[int, bytes]] = deque([(0, b"")] * GENERATIONS, GENERATIONS)
        self._epoch = secrets.randbits(30)
        self._allowance, self._allowed_at_s = 0.0, -float(CPS_WINDOW_S)

    def start(self) -> None:
        super().start()
        self.send("")

    def send(self, characters: str) -> None:
        self._unsent += characters
        if self._started and self._unsent and "send" not in self._timers:
            self._send_block(after_silence=True)

    def _send_block(self, after_silence: bool = False) -> None:
        self._cancel("send")
        if self.agreement is None or not (self._unsent or any(b for _, b in self._recent)):
            return
        self._after("send", BUFFER_S, self._send_block)
        if not self.agreement.sending or (self.agreement.security and not self.encryption):
            return  # The text waits for the hold or the handshake to end.
        known = {entry.name: (n, entry) for n, entry in self.agreement.outgoing.items()}
        plain, described = known[T140]
        stated = re.fullmatch(r"0*([1-9][0-9]{0,9})", described.parameter("cps").strip())
        count = self._spend(int(stated[1]) if stated else DEFAULT_CPS)
        block, self._unsent = self._unsent[:count].encode(errors="replace"), self._unsent[count:]
        now = self._epoch + round(self._loop.time() * TEXT_CLOCK_HZ)
        if RED in known:
            older = [(now - then, earlier) for then, earlier in self._recent]
            self.send_packet(known[RED][0], now, pack_redundant(plain, older, block), after_silence)
            self._recent.append((now, block))
        else:
            self.send_packet(plain, now, block, after_silence)

    def _spend(self, per_s: int) -> int:
        """How many characters may go now."""
        now_s = self._loop.time()
        allowance = self._allowance + (now_s - self._allowed_at_s) * per_s
        allowance = min(allowance, per_s * CPS_WINDOW_S)
        count = min(int(allowance), MAX_BLOCK_CHARS, len(self._unsent))
        self._allowance, self._allowed_at_s = allowance - count, now_s
        return count

    def _take(self, packet: RtpPacket) -> None:
        """A redundant block stands in for the packet that first carried it."""
        assert self.agreement is not None
        known = self.agreement.incoming.get(packet.payload_type)
        blocks = [packet.payload if known else b""]
        if known and known.name == RED:
            blocks = unpack_redundant(packet.payload)[-self.max_held :]
        for age, block in zip(reversed(range(len(blocks))), blocks, strict=True):
            sequence = (packet.sequence_number - age) % 2**16
            super()._take(RtpPacket(sequence_number=sequence, ssrc=packet.ssrc, payload=block))

    def _play(self, packet: RtpPacket, lost_before: int) -> None:
        text = MISSING * bool(lost_before) + self._decoder.decode(packet.payload)
        if text := text.replace(OPENER, ""):
            self._on_text(text)
