"""Who has a call, and so who may do what with it.

Every method runs to its end on the event loop, which is why only one of two answers can win.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from control_protocol.api import Call, State
from sip_control.calls.staff import Staff
from sip_control.records.errors import NotNow
from sip_control.records.record import Record
from sip_control.runtime.clock import now


class Custody:
    def __init__(self, record: Record, staff: Staff, on_change: Callable[[], None]) -> None:
        self._record = record
        self._staff = staff
        self._on_change = on_change
        self._is_held_by_caller = False
        self._unattended: str | None = None

    @property
    def _call(self) -> Call:
        return self._record.call

    def require_answered(self) -> None:
        if self._call.state is State.RINGING:
            unowned = self._call.is_waiting
            raise NotNow("answer the call first" if unowned else "the caller has not answered")
        if self._call.state is State.ENDED:
            raise NotNow("the call has ended")

    def require_control(self, user: str) -> None:
        self.require_answered()
        require_right(self._call, user, self._staff)

    def may_speak(self, user: str) -> bool:
        return self._call.answered_by in (None, user) and not self._call.is_kept_waiting

    def require_free_for(self, user: str | None) -> None:
        call = self._call
        if call.state is State.ENDED:
            raise NotNow("the call has ended")
        if call.answered_by not in (None, user) and (user is None or user != call.offered_to):
            raise NotNow(f"{call.answered_by} has already answered this call")

    def connect(self, by: str | None, **also: Any) -> None:
        """The SIP call has just been answered, at either end."""
        at = now()
        self._change(answered_at=at, answered_by=by, taken_at=at if by else None, **also)
        if self._unattended is not None:
            self.give_back(self._unattended)

    def give_to(self, user: str) -> None:
        before = self._call.answered_by
        if before == user:
            return
        emptied = dict.fromkeys(("returned_at", "held_by", "offered_to"))
        self._change(answered_by=user, taken_at=self._call.taken_at or now(), **emptied)
        if before is None:
            self._record.log("answered", f"Taken by {user}", by=user)
        else:
            self._record.log("handover", f"{user} took over from {before}", by=user, was=before)

    def offer(self, to: str | None, by: str) -> None:
        """The owner stays on until the colleague answers. None withdraws or declines the offer."""
        call = self._call
        if to is not None or by != call.offered_to:
            self.require_control(by)
        if to is not None and to == call.answered_by:
            raise NotNow(f"{to} already has this call")
        if to is not None and to == by:
            self.give_to(by)
        elif to != call.offered_to:
            self._change(offered_to=to)
            text = f"{by} asks {to} to take over" if to else f"{by} called off the handover"
            self._record.log("handover", text, by=by, to=to)

    def hold(self, by: str) -> None:
        self.require_control(by)
        if self._call.answered_by is None:
            raise NotNow("take the call first")
        if self._call.held_by is None:
            self._change(held_by=by)
            self._record.log("hold", f"{by} put the call on hold", by=by)

    def resume(self, by: str) -> None:
        self.require_control(by)
        if self._call.held_by is not None:
            self._change(held_by=None)
            self._record.log("hold", f"{by} took the call off hold", by=by)

    def give_back(self, why: str) -> None:
        """To the head of the queue. A callback that still rings goes there once it is answered."""
        if self._call.state is State.RINGING:
            self._unattended = why
        elif self._call.state is not State.ENDED:
            was, self._unattended = self._call.answered_by, None
            self._change(answered_by=None, held_by=None, offered_to=None, returned_at=now())
            self._record.log("returned", f"Back in the queue: {why}", was=was)

    def follow_caller(self, held: bool) -> None:
        """A first offer that only sends is no hold."""
        if held != self._is_held_by_caller and self._call.answered_at is not None:
            self._is_held_by_caller = held
            self._change()
            self._record.log("hold", "The caller put the call on hold" if held else "Off hold")

    @contextlib.contextmanager
    def listening(self, user: str) -> Iterator[None]:
        """Nobody listens to a call-taker unseen."""
        self._record.change(listeners=[*self._call.listeners, user])
        self._record.log("listening", f"{user} is listening in", by=user)
        try:
            yield
        finally:
            if self._call.state is not State.ENDED:
                others = list(self._call.listeners)
                others.remove(user)
                self._record.change(listeners=others)
                self._record.log("listening", f"{user} stopped listening in", by=user)

    def _change(self, **fields: Any) -> None:
        call = self._call.model_copy(update=fields)
        state = State.HELD if call.held_by or self._is_held_by_caller else State.ACTIVE
        self._record.change(state=State.RINGING if call.returned_at else state, **fields)
        self._on_change()


def require_right(call: Call, user: str, staff: Staff) -> None:
    """A call that nobody has, such as one that the server answered, is anyone's."""
    if call.answered_by not in (None, user) and user not in staff.supervisors:
        raise NotNow(f"{call.answered_by} {'had' if call.ended_at else 'has'} this call")
