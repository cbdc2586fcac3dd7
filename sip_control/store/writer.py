"""Writing to the database from behind a queue, so that no call ever waits for a disk."""

import asyncio
import contextlib
import itertools
import logging
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from sqlalchemy import Connection, Engine
from sqlalchemy.exc import DatabaseError, DBAPIError, InterfaceError, OperationalError

from sip_control.store import rows
from sip_control.store.database import cause_of
from sip_control.store.rows import Rows

logger = logging.getLogger(__name__)

MAX_BATCH = 500
GATHER_S = 0.05
RETRY_S = 0.5
SETTLE_S = 1.0

NOTHING = Rows()


@dataclass(frozen=True)
class _Write:
    run: Callable[[Connection], object]
    on_done: Callable[[], object] | None


class Writer:
    """Writes in order, on its own thread. While the database fails, writes wait in memory."""

    def __init__(self, engine: Engine) -> None:
        #: Why writing is failing, while it is.
        self.fault: str | None = None
        self._engine = engine
        self._queue: deque[_Write] = deque()
        self._work = threading.Event()
        self._closing, self._hurry = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="store", daemon=True)
        self._thread.start()

    def submit(
        self, run: Callable[[Connection], object], on_done: Callable[[], object] | None = None
    ) -> None:
        """`on_done` is called on the writer's thread, once the write is committed."""
        self._queue.append(_Write(run, on_done))
        self._work.set()

    @property
    def waiting(self) -> int:
        return len(self._queue)

    async def run(self, write: Callable[[Connection], object] = NOTHING) -> None:
        """Wait until this write, and so every earlier one, is committed."""
        loop, done = asyncio.get_running_loop(), asyncio.Event()
        self.submit(write, lambda: loop.call_soon_threadsafe(done.set))
        self._hurry.set()
        await done.wait()

    async def settle(self) -> None:
        """Before acknowledging something. A failing database holds nobody up for long."""
        if self.fault is None:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(SETTLE_S):
                    await self.run()

    def close(self) -> None:
        """Write what is waiting, if the database will take it."""
        for event in (self._closing, self._hurry, self._work):
            event.set()
        self._thread.join()

    def _run(self) -> None:
        while self._queue or not self._closing.is_set():
            if not self._queue:
                self._work.wait()
                self._work.clear()
                self._hurry.wait(GATHER_S)  # One commit then serves a burst of writes.
                self._hurry.clear()
                continue
            batch = [self._queue.popleft() for _ in range(min(len(self._queue), MAX_BATCH))]
            try:
                self._commit_or_sort_out(batch)
            except DBAPIError as error:
                self._queue.extendleft(reversed(batch))
                if self.fault is None:
                    logger.error("cannot write to the database; calls go on: %s", cause_of(error))
                self.fault = cause_of(error)
                if self._closing.is_set():
                    logger.error("%d writes were lost: %s", len(self._queue), self.fault)
                    return
                self._closing.wait(RETRY_S)

    def _commit_or_sort_out(self, batch: list[_Write]) -> None:
        """A write that can never succeed must not block the rest. What is done leaves `batch`."""
        size = len(batch)
        while batch:
            try:
                self._commit(batch[:size])
            except Exception as error:
                if _is_passing(error):
                    raise
                if size > 1:
                    size //= 2
                    continue
                logger.error("the database refused a write: %s", type(error).__name__)
            done, batch[:size] = batch[:size], []
            for write in done:
                if write.on_done is not None:
                    write.on_done()

    def _commit(self, batch: list[_Write]) -> None:
        with self._engine.begin() as connection:
            runs = (write.run for write in batch)
            for are_rows, group in itertools.groupby(runs, lambda run: isinstance(run, Rows)):
                if are_rows:
                    rows.write((run for run in group if isinstance(run, Rows)), connection)
                else:
                    for run in group:
                        run(connection)
        if self.fault is not None:
            logger.warning("the database takes writes again")
            self.fault = None


def _is_passing(error: Exception) -> bool:
    """Locked, full, unreachable or read-only; or a damaged file."""
    is_read_only = getattr(getattr(error, "orig", None), "sqlstate", "") == "25006"
    return type(error) in (OperationalError, DatabaseError, InterfaceError) or is_read_only
