"""A call's location and additional data, from whichever request brings or names them."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from typing import Any

from aiosipua import SipRequest

from control_protocol import additional_data, markup, pidf
from control_protocol.controls import Value
from control_protocol.location import Location
from control_protocol.messages import Outcome
from sip_control.calls import intake
from sip_control.calls.conversation import note_text
from sip_control.calls.inbox import MAX_TEXT_BYTES
from sip_control.calls.oddities import oddities_of
from sip_control.calls.references import NotFetched, References
from sip_control.devices.handset import relocate
from sip_control.records.record import Record
from sip_control.runtime.tasks import Tasks
from sip_stack.signalling import message as sip
from sip_stack.signalling.body import parts_of, sdp_of, text_of

logger = logging.getLogger(__name__)

MAX_FETCHES = 8  # At once, for one call.


class EmergencyData:
    def __init__(self, record: Record, tasks: Tasks, references: References) -> None:
        self._record = record
        self._tasks = tasks
        self._references = references
        self._location_uri: str | None = None
        self._fetches: dict[str, asyncio.Task[Any]] = {}

    def read_invite(self, invite: SipRequest) -> None:
        self.read(invite, self._read_remarks)

    def read(self, request: SipRequest, *more: Callable[[SipRequest], None]) -> None:
        """Whatever goes wrong here, the call goes on."""
        for step in (self._read_location, self._read_blocks, self._follow_references, *more):
            try:
                step(request)
            except Exception:
                logger.exception("failed to read a call's emergency data")
                self._record.warn("Some of the data sent with the call could not be read")

    async def locate(self, value: Value = None) -> Outcome:
        """Ask the location server again, which is all that `locate` can do for a plain phone."""
        if self._location_uri is None:
            return Outcome(status="unsupported", reason="this call names no location server")
        before = self._record.call.location
        try:
            location = pidf.read(await self._references.location(self._location_uri))
        except (NotFetched, pidf.PidfError) as error:
            self._record.warn(f"The caller's location could not be fetched: {error}")
            return Outcome(status="failed", reason=str(error))
        if self._record.call.location is before:  # Else something newer came while we waited.
            self._move(location)
        return Outcome(status="applied")

    async def close(self) -> None:
        """Let fetches finish: a caller who has already gone is the one most in need of finding."""
        await asyncio.gather(*self._fetches.values(), return_exceptions=True)

    def _move(self, location: Location | None) -> None:
        if location is not None and location != self._record.call.location:
            relocate(self._record, location)

    def _read_location(self, request: SipRequest) -> None:
        try:
            self._move(intake.location_in(request))
        except pidf.PidfError as error:
            self._record.warn(f"The caller's location could not be read: {error}")

    def _read_remarks(self, invite: SipRequest) -> None:
        if referrer := sip.address(invite, "Referred-By").uri:
            self._record.log("transfer", f"Transferred here by {referrer[:80]}")
        if sdp_of(invite) != invite.body and (written := text_of(invite)):
            note_text(self._record, written[:MAX_TEXT_BYTES])
        for oddity in oddities_of(invite):
            self._record.log("oddity", f"Odd INVITE: {oddity}")

    def _read_blocks(self, request: SipRequest) -> None:
        for part in parts_of(request):
            if kind := additional_data.kind_of(part.content_type):
                self._add_block(kind, part.content)

    def _follow_references(self, request: SipRequest) -> None:
        uris = [a.uri for a in sip.addresses(request, "Geolocation") if a.uri[:4].lower() != "cid:"]
        if uris:
            self._location_uri = min(uris, key=lambda uri: not uri.startswith("http"))
            self._fetch(self._location_uri, self.locate())
        for info in sip.addresses(request, "Call-Info"):
            kind = additional_data.kind_of((info.params.get("purpose") or "").strip('"'))
            if kind and info.uri[:4].lower() != "cid:":
                self._fetch(info.uri, self._fetch_block(kind, info.uri))

    def _fetch(self, uri: str, work: Coroutine[Any, Any, Any]) -> None:
        if uri in self._fetches or len(self._fetches) >= MAX_FETCHES:
            work.close()
        else:
            self._fetches[uri] = self._tasks.start(work)
            self._fetches[uri].add_done_callback(lambda _: self._fetches.pop(uri))

    async def _fetch_block(self, kind: str, uri: str) -> None:
        try:
            self._add_block(kind, await self._references.document(uri))
        except NotFetched as error:
            self._record.warn(f"{kind} data could not be fetched: {error}")

    def _add_block(self, kind: str, document: bytes) -> None:
        known = self._record.call.additional_data
        try:
            block = additional_data.read(kind, document)
        except markup.Unreadable as error:
            self._record.warn(f"{kind} data could not be read: {error}")
            return
        if block in known:
            return
        if len(known) >= additional_data.MAX_BLOCKS:
            self._record.warn(f"A call may bring {additional_data.MAX_BLOCKS} data blocks at most")
        else:
            self._record.change(additional_data=[*known, block])
            first = ", ".join(fact.value for fact in block.facts[:2])
            self._record.log("data", f"{kind} data: {first[:80] or 'empty'}", block=kind)
