"""Placing the probe's calls, one at a time."""

from collections.abc import Sequence

from aiosipua import SipDigestAuth, SipResponse

from firstminute.probe.checks import Failed, Wire
from firstminute.probe.leg import Leg
from sip_stack.signalling import message as sip
from sip_stack.signalling.address import join_host_port
from sip_stack.signalling.body import SDP, Part
from sip_stack.signalling.endpoint import Endpoint
from sip_stack.signalling.session import OutgoingSession
from sip_stack.signalling.transport import Flow, why_unreachable
from sip_stack.streams.formats import VIDEO
from sip_stack.streams.keying import Protection

TEST_SERVICE = "urn:service:test.sos"
USER_AGENT = ("User-Agent", "firstminute (probe)")


class Dialler:
    def __init__(
        self, endpoint: Endpoint, flow: Flow, given: str, live: bool, account: SipDigestAuth | None
    ) -> None:
        self.endpoint, self.flow, self.given, self.account = endpoint, flow, given, account
        #: What is called. Only `live` lets that be anything but the test service.
        self.uri = given if live or given.lower().startswith(TEST_SERVICE) else TEST_SERVICE
        self.wire = Wire(endpoint)
        self.awaiting = "response"
        self.domain = join_host_port(flow.host, flow.port)
        user = account.username if account else "probe"
        self.identity = f'"firstminute probe (test)" <sip:{user}@{self.domain}>'
        #: The 200 that answered the latest call.
        self.acceptance = SipResponse()
        self._leg: Leg | None = None

    @property
    def refused_with(self) -> int:
        """The status code that refused the call being checked; 0 if none did."""
        session = self._leg and self._leg.session
        return session.refused_with if isinstance(session, OutgoingSession) else 0

    async def connect(self) -> None:
        self.awaiting = "connection"
        try:
            await self.endpoint.transport.connect(self.flow)
        except OSError as error:
            raise Failed(f"cannot connect to {self.flow}: {why_unreachable(error)}") from error

    async def call(
        self,
        codecs: Sequence[str] = ("PCMU", "PCMA"),
        *,
        adding: Sequence[str] = (),
        protection: Protection = Protection.NONE,
        headers: sip.Headers = (),
        parts: Sequence[Part] = (),
        offers: bool = True,
        video_codec: str | None = None,
        more_sdp: bytes = b"",
    ) -> Leg:
        """An answered call. Raises Failed."""
        await self.connect()
        leg = self._leg = Leg(self, self.flow, codecs)
        negotiator = leg.media.negotiator
        negotiator.protection, negotiator.directions[VIDEO] = protection, "sendonly"
        if video_codec is not None:
            negotiator.video_codecs = [video_codec]
        offer = [Part(SDP, leg.media.offer(adding) + more_sdp)] if offers else []
        hop = f"<sip:{self.domain};transport={self.flow.protocol.lower()};lr>"
        route = [] if self.uri.lower().startswith("sip") else [("Route", hop)]  # RFC 6881 §9.
        session = OutgoingSession(
            self.endpoint,
            leg,
            self.flow,
            self.uri,
            self.identity,
            [*offer, *parts],
            [*route, USER_AGENT, *headers],
            account=self.account,
        )
        session.answer_offer = lambda theirs: leg.media.open(theirs)[0]
        leg.use(session)
        await leg.until("answer to INVITE", lambda: session.confirmed)
        self.acceptance = session.invite.final.result()
        return leg

    async def tidy(self) -> None:
        if self._leg is not None:
            await self._leg.close()
            self._leg = None
