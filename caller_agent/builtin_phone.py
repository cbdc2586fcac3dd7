"""The phone on our own SIP stack."""

import asyncio
import contextlib

from caller_agent import sound
from caller_agent.mixer import Mixer
from caller_agent.phone import CLOSE_TIMEOUT_S, USER_AGENT, Line, PhoneEvents, invite_headers
from control_protocol import messages
from sip_stack import message as sip
from sip_stack.address import NameAddr
from sip_stack.body import SDP, Part, sdp_of
from sip_stack.codecs import Resampler
from sip_stack.endpoint import Endpoint
from sip_stack.registration import Registration
from sip_stack.rtp import DEFAULT_PORTS, AudioStream
from sip_stack.sdp import Negotiator, SdpError
from sip_stack.session import Ending, OutgoingSession
from sip_stack.transaction import ServerTransaction, Timers
from sip_stack.transport import Transport, local_address_toward

_MESSAGE_TYPES = (messages.CONTENT_TYPE, "text/plain")


class BuiltinPhone:
    def __init__(self, line: Line, mixer: Mixer, events: PhoneEvents) -> None:
        self._line = line
        self._mixer = mixer
        self._events = events
        self._host = local_address_toward(line.server.host)
        accept = ", ".join([SDP, *_MESSAGE_TYPES])
        self._endpoint = Endpoint(Transport(self._host, 0), Timers(), accept)
        self._resampler = Resampler(sound.RATE_HZ)
        self._registration: Registration | None = None
        self._session: OutgoingSession | None = None
        self._tasks: list[asyncio.Task[None]] = []

    async def open(self) -> None:
        line = self._line
        self._endpoint.transport.bind()
        await self._endpoint.transport.open()
        self._audio = AudioStream(self._host, DEFAULT_PORTS, line.server.host, self._play)
        self._negotiator = Negotiator(self._host, self._audio.port, line.codecs)
        if line.user:
            self._registration = Registration(self._endpoint, line.server, line.user, line.password)
            renewing = self._registration.maintain(self._events.on_registration)
            self._tasks.append(asyncio.create_task(renewing))

    def call(self, uri: str, location: Part | None) -> None:
        parts = [Part(SDP, self._negotiator.offer()), *([location] if location else [])]
        caller = str(NameAddr(self._line.uri, self._line.name))
        headers = [("User-Agent", f"{USER_AGENT} (builtin)"), *invite_headers(location)]
        self._session = OutgoingSession(
            self._endpoint, self, self._line.server, uri, caller, parts, headers
        )
        self._session.on_ringing = self._events.on_ringing

    async def send(self, content_type: str, body: bytes) -> int:
        if self._session is None or self._session.ended or not self._session.confirmed:
            return 481
        return (await self._session.send_message(content_type, body)).status_code

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        self._audio.close()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(CLOSE_TIMEOUT_S):
                if self._session is not None:
                    self._session.hang_up()
                    await asyncio.wait([(self._session.bye or self._session.invite).final])
                if self._registration is not None:
                    await self._registration.remove()
        self._endpoint.close()

    # What the SIP session tells us.

    def on_reinvite(self, transaction: ServerTransaction) -> bytes:
        sdp, agreement = self._negotiator.renegotiate(sdp_of(transaction.request))
        if agreement is not None:
            self._audio.configure(agreement)
        return sdp

    def on_answer(self, answer: bytes) -> None:
        with contextlib.suppress(SdpError):  # A call with no sound still carries a location.
            self._audio.configure(self._negotiator.read_answer(answer))

    def on_confirmed(self) -> None:
        self._audio.start()
        self._tasks.append(asyncio.create_task(self._speak()))
        self._events.on_answered()

    def on_message(self, transaction: ServerTransaction) -> None:
        if (kind := sip.content_type(transaction.request)) in _MESSAGE_TYPES:
            transaction.respond(200)
            self._events.on_message(kind, transaction.request.body)
        else:
            transaction.respond(415, [("Accept", ", ".join(_MESSAGE_TYPES))])

    def on_ended(self, ending: Ending, detail: str) -> None:
        self._events.on_ended(None if ending in (Ending.LOCAL, Ending.REMOTE) else detail or ending)

    def _play(self, pcm: bytes, rate_hz: int) -> None:
        self._mixer.play(self._resampler.convert(pcm, rate_hz))

    async def _speak(self) -> None:
        loop = asyncio.get_running_loop()
        due_s = loop.time()
        while True:
            self._audio.send(self._mixer.capture(), sound.RATE_HZ)
            due_s = max(due_s + sound.FRAME_S, loop.time() - 5 * sound.FRAME_S)
            await asyncio.sleep(due_s - loop.time())
