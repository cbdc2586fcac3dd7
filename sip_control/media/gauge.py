"""How fast a console's link is, and how much waits on it, from the answers to WebSocket pings.

Every client answers a ping (RFC 6455 §5.5.2), and only once it has all that was sent before. So
a late answer shows a queue wherever it is: in our kernel, a proxy, a router or the console itself.
"""

import contextlib
import math
import statistics
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol


class Wire(Protocol):
    """What lies under a WebSocket's messages."""

    def ping(self, payload: bytes, padding: int) -> None:
        """After about `padding` bytes that the client will ignore."""

    def unsent_bytes(self) -> int: ...


_BURST_BYTES = 4500  # The gap between the answers to pings on each side of this gives the speed.
_FASTEST_BIT_S = 1e9
_FEWEST_SPEEDS, _MOST_SPEEDS = 3, 7
_REFRESH_S, _FRESH_S, _SPEED_KEPT_S, _TRIP_KEPT_S = 2.0, 4.0, 10.0, 30.0
_BETWEEN_BURSTS_S = 0.25
_WATCH_S, _CLOSE_WATCH_S = 1.0, 0.1
_FIRST_ANSWER_S = 2.0
_MOST_UNANSWERED = 64
_STALLED_S, _STALLED_BYTES = 1.0, 16_000


@dataclass(frozen=True, slots=True)
class _Mark:
    payload: bytes
    sent_at_s: float
    #: The size of the burst that this ping closes, if it does.
    burst_bytes: int


class Gauge:
    def __init__(
        self, wire: Wire | None = None, clock: Callable[[], float] = time.monotonic
    ) -> None:
        """With no wire, or a client that never answers one, the link is taken to be perfect."""
        self.capacity_bit_s = _FASTEST_BIT_S
        self._wire, self._clock = wire, clock
        self._count = 0
        self._unanswered: deque[_Mark] = deque()
        self._began_at_s = clock()
        self._marked_at_s = self._burst_at_s = self._answered_at_s = -math.inf
        self._speeds: deque[tuple[float, float]] = deque(maxlen=_MOST_SPEEDS)
        self._shortest_trips: deque[tuple[float, float]] = deque()  # Rising, and so oldest first.
        self._waits_s: deque[float] = deque([0.0], maxlen=3)

    @property
    def is_blind(self) -> bool:
        if self._shortest_trips:
            return False
        return self._wire is None or self._clock() - self._began_at_s > _FIRST_ANSWER_S

    @property
    def is_fresh(self) -> bool:
        """Whether `capacity_bit_s` has been measured lately."""
        if not self._speeds:
            return self.is_blind
        return self._clock() - self._speeds[-1][0] < _FRESH_S

    @property
    def is_sure(self) -> bool:
        """Whether one chance delay cannot have decided `capacity_bit_s`."""
        return len(self._speeds) >= _FEWEST_SPEEDS

    @property
    def queue_s(self) -> float:
        """How long a standing queue held up the last answers. One late answer is only jitter."""
        return min(self._waits_s)

    @property
    def backlog_s(self) -> float:
        return max(self.queue_s, self.overdue_s)

    @property
    def overdue_s(self) -> float:
        """How much longer than the shortest round trip an answer has been awaited."""
        if not (self._unanswered and self._shortest_trips):
            return 0.0
        return max(0.0, self._clock() - self._unanswered[0].sent_at_s - self._shortest_trips[0][1])

    @property
    def is_stalled(self) -> bool:
        """Late answers are not enough: they may only be stuck behind the call-taker's voice."""
        if self._wire is None or self.overdue_s < _STALLED_S:
            return False
        return self._wire.unsent_bytes() > _STALLED_BYTES

    def time_s(self, size: int) -> float:
        """How long the link takes to carry this many bytes."""
        return 8 * size / self.capacity_bit_s

    def mark(self) -> None:
        """Ask how long all that has been sent so far takes to arrive, unless just asked."""
        if self._clock() - self._marked_at_s >= _CLOSE_WATCH_S:
            self._send()

    def keep_watch(self) -> None:
        """As `mark`, but seldom while the link is clear: it is called for each packet of sound."""
        is_clear = self._waits_s[-1] < _CLOSE_WATCH_S
        if self._clock() - self._marked_at_s >= (_WATCH_S if is_clear else _CLOSE_WATCH_S):
            self._send()

    @contextlib.contextmanager
    def timing(self, size: int) -> Iterator[None]:
        """Around the sending of this many bytes, which may serve to measure the speed."""
        if size >= _BURST_BYTES and self._clock() - self._burst_at_s > _BETWEEN_BURSTS_S:
            self._burst_at_s = self._clock()
            self._send()
            yield
            self._send(size)
        else:
            yield
            self.mark()

    def refresh(self) -> None:
        """Measure the speed with a burst of padding, unless it is known or being measured."""
        is_known = self.is_blind or (
            self.is_sure and self._clock() - self._speeds[-1][0] < _REFRESH_S
        )
        if not (is_known or any(mark.burst_bytes for mark in self._unanswered)):
            self._send()
            self._send(_BURST_BYTES, padding=_BURST_BYTES)

    def take_answer(self, payload: bytes) -> None:
        """A client may answer only the newest of several pings."""
        if all(mark.payload != payload for mark in self._unanswered):
            return
        while (mark := self._unanswered.popleft()).payload != payload:
            pass
        now_s, trips = self._clock(), self._shortest_trips
        trip_s = now_s - mark.sent_at_s
        while trips and trips[-1][1] >= trip_s:
            trips.pop()
        trips.append((now_s, trip_s))
        while trips[0][0] < now_s - _TRIP_KEPT_S:
            trips.popleft()
        self._waits_s.append(trip_s - trips[0][1])
        if mark.burst_bytes:
            self._add_speed(mark.burst_bytes, now_s - max(self._answered_at_s, mark.sent_at_s))
        self._answered_at_s = now_s

    def _add_speed(self, size: int, gap_s: float) -> None:
        now_s, bits = self._clock(), 8 * size
        self._speeds.append((now_s, bits / max(gap_s, bits / _FASTEST_BIT_S)))
        while self._speeds[0][0] < now_s - _SPEED_KEPT_S:
            self._speeds.popleft()
        self.capacity_bit_s = statistics.median_high(speed for _, speed in self._speeds)
        self.refresh()

    def _send(self, burst_bytes: int = 0, padding: int = 0) -> None:
        self._marked_at_s = self._clock()
        if self._wire is not None and len(self._unanswered) < _MOST_UNANSWERED:
            self._count += 1
            mark = _Mark(self._count.to_bytes(6), self._marked_at_s, burst_bytes)
            self._unanswered.append(mark)
            self._wire.ping(mark.payload, padding)
