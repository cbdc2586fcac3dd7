"""The objects that pjsua2 calls back.

It calls on its own threads, and frees what it passes as soon as the callback returns; so each
callback copies what it needs and posts it to the event loop.
"""

import asyncio
import re
from collections.abc import Callable
from typing import Any, Protocol

import pjsua2 as pj
from aiosipua import SipMessage, SipResponse

from caller_agent.hardware import sound
from caller_agent.hardware.mixer import Mixer
from caller_agent.telephony.lifeline import Stage
from caller_agent.telephony.phone import PhoneEvents
from caller_agent.telephony.pjsip_native import bytes_of
from sip_stack.signalling import message as sip
from sip_stack.signalling.address import NameAddr, destination_of
from sip_stack.signalling.dialog import DialogId, dialog_id_of
from sip_stack.signalling.session import redirection_in

# pjmedia scales G.722 samples by one bit more than FFmpeg: 6 dB too quiet out, too loud in.
G722_GAIN = 2


class _Phone(Protocol):
    events: PhoneEvents

    @property
    def host(self) -> str: ...

    def new_call(self, number: int) -> "Call": ...
    def aim_at(self, target: tuple[str, int] | None) -> None: ...
    def post(self, handler: Callable[..., None], *args: object) -> None: ...

    # Only by way of `post`.

    def registration_changed(self, problem: str | None, is_bound: bool) -> None: ...
    def call_arrived(self, call: "Call", invite: SipMessage | None, source: str) -> None: ...
    def call_changed(self, state: int, status: str, call: "Call", call_id: str) -> None: ...
    def request_sent(self, call: "Call") -> None: ...
    def response_came(self, call: "Call", response: SipMessage | None) -> None: ...
    def referred(self, call: "Call", target: str) -> None: ...
    def delivered(self, body: str, status: int) -> None: ...
    def ping(self) -> None: ...


class Port(pj.AudioMediaPort):  # type: ignore[misc]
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
            self._mixer.play_silence()


class Account(pj.Account):  # type: ignore[misc]
    """A MESSAGE outside the call comes here, where nothing reads it."""

    def __init__(self, phone: _Phone) -> None:
        super().__init__()
        self._phone = phone

    def onRegState(self, param: Any) -> None:
        problem = None if 200 <= param.code < 300 else f"{param.code} {param.reason}"
        self._phone.post(self._phone.registration_changed, problem, param.expiration > 0)

    def onIncomingCall(self, param: Any) -> None:
        call, invite = self._phone.new_call(param.callId), _message_of(param.rdata)
        self._phone.post(self._phone.call_arrived, call, invite, str(param.rdata.srcAddress))


class Call(pj.Call):  # type: ignore[misc]
    def __init__(self, account: Account, phone: _Phone, port: Port, number: int) -> None:
        super().__init__(account, number)
        self.answered = self.takes_requests = False
        self.stage = Stage.DIALLING
        self.disconnected = asyncio.Event()
        self.dialog: DialogId | None = None
        self.moved_to: str | None = None
        self._phone = phone
        self._port = port
        self.has_proxy = False

    def onCallState(self, param: Any) -> None:
        info, event = self.getInfo(), param.e.body.tsxState
        if info.state == pj.PJSIP_INV_STATE_CONNECTING:  # The 200 has come, or gone.
            is_ours = info.role == pj.PJSIP_ROLE_UAS
            if ok := _message_of(event.src.tdata if is_ours else event.src.rdata):
                call_id, caller, callee = dialog_id_of(ok)
                self.dialog = (call_id, callee, caller) if is_ours else (call_id, caller, callee)
                self.has_proxy = "record-route" in ok.headers
        status = f"{info.lastStatusCode} {info.lastReason}"
        self._phone.post(self._phone.call_changed, info.state, status, self, info.callIdString)

    def onCallTsxState(self, param: Any) -> None:
        event = param.e.body.tsxState
        if event.tsx.role != pj.PJSIP_ROLE_UAC:
            return
        if event.type == pj.PJSIP_EVENT_RX_MSG:
            self._phone.post(self._phone.response_came, self, _message_of(event.src.rdata))
        elif event.type == pj.PJSIP_EVENT_TRANSPORT_ERROR and event.tsx.method == "MESSAGE":
            self._phone.post(self._phone.ping)  # It opens the next connection.
        elif event.prevState == pj.PJSIP_TSX_STATE_NULL:
            self._phone.post(self._phone.request_sent, self)

    def onCallSdpCreated(self, param: Any) -> None:
        """pjsua states a new address only if it reopens the media, which would cut the sound."""
        sdp = param.sdp.wholeSdp
        moved = re.sub(r"(?m)^(c=|a=rtcp:\d+ )IN IP4 \S+", rf"\1IN IP4 {self._phone.host}", sdp)
        if moved != sdp:
            param.sdp.wholeSdp = moved

    def onCallTransferRequest(self, param: Any) -> None:
        """pjsua places the new call and reports on it."""
        target = NameAddr.parse(param.dstUri).uri
        self._phone.aim_at(None if self.has_proxy else destination_of(target))
        param.newCall = call = self._phone.new_call(pj.PJSUA_INVALID_ID)
        self._phone.post(self._phone.referred, call, target)

    def onCallRedirected(self, param: Any) -> int:
        """pjsua would follow it by the same route, and `targetUri` has lost its port."""
        if isinstance(response := _message_of(param.e.body.tsxState.src.rdata), SipResponse):
            self.moved_to = redirection_in(response)
        return int(pj.PJSIP_REDIRECT_STOP)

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
        message = _message_of(param.rdata)
        if message is not None and dialog_id_of(message) == self.dialog:
            kind = param.contentType.partition(";")[0].strip().lower()
            body = param.msgBody.encode(errors="surrogateescape")
            self._phone.post(self._phone.events.on_message, kind, body)

    def onInstantMessageStatus(self, param: Any) -> None:
        self._phone.post(self._phone.delivered, param.msgBody, param.code)


def _message_of(data: Any) -> SipMessage | None:
    try:
        return sip.parse(data.wholeMsg.encode(errors="surrogateescape"))
    except sip.Malformed:
        return None
