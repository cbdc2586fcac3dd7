"""Keeping one source's flood from the rest, before any of it is parsed."""

import asyncio
import time
from collections.abc import Collection

BURST_S = 4
MAX_SOURCES = 50_000
MAX_SILENT = 256


class Throttle:
    def __init__(self, per_s: float | None = None, exempt: Collection[str] = ()) -> None:
        self.dropped = 0
        self._per_s, self._exempt = per_s, exempt
        #: For each source, when it will have paid for all that it has sent.
        self._paid_at_s: dict[str, float] = {}

    def allows(self, host: str) -> bool:
        """One more message, which is then counted."""
        if self._per_s is None or host in self._exempt:
            return True
        now_s = time.monotonic()
        paid_at_s = max(now_s, self._paid_at_s.get(host, now_s))
        if paid_at_s - now_s > BURST_S:
            return False
        if len(self._paid_at_s) >= MAX_SOURCES:
            self._paid_at_s.clear()
        self._paid_at_s[host] = paid_at_s + 1 / self._per_s
        return True


class SilentConnections:
    """Those that have sent no whole message yet. They must not use up the files of real calls."""

    def __init__(self, patience_s: float) -> None:
        self._patience_s = patience_s
        self._timers: dict[asyncio.Transport, asyncio.TimerHandle] = {}  # Oldest first.

    def add(self, connection: asyncio.Transport) -> None:
        loop = asyncio.get_running_loop()
        self._timers[connection] = loop.call_later(self._patience_s, self._cut_off, connection)
        if len(self._timers) > MAX_SILENT:
            self._cut_off(next(iter(self._timers)))

    def discard(self, connection: asyncio.Transport) -> None:
        if timer := self._timers.pop(connection, None):
            timer.cancel()

    def _cut_off(self, connection: asyncio.Transport) -> None:
        self.discard(connection)
        connection.abort()
