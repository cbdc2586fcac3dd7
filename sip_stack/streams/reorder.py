"""Putting RTP packets back in sequence, at no delay while none is missing."""

from aiortp.packet import RtpPacket

MAX_HELD = 2  # A missing packet is given up on once this many later ones are waiting.
MAX_JUMP = 100  # RFC 3550 §A.1: further back than this, the sender has restarted.
MAX_DROPOUT = 3000


class Reorderer:
    def __init__(self, max_held: int = MAX_HELD, max_jump: int = MAX_JUMP) -> None:
        """A packet more than `max_jump` too late is taken for a restart."""
        self.lost = 0
        #: Packets that came after their turn.
        self.dropped = 0
        self._max_held, self._max_behind = max_held, max_jump + max_held
        self._ssrc: int | None = None
        self._next = 0
        self._held: dict[int, RtpPacket] = {}

    def add(self, packet: RtpPacket) -> list[RtpPacket]:
        """The packets that can now be played. Duplicates and latecomers are dropped."""
        ahead = (packet.sequence_number - self._next + 2**15) % 2**16 - 2**15
        if packet.ssrc != self._ssrc or not -self._max_behind < ahead < MAX_DROPOUT:
            self._ssrc, self._next, self._held = packet.ssrc, packet.sequence_number, {}
        elif ahead < 0:
            self.dropped += 1
            return []
        elif ahead == 0 and not self._held:
            self._next = (self._next + 1) % 2**16
            return [packet]
        self._held[packet.sequence_number] = packet
        return self._release(self._max_held)

    @property
    def missing(self) -> list[int]:
        """The sequence numbers that the held packets are waiting for."""
        span = max(((number - self._next) % 2**16 for number in self._held), default=0)
        numbers = ((self._next + step) % 2**16 for step in range(span))
        return [number for number in numbers if number not in self._held]

    @property
    def awaited(self) -> int | None:
        """The first of `missing`."""
        return self._next if self._held else None

    @property
    def held(self) -> int:
        return len(self._held)

    def restart(self) -> list[RtpPacket]:
        """Give up on every gap, and begin again with whichever packet comes next."""
        self._ssrc = None
        return self._release(0)

    def skip(self) -> list[RtpPacket]:
        """Give up on the first gap."""
        return self._release(max(0, len(self._held) - 1))

    def _release(self, keep: int) -> list[RtpPacket]:
        ready = []
        while self._next in self._held or len(self._held) > keep:
            if self._next in self._held:
                ready.append(self._held.pop(self._next))
            else:
                self.lost += 1
            self._next = (self._next + 1) % 2**16
        return ready
