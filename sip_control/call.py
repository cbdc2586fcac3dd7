"""One live call: its states, and who may do what in each."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass

from aiosipua import SipResponse

from control_protocol import api, media, messages, pidf
from control_protocol.controls import Value
from sip_control import intake
from sip_control.config import Config
from sip_control.device import DeviceLink, relocate
from sip_control.inbox import Inbox
from sip_control.pictures import Pictures, RelayLink
from sip_control.record import Record, now
from sip_control.tasks import Tasks
from sip_control.video import Video
from sip_control.voice import Voice
from sip_stack.address import join_host_port
from sip_stack.body import sdp_of
from sip_stack.endpoint import Endpoint
from sip_stack.session import Ending, IncomingSession
from sip_stack.transaction import InviteServerTransaction, ServerTransaction

logger = logging.getLogger(__name__)

_END_REASONS = {
    Ending.REMOTE: "the caller hung up",
    Ending.CANCELLED: "the caller gave up before it was answered",
    Ending.NO_ACK: "the caller's phone never confirmed the answer",
}


class NotNow(Exception):
    """The call's state does not allow it."""


@dataclass(frozen=True)
class Services:
    """What every call shares."""

    config: Config
    endpoint: Endpoint
    tasks: Tasks
    relay: RelayLink
    http_port: int


class LiveCall:
    def __init__(
        self,
        record: Record,
        invite: InviteServerTransaction,
        services: Services,
        on_archived: Callable[[], object],
    ) -> None:
        transport, flow = services.endpoint.transport, invite.flow
        self.record = record
        self._services = services
        self._on_archived = on_archived
        self._local_host = transport.local_host(flow)
        self._public_host = transport.public_host(flow)
        self.video = Video(record, services.tasks, self._local_host, self._public_host)
        self._pictures = Pictures(record, services.tasks, services.relay)
        self._device = DeviceLink(
            record,
            services.tasks,
            self.video,
            self._pictures,
            self._send_control,
            self._make_session,
            services.config.command_timeout_s,
        )
        self._inbox = Inbox(record, self._device)
        self._voice: Voice | None = None
        self._confirmed = asyncio.Event()
        self._end_reason = ""
        self.session = IncomingSession(services.endpoint, self, invite)
        record.log("ringing", f"Call from {record.call.caller.label} over {flow}", flow=str(flow))
        self._locate(invite)

    @property
    def state(self) -> api.State:
        return self.record.call.state

    def view(self) -> api.Call:
        return self.record.call.model_copy(update={"media": self._media()})

    def answer(self, by: str | None) -> None:
        """`by` is None for the server's own answer, after which a call-taker may still take it."""
        owner = self.record.call.answered_by
        if self.state is api.State.ENDED:
            raise NotNow("the call has ended")
        if owner not in (None, by):
            raise NotNow(f"{owner} has already answered this call")
        if self.state is api.State.RINGING:
            self._pick_up(by)
        elif owner != by:
            self.record.change(answered_by=by)
            self.record.log("answered", f"Taken by {by}", by=by)

    def hang_up(self, reason: str) -> None:
        self._end_reason = reason
        self.session.hang_up()

    async def control(self, name: str, value: Value, by: str) -> messages.Outcome:
        if self.state is api.State.RINGING:
            raise NotNow("answer the call first")
        if self.state is api.State.ENDED:
            raise NotNow("the call has ended")
        return await self._device.commands.run(name, value, by)

    def speak(self, user: str, source: object, audio: media.Audio) -> None:
        """Only the call-taker who has the call is heard; others watch in silence."""
        if self._voice is not None and self.record.call.answered_by in (None, user):
            self._voice.speak(source, audio, asyncio.get_running_loop().time())

    # What the SIP session tells us.

    def on_reinvite(self, transaction: InviteServerTransaction) -> bytes:
        assert self._voice is not None
        self._locate(transaction)
        return self._voice.renegotiate(sdp_of(transaction.request))

    def on_answer(self, answer: bytes) -> None:
        assert self._voice is not None
        self._voice.take_answer(answer)

    def on_confirmed(self) -> None:
        assert self._voice is not None
        self._voice.stream.start()
        self._confirmed.set()

    def on_message(self, transaction: ServerTransaction) -> None:
        self._inbox.receive(transaction)

    def on_ended(self, ending: Ending, detail: str) -> None:
        reason = _END_REASONS.get(ending, self._end_reason)
        self._device.close()
        self.video.close()
        if self._voice is not None:
            self._voice.stream.close()
        self.record.change(
            state=api.State.ENDED, ended_at=now(), end_reason=reason, media=self._media()
        )
        self.record.log("ended", f"Call ended: {reason}", reason=reason)
        self._services.tasks.start(self._archive())

    def _pick_up(self, by: str | None) -> None:
        hosts = (self._local_host, self._public_host, self.session.flow.host)
        try:
            voice = Voice(self.record, self._services.config, hosts, self.video.viewers.send)
        except OSError as error:
            self.record.warn(f"Cannot answer yet: {error.strerror}")
            raise NotNow(f"{error.strerror}; the call is still ringing") from error
        self._voice = voice
        self.record.log("answered", f"Answered by {by}" if by else "Answered automatically", by=by)
        sdp, is_offer = voice.open(sdp_of(self.session.invite.request))
        self.session.answer(sdp, is_offer=is_offer)
        self.record.change(
            state=api.State.ACTIVE, answered_at=now(), answered_by=by, media=self._media()
        )

    def _locate(self, transaction: ServerTransaction) -> None:
        try:
            location = intake.location_in(transaction.request)
        except pidf.PidfError as error:
            self.record.warn(f"The caller's location could not be read: {error}")
        except Exception:  # Whatever goes wrong with a location, the call goes on.
            logger.exception("failed to read a location")
            self.record.warn("The caller's location could not be read")
        else:
            if location is not None and location != self.record.call.location:
                relocate(self.record, location)

    def _media(self) -> api.Media:
        audio = self._voice.counts if self._voice else None
        return api.Media(audio=audio, video=self.video.counts)

    def _make_session(self) -> messages.Session:
        server = join_host_port(self._public_host, self._services.http_port)
        url = f"http://{server}/whip/{self.record.call.id}"
        return messages.Session(
            whip=messages.WhipAccess(url=url, token=self.video.token),
            relay=self._pictures.access(self._public_host),
        )

    async def _send_control(self, body: bytes) -> SipResponse:
        await self._confirmed.wait()
        return await self.session.send_message(messages.CONTENT_TYPE, body)

    async def _archive(self) -> None:
        if self.session.bye is not None:
            await asyncio.wait([self.session.bye.final], timeout=5)  # A shutdown waits for this.
        await self._pictures.close()
        self.record.when_saved(self._on_archived)
