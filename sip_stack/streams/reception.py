"""What arrived of an RTP stream, and how (RFC 3550 §6.4.1, §A.1, §A.8)."""

import bisect
from typing import Protocol

from sip_stack.streams.reorder import MAX_DROPOUT

WINDOW = 1024  # Further back than this, the sender has started afresh.
#: The upper edges of the histogram of time between packets; one more bin holds the rest.
SPACING_EDGES_MS = (5, 15, 25, 35, 50, 100, 200)

_WINDOW_BITS = 2 ** (WINDOW + 1) - 1


class Packet(Protocol):
    ssrc: int
    sequence_number: int
    timestamp: int


class Reception:
    """A duplicate hides no loss, and a packet that comes out of order is not lost."""

    def __init__(self) -> None:
        self.received = self.duplicates = self.reordered = self.lost = 0
        #: Runs of consecutive packets that are still missing.
        self.bursts = 0
        self.jitter_s = 0.0
        self.spacing = [0] * (len(SPACING_EDGES_MS) + 1)
        self.ssrc: int | None = None
        #: The highest sequence number, counting its wraps.
        self.highest = 0
        self._first = 0
        self._seen = 0  # Bit n is set if the packet n before the highest has come.
        self._arrived_s: float | None = None
        self._timed: tuple[float, int] | None = None

    @property
    def expected(self) -> int:
        return self.received + self.lost

    def add(self, packet: Packet, arrived_s: float, clock_hz: int | None) -> bool:
        """False for a duplicate. With no clock, as for DTMF, its timestamp is not a time."""
        ahead = (packet.sequence_number - self.highest + 2**15) % 2**16 - 2**15
        if packet.ssrc != self.ssrc or not -WINDOW < ahead < MAX_DROPOUT:
            self.ssrc, self._seen, self._timed = packet.ssrc, 1, None
            self.highest = self._first = packet.sequence_number
        elif ahead > 0:
            self.highest += ahead
            self._seen = (self._seen << ahead | 1) & _WINDOW_BITS
            self.lost += ahead - 1
            self.bursts += ahead > 1
        elif self._seen >> -ahead & 1:
            self.duplicates += 1
            return False
        else:
            self._fill(-ahead)
        self.received += 1
        self._time(packet.timestamp, arrived_s, clock_hz)
        return True

    def _fill(self, behind: int) -> None:
        self._seen |= 1 << behind
        self.reordered += 1
        if self.highest - behind > self._first:
            self.lost -= 1
            neighbours = (self._seen >> behind - 1 & 1) + (self._seen >> behind + 1 & 1)
            self.bursts += 1 - neighbours

    def _time(self, timestamp: int, arrived_s: float, clock_hz: int | None) -> None:
        if self._arrived_s is not None:
            gap_ms = 1000 * (arrived_s - self._arrived_s)
            self.spacing[bisect.bisect_left(SPACING_EDGES_MS, gap_ms)] += 1
        self._arrived_s = arrived_s
        if clock_hz is None:
            return
        if self._timed is not None:
            ticks = (timestamp - self._timed[1] + 2**31) % 2**32 - 2**31
            drift_s = abs(arrived_s - self._timed[0] - ticks / clock_hz)
            if drift_s < 5:  # Beyond that the sender's clock was reset, as after a hold.
                self.jitter_s += (drift_s - self.jitter_s) / 16
        self._timed = (arrived_s, timestamp)
