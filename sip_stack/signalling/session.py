"""Setting a call up (RFC 3261 §13), as the one who is called and as the one who calls."""

from collections.abc import Callable, Sequence

from aiosipua import SipDigestAuth, SipResponse

from sip_stack.signalling import digest
from sip_stack.signalling import message as sip
from sip_stack.signalling.address import is_uri
from sip_stack.signalling.body import SDP, Part, compose, sdp_of
from sip_stack.signalling.dialog import Dialog
from sip_stack.signalling.endpoint import SUPPORTED, Endpoint
from sip_stack.signalling.invite_usage import Ending, Hooks, Listener, Session
from sip_stack.signalling.reliability import Acknowledger, Ringing, needs_early_offer
from sip_stack.signalling.transaction import (
    ClientTransaction,
    InviteClientTransaction,
    InviteServerTransaction,
    ServerTransaction,
    State,
)
from sip_stack.signalling.transport import Flow


def redirection_in(response: SipResponse) -> str | None:
    """Where a 3xx says to call instead (§8.1.3.4), if that is something that can be called."""
    uri = sip.address(response, "Contact").uri
    return uri if response.status_code in (300, 301, 302) and is_uri(uri) else None


def takes_early_requests(provisional: SipResponse) -> bool:
    """Only a peer that allows UPDATE (RFC 3311) is sure to take requests while the call rings."""
    is_dialog = bool(sip.address(provisional, "To").tag)
    return is_dialog and "update" in sip.options(provisional, "Allow")


class IncomingSession(Session):
    """Rings from the moment it is made. See `reliability.needs_early_offer` for `early_offer`."""

    takes_late_messages = True

    def __init__(
        self,
        endpoint: Endpoint,
        listener: Listener,
        invite: InviteServerTransaction,
        early_offer: bytes = b"",
        hooks: Hooks | None = None,
    ) -> None:
        super().__init__(endpoint, listener, invite.flow, hooks)
        self.invite = invite
        self.dialog = Dialog.as_callee(invite.request, invite.tag)
        self._last_request = invite.request
        self._peer_allows = sip.options(invite.request, "Allow")
        endpoint.dialogs[self.dialog.id] = self
        invite.on_cancel = lambda: self._refuse(487, Ending.CANCELLED)
        invite.respond(100)
        headers = [*self._dialog_headers(invite.request), endpoint.allow]
        self._ringing = Ringing(invite, headers, early_offer, endpoint.timers, listener.on_answer)
        self.handlers["PRACK"] = self._ringing.receive_prack

    @classmethod
    def answered(
        cls,
        endpoint: Endpoint,
        listener: Listener,
        invite: InviteServerTransaction,
        sdp: bytes,
        *,
        is_offer: bool,
    ) -> "IncomingSession":
        """Ring and answer at once, with `sdp` in whichever response has to carry it."""
        early = needs_early_offer(invite.request)
        session = cls(endpoint, listener, invite, sdp if early else b"")
        session.answer(b"" if early else sdp, is_offer=is_offer and not early)
        return session

    def send_early_answer(self, sdp: bytes) -> None:
        """For early media (RFC 3960). It is sent unreliably, so the 200 must repeat it."""
        headers = [*self._dialog_headers(self.invite.request), ("Content-Type", SDP)]
        self.invite.respond(183, headers, sdp)

    def answer(self, sdp: bytes, *, is_offer: bool) -> None:
        self._ringing.stop()
        self._accept(self.invite, sdp, is_offer)

    def do_without_ack(self) -> None:
        """For when media shows that the 200 arrived, and only the ACK went astray."""
        if not self.ended:
            self._confirm()

    def hang_up(self) -> None:
        if self.invite.pending:
            self._refuse(480, Ending.LOCAL)
        elif not self.ended:
            if self.confirmed:
                self._send_bye()
            self._end(Ending.LOCAL)

    def release(self) -> None:
        super().release()
        self._ringing.close()

    def _refuse(self, status: int, ending: Ending) -> None:
        self._ringing.stop()
        self.invite.respond(status)
        self._leave_dialog()
        self._end(ending)

    def _send_again(self) -> None:
        if self.invite.pending:
            self.invite.follow(self.flow)
        super()._send_again()

    def _receive_bye(self, reason: str) -> None:
        if self.invite.pending:
            self._refuse(487, Ending.CANCELLED)  # §15.1.2.
        else:
            super()._receive_bye(reason)

    def _receive_change(self, transaction: ServerTransaction) -> None:
        request = transaction.request
        if not self.invite.pending:
            super()._receive_change(transaction)
        elif request.method == "UPDATE" and sdp_of(request) is None:
            self.on_update(request)
            transaction.respond(200, [self.contact])
        else:
            transaction.respond(500, [("Retry-After", "2")], why="the first INVITE is still open")


class OutgoingSession(Session):
    """Sends its INVITE the moment it is made. `parts` holds the offer and whatever goes with it.

    With no offer among them, the peer makes one, and `answer_offer` must give our answer.
    """

    _glare_wait_s = (2.1, 4.0)

    def __init__(
        self,
        endpoint: Endpoint,
        listener: Listener,
        flow: Flow,
        uri: str,
        caller: str,
        parts: Sequence[Part],
        headers: sip.Headers = (),
        *,
        account: SipDigestAuth | None = None,
        call_id: str | None = None,
        hooks: Hooks | None = None,
    ) -> None:
        super().__init__(endpoint, listener, flow, hooks)
        self.on_ringing: Callable[[], None] = lambda: None
        self.on_early_answer: Callable[[bytes], None] = lambda answer: None
        self.answer_offer: Callable[[bytes], bytes] = lambda offer: b""
        content_type, self._body = compose(list(parts)) if parts else ("", b"")
        self._local_sdp = next((part.content for part in parts if part.content_type == SDP), b"")
        self._uri, self._account = uri, account
        self._headers = [
            ("From", f"{caller};tag={sip.token()}"),
            ("To", f"<{uri}>"),
            ("Call-ID", call_id or sip.token() + sip.token()),
            ("Contact", endpoint.transport.contact(flow)),
            endpoint.allow,
            SUPPORTED,
            *[("Content-Type", content_type)] * bool(parts),
            *headers,
        ]
        self._acknowledger = Acknowledger(endpoint)
        self._early_answers: dict[str, bytes] = {}
        self._early_dialog: SipResponse | None = None
        self._cancelled = False
        #: The status of the response that refused the call, and where a 3xx says to call instead.
        self.refused_with = 0
        self.moved_to: str | None = None
        self._send_invite(1)

    def hang_up(self) -> None:
        if self.ended:
            return
        if self.confirmed:
            self._send_bye()
        else:
            self._cancel()
        self._end(Ending.LOCAL)

    def ping(self) -> ClientTransaction | None:
        if self.confirmed:
            return super().ping()
        if self._early_dialog is None:
            return None
        return self._acknowledger.request_early(self.invite, self._early_dialog, "OPTIONS", ())

    def _send_again(self) -> None:
        self.invite.reroute(self.flow)
        super()._send_again()

    def _send_invite(self, sequence: int, *proof: tuple[str, str]) -> None:
        headers = [("CSeq", f"{sequence} INVITE"), *self._headers, *proof]
        request = sip.make_request("INVITE", self._uri, headers, self._body)
        invite = self.endpoint.transactions.start(request, self.flow)
        assert isinstance(invite, InviteClientTransaction)
        self.invite, invite.on_response = invite, self._receive_response

    def _cancel(self) -> None:
        if self.invite.state is State.PROCEEDING and not self._cancelled:
            self._cancelled = True
            self.invite.cancel()

    def _receive_response(self, response: SipResponse) -> None:
        if response.status_code >= 300:
            self.refused_with, self.moved_to = response.status_code, redirection_in(response)
            if not self._meet_challenge(response):
                self._end(Ending.REFUSED, sip.explain(response))
        elif response.status_code >= 200:
            self._receive_acceptance(response)
        elif self.ended:
            self._cancel()  # §9.1: the CANCEL had to wait for this response.
        elif response.status_code > 100:
            self._acknowledger.receive_provisional(self.invite, response)
            if takes_early_requests(response):
                self._early_dialog = response
            if answer := sdp_of(response):  # The 200 need not repeat it.
                self._early_answers[sip.address(response, "To").tag] = answer
                self.on_early_answer(answer)
            self.on_ringing()

    def _meet_challenge(self, response: SipResponse) -> bool:
        """§22.2. A proxy on the way may want a password, even for an emergency call."""
        tries = sip.cseq(response)[0]
        wanted = response.status_code in (401, 407) and tries <= digest.MAX_CHALLENGES
        if self.ended or self._account is None or not wanted:
            return False
        if proof := digest.answer(self._account, response, "INVITE", self._uri):
            self._send_invite(tries + 1, proof)
        return proof is not None

    def _receive_acceptance(self, response: SipResponse) -> None:
        """§13.2.2.4: acknowledge every 2xx, and end any dialog beyond the one we want."""
        dialog = self._acknowledger.dialog_of(self.invite, response)
        wanted = not self.ended and not self.confirmed
        sdp = sdp_of(response) or self._early_answers.get(dialog.id[2])
        ours = self.answer_offer(sdp) if wanted and sdp and not self._local_sdp else b""
        if not self._acknowledger.acknowledge(response, dialog, self.flow, ours):
            return
        if not wanted:
            self.endpoint.transactions.start(dialog.request("BYE"), self.flow)
            return
        self.dialog, self._peer_allows = dialog, sip.options(response, "Allow")
        self.endpoint.dialogs[dialog.id] = self
        self._timer.read_acceptance(response)
        if sdp and self._local_sdp:
            self.listener.on_answer(sdp)
        self._confirm()
