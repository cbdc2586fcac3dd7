"""Writing to the database from behind a queue, so that no call ever waits for a disk."""

import asyncio
import logging
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from sqlalchemy import Connection, Engine
from sqlalchemy.exc import DatabaseError, OperationalError

logger = logging.getLogger(__name__)

MAX_BATCH = 500
GATHER_S = 0.05
RETRY_S = 0.5

_PASSING = (OperationalError, DatabaseError)  # Locked, full or unreachable; or a damaged file.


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
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="store", daemon=True)
        self._thread.start()

    def submit(
        self, run: Callable[[Connection], object], on_done: Callable[[], object] | None = None
    ) -> None:
        """`on_done` is called on the writer's thread, once the write is committed."""
        self._queue.append(_Write(run, on_done))
        self._work.set()

    async def run(self, write: Callable[[Connection], object] = lambda connection: None) -> None:
        """Wait until this write, and so every earlier one, is committed."""
        loop, done = asyncio.get_running_loop(), asyncio.Event()
        self.submit(write, lambda: loop.call_soon_threadsafe(done.set))
        await done.wait()

    def close(self) -> None:
        """Write what is waiting, if the database will take it."""
        self._closing.set()
        self._work.set()
        self._thread.join()

    def _run(self) -> None:
        while self._queue or not self._closing.is_set():
            if not self._queue:
                self._work.wait()
                self._work.clear()
                self._closing.wait(GATHER_S)  # One commit then serves a burst of writes.
                continue
            batch = [self._queue.popleft() for _ in range(min(len(self._queue), MAX_BATCH))]
            try:
                self._commit(batch)
            except DatabaseError as error:
                self._queue.extendleft(reversed(batch))
                if self.fault is None:
                    logger.error("cannot write to the database; calls go on: %s", error.orig)
                self.fault = str(error.orig)
                if self._closing.is_set():
                    logger.error("%d writes were lost: %s", len(self._queue), self.fault)
                    return
                self._closing.wait(RETRY_S)

    def _commit(self, batch: list[_Write]) -> None:
        with self._engine.begin() as connection:
            for write in batch:
                try:
                    write.run(connection)
                except Exception as error:
                    if type(error) in _PASSING:
                        raise
                    # Trying again cannot help, and must not block the rest.
                    logger.exception("the database refused a write")
        if self.fault is not None:
            logger.warning("the database takes writes again")
            self.fault = None
        for write in batch:
            if write.on_done is not None:
                write.on_done()
