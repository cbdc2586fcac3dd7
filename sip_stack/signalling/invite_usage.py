"""A call once it has a dialog (RFC 3261 §14, §15): re-INVITE, UPDATE, BYE and what goes inside."""

import asyncio
import random
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Protocol

from aiosipua import SipRequest, SipResponse

from sip_stack.signalling import message as sip
from sip_stack.signalling.body import SDP, sdp_of
from sip_stack.signalling.dialog import Dialog
from sip_stack.signalling.endpoint import SUPPORTED, Endpoint
from sip_stack.signalling.reliability import Acceptance, Acknowledger
from sip_stack.signalling.session_timer import SessionTimer
from sip_stack.signalling.transaction import (
    ClientTransaction,
    InviteClientTransaction,
    InviteServerTransaction,
    ServerTransaction,
    State,
)
from sip_stack.signalling.transport import Flow
from sip_stack.streams.sdp import SdpError

OFFER_PATIENCE_S = 60.0  # A phone may ask its owner before it answers a re-INVITE.
GLARE_TRIES = 3
OUTAGE_S = 3.0
OVERTAKEN = 500  # What a request gets if a later one arrived first (§12.2.2).
TRIES = 4


class Ending(StrEnum):
    LOCAL = "local"
    REMOTE = "remote"
    CANCELLED = "cancelled"
    NO_ACK = "no ACK"
    REFUSED = "refused"


class Listener(Protocol):
    def on_reinvite(self, transaction: ServerTransaction) -> bytes:
        """The answer to a re-INVITE or UPDATE, or an offer if it has none. May raise SdpError."""

    def on_answer(self, answer: bytes) -> None:
        """The peer's answer to our offer."""

    def on_confirmed(self) -> None:
        """The ACK has been sent or received, so media may flow."""

    def on_message(self, transaction: ServerTransaction) -> None:
        """A MESSAGE, which the listener must respond to."""

    def on_ended(self, ending: Ending, detail: str) -> None: ...


class _Nobody:
    """The listener of a session that has been released."""

    def on_reinvite(self, transaction: ServerTransaction) -> bytes:
        return b""

    def on_answer(self, answer: bytes) -> None: ...

    def on_confirmed(self) -> None: ...

    def on_message(self, transaction: ServerTransaction) -> None: ...

    def on_ended(self, ending: Ending, detail: str) -> None: ...


@dataclass(frozen=True)
class Hooks:
    """What a session's owner may take on, beyond listening."""

    #: Further methods to take inside the dialog, such as INFO, NOTIFY and REFER.
    handlers: Mapping[str, Callable[[ServerTransaction], None]] = field(default_factory=dict)
    #: Told of an UPDATE that has no offer.
    on_update: Callable[[SipRequest], None] = lambda request: None
    #: Told when the session timer runs out. The session goes on unless this ends it.
    on_expired: Callable[[], None] = lambda: None
    #: Gives the offer for a re-INVITE. Without it, our last SDP is offered again.
    make_offer: Callable[[], bytes] | None = None
    #: Told, before the request is handled, that it came by a new flow: a new host, or only port.
    on_moved: Callable[[Flow], None] = lambda flow: None


class Session:
    """What caller and callee have in common once there is a dialog.

    Requests go back along the flow that the peer last used, not to the address in Contact, which
    is private when the peer is behind NAT. When that flow changes, whatever is under way follows.
    """

    dialog: Dialog
    #: Whether to take a MESSAGE that was overtaken, which §12.2.2 would refuse.
    takes_late_messages = False
    _glare_wait_s = (0.0, 2.0)  # §14.1.

    def __init__(
        self, endpoint: Endpoint, listener: Listener, flow: Flow, hooks: Hooks | None = None
    ) -> None:
        self.endpoint = endpoint
        self.listener = listener
        self.flow = flow
        self.confirmed = False
        self.ended = False
        self.bye: ClientTransaction | None = None
        #: When the peer last sent a request, by the event loop's clock.
        self.heard_at_s = 0.0
        self._local_sdp = b""
        hooks = hooks or Hooks()
        self.handlers = dict(hooks.handlers)
        self.on_update, self.on_expired = hooks.on_update, hooks.on_expired
        self.on_moved = hooks.on_moved
        self.make_offer = hooks.make_offer or (lambda: self._local_sdp)
        self._peer_allows: set[str] = set()
        self._timer = SessionTimer(self._refresh, lambda: self.on_expired())
        self._unacknowledged: Acceptance | None = None
        self._last_request: SipRequest | None = None
        self._unanswered: list[ClientTransaction] = []
        self._offering = False
        self._turn = asyncio.Lock()

    def request(
        self, method: str, headers: sip.Headers = (), body: bytes = b""
    ) -> ClientTransaction:
        request = self.dialog.request(method, headers, body)
        transaction = self.endpoint.transactions.start(request, self.way_to_peer())
        self._unanswered = [*(each for each in self._unanswered if each.pending), transaction]
        return transaction

    def ping(self) -> ClientTransaction | None:
        """Ask if the peer is there, which shows it where we are. None if it cannot be asked yet."""
        return self.request("OPTIONS")

    def reroute(self, flow: Flow) -> None:
        """Our own way to the peer has changed, or has been mended."""
        self.flow, self._last_request = flow, None
        self._send_again()

    def way_to_peer(self) -> Flow:
        if self._last_request is None:
            return self.flow
        return self.endpoint.transport.way_back(self._last_request, self.flow)

    @property
    def contact(self) -> tuple[str, str]:
        contact = self.endpoint.transport.contact(self.flow)
        if self.flow.protocol == "TLS" and self.dialog.target.lower().startswith("sips:"):
            contact = contact.replace("sip:", "sips:").replace(";transport=tls", "")  # §12.1.1.
        return ("Contact", contact)

    async def insist(self, send: Callable[[], ClientTransaction]) -> SipResponse:
        """The final response to a request, made anew if it is overtaken or the peer moves away.

        Only for what is harmless after a newer request: it gets a new CSeq, and so passes for new.
        """
        for _ in range(TRIES):
            target, transaction = self.dialog.target, send()
            response = await transaction.final
            is_misdirected = transaction.unreachable and target != self.dialog.target
            if self.ended or not (is_misdirected or response.status_code == OVERTAKEN):
                break
        return response

    def message(self, content_type: str, body: bytes) -> ClientTransaction:
        return self.request("MESSAGE", [("Content-Type", content_type)], body)

    async def send_message(self, content_type: str, body: bytes) -> SipResponse:
        return await self.message(content_type, body).final

    def message_outside(self, content_type: str, body: bytes) -> ClientTransaction:
        request = self.dialog.request_outside("MESSAGE", [("Content-Type", content_type)], body)
        return self.endpoint.transactions.start(request, self.way_to_peer())

    async def reinvite(self, make_offer: Callable[[], bytes] | None = None) -> SipResponse:
        """Send a new offer (§14.1), by default the session's own. The listener gets the answer."""
        # An offer cannot be taken back half-way.
        return await asyncio.shield(self._reinvite(make_offer))

    def release(self) -> None:
        """Once it has ended: let go of the listener and the hooks, so that they can be freed.

        The session itself stays as long as the peer may still send to it, and answers as before.
        """
        self.listener, self.handlers, self.make_offer = _Nobody(), {}, bytes
        self.on_update, self.on_expired = Hooks.on_update, Hooks.on_expired
        self.on_moved, self._unanswered = Hooks.on_moved, []
        self._timer.close()

    def receive(self, transaction: ServerTransaction) -> None:
        request, method = transaction.request, transaction.request.method
        if self.dialog.advance(request):
            self._follow(request, transaction.flow)
        elif not (method == "MESSAGE" and self.takes_late_messages):
            transaction.respond(OVERTAKEN, why="CSeq is out of order")
            return
        self.heard_at_s = asyncio.get_running_loop().time()
        if method == "BYE":
            transaction.respond(200)
            self._receive_bye(sip.header(request, "Reason"))
        elif self.ended:
            transaction.respond(481)
        elif method in ("INVITE", "UPDATE"):
            self._receive_change(transaction)
        elif method == "MESSAGE":
            self.listener.on_message(transaction)
        elif method == "OPTIONS":
            self.endpoint.answer_options(transaction)
        elif handler := self.handlers.get(method):
            handler(transaction)
        else:
            transaction.respond(405, [self.endpoint.allow])

    def receive_ack(self, ack: SipRequest) -> None:
        acceptance = self._unacknowledged
        if acceptance is None or sip.cseq(ack)[0] != acceptance.sequence:
            return
        self._stop_accepting()
        if not self.dialog.routes:  # Any proxy has now left the path.
            self._follow(ack, self.endpoint.transport.latest_flow)
        if self.ended:  # §15: the hang-up had to wait for this ACK.
            self._send_bye()
            return
        if acceptance.carries_offer and (answer := sdp_of(ack)):
            self.listener.on_answer(answer)
        self._confirm()

    def _follow(self, request: SipRequest, flow: Flow) -> None:
        moved = flow != self.flow
        self.flow, self._last_request = flow, request
        if moved:
            self.on_moved(flow)
        # After an outage, the next retransmission may be as much as T2 away.
        unheard_s = asyncio.get_running_loop().time() - self.heard_at_s
        is_back = self.heard_at_s and unheard_s > OUTAGE_S and not flow.reliable
        if moved or is_back:
            self._send_again()

    def _send_again(self) -> None:
        if self._unacknowledged is not None:
            self._unacknowledged.invite.follow(self.flow)
        for transaction in self._unanswered:
            transaction.reroute(self.way_to_peer())

    def _refresh_target(self, request: SipRequest) -> None:
        """A proxy goes on sending a MESSAGE to the Contact that it named, where nobody now is."""
        before = self.dialog.target
        self.dialog.refresh_target(request)
        if self.dialog.routes and self.dialog.target != before:
            for transaction in self._unanswered:
                if transaction.pending and transaction.request.method == "MESSAGE":
                    transaction.terminate()

    def _receive_bye(self, reason: str) -> None:
        self._leave_dialog()
        self._end(Ending.REMOTE, reason)

    def _receive_change(self, transaction: ServerTransaction) -> None:
        """§14.2 and RFC 3311 §5.2. A refused offer leaves the session as it was."""
        request, sdp = transaction.request, b""
        has_offer = sdp_of(request) is not None
        if request.method == "UPDATE" and not has_offer:
            self.on_update(request)
        elif self._offering or (self._unacknowledged and self._unacknowledged.carries_offer):
            transaction.respond(491)
            return
        else:
            try:
                sdp = self.listener.on_reinvite(transaction)
            except SdpError as error:
                transaction.respond(488, why=str(error))
                return
        self._refresh_target(request)
        self._accept(transaction, sdp, carries_offer=not has_offer)

    def _dialog_headers(self, request: SipRequest) -> list[tuple[str, str]]:
        routes = [("Record-Route", route) for route in request.get_header_values("Record-Route")]
        return [*routes, self.contact]

    def _accept(self, transaction: ServerTransaction, sdp: bytes, carries_offer: bool) -> None:
        request = transaction.request
        headers = [*self._dialog_headers(request), self.endpoint.allow, SUPPORTED]
        headers += self._timer.accept(request)
        if sdp:
            self._local_sdp = sdp
            headers.append(("Content-Type", SDP))
        transaction.respond(200, headers, sdp)
        if isinstance(transaction, InviteServerTransaction):
            self._stop_accepting()
            timers = self.endpoint.timers
            self._unacknowledged = Acceptance(transaction, carries_offer, timers, self._give_up)

    def _stop_accepting(self) -> None:
        if self._unacknowledged is not None:
            self._unacknowledged.cancel()
            self._unacknowledged = None

    def _give_up(self) -> None:
        """No ACK came. That is no reason to end a call that was already working."""
        self._stop_accepting()
        if not self.confirmed:
            self._send_bye()
            self._end(Ending.NO_ACK)

    async def _reinvite(self, make_offer: Callable[[], bytes] | None) -> SipResponse:
        async with self._turn:
            for tries_left in reversed(range(GLARE_TRIES)):
                while self._unacknowledged is not None:
                    await self._unacknowledged.settled.wait()
                if self.ended:
                    return SipResponse(status_code=481, reason_phrase="The call has ended")
                response = await self._send_offer((make_offer or self.make_offer)())
                if response.status_code != 491 or not tries_left:
                    break
                await asyncio.sleep(random.uniform(*self._glare_wait_s))
            return response

    async def _send_offer(self, offer: bytes) -> SipResponse:
        acknowledger = Acknowledger(self.endpoint)
        headers = [self.contact, self.endpoint.allow, *self._timer.headers(), ("Content-Type", SDP)]
        invite, self._offering = self.request("INVITE", headers, offer), True
        assert isinstance(invite, InviteClientTransaction)

        def receive(response: SipResponse) -> None:
            if response.status_code >= 200 and not invite.final.done():
                self._offering = False
            if 200 <= response.status_code < 300:
                self.dialog.refresh_target(response)
                if acknowledger.acknowledge(response, self.dialog, invite.flow) and not self.ended:
                    self._local_sdp = offer
                    self._timer.read_acceptance(response)
                    if answer := sdp_of(response):
                        self.listener.on_answer(answer)

        invite.on_response = receive
        await asyncio.wait([invite.final], timeout=OFFER_PATIENCE_S)
        if invite.state is State.PROCEEDING:
            invite.cancel()
        return await invite.final

    async def _refresh(self) -> None:
        """RFC 4028 §7.4: by UPDATE where the peer takes it, since that needs no offer."""
        if "update" in self._peer_allows:
            response = await self.request("UPDATE", [self.contact, *self._timer.headers()]).final
            if response.status_code < 300:
                self._timer.read_acceptance(response)
                return
        await self.reinvite()

    def _confirm(self) -> None:
        if not self.confirmed:
            self.confirmed = True
            self.listener.on_confirmed()

    def _send_bye(self) -> None:
        self._leave_dialog()
        self.bye = self.request("BYE")

    def _leave_dialog(self) -> None:
        self._stop_accepting()
        self.endpoint.dialogs.pop(self.dialog.id, None)

    def _end(self, ending: Ending, detail: str = "") -> None:
        if not self.ended:
            self.ended = True
            self._timer.stop()
            if self._unacknowledged is not None:
                self._unacknowledged.invite.awaits_ack = False
            self.listener.on_ended(ending, detail)
