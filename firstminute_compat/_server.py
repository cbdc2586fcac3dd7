"""What `sip_control` once had."""

import functools
import inspect
import io
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import IO, Any

from aiosipua import SipRequest

from sip_control.calls.intake import service_of
from sip_control.calls.leg import Leg
from sip_control.centre.exporting import write_export
from sip_control.centre.history import History
from sip_control.centre.switchboard import Switchboard
from sip_control.export.seal import Signer
from sip_control.store.people import People


def _passed_to(part: str, method: Callable[..., Any]) -> Callable[..., Any]:
    """`method` as a method of the part's owner, with the same signature."""

    def plain(self: object, *args: Any, **options: Any) -> Any:
        return method(attrgetter(part)(self), *args, **options)

    async def awaited(self: object, *args: Any, **options: Any) -> Any:
        return await plain(self, *args, **options)

    return functools.wraps(method)(awaited if inspect.iscoroutinefunction(method) else plain)


archive = property(attrgetter("history.archive"))
call = _passed_to("history", History.call)
calls = _passed_to("history", History.calls)
deal_with = _passed_to("history", History.deal_with)
dismiss = _passed_to("history", History.dismiss)
events = _passed_to("history", History.events)
holds = _passed_to("history", History.holds)
jpeg = _passed_to("history", History.jpeg)
pictures = _passed_to("history", History.pictures)
recording = _passed_to("history", History.recording)
reopen = _passed_to("history", History.reopen)
set_aside = _passed_to("history", History.set_aside)
settle = _passed_to("history", History.settle)
sip_messages = _passed_to("history", History.sip_messages)
strips = _passed_to("history", History.strips)
vitals = _passed_to("history", History.vitals)
waits = _passed_to("history", History.waits)

on_answer = _passed_to("_leg", Leg.on_answer)
on_confirmed = _passed_to("_leg", Leg.on_confirmed)
on_ended = _passed_to("_leg", Leg.on_ended)
on_reinvite = _passed_to("_leg", Leg.on_reinvite)


def take_apart(self: object) -> None:
    """A call that has ended now frees itself."""


def is_emergency(invite: SipRequest, numbers: Sequence[str]) -> bool:
    return service_of(invite, numbers) == "sos"


def role_of(self: People, name: str, password: str) -> str | None:
    user = self.identify(name, password)
    return user.role if user and not user.revoked else None


async def export(switchboard: Switchboard, call_id: str) -> bytes:
    """In memory, signed with a key of its own."""
    await write(switchboard, call_id, packed := io.BytesIO(), Signer(), "")
    return packed.getvalue()


async def write(board: Switchboard, call_id: str, file: IO[bytes], signer: Signer, by: str) -> None:
    await write_export(board.history, call_id, file, signer, by)
