"""A call's commands: one in flight, the rest queued, each with exactly one outcome."""

import asyncio
import itertools
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from control_protocol.api import OWN_PHONE
from control_protocol.controls import CONTROLS, Action, Value
from control_protocol.messages import Command, Outcome, Result
from sip_control.records.record import Record

MAX_QUEUED = 32

#: Sends a command. Gives None once it is delivered, or else the outcome that explains why not.
Deliver = Callable[[Command], Awaitable[Outcome | None]]

_ENDED = Outcome(status="failed", reason="the call ended")


async def _refuse(command: Command) -> Outcome:
    return _ENDED


@dataclass
class _Order:
    control: str
    value: Value
    by: str
    outcome: asyncio.Future[Outcome]

    def command(self, number: int) -> Command:
        return Command(id=number, control=self.control, value=self.value)

    def settle(self, outcome: Outcome) -> None:
        if not self.outcome.done():
            self.outcome.set_result(outcome)


class Commands:
    def __init__(
        self, record: Record, deliver: Deliver, timeout_s: float, phone: str = OWN_PHONE
    ) -> None:
        self._record, self._phone = record, phone
        self._deliver = deliver
        self._timeout_s = timeout_s
        self._ids = itertools.count(1)
        self._queue: deque[_Order] = deque()
        self._in_flight: tuple[int, _Order, asyncio.TimerHandle, asyncio.Task[None]] | None = None
        self._timed_out: dict[int, _Order] = {}

    async def run(self, control: str, value: Value, by: str) -> Outcome:
        """A value that is replaced while it waits gets the outcome of the one that replaced it."""
        order = None
        if not isinstance(CONTROLS[control].takes, Action):
            order = next((queued for queued in self._queue if queued.control == control), None)
        if order is not None:
            order.value, order.by = value, by
        elif len(self._queue) >= MAX_QUEUED:
            return Outcome(status="failed", reason=f"{MAX_QUEUED} commands are already waiting")
        else:
            order = _Order(control, value, by, asyncio.get_running_loop().create_future())
            self._queue.append(order)
            self._advance()
        return await asyncio.shield(order.outcome)

    @property
    def in_flight(self) -> Command | None:
        """The command whose result is awaited."""
        if self._in_flight is None:
            return None
        number, order, *_ = self._in_flight
        return order.command(number)

    def control_of(self, result: Result) -> str | None:
        """The control that `result` is about; None if it is a repeat or was never asked for."""
        if self._in_flight is not None and self._in_flight[0] == result.id:
            return self._in_flight[1].control
        late = self._timed_out.get(result.id)
        return late.control if late else None

    def receive(self, result: Result) -> None:
        outcome = Outcome(status=result.status, value=result.value, reason=result.reason)
        if late := self._timed_out.pop(result.id, None):
            self._log(result.id, late, outcome)
        else:
            self._finish(result.id, outcome)

    def close(self) -> None:
        """Fail the commands that are waiting, and any that come later."""
        self._deliver = _refuse
        while self._queue:
            self._queue.pop().settle(_ENDED)
        if self._in_flight is not None:
            self._finish(self._in_flight[0], _ENDED)

    def _advance(self) -> None:
        if self._in_flight is not None or not self._queue:
            return
        order, number = self._queue.popleft(), next(self._ids)
        silence = Outcome(status="timeout", reason=f"no result within {self._timeout_s:g} s")
        loop = asyncio.get_running_loop()
        timer = loop.call_later(self._timeout_s, self._finish, number, silence)
        self._in_flight = (number, order, timer, loop.create_task(self._send(number, order)))

    async def _send(self, number: int, order: _Order) -> None:
        if refusal := await self._deliver(order.command(number)):
            self._finish(number, refusal)

    def _finish(self, number: int, outcome: Outcome) -> None:
        if self._in_flight is None or self._in_flight[0] != number:
            return
        _, order, timer, sending = self._in_flight
        self._in_flight = None
        timer.cancel()
        sending.cancel()
        if outcome.status == "timeout":
            self._timed_out[number] = order
        order.settle(outcome)
        self._advance()
        self._log(number, order, outcome)

    def _log(self, number: int, order: _Order, outcome: Outcome) -> None:
        control = CONTROLS[order.control]
        confirmed = outcome.status == "applied" and control.takes.accepts(outcome.value)
        text = f"{control.phrase(outcome.value if confirmed else order.value)}: {outcome.status}"
        self._record.log(
            "command",
            f"{text} ({outcome.reason})" if outcome.reason else text,
            command_id=number,
            control=order.control,
            requested=order.value,
            by=order.by,
            phone=self._phone,
            **outcome.model_dump(),
        )
