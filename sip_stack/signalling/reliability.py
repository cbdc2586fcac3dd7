"""The responses to an INVITE that are acknowledged end to end, outside its transaction.

A 2xx gets an ACK (RFC 3261 §13.3.1.4), and a reliable provisional response a PRACK (RFC 3262).
"""

import asyncio
import secrets
from collections.abc import Callable

from aiosipua import SipRequest, SipResponse

from sip_stack.signalling import message as sip
from sip_stack.signalling.body import SDP, sdp_of
from sip_stack.signalling.dialog import Dialog
from sip_stack.signalling.endpoint import Endpoint
from sip_stack.signalling.transaction import (
    Backoff,
    ClientTransaction,
    InviteServerTransaction,
    ServerTransaction,
    Timers,
)
from sip_stack.signalling.transport import Flow


def needs_early_offer(invite: SipRequest) -> bool:
    """RFC 3262 §5: with no offer in the INVITE, the first reliable response must have one."""
    return "100rel" in sip.options(invite, "Require") and sdp_of(invite) is None


class Ringing:
    """A 180, reliable if the caller requires that. A PRACK that never comes costs nothing."""

    def __init__(
        self,
        invite: InviteServerTransaction,
        headers: sip.Headers,
        offer: bytes,
        timers: Timers,
        on_answer: Callable[[bytes], None],
    ) -> None:
        self._invite, self._offer, self._on_answer = invite, offer, on_answer
        self._awaited: list[str] = []
        self._every_s = timers.ring_s
        headers, first_s = [*headers, *[("Content-Type", SDP)] * bool(offer)], self._every_s
        if "100rel" in sip.options(invite.request, "Require"):
            number = str(1 + secrets.randbits(30))
            self._awaited = [number, str(sip.cseq(invite.request)[0]), "INVITE"]
            headers, first_s = [*headers, ("Require", "100rel"), ("RSeq", number)], timers.t1_s
        invite.respond(180, headers, offer)
        self._repeats = Backoff(invite.resend, first_s, self._every_s)

    def receive_prack(self, prack: ServerTransaction) -> None:
        if not self._awaited or sip.header(prack.request, "RAck").split() != self._awaited:
            prack.respond(481, why="RAck names no response that is waiting for one")
            return
        self._awaited = []
        prack.respond(200)
        if self._invite.pending:
            self._repeats.cancel()
            self._repeats = Backoff(self._invite.resend, self._every_s, self._every_s)
        if self._offer and (answer := sdp_of(prack.request)):
            self._on_answer(answer)

    def stop(self) -> None:
        self._repeats.cancel()

    def close(self) -> None:
        """Stop, and pass on no more answers."""
        self.stop()
        self._on_answer = lambda answer: None


class Acceptance:
    """A 2xx, repeated on every kind of transport until its ACK comes."""

    def __init__(
        self,
        invite: InviteServerTransaction,
        carries_offer: bool,
        timers: Timers,
        give_up: Callable[[], None],
    ) -> None:
        self.invite, invite.awaits_ack = invite, True
        self.sequence = sip.cseq(invite.request)[0]
        self.carries_offer = carries_offer
        self.settled = asyncio.Event()
        self._backoff = Backoff(invite.resend, timers.t1_s, timers.t2_s)
        self._deadline = asyncio.get_running_loop().call_later(timers.timeout_s, give_up)

    def cancel(self) -> None:
        self.invite.awaits_ack = False
        self._backoff.cancel()
        self._deadline.cancel()
        self.settled.set()


class Acknowledger:
    """The inviter's side. One INVITE may be answered by several phones, each with its own tag."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._acks: dict[str, SipRequest] = {}
        self._last_rseq: dict[str, int] = {}
        self._last_cseq: dict[str, int] = {}

    def dialog_of(self, invite: ClientTransaction, response: SipResponse) -> Dialog:
        dialog = Dialog.as_caller(invite.request, response)
        dialog.local_sequence = self._last_cseq.get(dialog.id[2], dialog.local_sequence)
        return dialog

    def receive_provisional(self, invite: ClientTransaction, response: SipResponse) -> None:
        tag, number = sip.address(response, "To").tag, sip.number(sip.header(response, "RSeq"))
        if number is not None and number == self._last_rseq.get(tag, number - 1) + 1:
            self._last_rseq[tag] = number
            proof = ("RAck", f"{number} {sip.cseq(response)[0]} INVITE")
            self.request_early(invite, response, "PRACK", [proof])

    def request_early(
        self, invite: ClientTransaction, response: SipResponse, method: str, headers: sip.Headers
    ) -> ClientTransaction:
        """Inside the early dialog that a provisional `response` has made."""
        dialog = self.dialog_of(invite, response)
        request = dialog.request(method, headers)
        self._last_cseq[dialog.id[2]] = dialog.local_sequence
        return self._endpoint.transactions.start(request, invite.flow)

    def acknowledge(
        self, response: SipResponse, dialog: Dialog, flow: Flow, sdp: bytes = b""
    ) -> bool:
        """Send the ACK for a 2xx; False if this one was a repeat."""
        tag = sip.address(response, "To").tag
        if is_new := tag not in self._acks:
            headers = [("Content-Type", SDP)] * bool(sdp)
            ack = dialog.request("ACK", headers, sdp, sequence=sip.cseq(response)[0])
            self._acks[tag] = self._endpoint.transactions.add_via(ack, flow)
        self._endpoint.transport.send(self._acks[tag], flow)
        return is_new
