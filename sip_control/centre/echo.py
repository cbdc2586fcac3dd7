"""The test service, `urn:service:test.sos` (RFC 6881 §15). It reaches no call-taker and no record.

It echoes sound and real-time text, and tells the caller by MESSAGE what else came through.
"""

import asyncio
import contextlib
import logging

from aiosipua import SipRequest

from control_protocol import messages, pidf
from sip_control.calls import intake
from sip_control.calls.inbox import BURST, MESSAGES_PER_S
from sip_control.config import Config
from sip_control.runtime.allowance import Allowance
from sip_stack.signalling import message as sip
from sip_stack.signalling.body import TEXT, sdp_of, text_of
from sip_stack.signalling.endpoint import Endpoint
from sip_stack.signalling.invite_usage import Ending
from sip_stack.signalling.session import IncomingSession
from sip_stack.signalling.transaction import InviteServerTransaction, ServerTransaction
from sip_stack.streams.frames import Frame
from sip_stack.streams.media import MediaSession, Sinks

logger = logging.getLogger(__name__)

MAX_CALLS = 10  # So that tests cannot use up the ports that emergencies need.
DURATION_S = 30
MAX_ECHOED_CHARS = 200


class TestService:
    __test__ = False

    def __init__(self, config: Config, endpoint: Endpoint) -> None:
        self.config = config
        self.endpoint = endpoint
        self.calls: set[_TestCall] = set()

    def receive(self, invite: InviteServerTransaction) -> None:
        why = f"{MAX_CALLS} test calls are in progress"
        if len(self.calls) < MAX_CALLS:
            try:
                self.calls.add(_TestCall(self, invite))
                return
            except OSError as error:
                why = error.strerror or "no port is free"
        invite.respond(486, [("Retry-After", str(DURATION_S))], why=why)

    def close(self) -> None:
        for call in list(self.calls):
            call.session.hang_up()


class _TestCall:
    def __init__(self, service: TestService, invite: InviteServerTransaction) -> None:
        config, transport, flow = service.config, service.endpoint.transport, invite.flow
        hosts = (transport.local_host(flow), transport.public_host(flow), flow.host)
        sinks = Sinks(self._echo, self._see, self._echo_text, lambda key: self._tell(f"Key: {key}"))
        self._media = MediaSession(hosts, config.rtp_ports, config.codecs, sinks)
        self._service = service
        self._allowance = Allowance(MESSAGES_PER_S, BURST)
        self._has_seen = self._has_commanded = False
        sdp, is_offer = self._media.open(sdp_of(invite.request))
        self.session = IncomingSession.answered(
            service.endpoint, self, invite, sdp, is_offer=is_offer
        )
        self.session.make_offer = self._media.offer
        self._limit = asyncio.get_running_loop().call_later(DURATION_S, self.session.hang_up)
        logger.info("test call from %s", flow)

    def on_reinvite(self, transaction: ServerTransaction) -> bytes:
        return self._media.renegotiate(sdp_of(transaction.request))

    def on_answer(self, answer: bytes) -> None:
        self._media.take_answer(answer)

    def on_confirmed(self) -> None:
        self._media.start()
        invite = self.session.invite.request
        self._tell(
            "This is a test call to firstminute; no call-taker will answer it.\r\n"
            f"Service: {invite.uri[:MAX_ECHOED_CHARS]}\r\nLocation: {_location_of(invite)}"
        )

    def on_message(self, transaction: ServerTransaction) -> None:
        request = transaction.request
        if (text := text_of(request)) is not None:
            transaction.respond(200)
            self._tell(f"Text: {text[:MAX_ECHOED_CHARS]}")
        elif sip.content_type(request) != messages.CONTENT_TYPE:
            transaction.respond(415, [("Accept", f"{TEXT}, {messages.CONTENT_TYPE}")])
        else:
            try:
                with contextlib.suppress(messages.UnknownType):
                    self._try_controls(messages.decode(request.body), transaction)
            except messages.MessageError as error:
                transaction.respond(400, why=str(error))
            transaction.respond(200)

    def on_ended(self, ending: Ending, detail: str) -> None:
        self._limit.cancel()
        self._media.close()
        self._service.calls.discard(self)

    def _try_controls(self, message: messages.Message, transaction: ServerTransaction) -> None:
        """`locate` is the one command that neither shows nor changes anything."""
        transaction.respond(200)
        if isinstance(message, messages.Hello) and not self._has_commanded:
            self._has_commanded = True
            command = messages.encode(messages.Command(id=1, control="locate"))
            self.session.message(messages.CONTENT_TYPE, command)
        elif isinstance(message, messages.Result):
            self._tell(f"Command {message.id}: {message.status}")

    def _echo(self, pcm: bytes, rate_hz: int) -> None:
        self._media.audio.send(pcm, rate_hz)

    def _echo_text(self, characters: str) -> None:
        if self._media.text is not None and self._allowance.spend():
            self._media.text.send(characters[:MAX_ECHOED_CHARS])

    def _see(self, frame: Frame) -> None:
        if frame.keyframe and not self._has_seen:
            self._has_seen = True
            self._tell(f"Video: a whole {frame.codec} keyframe")

    def _tell(self, text: str) -> None:
        if self.session.confirmed and not self.session.ended and self._allowance.spend():
            self.session.message(TEXT, text.encode())


def _location_of(invite: SipRequest) -> str:
    try:
        return str(intake.location_in(invite) or "none by value")[: 2 * MAX_ECHOED_CHARS]
    except pidf.PidfError as error:
        return f"unreadable, because {error}"
