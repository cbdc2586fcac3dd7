"""The live calls: routing what arrives to them, and placing callbacks. See also `history`."""

import contextlib
from collections import Counter
from collections.abc import Callable

from control_protocol import api
from sip_control.calls import intake
from sip_control.calls.call import LiveCall
from sip_control.calls.callback import Callback
from sip_control.calls.services import Services
from sip_control.centre.echo import TestService
from sip_control.centre.history import History
from sip_control.patient.pairing import Pairing
from sip_control.records.errors import NotNow
from sip_control.records.feed import Feed
from sip_control.records.record import Record
from sip_control.runtime.clock import now
from sip_control.store.archive import Archive
from sip_control.store.writer import Writer
from sip_stack.signalling import message as sip
from sip_stack.signalling.body import text_of
from sip_stack.signalling.registrar import Registrar
from sip_stack.signalling.trace import Trace
from sip_stack.signalling.transaction import InviteServerTransaction, ServerTransaction
from sip_stack.signalling.transport import Flow

MAX_ANNOUNCED = 100  # Each takes RTP ports and time; callers beyond it hear ringback.


class Switchboard:
    def __init__(
        self,
        services: Services,
        registrar: Registrar,
        archive: Archive,
        writer: Writer,
        on_event: Callable[[Record, api.Event], object] = lambda record, event: None,
    ) -> None:
        self.feed = Feed()
        #: Calls stay here until they have ended and the database holds all of them.
        self.live: dict[str, LiveCall] = {}
        self.config, self.staff, self.recorder = services.config, services.staff, services.recorder
        self.staff.plan_for_absence = self._plan_to_return_calls
        #: Of the calls that have not ended: how many, and how many from each address.
        self.count, self.calls_from = 0, Counter[str]()
        self.ended = 0
        #: In a cluster, our name, and the calls that the other nodes hold.
        self.node: str | None = None
        self.elsewhere: dict[str, api.Call] = {}
        self.history = History(
            self.live, self.elsewhere, archive, writer, self.recorder, self.feed, on_event
        )
        self.test_service = TestService(services.config, services.endpoint)
        self._trace = Trace(services.endpoint.transport)
        self._behind_nat: set[str] = set()
        self.services = services
        self._registrar = registrar
        self._on_event = on_event
        self._writer = writer
        #: The Call-ID, From tag and CSeq that began each incoming call that has not ended.
        self._invites: set[tuple[str, str, int]] = set()

    def receive_invite(self, invite: ServerTransaction) -> None:
        assert isinstance(invite, InviteServerTransaction)
        request, config = invite.request, self.services.config
        service = intake.service_of(request, config.emergency_numbers)
        if service == "test.sos":
            self.test_service.receive(invite)
            return
        if service is None:
            numbers = ", ".join([*config.emergency_numbers, "urn:service:sos"])
            invite.respond(404, why=f"only emergency calls are taken here: {numbers}")
            return
        call_id, tag = sip.header(request, "Call-ID"), sip.address(request, "From").tag
        origin = (call_id, tag, sip.cseq(request)[0])
        if origin in self._invites:
            invite.respond(482)  # RFC 3261 §8.2.2.2: the same call, forked to us twice.
            return
        described = intake.describe(request, invite.flow, self._registrar)
        call = self._open(described, invite, on_over=lambda: self._invites.discard(origin))
        self._invites.add(origin)
        if intake.is_behind_nat(request, invite.flow):
            self._behind_nat.add(described.id)
        if config.auto_answer:
            with contextlib.suppress(NotNow):
                call.answer(None)
        elif config.announcements.waiting and self.count_waiting() <= MAX_ANNOUNCED:
            call.announce_early()

    async def live_call(self, call_id: str) -> LiveCall:
        if live := self.live.get(call_id):
            return live
        if (await self.history.call(call_id)).state is not api.State.ENDED:
            raise NotNow("that call is on another server")
        raise NotNow("the call has ended")

    def count_waiting(self) -> int:
        return sum(call.record.call.is_waiting for call in self.live.values())

    def calls_of(self, user: str) -> list[LiveCall]:
        live = (call for call in self.live.values() if call.state is not api.State.ENDED)
        return [call for call in live if call.record.call.answered_by == user]

    def _plan_to_return_calls(self, user: str) -> Callable[[], None]:
        calls = self.calls_of(user)

        def give_back() -> None:
            for call in (call for call in self.calls_of(user) if call in calls):
                call.custody.give_back(f"{user}'s console has gone")

        return give_back

    def bring_second_phone(self, call: LiveCall) -> None:
        """It goes to whoever has the patient's call."""
        first = call.record.call
        if first.answered_by and (second := self.live.get(first.second_phone or "")):
            second.custody.give_to(first.answered_by)

    def receive_message(self, message: ServerTransaction) -> None:
        """Softphones send their text outside the dialog. It joins the sender's call."""
        sender, flow = sip.address(message.request, "From").uri, message.flow
        calls = [
            call
            for call in self.live.values()
            if call.record.call.caller.uri == sender
            and call.session.flow.host == flow.host
            and call.state is not api.State.ENDED
        ]
        calls = [call for call in calls if call.session.flow == flow] or calls
        if not calls:
            message.respond(403, why="MESSAGE is taken only during a call")
        elif len(calls) > 1 and "anonymous" in sender.lower():
            message.respond(403, why="several anonymous calls fit; send it inside the dialog")
        elif text_of(message.request) is None:  # Controls belong in the dialog.
            message.respond(415, [("Accept", "text/plain")])
        else:
            calls[-1].on_message(message)

    def flows_behind_nat(self) -> set[Flow]:
        calls = {self.live[call_id].session.flow for call_id in self._behind_nat}
        return calls | self._registrar.flows_behind_nat()

    async def call_back(self, call_id: str, by: str) -> LiveCall:
        original = await self.history.call(call_id)
        if original.state is not api.State.ENDED:
            raise NotNow("the call has not ended")
        if original.callback_of is not None and original.answered_at is None:
            # This is another try at the same call.
            original = await self.history.call(original.callback_of)
        for other in (*(call.record.call for call in self.live.values()), *self.elsewhere.values()):
            if other.callback_of == original.id and other.state is not api.State.ENDED:
                raise NotNow(f"{other.answered_by} is already calling back")
        number = next(iter(self.config.emergency_numbers), "sos")
        callback = Callback(original, self.services.endpoint, self._registrar, number)
        if not callback.attempts:
            raise NotNow("the caller gave no address that can be called")

        def got_through() -> None:
            how = f"{by} called back and got through"
            self.services.tasks.start(self.history.deal_with(original.id, by, how))

        return self._open(callback.describe(by), callback, on_connected=got_through)

    async def pair(self, call_id: str, second_id: str | None, by: str) -> api.Call:
        call = await self.live_call(call_id)
        second = None if second_id is None else await self.live_call(second_id)
        first = call.vitals(by)
        if second is None:
            call.phones.unpair()
            return call.view()
        if second is call:
            raise NotNow("a call cannot be its own second phone")
        if first.phone.device is None:
            raise NotNow("this phone has no controls, so it cannot share a clock with another")
        if call.phones.pairing or second.phones.pairing:
            raise NotNow("one of these calls is already paired; let its second phone go first")
        if (owner := second.record.call.answered_by) not in (None, by):
            raise NotNow(f"{owner} has the other call")
        if second.state is api.State.RINGING:
            second.answer(None)  # Marked as a second phone before any console can jump to it.
        Pairing(first, second.vitals(by), by, self.services.tasks)
        second.answer(by)
        return call.view()

    def add_past(self, call: api.Call) -> Record:
        """Of a call that ended as it began, to be added to before the next `await`."""
        return self.history.hold(self._new_record(call))

    def _new_record(self, call: api.Call) -> Record:
        call = intake.identified(call, self.config.element_id)
        call.node = self.node
        return Record(call, self.feed, self._writer, (), self._on_event)

    def _open(
        self,
        described: api.Call,
        origin: InviteServerTransaction | Callback,
        on_connected: Callable[[], None] = lambda: None,
        on_over: Callable[[], None] = lambda: None,
    ) -> LiveCall:
        def forget() -> None:
            del self.live[described.id]
            self._behind_nat.discard(described.id)

        def over() -> None:
            count(-1)
            on_over()

        def archived() -> None:
            stop_tracing()
            record.when_saved(forget)

        def count(by: int, host: str = origin.flow.host) -> None:
            self.count += by
            self.ended += by < 0
            self.calls_from[host] += by
            if not self.calls_from[host]:
                del self.calls_from[host]

        record = self._new_record(described)
        stop_tracing = self._trace.watch(described.sip_call_id, record.add_sip_message)
        try:
            call = LiveCall(record, origin, self.services, archived, on_connected, over)
        except Exception as error:
            stop_tracing()
            reason = f"it could not be set up: {error.__cause__ or error}"
            record.change(state=api.State.ENDED, ended_at=now(), end_reason=reason)
            record.log("ended", f"Call ended: {reason}", reason=reason, follow_up=None)
            if isinstance(error, NotNow):
                raise NotNow(reason) from error
            raise
        self.live[described.id] = call
        count(1)
        return call
