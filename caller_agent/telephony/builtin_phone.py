"""The phone on our own SIP stack."""

import asyncio
import contextlib
import functools
import socket
from collections.abc import Callable, Coroutine
from typing import Any

from aiosipua import SipDigestAuth, SipMessage, SipRequest, SipResponse

from caller_agent.hardware import sound
from caller_agent.hardware.mixer import Mixer
from caller_agent.telephony.callback import CallbackWindow
from caller_agent.telephony.lifeline import Lifeline, Stage
from caller_agent.telephony.phone import (
    CLOSE_TIMEOUT_S,
    LOST,
    MAX_DIVERSIONS,
    USER_AGENT,
    Line,
    PhoneEvents,
    invite_headers,
)
from control_protocol import messages
from sip_stack.hosts import family_of, host_to_bind
from sip_stack.signalling import message as sip
from sip_stack.signalling import refer
from sip_stack.signalling.address import NameAddr, destination_of, transport_of
from sip_stack.signalling.body import SDP, TEXT, Part, sdp_of
from sip_stack.signalling.endpoint import Endpoint
from sip_stack.signalling.invite_usage import Ending, Listener
from sip_stack.signalling.registration import Registration
from sip_stack.signalling.session import IncomingSession, OutgoingSession
from sip_stack.signalling.transaction import (
    InviteServerTransaction,
    ServerTransaction,
    State,
    Timers,
)
from sip_stack.signalling.transport import (
    KEEP_ALIVE_S,
    PROTOCOLS,
    Flow,
    Transport,
    why_unreachable,
)
from sip_stack.streams import formats
from sip_stack.streams.codecs import Resampler
from sip_stack.streams.keying import Protection
from sip_stack.streams.media import MediaSession, Sinks
from sip_stack.streams.rtp import DEFAULT_PORTS

_MESSAGE_TYPES = (messages.CONTENT_TYPE, TEXT)
_MOST_CAUGHT_UP = 4  # Frames of sound, after a stall. Older ones are skipped.


class BuiltinPhone:
    def __init__(self, line: Line, mixer: Mixer, events: PhoneEvents) -> None:
        self._line = line
        self._mixer = mixer
        self._events = events
        self._lifeline = lifeline = Lifeline(self, line.server, events)
        self._transport = Transport(host_to_bind(lifeline.host), 0, lifeline.host)
        self._transport.on_traffic, self._transport.on_closed = self._see, self._note_closed
        self._endpoint = Endpoint(self._transport, Timers(), ", ".join([SDP, *_MESSAGE_TYPES]))
        self._endpoint.handlers |= {
            "INVITE": self._receive_invite,
            "REFER": lambda transaction: transaction.respond(403, why="only inside a call"),
        }
        self._window = CallbackWindow(line.server)
        self._resampler = Resampler(sound.RATE_HZ)
        self._registration: Registration | None = None
        self._session: IncomingSession | OutgoingSession | None = None
        self._media: MediaSession | None = None
        self._location: Part | None = None
        self._referral: asyncio.Task[None] | None = None
        self._speaking: asyncio.Task[None] | None = None
        self._registering: asyncio.Task[None] | None = None
        self._diversions = 0
        self._owes_location = False
        self._tasks: set[asyncio.Task[Any]] = set()

    async def open(self) -> None:
        line, transport = self._line, self._transport
        transport.bind()
        await transport.open()
        transport.tls_trust = line.trust
        if line.server.protocol == "TLS":
            transport.tls_names[line.server.host] = line.server_name or line.server.host
            try:
                await transport.connect(line.server)
            except OSError as error:
                raise OSError(why_unreachable(error)) from error
        await self._lifeline.find_first_way()
        self._lifeline.start()
        self._start(self._keep_alive())
        if line.user:
            self._registration = Registration(
                self._endpoint, self._server, line.user, line.password
            )
            self.register_again()

    @property
    def _server(self) -> Flow:
        return self._lifeline.way.flow

    def _is_server(self, flow: Flow) -> bool:
        return (flow.host, flow.port) == (self._server.host, self._server.port)

    def call(self, uri: str, location: Part | None) -> None:
        self._location, self._diversions = location, 0
        self._ring(self._server, uri)

    def _ring(self, flow: Flow, uri: str) -> None:
        session = self._dial(self, media := self._open_media(flow), flow, uri, [])
        session.on_ringing, session.on_early_answer = self._events.on_ringing, media.take_answer
        self._adopt(session, media)

    async def send(self, content_type: str, body: bytes) -> int:
        send = functools.partial(self._send, content_type, body)
        return await (self._lifeline.insist(send) if content_type == TEXT else send())

    async def _send(self, content_type: str, body: bytes) -> int:
        if self._session is None or self.stage is not Stage.CONNECTED:
            return 481
        return (await self._session.send_message(content_type, body)).status_code

    def type(self, characters: str) -> bool:
        media = self._media
        if media is None or media.text is None or formats.TEXT not in media.active:
            return False
        media.text.send(characters)
        return True

    def traffic(self) -> tuple[int, int]:
        streams = self._media.streams.values() if self._media else ()
        return sum(s.bytes_sent for s in streams), sum(s.bytes_received for s in streams)

    def hang_up(self) -> None:
        if self._session is not None:
            self._session.hang_up()

    async def close(self) -> None:
        self._lifeline.close()
        for task in self._tasks:
            task.cancel()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(CLOSE_TIMEOUT_S):
                self.hang_up()
                if isinstance(self._session, OutgoingSession):
                    await asyncio.wait([self._session.invite.final])
                if self._session is not None and self._session.bye is not None:
                    await asyncio.wait([self._session.bye.final])
                if self._registration is not None:
                    await self._registration.remove()
        self._endpoint.close()

    # What the lifeline asks of us.

    @property
    def stage(self) -> Stage:
        if (session := self._session) is None or session.ended:
            return Stage.IDLE
        if session.confirmed:
            return Stage.CONNECTED
        is_dialling = isinstance(session, OutgoingSession) and session.invite.state is State.TRYING
        return Stage.DIALLING if is_dialling else Stage.RINGING

    def packets_heard(self) -> int:
        return self._media.audio.packets_received if self._media else 0

    def ping(self) -> None:
        if self._session is not None and not self._session.ended:
            self._session.ping()

    def reroute(self) -> None:
        session, way = self._session, self._lifeline.way
        self._transport.advertised_host = self._lifeline.host
        self._transport.disconnect()
        if session is None or self._media is None:
            return
        self._media.negotiator.move_to(self._lifeline.host)
        flow = session.way_to_peer()
        is_too_large = way.is_narrow and self._location and not self._owes_location
        if is_too_large and self.stage is Stage.DIALLING:
            self._ring(way.flow, session.invite.request.uri)
        else:
            session.reroute(way.flow if self._is_server(flow) else flow)

    def register_again(self) -> None:
        if self._registering is not None:
            self._registering.cancel()
        if self._registration is not None:
            self._registration.move(self._server)
            maintaining = self._registration.maintain(self._events.on_registration)
            self._registering = self._start(maintaining)

    def offer_again(self) -> None:
        assert self._session is not None
        self._start(self._session.reinvite())

    def give_up(self) -> None:
        if self.stage is not Stage.IDLE:
            self._let_go()
            self._end(LOST)

    def _note_closed(self, flow: Flow) -> None:
        if self._session is not None and flow == self._session.flow:
            self._lifeline.connection_closed()

    def _see(self, message: SipMessage, data: bytes, flow: Flow, is_ours: bool) -> None:
        if self._session is None or message.call_id != self._session.invite.request.call_id:
            return
        if isinstance(message, SipResponse) and not is_ours:
            self._lifeline.response_came(message)
        elif isinstance(message, SipRequest) and is_ours and message.method != "ACK":
            self._lifeline.request_sent()

    # What the SIP session tells us.

    def on_reinvite(self, transaction: ServerTransaction) -> bytes:
        assert self._media is not None
        return self._media.renegotiate(sdp_of(transaction.request))

    def on_answer(self, answer: bytes) -> None:
        assert self._media is not None
        self._media.take_answer(answer)  # A call with no sound still carries a location.

    def on_confirmed(self) -> None:
        assert self._media is not None
        self._media.start()
        self._speaking = self._start(self._speak(self._media))
        self._events.on_answered()
        if self._owes_location and (location := self._location):
            send = functools.partial(self._send, location.content_type, location.content)
            self._start(self._lifeline.insist(send))

    def on_message(self, transaction: ServerTransaction) -> None:
        if (kind := sip.content_type(transaction.request)) in _MESSAGE_TYPES:
            transaction.respond(200)
            self._events.on_message(kind, transaction.request.body)
        else:
            transaction.respond(415, [("Accept", ", ".join(_MESSAGE_TYPES))])

    def on_ended(self, ending: Ending, detail: str) -> None:
        self._fall_silent()
        if self._referral is not None and not self._referral.done() and ending is Ending.REMOTE:
            return  # Some answering points leave as soon as they have referred us.
        if ending is Ending.REFUSED and (target := self._diverted_to()):
            self._start(self._divert(target))
            return
        self._end(None if ending in (Ending.LOCAL, Ending.REMOTE) else detail or ending)

    def _end(self, failure: str | None) -> None:
        if self._referral is not None:
            self._referral.cancel()
        self._window.call_ended()
        self._events.on_ended(failure)

    def _diverted_to(self) -> str | None:
        """Where a full answering point has sent us (RFC 3261 §8.1.3.4), if it has."""
        self._diversions += 1
        if isinstance(self._session, OutgoingSession) and self._diversions <= MAX_DIVERSIONS:
            return self._session.moved_to
        return None

    async def _divert(self, uri: str) -> None:
        self._events.on_transfer(uri)
        try:
            self._ring(await self._route_to(uri, by_proxy=False), uri)
        except (OSError, UnicodeError) as error:
            self._events.on_ended(f"it was diverted to {uri}, which cannot be reached: {error}")

    def _open_media(self, peer: Flow) -> MediaSession:
        sinks = Sinks(audio=self._play, text=lambda typed: self._events.on_typing(typed))
        hosts = (self._transport.host, self._lifeline.host, peer.host)
        media = MediaSession(hosts, DEFAULT_PORTS, self._line.codecs, sinks)
        if peer.protocol == "TLS":  # Optional, so that a server without SRTP still takes the call.
            media.negotiator.protection = Protection.OPTIONAL
        return media

    def _dial(
        self, listener: Listener, media: MediaSession, flow: Flow, uri: str, more: sip.Headers
    ) -> OutgoingSession:
        self._owes_location = self._lifeline.way.is_narrow  # The INVITE has no room for it.
        line, location = self._line, None if self._owes_location else self._location
        offer = media.offer([formats.TEXT] * line.real_time_text)
        parts = [Part(SDP, offer), *([location] if location else [])]
        caller = str(NameAddr(line.uri, line.name))
        headers = [("User-Agent", f"{USER_AGENT} (builtin)"), *invite_headers(location), *more]
        # The password is for our own server only, not for one that we are referred to.
        account = SipDigestAuth(line.user, line.password) if line.user else None
        account = account if self._is_server(flow) else None
        return OutgoingSession(
            self._endpoint, listener, flow, uri, caller, parts, headers, account=account
        )

    def _adopt(self, session: IncomingSession | OutgoingSession, media: MediaSession) -> None:
        """Make this the call, in place of any other."""
        self._let_go()
        self._session, self._media = session, media
        self._lifeline.call_began()
        if self.stage is Stage.DIALLING:
            self._lifeline.request_sent()
        session.listener, session.make_offer = self, media.offer
        session.takes_late_messages = False  # A late command could undo a newer one.
        session.handlers["REFER"] = self._receive_refer
        self._window.call_began(sip.header(session.invite.request, "Call-ID"))

    def _let_go(self) -> None:
        if self._session is not None:
            self._fall_silent()
            self._session.listener = _Pending(None)
            self._session.hang_up()

    def _fall_silent(self) -> None:
        if self._speaking is not None:
            self._speaking.cancel()
        if self._media is not None:
            self._media.close()

    def _receive_invite(self, invite: ServerTransaction) -> None:
        assert isinstance(invite, InviteServerTransaction)
        if status := self._window.refusal(invite.request, invite.flow.host, invite.flow.port):
            invite.respond(status, why="this phone answers only an emergency callback")
            return
        media = self._open_media(invite.flow)
        session = IncomingSession(self._endpoint, self, invite)
        self._adopt(session, media)
        self._events.on_callback()
        sdp, is_offer = media.open(sdp_of(invite.request))
        session.answer(sdp, is_offer=is_offer)

    def _receive_refer(self, transaction: ServerTransaction) -> None:
        assert self._session is not None
        if (target := refer.target_of(transaction.request)) is None:
            transaction.respond(400, why="Refer-To must be a sip, tel or urn URI")
        elif self._referral is not None and not self._referral.done():
            transaction.respond(491)
        else:
            transaction.respond(202, [self._session.contact])
            referrer = transaction.request.get_header_values("Referred-By")[:1]
            headers = [("Referred-By", value) for value in referrer]
            self._referral = self._start(self._follow(self._session, target, headers))

    async def _follow(
        self, old: IncomingSession | OutgoingSession, target: str, headers: sip.Headers
    ) -> None:
        """The old call goes on until the new one is answered."""
        self._events.on_transfer(target)
        refer.report(old, "100 Trying")
        with contextlib.ExitStack() as undo:
            try:
                flow = await self._route_to(target, by_proxy=bool(old.dialog.routes))
                undo.callback((media := self._open_media(flow)).close)
            except (OSError, UnicodeError):
                status = "503 Service Unavailable"
            else:

                def take_over() -> None:
                    undo.pop_all()
                    refer.report(old, "200 OK")
                    self._adopt(new, media)
                    self.on_confirmed()

                new = self._dial(_Pending(media, take_over), media, flow, target, headers)
                undo.callback(new.hang_up)
                response = await asyncio.shield(new.invite.final)
                while new.invite.pending:  # It was challenged, and has been sent again.
                    response = await asyncio.shield(new.invite.final)
                status = f"{response.status_code} {response.reason_phrase}"
        if status >= "3":
            self._referral = None
            refer.report(old, status)
            self._events.on_transfer_failed(status)
            if old.ended:
                self.on_ended(Ending.REFUSED, f"the transfer failed: {status}")

    async def _route_to(self, uri: str, by_proxy: bool) -> Flow:
        """An answering point is no proxy, so without one we must go to the target ourselves."""
        server, where = self._server, destination_of(uri)
        if by_proxy or where is None:
            return server
        if not 0 < where[1] < 65536:
            raise OSError(f"{where[1]} is not a port")
        found = await asyncio.get_running_loop().getaddrinfo(
            where[0], None, family=family_of(server.host), type=socket.SOCK_DGRAM
        )
        host = str(found[0][4][0])
        protocol = next((p for p in PROTOCOLS if p == transport_of(uri)), None)
        flow = Flow(protocol or ("TCP" if server.reliable else "UDP"), host, where[1])
        self._transport.tls_names.setdefault(flow.host, where[0])
        await self._transport.connect(flow)
        return flow

    def _start(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task

    def _play(self, pcm: bytes, rate_hz: int) -> None:
        self._mixer.play(self._resampler.convert(pcm, rate_hz))

    async def _speak(self, media: MediaSession) -> None:
        loop = asyncio.get_running_loop()
        due_s = loop.time()
        while True:
            media.audio.send(self._mixer.capture(), sound.RATE_HZ, due_s)
            frames_behind = int((loop.time() - due_s) / sound.FRAME_S)
            due_s += sound.FRAME_S * max(1, frames_behind - _MOST_CAUGHT_UP)
            await asyncio.sleep(due_s - loop.time())

    async def _keep_alive(self) -> None:
        while True:
            await asyncio.sleep(KEEP_ALIVE_S)
            self._transport.keep_alive(self._server)


class _Pending:
    """Listens to a call that is not the phone's own yet, or no longer is."""

    def __init__(
        self, media: MediaSession | None, on_confirmed: Callable[[], None] = lambda: None
    ) -> None:
        self._media = media
        self._on_confirmed = on_confirmed

    def on_reinvite(self, transaction: ServerTransaction) -> bytes:
        return b""

    def on_answer(self, answer: bytes) -> None:
        if self._media is not None:
            self._media.take_answer(answer)

    def on_confirmed(self) -> None:
        self._on_confirmed()

    def on_message(self, transaction: ServerTransaction) -> None:
        transaction.respond(481)

    def on_ended(self, ending: Ending, detail: str) -> None:
        pass
