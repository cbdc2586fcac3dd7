"""A call's signalling (RFC 3261 §13–15): INVITE, re-INVITE, BYE, and MESSAGE inside it."""

import asyncio
from collections.abc import Callable, Sequence
from enum import StrEnum
from typing import Protocol

from aiosipua import SipRequest, SipResponse

from sip_stack import message as sip
from sip_stack.body import SDP, Part, compose, sdp_of
from sip_stack.dialog import Dialog
from sip_stack.endpoint import Endpoint
from sip_stack.sdp import SdpError
from sip_stack.transaction import (
    Backoff,
    ClientTransaction,
    InviteClientTransaction,
    InviteServerTransaction,
    ServerTransaction,
    State,
)
from sip_stack.transport import Flow

RING_INTERVAL_S = 60.0  # §13.3.1.1: proxies give up on a call that is quiet for three minutes.


class Ending(StrEnum):
    LOCAL = "local"
    REMOTE = "remote"
    CANCELLED = "cancelled"
    NO_ACK = "no ACK"
    REFUSED = "refused"


class Listener(Protocol):
    def on_reinvite(self, transaction: InviteServerTransaction) -> bytes:
        """The answer to its offer, or an offer if it has none. May raise SdpError."""

    def on_answer(self, answer: bytes) -> None:
        """The peer's answer to our offer."""

    def on_confirmed(self) -> None:
        """The ACK has been sent or received, so media may flow."""

    def on_message(self, transaction: ServerTransaction) -> None:
        """A MESSAGE, which the listener must respond to."""

    def on_ended(self, ending: Ending, detail: str) -> None: ...


class Session:
    """What caller and callee have in common once there is a dialog.

    Requests go back along the flow that the call came by, not to the address in Contact, which
    is private when the peer is behind NAT.
    """

    dialog: Dialog

    def __init__(self, endpoint: Endpoint, listener: Listener, flow: Flow) -> None:
        self.endpoint = endpoint
        self.listener = listener
        self.flow = flow
        self.confirmed = False
        self.ended = False
        self.bye: ClientTransaction | None = None
        self._unacknowledged: _Acceptance | None = None
        self._last_invite: SipRequest | None = None

    def request(
        self, method: str, headers: sip.Headers = (), body: bytes = b""
    ) -> ClientTransaction:
        flow = self.flow
        if flow.reliable and self._last_invite is not None:
            flow = self.endpoint.transport.way_back(self._last_invite, flow)
        return self.endpoint.transactions.start(self.dialog.request(method, headers, body), flow)

    async def send_message(self, content_type: str, body: bytes) -> SipResponse:
        return await self.request("MESSAGE", [("Content-Type", content_type)], body).final

    def receive(self, transaction: ServerTransaction) -> None:
        method = transaction.request.method
        if not self.dialog.advance(transaction.request) and not self._may_be_late(method):
            transaction.respond(500, why="CSeq is out of order")
        elif method == "BYE":
            transaction.respond(200)
            self._receive_bye()
        elif self.ended:
            transaction.respond(481)
        elif isinstance(transaction, InviteServerTransaction):
            self._receive_reinvite(transaction)
        elif method == "MESSAGE":
            self.listener.on_message(transaction)
        elif method == "OPTIONS":
            self.endpoint.answer_options(transaction)
        else:
            transaction.respond(405, [self.endpoint.allow])

    def receive_ack(self, ack: SipRequest) -> None:
        acceptance = self._unacknowledged
        if acceptance is None or sip.cseq(ack)[0] != acceptance.sequence:
            return
        self._stop_accepting()
        if self.ended:  # §15: the hang-up had to wait for this ACK.
            self._send_bye()
            return
        if acceptance.carries_offer and (answer := sdp_of(ack)):
            self.listener.on_answer(answer)
        self._confirm()

    def _may_be_late(self, method: str) -> bool:
        return False

    def _receive_bye(self) -> None:
        self._leave_dialog()
        self._end(Ending.REMOTE)

    def _receive_reinvite(self, transaction: InviteServerTransaction) -> None:
        """§14.2. A refused offer leaves the session as it was."""
        if self._unacknowledged is not None and self._unacknowledged.carries_offer:
            transaction.respond(491)
            return
        try:
            sdp = self.listener.on_reinvite(transaction)
        except SdpError as error:
            transaction.respond(488, why=str(error))
            return
        self.dialog.refresh_target(transaction.request)
        self.flow, self._last_invite = transaction.flow, transaction.request
        self._accept(transaction, sdp, carries_offer=sdp_of(transaction.request) is None)

    def _dialog_headers(self, invite: SipRequest) -> list[tuple[str, str]]:
        routes = [("Record-Route", route) for route in invite.get_header_values("Record-Route")]
        return [*routes, ("Contact", self.endpoint.transport.contact(self.flow))]

    def _accept(self, invite: InviteServerTransaction, sdp: bytes, carries_offer: bool) -> None:
        headers = self._dialog_headers(invite.request)
        invite.respond(200, [*headers, self.endpoint.allow, ("Content-Type", SDP)], sdp)
        self._stop_accepting()
        self._unacknowledged = _Acceptance(self, invite, carries_offer)

    def _stop_accepting(self) -> None:
        if self._unacknowledged is not None:
            self._unacknowledged.cancel()
            self._unacknowledged = None

    def _give_up_on_ack(self) -> None:
        self._send_bye()
        self._end(Ending.NO_ACK)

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
            self.listener.on_ended(ending, detail)


class _Acceptance:
    """A 2xx, repeated on every kind of transport until its ACK comes (§13.3.1.4)."""

    def __init__(
        self, session: Session, invite: InviteServerTransaction, carries_offer: bool
    ) -> None:
        self.sequence = sip.cseq(invite.request)[0]
        self.carries_offer = carries_offer
        timers = session.endpoint.timers
        self._backoff = Backoff(invite.resend, timers.t1_s, timers.t2_s)
        loop = asyncio.get_running_loop()
        self._deadline = loop.call_later(timers.timeout_s, session._give_up_on_ack)

    def cancel(self) -> None:
        self._backoff.cancel()
        self._deadline.cancel()


class IncomingSession(Session):
    """Rings from the moment it is made."""

    def __init__(
        self, endpoint: Endpoint, listener: Listener, invite: InviteServerTransaction
    ) -> None:
        super().__init__(endpoint, listener, invite.flow)
        self.invite = invite
        self.dialog = Dialog.as_callee(invite.request, invite.tag)
        self._last_invite = invite.request
        endpoint.dialogs[self.dialog.id] = self
        invite.on_cancel = lambda: self._refuse(487, Ending.CANCELLED)
        invite.respond(100)
        invite.respond(180, self._dialog_headers(invite.request))
        self._ringing = Backoff(invite.resend, RING_INTERVAL_S, RING_INTERVAL_S)

    def answer(self, sdp: bytes, *, is_offer: bool) -> None:
        self._ringing.cancel()
        self._accept(self.invite, sdp, is_offer)

    def hang_up(self) -> None:
        if self.invite.pending:
            self._refuse(480, Ending.LOCAL)
        elif not self.ended:
            if self.confirmed:
                self._send_bye()
            self._end(Ending.LOCAL)

    def _refuse(self, status: int, ending: Ending) -> None:
        self._ringing.cancel()
        self.invite.respond(status)
        self._leave_dialog()
        self._end(ending)

    def _may_be_late(self, method: str) -> bool:
        """A MESSAGE overtaken while it was being retransmitted is still worth having."""
        return method == "MESSAGE"

    def _receive_bye(self) -> None:
        if self.invite.pending:
            self._refuse(487, Ending.CANCELLED)  # §15.1.2.
        else:
            super()._receive_bye()

    def _receive_reinvite(self, transaction: InviteServerTransaction) -> None:
        if self.invite.pending:
            transaction.respond(500, [("Retry-After", "2")], why="the first INVITE is still open")
        else:
            super()._receive_reinvite(transaction)


class OutgoingSession(Session):
    """Sends its INVITE the moment it is made. `parts` holds the offer and whatever goes with it."""

    def __init__(
        self,
        endpoint: Endpoint,
        listener: Listener,
        flow: Flow,
        uri: str,
        caller: str,
        parts: Sequence[Part],
        headers: sip.Headers = (),
    ) -> None:
        super().__init__(endpoint, listener, flow)
        content_type, body = compose(list(parts))
        own = [
            ("From", f"{caller};tag={sip.token()}"),
            ("To", f"<{uri}>"),
            ("Call-ID", sip.token() + sip.token()),
            ("CSeq", "1 INVITE"),
            ("Contact", endpoint.transport.contact(flow)),
            endpoint.allow,
            ("Content-Type", content_type),
        ]
        request = sip.make_request("INVITE", uri, [*own, *headers], body)
        invite = endpoint.transactions.start(request, flow)
        assert isinstance(invite, InviteClientTransaction)
        self.invite = invite
        self.on_ringing: Callable[[], None] = lambda: None
        self._acks: dict[str, SipRequest] = {}
        self._cancelled = False
        invite.on_response = self._receive_response

    def hang_up(self) -> None:
        if self.ended:
            return
        if self.confirmed:
            self._send_bye()
        else:
            self._cancel()
        self._end(Ending.LOCAL)

    def _cancel(self) -> None:
        if self.invite.state is State.PROCEEDING and not self._cancelled:
            self._cancelled = True
            self.invite.cancel()

    def _receive_response(self, response: SipResponse) -> None:
        if response.status_code >= 300:
            self._end(Ending.REFUSED, sip.explain(response))
        elif response.status_code >= 200:
            self._receive_acceptance(response)
        elif self.ended:
            self._cancel()  # §9.1: the CANCEL had to wait for this response.
        elif response.status_code > 100:
            self.on_ringing()

    def _receive_acceptance(self, response: SipResponse) -> None:
        """§13.2.2.4: acknowledge every 2xx, and end any dialog beyond the one we want."""
        transactions = self.endpoint.transactions
        tag = sip.address(response, "To").tag
        repeated = tag in self._acks
        dialog = Dialog.as_caller(self.invite.request, response)
        if not repeated:
            ack = dialog.request("ACK", sequence=dialog.local_sequence)
            self._acks[tag] = transactions.add_via(ack, self.flow)
        self.endpoint.transport.send(self._acks[tag], self.flow)
        if repeated:
            return
        if self.ended or self.confirmed:
            transactions.start(dialog.request("BYE"), self.flow)
            return
        self.dialog = dialog
        self.endpoint.dialogs[dialog.id] = self
        if answer := sdp_of(response):
            self.listener.on_answer(answer)
        self._confirm()
