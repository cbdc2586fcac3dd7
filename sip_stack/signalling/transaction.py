"""Transactions (RFC 3261 §17, as corrected by RFC 6026): retransmission and duplicates."""

import asyncio
import dataclasses
import math
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from enum import Enum, auto

from aiosipua import SipMessage, SipRequest, SipResponse, stringify_via

from sip_stack.signalling import message as sip
from sip_stack.signalling.transport import Flow, Transport

RING_INTERVAL_S = 60.0


@dataclass(frozen=True)
class Timers:
    """Table 4 of RFC 3261. T2 and T4 keep their usual proportion to T1."""

    t1_s: float = 0.5
    #: Between repeats of a 180. §13.3.1.1: proxies give up on a call that is quiet for long.
    ring_s: float = RING_INTERVAL_S

    @property
    def t2_s(self) -> float:
        return 8 * self.t1_s

    @property
    def t4_s(self) -> float:
        return 10 * self.t1_s

    @property
    def timeout_s(self) -> float:
        return 64 * self.t1_s


class State(Enum):
    TRYING = auto()  # "Calling", for an INVITE client.
    PROCEEDING = auto()
    ACCEPTED = auto()
    COMPLETED = auto()
    CONFIRMED = auto()
    TERMINATED = auto()


class Backoff:
    """Calls `resend` after `first_s`, then at intervals that double up to `longest_s`."""

    def __init__(self, resend: Callable[[], None], first_s: float, longest_s: float) -> None:
        self._resend = resend
        self._longest_s = longest_s
        self._arm(first_s)

    def _arm(self, interval_s: float) -> None:
        self._interval_s = interval_s
        self._handle = asyncio.get_running_loop().call_later(interval_s, self._fire)

    def _fire(self) -> None:
        self._arm(min(2 * self._interval_s, self._longest_s))
        self._resend()

    def slow_down(self) -> None:
        self._interval_s = self._longest_s

    def cancel(self) -> None:
        self._handle.cancel()


class _Transaction:
    def __init__(self, layer: "TransactionLayer", request: SipRequest, flow: Flow) -> None:
        self.request = request
        self.flow = flow
        self.state = State.TRYING
        self._layer = layer
        self._timers = layer.timers
        self._backoff: Backoff | None = None
        self._deadline: asyncio.TimerHandle | None = None

    @property
    def pending(self) -> bool:
        return self.state in (State.TRYING, State.PROCEEDING)

    def _enter(self, state: State, lasting_s: float | None = None) -> None:
        """Change state, stopping the old state's timers."""
        self.state = state
        for timer in (self._backoff, self._deadline):
            if timer is not None:
                timer.cancel()
        self._backoff = self._deadline = None
        if lasting_s is not None:
            self._deadline = asyncio.get_running_loop().call_later(lasting_s, self.terminate)

    def _repeat(self, resend: Callable[[], None], longest_s: float) -> None:
        if not self.flow.reliable:
            self._backoff = Backoff(resend, self._timers.t1_s, longest_s)

    def _for_stragglers(self, wait_s: float) -> float:
        return 0 if self.flow.reliable else wait_s

    def terminate(self) -> None:
        self._enter(State.TERMINATED)


class ClientTransaction(_Transaction):
    """§17.1.2. A timeout or a transport failure arrives as a 408 or a 503 (§8.1.3.1)."""

    def __init__(self, layer: "TransactionLayer", request: SipRequest, flow: Flow) -> None:
        super().__init__(layer, request, flow)
        self.key = (sip.top_via(request).branch, request.method)
        self.final: asyncio.Future[SipResponse] = asyncio.get_running_loop().create_future()
        self.on_response: Callable[[SipResponse], None] = lambda response: None
        #: Whether the final response is of our own making, because the peer gave none.
        self.unreachable = False
        self._enter(State.TRYING, self._timers.timeout_s)  # Timers B and F.
        self._begin()

    def reroute(self, flow: Flow) -> None:
        """Go on by `flow`, at once. The branch stays, so the peer knows a request that it has."""
        if flow.protocol != self.flow.protocol:
            via = dataclasses.replace(sip.top_via(self.request), transport=flow.protocol)
            self.request.set_header("Via", stringify_via(via))
        self.flow = flow
        if self.state is State.TRYING or (self.pending and self.request.method != "INVITE"):
            self._begin()

    def _begin(self) -> None:
        if self._backoff is not None:
            self._backoff.cancel()
        self._repeat(self._send, math.inf if self.request.method == "INVITE" else self._timers.t2_s)
        self._send()

    def _send(self) -> None:
        self._layer.transport.send(self.request, self.flow)

    def _pass_up(self, response: SipResponse) -> None:
        self.on_response(response)
        if response.status_code >= 200 and not self.final.done():
            self.final.set_result(response)

    def receive(self, response: SipResponse) -> None:
        if not self.pending:
            return
        if response.status_code >= 200:
            self._enter(State.COMPLETED, self._for_stragglers(self._timers.t4_s))  # Timer K.
        else:
            self.state = State.PROCEEDING
            if self._backoff is not None:
                self._backoff.slow_down()
        self._pass_up(response)

    def terminate(self, status: int = 408, why: str = "no answer from", cause: str = "") -> None:
        unanswered = self.pending
        super().terminate()
        self._layer.clients.pop(self.key, None)
        if unanswered:
            self.unreachable = True
            why = f"{why} {self.flow}{cause and f': {cause}'}"
            self._pass_up(sip.make_response(self.request, status, why=why))


class InviteClientTransaction(ClientTransaction):
    """§17.1.1."""

    def receive(self, response: SipResponse) -> None:
        status = response.status_code
        if self.pending:
            if status < 200:
                self._enter(State.PROCEEDING)  # It may now ring for as long as it takes.
            elif status < 300:
                self._enter(State.ACCEPTED, self._timers.timeout_s)  # Timer M.
            else:
                self._enter(State.COMPLETED, self._for_stragglers(self._timers.timeout_s))  # D.
            self._pass_up(response)
        elif self.state is State.ACCEPTED and 200 <= status < 300:
            self._pass_up(response)  # Each 2xx needs an ACK from the dialog.
        if self.state is State.COMPLETED and status >= 300:
            self._layer.transport.send(self._sibling("ACK", response), self.flow)

    def cancel(self) -> None:
        """§9.1. Allowed only once a provisional response has come."""
        self._layer.start(self._sibling("CANCEL", self.request), self.flow)
        self._enter(State.PROCEEDING, self._timers.timeout_s)

    def _sibling(self, method: str, to_from: SipRequest | SipResponse) -> SipRequest:
        """The ACK (§17.1.1.3) or CANCEL that shares this INVITE's branch."""
        headers = [
            (name, value)
            for name in ("Via", "Route", "From", "Call-ID")
            for value in self.request.get_header_values(name)
        ]
        headers.append(("To", sip.header(to_from, "To")))
        headers.append(("CSeq", f"{sip.cseq(self.request)[0]} {method}"))
        return sip.make_request(method, self.request.uri, headers)


class ServerTransaction(_Transaction):
    """§17.2.2."""

    def __init__(self, layer: "TransactionLayer", request: SipRequest, flow: Flow) -> None:
        super().__init__(layer, request, flow)
        self.key = _server_key(request, request.method)
        self.tag = sip.token()
        self._last: SipResponse | None = None
        self._sent = b""

    def respond(
        self, status: int, headers: sip.Headers = (), body: bytes = b"", *, why: str = ""
    ) -> None:
        """Send a response, unless a final one has been sent already."""
        if self.pending:
            self._last = sip.make_response(
                self.request, status, headers, body, tag=self.tag, why=why
            )
            self.resend()
            if status < 200:
                self.state = State.PROCEEDING
            else:
                self._finish(status)

    def _finish(self, status: int) -> None:
        self.terminate()
        # A sender who has lost a connection repeats itself on the next, and text must show once.
        is_text = self.request.method == "MESSAGE" and sip.address(self.request, "To").tag
        if is_text or not self.flow.reliable:
            self._layer.answered.keep(self.key, self._sent)

    def resend(self) -> None:
        if self._last is not None:
            transport = self._layer.transport
            self._sent = transport.send(self._last, transport.way_back(self.request, self.flow))

    @property
    def is_awaited(self) -> bool:
        """Whether its sender may still be waiting for the final response."""
        return self.pending

    def follow(self, flow: Flow) -> None:
        """Its sender is now at the end of `flow`, and may have missed our last response."""
        self.flow = flow
        self.resend()

    def is_replayed_on(self, flow: Flow) -> bool:
        """Nothing is retransmitted on a new connection: a test rig is sending its message again."""
        return flow.reliable and flow != self.flow and not self.pending

    def receive(self, request: SipRequest) -> bool:
        """Take a request that matches; return whether it was absorbed."""
        self.resend()
        return True

    def terminate(self) -> None:
        super().terminate()
        self._layer.servers.pop(self.key, None)


class InviteServerTransaction(ServerTransaction):
    """§17.2.1. Repeating a 2xx is the session's work, not the transaction's (§13.3.1.4)."""

    on_cancel: Callable[[], None] | None = None
    #: Set by the session, from its 2xx until the ACK or the end of the call.
    awaits_ack = False

    @property
    def is_awaited(self) -> bool:
        return self.pending or self.awaits_ack

    def _finish(self, status: int) -> None:
        self.on_cancel = None
        if status < 300:
            self._enter(State.ACCEPTED, self._timers.timeout_s)  # Timer L.
        else:
            self._enter(State.COMPLETED, self._timers.timeout_s)  # Timer H.
            self._repeat(self.resend, self._timers.t2_s)  # Timer G.

    def receive(self, request: SipRequest) -> bool:
        if request.method != "ACK":
            if self.state in (State.PROCEEDING, State.COMPLETED):
                self.resend()
        elif self.state is State.COMPLETED:
            self._enter(State.CONFIRMED, self._for_stragglers(self._timers.t4_s))  # Timer I.
        elif self.state is State.ACCEPTED:
            return False
        return True


class _Answered:
    """The Completed state of §17.2.2, until Timer J. Only bytes, as there can be very many."""

    def __init__(self, lasting_s: float) -> None:
        self._lasting_s = lasting_s
        self._responses: OrderedDict[Hashable, tuple[float, bytes]] = OrderedDict()

    def keep(self, key: Hashable, response: bytes) -> None:
        self._responses[key] = (time.monotonic() + self._lasting_s, response)

    def get(self, key: Hashable) -> bytes | None:
        now_s, responses = time.monotonic(), self._responses
        while responses and next(iter(responses.values()))[0] < now_s:
            responses.popitem(last=False)
        return responses[key][1] if key in responses else None


class TransactionLayer:
    """Matches messages to transactions, and hands what is new to the transaction user."""

    def __init__(
        self,
        transport: Transport,
        timers: Timers,
        on_request: Callable[[ServerTransaction], None],
        on_ack: Callable[[SipRequest], None],
    ) -> None:
        self.transport = transport
        self.timers = timers
        self.clients: dict[Hashable, ClientTransaction] = {}
        self.servers: dict[Hashable, ServerTransaction] = {}
        self.answered = _Answered(timers.timeout_s)
        self._on_request = on_request
        self._on_ack = on_ack
        transport.on_message = self._receive
        transport.on_failure = self._fail

    def add_via(self, request: SipRequest, flow: Flow) -> SipRequest:
        """A copy of `request` that starts with our Via and a new branch."""
        branch = sip.BRANCH_COOKIE + sip.token()
        via = f"SIP/2.0/{flow.protocol} {self.transport.sent_by(flow)};rport;branch={branch}"
        sent = SipRequest(method=request.method, uri=request.uri, body=request.body)
        sent.add_header("Via", via)
        for name, values in request.headers.items():
            for value in values:
                sent.add_header(name, value)
        return sent

    def start(self, request: SipRequest, flow: Flow) -> ClientTransaction:
        if "via" not in request.headers:
            request = self.add_via(request, flow)
        kind = InviteClientTransaction if request.method == "INVITE" else ClientTransaction
        transaction = kind(self, request, flow)
        self.clients[transaction.key] = transaction
        return transaction

    def close(self) -> None:
        for transaction in [*self.clients.values(), *self.servers.values()]:
            transaction.terminate()

    def _receive(self, message: SipRequest | SipResponse, flow: Flow) -> None:
        if isinstance(message, SipResponse):
            client = self.clients.get((sip.top_via(message).branch, sip.cseq(message)[1]))
            if client is not None:
                client.receive(message)
            return
        method = "INVITE" if message.method == "ACK" else message.method
        known = self.servers.get(key := _server_key(message, method))
        if again := self.answered.get(key):
            self.transport.send(SipMessage.parse(again), self.transport.way_back(message, flow))
            return
        if known and known.is_awaited and flow != known.flow and message.method != "ACK":
            known.follow(flow)  # Its sender has moved since the first copy.
            return
        if known is not None and message.method == "INVITE" and known.is_replayed_on(flow):
            known.terminate()
        elif known is not None and known.receive(message):
            return
        if message.method == "ACK":
            self._on_ack(message)
            return
        kind = InviteServerTransaction if method == "INVITE" else ServerTransaction
        transaction = kind(self, message, flow)
        self.servers[transaction.key] = transaction
        try:
            (self._cancel if method == "CANCEL" else self._on_request)(transaction)
        except Exception:
            transaction.respond(500)
            raise

    def _cancel(self, cancel: ServerTransaction) -> None:
        """§9.2."""
        invite = self.servers.get(_server_key(cancel.request, "INVITE"))
        if not isinstance(invite, InviteServerTransaction):
            cancel.respond(481)
            return
        cancel.tag = invite.tag
        cancel.respond(200)
        if invite.on_cancel is not None:
            invite.on_cancel()

    def _fail(self, flow: Flow) -> None:
        for transaction in list(self.clients.values()):
            if transaction.flow == flow and transaction.state is State.TRYING:
                transaction.terminate(503, "cannot connect to", self.transport.failure)


def _server_key(request: SipRequest, method: str) -> Hashable:
    """§17.2.3. Call-ID and CSeq keep apart peers whose branches are missing or not unique."""
    via = sip.top_via(request)
    return (via.branch, via.host, via.port, method, request.call_id, sip.cseq(request)[0])
