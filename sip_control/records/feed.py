"""The live feed of everything that happens, which a console can pick up where it left off."""

import asyncio
import itertools
import secrets
from collections import deque
from collections.abc import AsyncIterator

from control_protocol.api import Update
from control_protocol.centre import Fault

BACKLOG = 10_000


class Feed:
    """All readers share one backlog, so a slow one costs no memory and delays nobody."""

    def __init__(self) -> None:
        #: As last published, for readers who join later.
        self.faults: list[Fault] = []
        self._epoch = secrets.token_hex(4)  # A cursor from before a restart must not match.
        self._backlog: deque[tuple[str, bool]] = deque(maxlen=BACKLOG)
        self._count = 0
        self._news = asyncio.Event()

    @property
    def cursor(self) -> str:
        return f"{self._epoch}.{self._count}"

    def publish(self, update: Update, is_ours: bool = True) -> None:
        self._count += 1
        update.cursor = self.cursor
        self._backlog.append((update.model_dump_json(), is_ours))
        self._news.set()
        self._news.clear()

    def can_resume(self, cursor: str) -> bool:
        epoch, _, count = cursor.partition(".")
        if epoch != self._epoch or not count.isdecimal() or len(count) > 18:
            return False
        return 0 <= self._count - int(count) <= len(self._backlog)

    async def after(self, cursor: str, only_ours: bool = False) -> AsyncIterator[str]:
        """Each update after `cursor`, as JSON. Ends if the reader falls behind the backlog."""
        seen = int(cursor.partition(".")[2])
        while (behind := self._count - seen) <= len(self._backlog):
            if not behind:
                await self._news.wait()
                continue
            seen += behind
            for update, is_ours in reversed(
                list(itertools.islice(reversed(self._backlog), behind))
            ):
                if is_ours or not only_ours:
                    yield update
