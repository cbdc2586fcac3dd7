"""Answers about any call, live or past, and additions to the record of a past one.

A call that is in memory is read from there, so live calls outlast a failing database.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import TypeVar

from sqlalchemy.exc import SQLAlchemyError

from control_protocol import api
from sip_control.calls.call import LiveCall
from sip_control.records.errors import NoSuchCall, NotNow
from sip_control.records.feed import Feed
from sip_control.records.record import Record
from sip_control.records.recorder import Recorder
from sip_control.store.archive import Archive, CallFilter, Wait
from sip_control.store.writer import Writer

logger = logging.getLogger(__name__)

_LINGER_S = 10  # For which a reopened record stays in memory after it has been saved.
_CATCH_UP_S = 2  # For which a request for a live call's recording waits for the disk.

_T = TypeVar("_T")


class History:
    def __init__(
        self,
        live: Mapping[str, LiveCall],
        elsewhere: Mapping[str, api.Call],
        archive: Archive,
        writer: Writer,
        recorder: Recorder | None,
        feed: Feed,
        on_event: Callable[[Record, api.Event], object],
    ) -> None:
        """`live` and `elsewhere` are the switchboard's calls, here and on the other nodes."""
        self.archive = archive
        self._live, self._elsewhere = live, elsewhere
        self._writer, self._recorder = writer, recorder
        self._feed, self._on_event = feed, on_event
        #: Past calls that are being added to, until the database has caught up.
        self._reopened: dict[str, Record] = {}
        self._last_reopening: dict[str, object] = {}
        self._set_aside: set[str] = set()

    # Questions.

    async def call(self, call_id: str) -> api.Call:
        if live := self._live.get(call_id):
            return live.view()
        if reopened := self._reopened.get(call_id):
            return reopened.call
        if past := await asyncio.to_thread(self.archive.call, call_id):
            return past
        raise NoSuchCall

    async def calls(self, wanted: CallFilter, limit: int, offset: int = 0) -> list[api.Call]:
        live = {call_id: record.call for call_id, record in self._reopened.items()}
        live |= {call_id: call.view() for call_id, call in self._live.items()}
        records = ((call, self._held(call.id)) for call in live.values())
        found = [call for call, record in records if record and wanted.matches(call, record.events)]
        found += [c for c in self._elsewhere.values() if c.id not in live and wanted.matches(c)]
        if not wanted.text:  # The words of other nodes' calls are only in the database.
            live = {**self._elsewhere, **live}
        shown = {call.id for call in found}
        if wanted.state in (None, api.State.ENDED):
            try:
                enough = offset + limit + len(live)
                past = await asyncio.to_thread(self.archive.calls, wanted, enough)
            except SQLAlchemyError as error:
                logger.error("past calls cannot be read, so only live ones are listed: %s", error)
            else:
                found += [call for call in past if call.id not in live and call.id not in shown]
        found.sort(key=lambda call: call.started_at, reverse=True)
        return found[offset : offset + limit]

    async def waits(self, since: datetime, before: datetime) -> list[Wait]:
        live = [call.record.call for call in self._live.values()]
        waits = await asyncio.to_thread(self.archive.waits, since, before)
        for call in live:
            if since <= call.started_at < before and call.callback_of is None:
                waits[call.id] = Wait(call.started_at, call.taken_at, call.ended_at)
        return list(waits.values())

    async def arrests(self, since: datetime, before: datetime) -> list[api.Call]:
        """Callbacks are left out, since the goals count from the start of the first call."""
        live = [call.record.call for call in self._live.values()]
        past = await asyncio.to_thread(self.archive.arrests, since, before)
        calls = {call.id: call for call in (*past, *live) if since <= call.started_at < before}
        return [call for call in calls.values() if call.arrest and call.callback_of is None]

    async def events(self, call_id: str) -> list[api.Event]:
        if reopened := self._reopened.get(call_id):
            return list(reopened.events)
        return await self._part(call_id, lambda record: record.events, self.archive.events)

    async def sip_messages(self, call_id: str) -> list[api.SipMessage]:
        past = self.archive.sip_messages
        return await self._part(call_id, lambda record: record.sip_messages, past)

    async def vitals(self, call_id: str) -> list[api.Vital]:
        """In the order that they were taken, which a monitor's need not have come in."""
        vitals = await self._part(call_id, lambda record: record.vitals, self.archive.vitals)
        return sorted(vitals, key=lambda vital: vital.at)

    async def strips(self, call_id: str) -> list[api.Strip]:
        return await self._part(call_id, lambda record: record.strips, self.archive.strips)

    async def pictures(self, call_id: str) -> list[api.Picture]:
        return await self._part(call_id, lambda record: record.pictures, self.archive.pictures)

    async def jpeg(self, call_id: str, name: str) -> bytes | None:
        if (live := self._live.get(call_id)) and name in live.record.unsaved_jpegs:
            return live.record.unsaved_jpegs[name]
        return await asyncio.to_thread(self.archive.jpeg, call_id, name)

    @property
    def is_recording_failing(self) -> bool:
        return self._recorder is not None and self._recorder.fault is not None

    async def recording(self, call_id: str) -> Path | None:
        """Where it is, if there is one, with all that the disk will take of it so far."""
        call = await self.call(call_id)
        if self._recorder is None:
            return None
        if call_id in self._live:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_CATCH_UP_S):
                    await self._recorder.caught_up()
        return self._recorder.path_of(call.id)

    # Adding to a call that has ended.

    async def dismiss(self, call_id: str, by: str, note: str) -> None:
        if (await self.call(call_id)).follow_up is None:
            raise NotNow("this call was neither abandoned nor dropped")
        await self.deal_with(call_id, by, f"Dealt with by {by}{note and ': '}{note}")

    async def deal_with(self, call_id: str, by: str, text: str) -> None:
        record = await self.reopen(call_id)
        if record.call.needs_attention:
            record.change(dealt_with_by=by)
            record.log("follow_up", text, by=by)

    async def reopen(self, call_id: str) -> Record:
        """The record of any call, live or past, to be added to before the next `await`."""
        if (record := self._held(call_id)) is None:
            events = await self.events(call_id)
            call = await self.call(call_id)
            if call_id in self._set_aside:
                raise NotNow("this call is being cleared out, as its retention period is over")
            record = self._held(call_id) or Record(
                call, self._feed, self._writer, events, self._on_event
            )
        return self.hold(record)

    async def settle(self) -> None:
        await self._writer.settle()

    def holds(self, call_id: str) -> bool:
        """Whether the call is in this node's memory."""
        return self._held(call_id) is not None

    def hold(self, record: Record) -> Record:
        """Keep a past call's record in memory until the database has what is being added."""
        call_id = record.call.id
        self._reopened[call_id] = record
        ticket = self._last_reopening[call_id] = object()

        def close() -> None:
            if self._last_reopening.get(call_id) is ticket:
                del self._reopened[call_id], self._last_reopening[call_id]

        # A read that began before the write must find it here when it comes back.
        loop = asyncio.get_running_loop()
        loop.call_soon(record.when_saved, lambda: loop.call_later(_LINGER_S, close))
        return record

    @contextlib.contextmanager
    def set_aside(self, call_ids: list[str]) -> Iterator[list[str]]:
        """Those that are not in memory, none of which can be reopened meanwhile."""
        idle = [call_id for call_id in call_ids if self._held(call_id) is None]
        self._set_aside.update(idle)
        try:
            yield idle
        finally:
            self._set_aside.difference_update(idle)

    def _held(self, call_id: str) -> Record | None:
        """The call's record, if memory has a newer one than the database may."""
        live = self._live.get(call_id)
        return live.record if live else self._reopened.get(call_id)

    async def _part(
        self, call_id: str, held: Callable[[Record], list[_T]], past: Callable[[str], list[_T]]
    ) -> list[_T]:
        if live := self._live.get(call_id):
            return list(held(live.record))
        await self.call(call_id)
        return await asyncio.to_thread(past, call_id)
