"""The phone on pjsua2. One process can hold only one of these."""

import asyncio
import contextlib
import ctypes
import functools
import os
import sys
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from typing import Any

import pjsua2 as pj
from aiosipua import SipMessage, SipRequest, SipResponse

from caller_agent.hardware import sound
from caller_agent.hardware.mixer import Mixer
from caller_agent.telephony import pjsip_native
from caller_agent.telephony._pjsua2_callbacks import Account, Call, Port
from caller_agent.telephony.callback import FORBIDDEN, CallbackWindow
from caller_agent.telephony.lifeline import GONE, Lifeline, Stage
from caller_agent.telephony.phone import (
    CLOSE_TIMEOUT_S,
    LOST,
    MAX_DIVERSIONS,
    USER_AGENT,
    Line,
    PhoneEvents,
    invite_headers,
)
from sip_stack.hosts import host_to_bind, is_loopback
from sip_stack.signalling import message as sip
from sip_stack.signalling.address import NameAddr, destination_of, join_host_port
from sip_stack.signalling.body import TEXT, Part
from sip_stack.signalling.registration import EXPIRES_S, RETRY_S
from sip_stack.signalling.session import takes_early_requests

RTP_HEADER_BYTES = 12

_REPLACE_OLD_CONTACT = 2  # PJSUA_CONTACT_REWRITE_NO_UNREG, which the wheel does not name.


class Pjsua2Phone:
    def __init__(self, line: Line, mixer: Mixer, events: PhoneEvents) -> None:
        self.events = events
        self._line = line
        self._mixer = mixer
        self._loop = asyncio.get_running_loop()
        self._call: Call | None = None
        self._referral: Call | None = None
        self._calls: list[Call] = []  # Dropping one would hang it up.
        self._location: Part | None = None
        self._window = CallbackWindow(line.server)
        self._lifeline = Lifeline(self, line.server, events)
        self._route = (self.host, self._lifeline.way)
        self._listeners: dict[str, int] = {}
        self._hop, self._dialled, self._owes_location = line.domain, "", False
        self._is_open = self._closing = self._registered = self._is_moving = False
        self._diversions = 0
        self._registrar_answered = asyncio.Event()
        self._deliveries: defaultdict[str, deque[asyncio.Future[int]]] = defaultdict(deque)

    async def open(self) -> None:
        await self._lifeline.find_first_way()
        self._route = (self.host, self._lifeline.way)
        self._endpoint = pj.Endpoint()
        try:
            self._start()
        except pj.Error as error:
            raise OSError(f"pjsua2 failed to start: {error.reason}") from None
        self._is_open = True
        self._lifeline.start()

    @property
    def host(self) -> str:
        return self._lifeline.host

    def _start(self) -> None:
        endpoint, settings = self._endpoint, pj.EpConfig()
        settings.logConfig.level = settings.logConfig.consoleLevel = 0
        settings.uaConfig.userAgent = f"{USER_AGENT} (pjsua2)"
        settings.medConfig.clockRate = sound.RATE_HZ
        settings.medConfig.noVad = True  # Quiet sounds matter in an emergency.
        settings.medConfig.ecTailLen = 0
        with _stdout_silenced():  # It prints a banner before it has read its log level.
            endpoint.libCreate()
            endpoint.libInit(settings)
        pjsip_native.keep_calls_through_timeouts()
        self._settings = self._account_settings()
        self._follow_the_way()
        endpoint.libStart()
        endpoint.audDevManager().setNullDev()
        for codec in endpoint.codecEnum2():
            name, codecs = codec.codecId.partition("/")[0], self._line.codecs
            endpoint.codecSetPriority(
                codec.codecId, 200 - codecs.index(name) if name in codecs else 0
            )
        self._port = Port(self._mixer)
        self._account = Account(self)
        self._account.create(self._settings)

    def _account_settings(self) -> Any:
        line, settings = self._line, pj.AccountConfig()
        settings.idUri = str(NameAddr(line.uri, line.name))
        settings.sipConfig.proxies.append("")
        settings.callConfig.timerUse = pj.PJSUA_SIP_TIMER_INACTIVE
        media = settings.mediaConfig.transportConfig
        media.boundAddress, media.publicAddress = host_to_bind(self.host), self.host
        media.port = 0
        if line.user:
            registration = settings.regConfig
            registration.proxyUse = 0  # A transfer changes the route, but not the registrar.
            registration.timeoutSec, registration.retryIntervalSec = EXPIRES_S, RETRY_S
            # pjsua's usual method leaves an old address to be called back at. This one takes two
            # more round trips, so it is put off until the call no longer waits for it.
            settings.natConfig.contactRewriteMethod = _REPLACE_OLD_CONTACT
            settings.natConfig.contactRewriteUse = 0
            proof = pj.AuthCredInfo("digest", "*", line.user, 0, line.password)
            settings.sipConfig.authCreds.append(proof)
        return settings

    def _follow_the_way(self) -> None:
        """A listener is opened only when needed: given TCP, pjsip sends large requests by it."""
        flow, settings = self._lifeline.way.flow, self._settings
        if not flow.reliable and "TCP" in self._listeners:
            self._endpoint.transportClose(self._listeners.pop("TCP"))
        if flow.protocol not in self._listeners:
            transport = pj.TransportConfig()
            transport.boundAddress = host_to_bind(self.host)
            kind = getattr(pj, f"PJSIP_TRANSPORT_{flow.protocol}")
            self._listeners[flow.protocol] = self._endpoint.transportCreate(kind, transport)
        route = f"<sip:{self._hop};transport={flow.protocol.lower()};lr;hide>"
        settings.sipConfig.proxies[0] = route
        if self._line.user:
            registrar = f"sip:{self._line.domain}" + ";transport=tcp" * flow.reliable
            settings.regConfig.registrarUri = registrar

    def call(self, uri: str, location: Part | None) -> None:
        if self._diversions:
            self.aim_at(None)
        self._location, self._diversions = location, 0
        self._ring(uri, location)

    def _ring(self, uri: str, location: Part | None) -> None:
        self._dialled, self._owes_location = uri, self._lifeline.way.is_narrow
        location = None if self._owes_location else location  # The INVITE has no room for it.
        options = pj.CallOpParam(True)
        options.opt.audioCount, options.opt.videoCount = 1, 0
        for name, value in invite_headers(location):
            options.txOption.headers.append(_header(name, value))
        if location is not None:
            part = pj.SipMultipartPart()
            part.contentType.type, part.contentType.subType = location.content_type.split("/")
            part.headers.append(_header("Content-ID", f"<{location.content_id}>"))
            part.body = location.content.decode()
            options.txOption.multipartParts.append(part)
            options.txOption.multipartContentType.type = "multipart"
            options.txOption.multipartContentType.subType = "mixed"
        self._call = self.new_call(pj.PJSUA_INVALID_ID)
        self._lifeline.call_began()
        try:
            self._call.makeCall(f"<{uri}>", options)
        except pj.Error as error:
            self.call_changed(pj.PJSIP_INV_STATE_DISCONNECTED, error.reason)

    async def send(self, content_type: str, body: bytes) -> int:
        send = functools.partial(self._send, content_type, body)
        return await (self._lifeline.insist(send) if content_type == TEXT else send())

    async def _send(self, content_type: str, body: bytes) -> int:
        if self._call is None or self._call.disconnected.is_set() or self._closing:
            return 481
        message = pj.SendInstantMessageParam()
        message.contentType, message.content = content_type, body.decode()
        try:
            self._call.sendInstantMessage(message)
        except pj.Error:
            return 503
        status = self._loop.create_future()
        self._deliveries[body.decode()].append(status)
        return int(await status)

    def type(self, characters: str) -> bool:
        return False  # pjsua2 2.15 has no real-time text.

    def traffic(self) -> tuple[int, int]:
        with contextlib.suppress(pj.Error):
            if self._call is not None and not self._call.disconnected.is_set():
                figures = self._call.getStreamStat(0)
                sent, received = figures.rtcp.txStat, figures.rtcp.rxStat
                return _octets(sent), _octets(received)
        return 0, 0

    def hang_up(self) -> None:
        for call in (self._call, self._referral):
            _hang_up(call)

    async def close(self) -> None:
        self._closing = True
        self._lifeline.close()
        if not self._is_open:
            return
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(CLOSE_TIMEOUT_S):
                self.hang_up()
                if self._call is not None:
                    await self._call.disconnected.wait()
                while self._registered:
                    self._registrar_answered.clear()
                    with contextlib.suppress(pj.Error):  # It refuses while a renewal is under way.
                        self._account.setRegistration(False)
                    await self._registrar_answered.wait()
        # Whatever is still alive after libDestroy() aborts the process when it is freed.
        self._call = self._referral = None
        self._calls.clear()
        self._account.shutdown()
        self._endpoint.audDevManager().setNoDev()  # Else the bridge may call a half-freed port.
        del self._account, self._port
        self._endpoint.libDestroy(pj.PJSUA_DESTROY_NO_RX_MSG)

    # What the lifeline asks of us.

    @property
    def stage(self) -> Stage:
        return Stage.IDLE if self._call is None else self._call.stage

    def packets_heard(self) -> int:
        with contextlib.suppress(pj.Error):
            if self._call is not None:
                figures = self._call.getStreamStat(0)
                return int(figures.rtcp.rxStat.pkt)
        return 0

    def ping(self) -> None:
        if self._call is not None and self.stage is not Stage.IDLE and self._call.takes_requests:
            request = pj.CallSendRequestParam()
            request.method = "OPTIONS"
            with contextlib.suppress(pj.Error):
                self._call.sendRequest(request)

    def reroute(self) -> None:
        """pjsip cannot send an INVITE again by another way, so that takes a new call."""
        stage, way, (old_host, old_way) = self.stage, self._lifeline.way, self._route
        self._route = (self.host, way)
        if stage is Stage.DIALLING and self._route == (old_host, old_way):
            return  # It may only be slow.
        pjsip_native.abandon_connections(failing_their_requests=stage is not Stage.RINGING)
        self._apply_settings()
        is_new_protocol = way.flow != old_way.flow
        if stage is Stage.DIALLING and (way != old_way or way.flow.reliable):
            self._let_go()
            self._ring(self._dialled, self._location)
        elif is_new_protocol and stage is not Stage.IDLE and not self._change_protocol():
            self.give_up()

    def register_again(self) -> None:
        if self._line.user:
            self._is_moving, self._settings.natConfig.contactRewriteUse = True, 1
            self._apply_settings()
            with contextlib.suppress(pj.Error):  # It refuses while a renewal is under way.
                self._account.setRegistration(True)

    def offer_again(self) -> None:
        self._reinvite()

    def give_up(self) -> None:
        if self.stage is not Stage.IDLE:
            self._let_go()
            self._window.call_ended()
            self.events.on_ended(LOST)

    def _change_protocol(self) -> bool:
        """A dialog's target can be changed, but not its route through a proxy."""
        if self._call is None or self._call.has_proxy or self.stage is not Stage.CONNECTED:
            return False
        while self._deliveries:  # They would go on by the old one for 32 s.
            self.delivered(next(iter(self._deliveries)), 503)
        protocol = self._lifeline.way.flow.protocol.lower()
        self._reinvite(f"sip:{self._hop};transport={protocol}")
        return True

    def _reinvite(self, target: str = "") -> None:
        assert self._call is not None
        options = pj.CallOpParam(True)
        options.opt.audioCount, options.opt.videoCount = 1, 0
        options.opt.flag = pj.PJSUA_CALL_UPDATE_CONTACT | pj.PJSUA_CALL_UPDATE_VIA
        options.opt.flag |= pj.PJSUA_CALL_UPDATE_TARGET * bool(target)
        options.txOption.targetUri = target
        with contextlib.suppress(pj.Error):  # Another offer is under way. The target still changes.
            self._call.reinvite(options)

    def _let_go(self) -> None:
        call, self._call = self._call, None
        _hang_up(call)

    def _apply_settings(self) -> None:
        with contextlib.suppress(pj.Error):
            self._follow_the_way()
            self._account.modify(self._settings)

    # On pjsua2's threads.

    def new_call(self, number: int) -> Call:
        self._calls.append(call := Call(self._account, self, self._port, number))
        return call

    def aim_at(self, target: tuple[str, int] | None) -> None:
        """Send the next INVITE straight to `target`, since an answering point is no proxy."""
        self._hop = join_host_port(*target) if target else self._line.domain
        self._apply_settings()

    def post(self, handler: Callable[..., None], *args: object) -> None:
        self._loop.call_soon_threadsafe(handler, *args)

    # On the event loop, by way of `post`.

    def registration_changed(self, problem: str | None, is_bound: bool = True) -> None:
        self._registered = problem is None and is_bound
        self._registrar_answered.set()
        if self._registered and self._is_moving:  # pjsua takes its Contact from the registrar.
            self._is_moving = False
            self._lifeline.contact_changed()
        if self._closing:
            return
        self.events.on_registration(problem)
        is_first = self._registered and not self._settings.natConfig.contactRewriteUse
        if is_first and not is_loopback(self.host):
            self.register_again()

    def request_sent(self, call: Call) -> None:
        if call is self._call:
            self._lifeline.request_sent()

    def response_came(self, call: Call, response: SipMessage | None) -> None:
        if call is self._call and isinstance(response, SipResponse):
            if call.stage is Stage.DIALLING:
                call.stage = Stage.RINGING
            call.takes_requests |= takes_early_requests(response)
            self._lifeline.response_came(response)

    def call_changed(
        self, state: int, status: str, call: Call | None = None, call_id: str = ""
    ) -> None:
        if (call := call or self._call) is None:
            return
        if state == pj.PJSIP_INV_STATE_CONFIRMED:
            call.stage, call.takes_requests = Stage.CONNECTED, True
        if state == pj.PJSIP_INV_STATE_DISCONNECTED:
            self._call_ended(call, status)
        elif state == pj.PJSIP_INV_STATE_CONFIRMED and call is self._referral:
            call.answered, self._referral = True, None
            self._adopt(call, call_id)
            self.events.on_answered()
            self._send_location()  # pjsua's own INVITE could not carry it.
        elif call is self._call:
            self._window.call_began(call_id)
            if state == pj.PJSIP_INV_STATE_EARLY:
                self.events.on_ringing()
            elif state == pj.PJSIP_INV_STATE_CONFIRMED and not call.answered:
                call.answered = True
                self.events.on_answered()
                if self._owes_location:
                    self._send_location()

    def _send_location(self) -> None:
        if self._location is not None:
            send = functools.partial(
                self._send, self._location.content_type, self._location.content
            )
            self._locating = asyncio.create_task(self._lifeline.insist(send))

    def call_arrived(self, call: Call, invite: SipMessage | None, source: str) -> None:
        reply, status = pj.CallOpParam(True), FORBIDDEN
        if isinstance(invite, SipRequest) and not self._closing:
            host, _, port = source.rpartition(":")
            status = self._window.refusal(invite, host.strip("[]"), int(port)) or pj.PJSIP_SC_OK
            if status == pj.PJSIP_SC_OK:
                call.stage = Stage.RINGING
                self._adopt(call, sip.header(invite, "Call-ID"))
                self.events.on_callback()
        reply.statusCode, reply.opt.audioCount, reply.opt.videoCount = status, 1, 0
        with contextlib.suppress(pj.Error):  # It has been cancelled meanwhile.
            call.answer(reply)

    def referred(self, call: Call, target: str) -> None:
        _hang_up(self._referral)
        self._referral = call
        self.events.on_transfer(target)

    def delivered(self, body: str, status: int) -> None:
        if waiting := self._deliveries.get(body):
            if not (future := waiting.popleft()).done():
                future.set_result(status)
            if not waiting:
                del self._deliveries[body]

    def _adopt(self, call: Call, call_id: str) -> None:
        """Make this the call, in place of any other."""
        _hang_up(self._call)
        self._call = call
        self._lifeline.call_began()
        self._window.call_began(call_id)

    def _call_ended(self, call: Call, status: str) -> None:
        call.stage = Stage.IDLE
        call.disconnected.set()
        with contextlib.suppress(ValueError):
            self._calls.remove(call)
        if call is self._referral:
            self._referral = None
            self.events.on_transfer_failed(status)
        elif call is not self._call:
            return
        elif call.moved_to and self._diversions < MAX_DIVERSIONS and not self._closing:
            self._diversions += 1
            self.events.on_transfer(call.moved_to)
            self.aim_at(destination_of(call.moved_to))
            self._ring(call.moved_to, self._location)
            return
        # Some answering points leave as soon as they have referred us.
        if self._referral is None and self._call is not None and self._call.disconnected.is_set():
            self._window.call_ended()
            clean = self._closing or (call.answered and status.startswith("2"))
            is_lost = call.takes_requests and sip.number(status[:3]) in GONE
            self.events.on_ended(None if clean else LOST if is_lost else status)


def _hang_up(call: Call | None) -> None:
    if call is not None and not call.disconnected.is_set():
        with contextlib.suppress(pj.Error):
            call.hangup(pj.CallOpParam())


def _octets(direction: Any) -> int:
    """pjmedia counts payloads only."""
    return int(direction.bytes + RTP_HEADER_BYTES * direction.pkt)


def _header(name: str, value: str) -> Any:
    header = pj.SipHeader()
    header.hName, header.hValue = name, value
    return header


@contextlib.contextmanager
def _stdout_silenced() -> Iterator[None]:
    sys.stdout.flush()
    saved = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
