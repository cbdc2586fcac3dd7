"""Every call, live or past. Live calls are read from memory, so they outlast a failing database."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from typing import TypeVar

from sqlalchemy.exc import SQLAlchemyError

from control_protocol import api
from sip_control import intake
from sip_control.call import LiveCall, NotNow, Services
from sip_control.feed import Feed
from sip_control.record import Record
from sip_control.store.archive import Archive, CallFilter
from sip_control.store.writer import Writer
from sip_stack import message as sip
from sip_stack.registrar import Registrar
from sip_stack.transaction import InviteServerTransaction, ServerTransaction

logger = logging.getLogger(__name__)

_T = TypeVar("_T")


class NoSuchCall(LookupError):
    pass


class Switchboard:
    def __init__(
        self, services: Services, registrar: Registrar, archive: Archive, writer: Writer
    ) -> None:
        self.feed = Feed()
        #: Calls stay here until they have ended and the database holds all of them.
        self.live: dict[str, LiveCall] = {}
        self._services = services
        self._registrar = registrar
        self._archive = archive
        self._writer = writer
        self._invites: dict[tuple[str, str, int], LiveCall] = {}

    def receive_invite(self, invite: ServerTransaction) -> None:
        assert isinstance(invite, InviteServerTransaction)
        request, config = invite.request, self._services.config
        if not intake.is_emergency(request, config.emergency_numbers):
            numbers = ", ".join([*config.emergency_numbers, "urn:service:sos"])
            invite.respond(404, why=f"only emergency calls are taken here: {numbers}")
            return
        call_id, tag = sip.header(request, "Call-ID"), sip.address(request, "From").tag
        origin = (call_id, tag, sip.cseq(request)[0])
        if (twin := self._invites.get(origin)) and twin.state is not api.State.ENDED:
            invite.respond(482)  # RFC 3261 §8.2.2.2: the same call, forked to us twice.
            return

        def forget() -> None:
            if self.live.pop(record.call.id) is self._invites.get(origin):
                del self._invites[origin]

        described = intake.describe(request, invite.flow, self._registrar)
        record = Record(described, self.feed, self._writer)
        call = LiveCall(record, invite, self._services, forget)
        self.live[described.id] = self._invites[origin] = call
        if config.auto_answer:
            with contextlib.suppress(NotNow):
                call.answer(None)

    async def call(self, call_id: str) -> api.Call:
        if live := self.live.get(call_id):
            return live.view()
        if past := await asyncio.to_thread(self._archive.call, call_id):
            return past
        raise NoSuchCall

    async def live_call(self, call_id: str) -> LiveCall:
        if live := self.live.get(call_id):
            return live
        await self.call(call_id)
        raise NotNow("the call has ended")

    async def calls(self, wanted: CallFilter, limit: int, offset: int = 0) -> list[api.Call]:
        live = {call_id: call.view() for call_id, call in self.live.items()}
        found = [call for call in live.values() if wanted.matches(call)]
        if wanted.state in (None, api.State.ENDED):
            try:
                enough = offset + limit + len(live)
                past = await asyncio.to_thread(self._archive.calls, wanted, enough)
            except SQLAlchemyError as error:
                logger.error("past calls cannot be read, so only live ones are listed: %s", error)
            else:
                found += [call for call in past if call.id not in live]
        found.sort(key=lambda call: call.started_at, reverse=True)
        return found[offset : offset + limit]

    async def events(self, call_id: str) -> list[api.Event]:
        return await self._part(call_id, lambda record: record.events, self._archive.events)

    async def vitals(self, call_id: str) -> list[api.Vital]:
        return await self._part(call_id, lambda record: record.vitals, self._archive.vitals)

    async def pictures(self, call_id: str) -> list[api.Picture]:
        return await self._part(call_id, lambda record: record.pictures, self._archive.pictures)

    async def jpeg(self, call_id: str, name: str) -> bytes | None:
        if (live := self.live.get(call_id)) and name in live.record.unsaved_jpegs:
            return live.record.unsaved_jpegs[name]
        return await asyncio.to_thread(self._archive.jpeg, call_id, name)

    async def _part(
        self, call_id: str, now: Callable[[Record], list[_T]], past: Callable[[str], list[_T]]
    ) -> list[_T]:
        if live := self.live.get(call_id):
            return list(now(live.record))
        await self.call(call_id)
        return await asyncio.to_thread(past, call_id)
