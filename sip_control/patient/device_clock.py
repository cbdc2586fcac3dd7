"""Asking a phone for the time, to put its samples on another phone's clock."""

import asyncio
import itertools
import time
from collections.abc import Callable

from control_protocol import messages
from vital_signs.pressure.clock import RemoteClock

EXCHANGES, WAIT_S = 3, 1.0
MAX_CLOCK_ERROR_MS = 25  # Between two phones. It is worth 10 mmHg.


class DeviceClock(RemoteClock):
    def __init__(self, send: Callable[[messages.Message], object]) -> None:
        super().__init__()
        self._send = send
        self._numbers = itertools.count()
        self._asked: dict[int, asyncio.Future[float]] = {}

    async def ask(self) -> None:
        for number in itertools.islice(self._numbers, EXCHANGES):
            answer = asyncio.get_running_loop().create_future()
            self._asked, sent_s = {number: answer}, time.monotonic()
            self._send(messages.Clock(id=number))
            if not (await asyncio.wait([answer], timeout=WAIT_S))[0]:
                return
            self.add(sent_s, answer.result(), time.monotonic())

    def receive(self, answer: messages.Clock) -> None:
        if answer.time_s is not None and answer.id in self._asked:
            self._asked.pop(answer.id).set_result(answer.time_s)
