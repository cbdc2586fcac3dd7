"""Doing a live measurement's arithmetic once a second, away from the loop that carries audio."""

import asyncio
import logging
import queue
import time
from collections.abc import Callable
from typing import Generic, TypeVar

logger = logging.getLogger(__name__)

INTERVAL_S = 1.0
MAX_WAITING = 2000  # Pieces of work; a measurement that is this far behind loses samples.

_T = TypeVar("_T")


class Ticker(Generic[_T]):
    """Submitted work and then `read` run on a thread, one at a time; `report` runs on the loop."""

    def __init__(self, read: Callable[[], _T], report: Callable[[_T], object]) -> None:
        self._read, self._report = read, report
        self._work: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        self._task = asyncio.create_task(self._run())

    def submit(self, work: Callable[[], object]) -> None:
        """From any thread."""
        if self._work.qsize() < MAX_WAITING:
            self._work.put(work)

    def stop(self) -> None:
        self._task.cancel()

    async def _run(self) -> None:
        due_s = time.monotonic()
        while True:
            due_s = max(due_s + INTERVAL_S, time.monotonic())
            await asyncio.sleep(due_s - time.monotonic())
            try:
                self._report(await asyncio.to_thread(self._tick))
            except Exception:  # The last reading goes stale, visibly, and the call goes on.
                logger.exception("a measurement failed")

    def _tick(self) -> _T:
        for _ in range(self._work.qsize()):
            self._work.get()()
        return self._read()
