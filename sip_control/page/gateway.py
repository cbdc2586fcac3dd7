"""The SIP user agent of a page that places its own call, which then rings like any other.

It only signals. The browser's offer goes into the INVITE as it is, and its voice goes straight to
the call's RTP port, by ICE and DTLS-SRTP.
"""

import asyncio
import re
from collections.abc import Callable

from control_protocol import page
from control_protocol.messages import Wire
from sip_control.calls.services import Services
from sip_stack.signalling import message as sip
from sip_stack.signalling.address import NameAddr, join_host_port
from sip_stack.signalling.body import SDP, Part
from sip_stack.signalling.endpoint import Endpoint
from sip_stack.signalling.invite_usage import Ending
from sip_stack.signalling.session import OutgoingSession
from sip_stack.signalling.transaction import ServerTransaction, Timers
from sip_stack.signalling.transport import Flow, Transport
from sip_stack.streams.sdp import SdpError

LINGER_S = 2  # For the last response, or its repeats.


class _Endpoint(Endpoint):
    is_there: Callable[[], bool]

    def answer_options(self, transaction: ServerTransaction) -> None:
        """As a proxy does for a phone that has gone, so the call is judged as any other is."""
        if self.is_there():
            super().answer_options(transaction)
        else:
            transaction.respond(408)


class Gateway:
    def __init__(self, services: Services, our_host: str) -> None:
        self.call_id = sip.token() + sip.token()
        self._services, self._host = services, our_host
        self._endpoint = _Endpoint(Transport(our_host, 0), Timers(services.config.sip_t1_s), SDP)
        self._endpoint.is_there = lambda: self._tell is not None
        self._tell: Callable[[Wire], None] | None = None
        self._sent = self._wanted = ""
        self._answer: page.Voice | None = None
        self._ringing = asyncio.Event()
        self._giving_up: asyncio.TimerHandle | None = None
        self._offering: asyncio.Task[None] | None = None

    async def dial(self, offer: str, browser_host: str) -> None:
        """Until it rings or has been refused. Raises OSError."""
        transport = self._endpoint.transport
        transport.bind()
        await transport.open()
        self._sent = self._wanted = offer
        uri = f"sip:web@{join_host_port(browser_host, 0).removesuffix(':0')}"
        self._session = session = OutgoingSession(
            self._endpoint,
            self,
            Flow("UDP", self._host, self._services.endpoint.transport.port),
            "urn:service:sos",
            str(NameAddr(uri, "Caller in a browser")),
            [Part(SDP, offer.encode())] if offer else [],
            [("User-Agent", "firstminute caller page")],
            call_id=self.call_id,
        )
        session.on_ringing, session.on_early_answer = self._ringing.set, self.on_answer
        session.make_offer = lambda: self._sent.encode()
        await self._ringing.wait()

    def follow(self, tell: Callable[[Wire], None] | None) -> None:
        """`tell` reaches the page; None while nothing does."""
        self._tell = tell
        if self._giving_up is not None:
            self._giving_up.cancel()
        if tell is None:
            loop, patience_s = asyncio.get_running_loop(), self._services.config.dead_call_s
            self._giving_up = loop.call_later(patience_s, self._stop_ringing)
        elif self._answer is not None:
            tell(self._answer)

    def offer(self, sdp: str) -> None:
        """After a reload, or a change of network."""
        self._wanted = sdp
        if self._session.confirmed and (self._offering is None or self._offering.done()):
            self._offering = self._services.tasks.start(self._catch_up())

    def hang_up(self) -> None:
        self._session.hang_up()

    def close(self) -> None:
        if self._giving_up is not None:
            self._giving_up.cancel()
        asyncio.get_running_loop().call_later(LINGER_S, self._endpoint.close)

    def _stop_ringing(self) -> None:
        if not self._session.confirmed:
            self.hang_up()

    async def _catch_up(self) -> None:
        while self._sent != self._wanted and not self._session.ended:
            self._sent = self._wanted
            await self._session.reinvite()

    # What the SIP session tells us.

    def on_reinvite(self, transaction: ServerTransaction) -> bytes:
        raise SdpError("a page makes its own offers")

    def on_answer(self, answer: bytes) -> None:
        ufrag = re.search(r"a=ice-ufrag:(\S+)", self._sent)
        self._answer = page.Voice(sdp=answer.decode(), ufrag=ufrag[1] if ufrag else "")
        if self._tell is not None:
            self._tell(self._answer)

    def on_confirmed(self) -> None:
        self._ringing.set()
        self.offer(self._wanted)

    def on_message(self, transaction: ServerTransaction) -> None:
        transaction.respond(480, why="the caller's page has lost its connection")

    def on_ended(self, ending: Ending, detail: str) -> None:
        self._ringing.set()
        self.close()
