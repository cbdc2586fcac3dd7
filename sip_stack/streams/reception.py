"""What arrived of an RTP stream, and how (RFC 3550 §6.4.1, §A.1, §A.8)."""

import bisect
from array import array
from collections import Counter
from enum import Enum
from typing import Protocol

from sip_stack.streams.reorder import MAX_DROPOUT, MAX_JUMP

WINDOW = 1024  # Further back than this, the sender has started afresh.
#: The upper edges of the histogram of time between packets; one more bin holds the rest.
SPACING_EDGES_MS = (5, 15, 25, 35, 50, 100, 200)

_WINDOW_BITS = 2 ** (WINDOW + 1) - 1
# A sender has started afresh if nothing but old numbers has come, in order, for this long:
_REPEATING_S = 0.07  # when they are numbers that we have had;
_FILLING_S = 0.5  # when they are numbers that we have missed;
_RESENDING_S = 5.0  # and in a stream that has pauses, and may be sent again on request.
_MIN_RUN = 3
_SHORTEST_PACKET_S = 0.0025
_PACKETS_PER_REPORT, _REPORTS_PER_CAUSE = 10, 3


class Packet(Protocol):
    ssrc: int
    sequence_number: int
    timestamp: int


class Reception:
    """A duplicate hides no loss, and a packet that comes out of order is not lost."""

    def __init__(self, paced: bool = False) -> None:
        """A `paced` stream, as sound is, is sent at an even rate and never sent again."""
        self.received = self.duplicates = self.reordered = self.lost = 0
        #: How often the numbering has begun, the first time included.
        self.starts = 0
        #: Runs of consecutive packets that are still missing.
        self.bursts = 0
        self.jitter_s = 0.0
        self.spacing = [0] * (len(SPACING_EDGES_MS) + 1)
        self.ssrc: int | None = None
        #: The highest sequence number, counting its wraps.
        self.highest = 0
        #: When the packet with that number came.
        self.highest_at_s = 0.0
        self._paced = paced
        self._first = 0
        self._timestamps = array("I", [0]) * WINDOW  # Of those in `_seen`, by sequence number.
        self._run = (0, 0, 0.0)  # Of old numbers in order: the last, how many, and since when.
        self._seen = 0  # Bit n is set if the packet n before the highest has come.
        self._arrived_s: float | None = None
        self._timed: tuple[float, int] | None = None

    @property
    def expected(self) -> int:
        return self.received + self.lost

    def add(self, packet: Packet, arrived_s: float, clock_hz: int | None) -> bool:
        """False for a duplicate. With no clock, as for DTMF, its timestamp is not a time."""
        ahead = (packet.sequence_number - self.highest + 2**15) % 2**16 - 2**15
        if packet.ssrc != self.ssrc or (
            ahead != 1 and self._is_restart(packet, ahead, arrived_s, clock_hz)
        ):
            self.ssrc, self._seen, self._timed = packet.ssrc, 1, None
            self.highest = self._first = packet.sequence_number
            self.highest_at_s = arrived_s
            self.starts += 1
        elif ahead > 0:
            self.highest, self.highest_at_s = self.highest + ahead, arrived_s
            self._seen = (self._seen << ahead | 1) & _WINDOW_BITS
            self.lost += ahead - 1
            self.bursts += ahead > 1
        elif self._seen >> -ahead & 1:
            self.duplicates += 1
            return False
        else:
            self._fill(-ahead)
        self.received += 1
        self._timestamps[packet.sequence_number % WINDOW] = packet.timestamp
        self._time(packet.timestamp, arrived_s, clock_hz)
        return True

    def _is_restart(self, packet: Packet, ahead: int, now_s: float, clock_hz: int | None) -> bool:
        """Whether a number out of turn begins a new run. If not, it is loss, delay or a copy."""
        if not -WINDOW < ahead < MAX_DROPOUT:
            return True
        if ahead > 0:
            return self._paced and self._is_too_soon(packet, ahead, now_s, clock_hz)
        is_seen = self._seen >> -ahead & 1
        if is_seen and packet.timestamp != self._timestamps[packet.sequence_number % WINDOW]:
            return True
        number = self.highest + ahead
        if number < self._first - (MAX_JUMP if self._paced else WINDOW // 2):
            return True
        last, count, since_s = self._run
        if number <= last or since_s < self.highest_at_s:
            count = 0
        if count == 0:
            since_s = now_s
        self._run = (number, count + 1, since_s)
        is_missed = not is_seen and number > self._first
        limit_s = (_FILLING_S if is_missed else _REPEATING_S) if self._paced else _RESENDING_S
        return count + 1 >= _MIN_RUN and now_s - since_s >= limit_s

    def _is_too_soon(self, packet: Packet, ahead: int, now_s: float, clock_hz: int | None) -> bool:
        """Whether the packets that seem to be lost had no time to be sent in."""
        least_s = ahead * _SHORTEST_PACKET_S
        if ahead > MAX_JUMP and now_s - self.highest_at_s < least_s:
            return True
        ticks = (packet.timestamp - self._timestamps[self.highest % WINDOW]) % 2**32
        return ahead > MAX_JUMP // 10 and clock_hz is not None and ticks / clock_hz < least_s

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


class Cause(Enum):
    """Why a packet that arrived was not played."""

    REFUSED = "it comes from {}, which is not known to be the caller's address"
    UNKEYED = "it comes from {}, but no encryption key has been agreed"
    UNDECRYPTED = "it comes from {}, and fails decryption"
    UNKNOWN_TYPE = "its payload type, {}, is not one that was agreed"
    UNDECODABLE = "it cannot be decoded as {}"
    DUPLICATE = "its packets repeat earlier ones"
    LATE = "its packets come too late"


class Discards:
    """Says when packets are being thrown away: not for a stray one, and never many times."""

    def __init__(self) -> None:
        self._counts: Counter[Cause] = Counter()
        self._reported: dict[Cause, set[str]] = {}

    def add(self, cause: Cause, detail: object = "") -> str | None:
        """The reason in words, if it is time to report it."""
        self._counts[cause] += 1
        if self._counts[cause] % _PACKETS_PER_REPORT:
            return None
        reason, reported = cause.value.format(detail), self._reported.setdefault(cause, set())
        if reason in reported or len(reported) >= _REPORTS_PER_CAUSE:
            return None
        reported.add(reason)
        return reason
