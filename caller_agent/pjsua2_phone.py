"""The phone on pjsua2. One process can hold only one of these.

pjsua2 calls back on its own threads, and frees what it passes as soon as the callback returns;
so each callback copies what it needs and posts it to the event loop.
"""

import asyncio
import contextlib
import ctypes
import os
import sys
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from typing import Any

import pjsua2 as pj

from caller_agent import sound
from caller_agent.mixer import Mixer
from caller_agent.phone import CLOSE_TIMEOUT_S, USER_AGENT, Line, PhoneEvents, invite_headers
from sip_stack import message as sip
from sip_stack.address import NameAddr
from sip_stack.body import Part
from sip_stack.dialog import DialogId, dialog_id_of
from sip_stack.registration import EXPIRES_S, RETRY_S
from sip_stack.transport import local_address_toward

# pjmedia scales G.722 samples by one bit more than FFmpeg: 6 dB too quiet out, too loud in.
G722_GAIN = 2


class _Port(pj.AudioMediaPort):  # type: ignore[misc]
    """The wheel has no sound devices, so our own microphone and speaker join its bridge."""

    def __init__(self, mixer: Mixer) -> None:
        super().__init__()
        self._mixer = mixer
        audio = pj.MediaFormatAudio()
        audio.init(pj.PJMEDIA_FORMAT_L16, sound.RATE_HZ, 1, round(sound.FRAME_S * 1e6), 16)
        self.createPort("firstminute", audio)

    def onFrameRequested(self, frame: Any) -> None:
        frame.type = pj.PJMEDIA_FRAME_TYPE_AUDIO
        frame.buf = pj.ByteVector(self._mixer.capture())

    def onFrameReceived(self, frame: Any) -> None:
        if frame.type == pj.PJMEDIA_FRAME_TYPE_AUDIO:
            self._mixer.play(bytes_of(frame.buf))
        else:  # The bridge's way of saying silence.
            self._mixer.play(bytes(sound.FRAME_BYTES))


class _Account(pj.Account):  # type: ignore[misc]
    """A MESSAGE outside the call comes here, where nothing reads it."""

    def __init__(self, phone: "Pjsua2Phone") -> None:
        super().__init__()
        self._phone = phone

    def onRegState(self, param: Any) -> None:
        problem = None if 200 <= param.code < 300 else f"{param.code} {param.reason}"
        self._phone.post(self._phone.registration_changed, problem)


class _Call(pj.Call):  # type: ignore[misc]
    def __init__(self, account: _Account, phone: "Pjsua2Phone", port: _Port) -> None:
        super().__init__(account)
        self._phone = phone
        self._port = port
        self._dialog: DialogId | None = None

    def onCallState(self, param: Any) -> None:
        info = self.getInfo()
        if info.state == pj.PJSIP_INV_STATE_CONNECTING:  # The 200 has come.
            self._dialog = _dialog_of(param.e.body.tsxState.src.rdata)
        status = f"{info.lastStatusCode} {info.lastReason}"
        self._phone.post(self._phone.call_changed, info.state, status)

    def onCallMediaState(self, param: Any) -> None:
        info = self.getInfo()  # Its `media` is freed with it, so it needs a name.
        for media in info.media:
            if media.type == pj.PJMEDIA_TYPE_AUDIO and media.status == pj.PJSUA_CALL_MEDIA_ACTIVE:
                audio = self.getAudioMedia(media.index)
                gain = G722_GAIN if self.getStreamInfo(media.index).codecName == "G722" else 1
                for source, sink, level in (
                    (self._port, audio, gain),
                    (audio, self._port, 1 / gain),
                ):
                    connection = pj.AudioMediaTransmitParam()
                    connection.level = level
                    source.startTransmit2(sink, connection)

    def onInstantMessage(self, param: Any) -> None:
        """pjsip does not compare the whole dialog ID before it calls this, so we do."""
        if self._dialog is not None and _dialog_of(param.rdata) == self._dialog:
            kind = param.contentType.partition(";")[0].strip().lower()
            body = param.msgBody.encode(errors="surrogateescape")
            self._phone.post(self._phone.events.on_message, kind, body)

    def onInstantMessageStatus(self, param: Any) -> None:
        self._phone.post(self._phone.delivered, param.msgBody, param.code)


class Pjsua2Phone:
    def __init__(self, line: Line, mixer: Mixer, events: PhoneEvents) -> None:
        self.events = events
        self._line = line
        self._mixer = mixer
        self._loop = asyncio.get_running_loop()
        self._call: _Call | None = None
        self._answered = self._closing = self._registered = False
        self._disconnected = asyncio.Event()
        self._unregistered = asyncio.Event()
        self._deliveries: defaultdict[str, deque[asyncio.Future[int]]] = defaultdict(deque)

    async def open(self) -> None:
        host = local_address_toward(self._line.server.host)
        self._endpoint = pj.Endpoint()
        try:
            self._start(host)
        except pj.Error as error:
            raise OSError(f"pjsua2 failed to start: {error.reason}") from None

    def _start(self, host: str) -> None:
        endpoint, settings = self._endpoint, pj.EpConfig()
        settings.logConfig.level = settings.logConfig.consoleLevel = 0
        settings.uaConfig.userAgent = f"{USER_AGENT} (pjsua2)"
        settings.medConfig.clockRate = sound.RATE_HZ
        settings.medConfig.noVad = True  # Quiet sounds matter in an emergency.
        settings.medConfig.ecTailLen = 0
        with _stdout_silenced():  # It prints a banner before it has read its log level.
            endpoint.libCreate()
            endpoint.libInit(settings)
        transport = pj.TransportConfig()
        transport.boundAddress = transport.publicAddress = host
        kind = f"PJSIP_TRANSPORT_{self._line.server.protocol}{'6' if ':' in host else ''}"
        transport_id = endpoint.transportCreate(getattr(pj, kind), transport)
        endpoint.libStart()
        endpoint.audDevManager().setNullDev()
        for codec in endpoint.codecEnum2():
            name, codecs = codec.codecId.partition("/")[0], self._line.codecs
            endpoint.codecSetPriority(
                codec.codecId, 200 - codecs.index(name) if name in codecs else 0
            )
        self._port = _Port(self._mixer)
        self._account = _Account(self)
        self._account.create(self._account_settings(host, transport_id))

    def _account_settings(self, host: str, transport_id: int) -> Any:
        line, settings = self._line, pj.AccountConfig()
        settings.idUri = str(NameAddr(line.uri, line.name))
        proxy = f"sip:{line.domain};transport={line.server.protocol.lower()};lr;hide"
        settings.sipConfig.proxies.append(f"<{proxy}>")
        settings.sipConfig.transportId = transport_id
        settings.callConfig.timerUse = pj.PJSUA_SIP_TIMER_INACTIVE
        media = settings.mediaConfig.transportConfig
        media.boundAddress = media.publicAddress = host
        media.port = 0
        if line.user:
            registration = settings.regConfig
            registration.registrarUri = f"sip:{line.domain}"
            registration.timeoutSec, registration.retryIntervalSec = EXPIRES_S, RETRY_S
            proof = pj.AuthCredInfo("digest", "*", line.user, 0, line.password)
            settings.sipConfig.authCreds.append(proof)
        return settings

    def call(self, uri: str, location: Part | None) -> None:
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
        self._call = _Call(self._account, self, self._port)  # Dropping it would hang up.
        try:
            self._call.makeCall(f"<{uri}>", options)
        except pj.Error as error:
            self.call_changed(pj.PJSIP_INV_STATE_DISCONNECTED, error.reason)

    async def send(self, content_type: str, body: bytes) -> int:
        if self._call is None or self._disconnected.is_set() or self._closing:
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

    async def close(self) -> None:
        self._closing = True
        with contextlib.suppress(TimeoutError, pj.Error):
            async with asyncio.timeout(CLOSE_TIMEOUT_S):
                if self._call is not None and not self._disconnected.is_set():
                    self._call.hangup(pj.CallOpParam())
                    await self._disconnected.wait()
                if self._registered:
                    self._account.setRegistration(False)
                    await self._unregistered.wait()
        # Whatever is still alive after libDestroy() aborts the process when it is freed.
        self._call = None
        self._account.shutdown()
        del self._account, self._port
        self._endpoint.libDestroy(pj.PJSUA_DESTROY_NO_RX_MSG)

    # From pjsua2's callbacks, by way of `post`.

    def post(self, handler: Callable[..., None], *args: object) -> None:
        self._loop.call_soon_threadsafe(handler, *args)

    def registration_changed(self, problem: str | None) -> None:
        if self._closing:
            self._unregistered.set()
        else:
            self._registered = problem is None
            self.events.on_registration(problem)

    def call_changed(self, state: int, status: str) -> None:
        if state == pj.PJSIP_INV_STATE_EARLY:
            self.events.on_ringing()
        elif state == pj.PJSIP_INV_STATE_CONFIRMED and not self._answered:
            self._answered = True
            self.events.on_answered()
        elif state == pj.PJSIP_INV_STATE_DISCONNECTED:
            self._disconnected.set()
            clean = self._closing or (self._answered and status.startswith("2"))
            self.events.on_ended(None if clean else status)

    def delivered(self, body: str, status: int) -> None:
        if waiting := self._deliveries.get(body):
            if not (future := waiting.popleft()).done():
                future.set_result(status)
            if not waiting:
                del self._deliveries[body]


def _dialog_of(received: Any) -> DialogId | None:
    try:
        return dialog_id_of(sip.parse(received.wholeMsg.encode(errors="surrogateescape")))
    except sip.Malformed:
        return None


def bytes_of(vector: Any) -> bytes:
    """Copy a ByteVector. Iterating over one gives up the GIL for every byte: 1 ms a frame."""
    begin, end = (ctypes.c_size_t * 2).from_address(int(vector.this))
    is_laid_out_as_usual = end - begin == len(vector)
    return ctypes.string_at(begin, end - begin) if is_laid_out_as_usual else bytes(vector)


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
