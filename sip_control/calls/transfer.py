"""Handing a call to another answering point by REFER. We stay on until it has been picked up."""

import asyncio
from collections.abc import Callable

from control_protocol.messages import Outcome
from sip_control.records.record import Record
from sip_stack.signalling import message as sip
from sip_stack.signalling import refer
from sip_stack.signalling.address import NameAddr
from sip_stack.signalling.invite_usage import Session
from sip_stack.signalling.transaction import ServerTransaction

_CANNOT = (405, 501)


class Transfer:
    def __init__(self, record: Record, hang_up: Callable[[str], None]) -> None:
        self._record = record
        self._hang_up = hang_up
        self._deadline: asyncio.TimerHandle | None = None
        self._overdue: str | None = None

    async def start(self, session: Session, name: str, uri: str, by: str) -> Outcome:
        """`applied` means that the phone is trying. The timeline tells what comes of it."""
        self._record.change(transferring_to=name)
        self._record.log("transfer", f"{by} is transferring the call to {name}", by=by, target=uri)
        loop = asyncio.get_running_loop()
        self._deadline = loop.call_later(refer.SUBSCRIPTION_S, self._give_up, name)
        us = NameAddr.parse(session.contact[1]).uri
        response = await session.insist(lambda: refer.refer(session, uri, us))
        if response.status_code < 300:
            return Outcome(status="applied", value=uri)
        reason = f"the phone answered {sip.explain(response)}"
        self._fail(reason)
        return Outcome(
            status="unsupported" if response.status_code in _CANNOT else "failed", reason=reason
        )

    def receive_notify(self, notify: ServerTransaction) -> None:
        target = self._record.call.transferring_to or self._overdue
        event = sip.header(notify.request, "Event") or sip.header(notify.request, "o")
        if target is None or not event.lower().startswith("refer"):
            notify.respond(481, why="no transfer is under way")
            return
        notify.respond(200)
        if (outcome := refer.outcome_of(notify.request)) is None:
            return
        if outcome.startswith("2"):
            self._hang_up(f"transferred to {target}")
        else:
            self._fail(outcome)

    def close(self) -> None:
        if self._deadline is not None:
            self._deadline.cancel()

    def _give_up(self, name: str) -> None:
        self._fail(f"no word within {refer.SUBSCRIPTION_S} s")
        self._overdue = name

    def _fail(self, reason: str) -> None:
        self.close()
        self._overdue = None
        if target := self._record.call.transferring_to:
            self._record.change(transferring_to=None)
            self._record.warn(f"The transfer to {target} failed ({reason}); the call stays here")
