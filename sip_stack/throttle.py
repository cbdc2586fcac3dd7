"""Keeping one source's flood from the rest, before any of it is parsed."""

import time
from collections.abc import Collection

BURST_S = 4
MAX_SOURCES = 50_000


class Throttle:
    def __init__(self, per_s: float | None = None, exempt: Collection[str] = ()) -> None:
        self.dropped = 0
        self._per_s, self._exempt = per_s, exempt
        #: For each source, when it will have paid for all that it has sent.
        self._paid_at_s: dict[str, float] = {}

    def wait_s(self, host: str) -> float:
        """0 if one more message is allowed now, and then it is counted."""
        if self._per_s is None or host in self._exempt:
            return 0
        now_s = time.monotonic()
        paid_at_s = max(now_s, self._paid_at_s.get(host, now_s))
        if paid_at_s - now_s > BURST_S:
            return paid_at_s - now_s - BURST_S
        if len(self._paid_at_s) >= MAX_SOURCES:
            self._paid_at_s.clear()
        self._paid_at_s[host] = paid_at_s + 1 / self._per_s
        return 0
