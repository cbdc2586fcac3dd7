"""How long a stream's packets wait in a queue on their way here, with no clock in common."""

from collections import deque

_STALE_S, _MIN_SAMPLES = 1.5, 4
_BASE_S = 30  # The quickest packet is forgotten after one or two of these, as clocks drift.
_JUMP_S = 5  # No queue is this long; the sender's clock has been set.


class Transit:
    """Each packet's delay, less the least that has been seen, is queue and jitter together.

    Jitter spares some packets, and a queue spares none. So the quickest recent one tells the queue.
    """

    def __init__(self) -> None:
        self._samples: deque[tuple[float, float]] = deque(maxlen=64)
        self._origin_s: float | None = None
        self._least_s, self._least_since_s = [0.0, 0.0], 0.0

    def add(self, sent_s: float, arrived_s: float, wrap_s: float = 2**32) -> None:
        """`sent_s` is by the sender's clock, which starts again after `wrap_s`."""
        if self._origin_s is None:
            self._origin_s, self._least_since_s = arrived_s - sent_s, arrived_s
        delay_s = (arrived_s - sent_s - self._origin_s + wrap_s / 2) % wrap_s - wrap_s / 2
        if abs(delay_s - self._least_s[1]) > _JUMP_S:
            self.forget()
            return
        if arrived_s - self._least_since_s > _BASE_S:
            self._least_s, self._least_since_s = [self._least_s[1], delay_s], arrived_s
        self._least_s[1] = min(self._least_s[1], delay_s)
        self._samples.append((arrived_s, delay_s))

    def forget(self) -> None:
        """The path has changed, and its own delay with it."""
        self._samples.clear()
        self._origin_s, self._least_s = None, [0.0, 0.0]

    def queue_s(self, now_s: float, span_s: float) -> float | None:
        """The queue that has stood for this long. None if too few packets have come to tell."""
        fresh = [sample for sample in self._samples if now_s - sample[0] < _STALE_S]
        if len(fresh) < _MIN_SAMPLES:
            return None
        since_s = min(now_s - span_s, fresh[-_MIN_SAMPLES][0])
        return min(delay_s for at_s, delay_s in fresh if at_s >= since_s) - min(self._least_s)
