"""One live call: its SIP leg, and the parts that hang on it. `custody` says who may do what."""

import asyncio
import contextlib
import functools
from collections.abc import Callable

from aiosipua import SipResponse

from control_protocol import api, media, messages
from control_protocol.controls import Value
from control_protocol.quality import Quality
from sip_control.calls.callback import RING_S, Callback
from sip_control.calls.conversation import Conversation, send_message
from sip_control.calls.cpr_coach import Coach
from sip_control.calls.custody import Custody, require_right
from sip_control.calls.emergency_data import EmergencyData
from sip_control.calls.ending import explain
from sip_control.calls.inbox import Inbox
from sip_control.calls.liveness import Liveness
from sip_control.calls.services import Services
from sip_control.calls.transfer import Transfer
from sip_control.devices.device_link import DeviceLink
from sip_control.devices.pictures import Pictures
from sip_control.devices.roster import Phones
from sip_control.devices.stand_ins import Softphone
from sip_control.media import quality
from sip_control.media.video import Video
from sip_control.media.voice import Voice
from sip_control.patient.alarms import Alarms
from sip_control.patient.vitals import Vitals
from sip_control.records.errors import NotNow
from sip_control.records.record import Record
from sip_control.records.recorder import Recording
from sip_control.runtime.clock import now
from sip_control.store.archive import AT_REST
from sip_stack.signalling import message as sip
from sip_stack.signalling.body import sdp_of
from sip_stack.signalling.invite_usage import Ending
from sip_stack.signalling.reliability import needs_early_offer
from sip_stack.signalling.session import IncomingSession, OutgoingSession
from sip_stack.signalling.transaction import InviteServerTransaction, ServerTransaction
from sip_stack.streams.formats import TEXT, VIDEO
from sip_stack.streams.media import Sinks
from sip_stack.streams.video import FAST_UPDATE, MEDIA_CONTROL

PLEASE_WAIT = "please do not hang up: a call-taker will be with you in a moment"


class LiveCall:
    def __init__(
        self,
        record: Record,
        invite: InviteServerTransaction | Callback,
        services: Services,
        on_archived: Callable[[], object],
    ) -> None:
        """Rings here for an INVITE that came, and at the caller's end for a callback."""
        transport, flow, tasks = services.endpoint.transport, invite.flow, services.tasks
        self.record = record
        #: Told once the two ends can hear each other.
        self.on_connected: Callable[[], object] = lambda: None
        self._services = services
        self._on_archived = on_archived
        self._hosts = (transport.local_host(flow), transport.public_host(flow), flow.host)
        self.video = Video(record, tasks, *self._hosts[:2])
        self.custody = Custody(record, services.staff, self._keep_company)
        self.alarms = Alarms(record)
        self._recording: Recording | None = None
        if services.recorder is not None and services.config.record_media:
            self._recording = Recording(record, services.recorder)
            self.video.viewers.on_frame = self._recording.add
        self.pictures = Pictures(record, tasks, services.relay)
        self._data = EmergencyData(record, tasks, services.references)
        self._device = DeviceLink(
            record,
            tasks,
            self.video,
            self.pictures,
            self._send_control,
            self._make_session,
            services.config.command_timeout_s,
        )
        self.phones = Phones(record, tasks, self._device, self.video)
        self._inbox = Inbox(record, self._device, self._data.read)
        self.conversation = Conversation(record)
        self._device.show_text = lambda advice: self.conversation.advise(self.session, advice)
        self._coach = Coach(
            record,
            tasks,
            services.cpr_script,
            self.phones,
            self.alarms,
            self.conversation,
            self._keep_company,
        )
        record.on_vital = self._coach.watch
        self._transfer = Transfer(record, self.hang_up)
        self._gauges = quality.Gauges(self.video)
        self._voice: Voice | None = None
        self._early_sdp: tuple[bytes, bool] | None = None
        self._is_waiting = False
        self._confirmed = asyncio.Event()
        self._timers: list[asyncio.TimerHandle | asyncio.Task[None]] = []
        self._our_ending: tuple[str, api.FollowUp | None] = ("", None)
        self._callback = invite if isinstance(invite, Callback) else None
        self.session: IncomingSession | OutgoingSession
        if isinstance(invite, Callback):
            self._call_back(invite)
        else:
            self._ring(invite)

    @property
    def state(self) -> api.State:
        return self.record.call.state

    def view(self) -> api.Call:
        if self.state is api.State.ENDED:
            return self.record.call
        figures = {"media": self._media(), "quality": self._quality()}
        return self.record.call.model_copy(update=figures)

    def answer(self, by: str | None) -> None:
        """`by` is None for the server's own answer, after which a call-taker may still take it."""
        self.custody.require_free_for(by)
        if isinstance(self.session, IncomingSession) and self.session.invite.pending:
            self._pick_up(self.session, by)
        elif by is not None:
            self.custody.give_to(by)

    def announce_early(self) -> None:
        """Where early media cannot be had, the phone's own ringback goes on."""
        assert isinstance(self.session, IncomingSession)
        request = self.session.invite.request
        if (offer := sdp_of(request)) is None or "100rel" in sip.options(request, "Require"):
            return
        with contextlib.suppress(NotNow):
            voice = self._open_media()
            sdp, is_offer = self._early_sdp = voice.open(offer)
            if not is_offer and voice.counts is not None:
                self.session.send_early_answer(sdp)
                voice.session.start()
                voice.announce(self._services.announcements.waiting)

    def hang_up(self, reason: str, follow_up: api.FollowUp | None = None) -> None:
        self._our_ending = (reason, follow_up)
        self.session.hang_up()

    def hang_up_for(self, user: str) -> None:
        if self.state is not api.State.ENDED:
            require_right(self.record.call, user, self._services.staff)
            self.hang_up(f"{user} hung up")

    def drop(self, reason: str) -> None:
        """End a call that nobody chose to end, leaving it marked for follow-up."""
        self.hang_up(reason, "dropped")

    async def control(self, name: str, value: Value, by: str) -> messages.Outcome:
        self.custody.require_control(by)
        return await self.phones.control(name, value, by)

    def vitals(self, user: str) -> Vitals:
        self.custody.require_control(user)
        return self.phones.at_patient.vitals

    def coach(self, user: str) -> Coach:
        self.custody.require_control(user)
        return self._coach

    async def write(self, text: str, by: str) -> messages.Outcome:
        await self._require_connected(by)
        return await self.conversation.say(self.session, text, by, self.phones.steered.is_page)

    async def send_message(self, text: str, by: str) -> messages.Outcome:
        """By SIP MESSAGE, and not into the record."""
        await self._require_connected(by)
        return await send_message(self.session, text)

    async def type(self, text: str, by: str) -> None:
        await self._require_connected(by)
        if not self.conversation.type(text, by):
            raise NotNow("this call has no real-time text; send whole lines")

    async def transfer(self, name: str, uri: str, by: str) -> messages.Outcome:
        await self._require_connected(by)
        if under_way := self.record.call.transferring_to:
            raise NotNow(f"the call is already being transferred to {under_way}")
        return await self._transfer.start(self.session, name, uri, by)

    def speak(self, user: str, source: object, audio: media.Audio) -> None:
        """Only the call-taker who has the call is heard; others watch in silence."""
        if self._voice is not None and self.custody.may_speak(user):
            self._voice.speak(source, audio, asyncio.get_running_loop().time())

    def take_apart(self) -> None:
        """Long after it has ended. Its parts refer to each other, so only this frees them soon."""
        self.record.on_vital = lambda vital: None
        parts = (self.session, self.custody, self.phones, self.video, self._inbox, self._transfer)
        for part in (*parts, self._coach, self._device.vitals, self._device, self):
            vars(part).clear()

    # What the SIP session tells us.

    def on_reinvite(self, transaction: ServerTransaction) -> bytes:
        assert self._voice is not None
        self._data.read(transaction.request)
        return self._voice.renegotiate(sdp_of(transaction.request))

    def on_answer(self, answer: bytes) -> None:
        assert self._voice is not None
        self._voice.take_answer(answer)

    def on_confirmed(self) -> None:
        assert self._voice is not None
        if self._callback is not None:
            self.record.log("answered", "The caller answered")
            self._become_active(self.record.call.answered_by)
        self._voice.session.start()
        self._confirmed.set()
        liveness = Liveness(self.record, self._services.config, self.session, self.drop)
        self.session.on_expired = liveness.session_expired
        self._stop_timers()
        chores = (liveness.watch(self._media_at_s), self._announce_quality())
        self._timers += map(self._services.tasks.start, chores)
        self.on_connected()

    def on_message(self, transaction: ServerTransaction) -> None:
        self._inbox.receive(transaction)

    def on_ended(self, ending: Ending, detail: str) -> None:
        if ending is Ending.REFUSED and self._try_another_address(detail):
            return
        is_ours = ending is Ending.LOCAL
        reason, follow_up = (
            self._our_ending if is_ours else explain(self.record.call, ending, detail)
        )
        figures = {"media": self._media(), "quality": self._quality()}
        for part in (self._coach, self.phones, self.video, self.conversation, self._transfer):
            part.close()
        self._stop_timers()
        if self._voice is not None:
            self._voice.close()
        self._confirmed.set()
        self.record.change(
            state=api.State.ENDED,
            ended_at=now(),
            end_reason=reason,
            follow_up=follow_up,
            **AT_REST | figures,
        )
        sha256 = self._recording and self._recording.stop()
        outcome = {"reason": reason, "follow_up": follow_up, "recording_sha256": sha256}
        self.record.log("ended", f"Call ended: {reason}", **outcome)
        self._services.tasks.start(self._archive())

    def _ring(self, invite: InviteServerTransaction) -> None:
        record, request, early_offer = self.record, invite.request, b""
        text = f"Call from {record.call.caller.label} over {invite.flow}"
        record.log("ringing", text, flow=str(invite.flow))
        if needs_early_offer(request):
            with contextlib.suppress(NotNow):
                early_offer = self._open_media().session.offer()
        self._use(IncomingSession(self._services.endpoint, self, invite, early_offer))
        self._data.read_invite(request)

    def _pick_up(self, session: IncomingSession, by: str | None) -> None:
        settled_early = self._voice is not None and bool(self._voice.session.active)
        voice = self._voice or self._open_media()
        self.record.log("answered", f"Answered by {by}" if by else "Answered automatically", by=by)
        sdp, is_offer = self._early_sdp or (b"", False)
        if not settled_early and self._early_sdp is None:
            sdp, is_offer = voice.open(sdp_of(session.invite.request))
        answered_at_s = asyncio.get_running_loop().time()
        session.answer(sdp, is_offer=is_offer)
        self._become_active(by)
        self._timers.append(self._services.tasks.start(self._mind_the_ack(session, answered_at_s)))

    async def _mind_the_ack(self, session: IncomingSession, answered_at_s: float) -> None:
        """A caller who is already talking is not left in silence, or dropped, for want of it."""
        while True:
            await asyncio.sleep(4 * self._services.endpoint.timers.t1_s)
            if (self._media_at_s() or 0) >= answered_at_s:
                self.record.warn("No ACK came, but sound did; check advertised_host and any proxy")
                session.do_without_ack()
                return

    def _call_back(self, callback: Callback) -> None:
        by, earlier = self.record.call.answered_by, callback.original
        self.record.log("ringing", f"{by} is calling {earlier.caller.label} back", by=by)
        if earlier.location is not None:
            self.record.log("data", f"Location in the earlier call: {earlier.location}")
        session = self._open_media().session
        session.negotiator.protection = callback.protection
        self._use(callback.dial(self, session.offer(callback.streams)))
        no_answer = f"the callback was not answered within {RING_S} s"
        self._timers.append(asyncio.get_running_loop().call_later(RING_S, self.hang_up, no_answer))

    def _try_another_address(self, refusal: str) -> bool:
        assert self._callback is not None
        assert self._voice is not None
        assert isinstance(self.session, OutgoingSession)
        if worth_it := self._callback.move_on(self.session, int(refusal[:3])):
            self.record.warn(f"The callback got {refusal}; trying another address")
            offer = self._voice.session.offer(self._callback.streams)
            self._use(self._callback.dial(self, offer))
        return worth_it

    def _use(self, session: IncomingSession | OutgoingSession) -> None:
        self.session = session
        session.on_update = self._data.read
        session.handlers |= {"INFO": self._inbox.receive, "NOTIFY": self._transfer.receive_notify}

    def _open_media(self) -> Voice:
        others = Sinks(
            video=self.video.receive_from_sip,
            text=self.conversation.receive_typing,
            digit=self.conversation.receive_key,
            change=self._follow_media,
            keyframe_overdue=self._ask_for_keyframe,
        )
        try:
            self._voice = Voice(self.record, self._services.config, self._hosts, self._hear, others)
        except OSError as error:
            self.record.warn(f"Cannot answer yet: {error.strerror}")
            raise NotNow(f"{error.strerror}; the call is still ringing") from error
        self._voice.on_reply = self.video.viewers.send
        return self._voice

    def _hear(self, audio: media.Audio) -> None:
        self.video.viewers.send(audio)
        self._device.vitals.add_media(audio)

    def _become_active(self, by: str | None) -> None:
        assert self._voice is not None
        self.session.make_offer = self._voice.session.offer
        phone = Softphone(self.session, self._voice.session, self.video, self.pictures)
        self._device.stand_ins = {
            "camera": phone.camera,
            "snapshot": phone.snapshot,
            "locate": self._data.locate,
            "measure": functools.partial(phone.measure, self._device.vitals),
        }
        self.custody.connect(by, media=self._media())

    def _keep_company(self) -> None:
        """A caller who is kept waiting never hears only silence; one who writes is told in text.

        The beat for CPR takes the place of any announcement, and outlasts a console that dies.
        """
        assert self._voice is not None
        sounds, is_waiting = self._services.announcements, self.record.call.is_kept_waiting
        sound = sounds.hold if self.record.call.held_by else sounds.waiting
        is_coached = self.record.call.cpr is not None
        self._voice.announce(sound if is_waiting and not is_coached else None)
        self._voice.keep_beat(is_coached)
        if is_waiting and not self._is_waiting and self.conversation.is_in_use:
            self._services.tasks.start(self.conversation.advise(self.session, PLEASE_WAIT))
        self._is_waiting = is_waiting

    def _follow_media(self) -> None:
        assert self._voice is not None
        session, held = self._voice.session, self._voice.held
        self.video.follow(session.video if VIDEO in session.active else None)
        text = session.negotiator.agreements.get(TEXT)
        self.conversation.stream = session.text if text and text.sending else None
        self._gauges.follow(session)
        if session.active != self.record.call.streams:
            self.record.change(streams=session.active)
        self.custody.follow_caller(held)

    def _ask_for_keyframe(self) -> None:
        if self.session.confirmed and not self.session.ended:
            self.session.request("INFO", [("Content-Type", MEDIA_CONTROL)], FAST_UPDATE)

    def _stop_timers(self) -> None:
        while self._timers:
            self._timers.pop().cancel()

    def _media_at_s(self) -> float | None:
        assert self._voice is not None
        heard = (self._voice.session.heard_at_s, self.video.published.heard_at_s)
        return max(filter(None, heard), default=None)

    async def _announce_quality(self) -> None:
        while True:
            await asyncio.sleep(quality.INTERVAL_S)
            figures = self._gauges.read(self._device.load)
            self.record.announce(api.QualityUpdate(call_id=self.record.call.id, quality=figures))
            self._gauges.tick()

    async def _require_connected(self, user: str) -> None:
        self.custody.require_control(user)
        await self._confirmed.wait()
        self.custody.require_answered()

    def _media(self) -> api.Media:
        audio = self._voice.counts if self._voice else None
        return api.Media(audio=audio, video=self.video.watched.counts or self.video.counts)

    def _quality(self) -> Quality | None:
        return self._gauges.read(self._device.load) if self._voice else None

    def _make_session(self) -> messages.Session:
        url = f"{self._services.url_for(self._hosts[1])}/whip/{self.record.call.id}"
        return messages.Session(
            whip=messages.WhipAccess(url=url, token=self.video.token),
            relay=self.pictures.access(self._hosts[1]),
        )

    async def _send_control(self, body: bytes) -> SipResponse:
        await self._confirmed.wait()
        return await self.session.send_message(messages.CONTENT_TYPE, body)

    async def _archive(self) -> None:
        if self.session.bye is not None:
            await asyncio.wait([self.session.bye.final], timeout=5)  # A shutdown waits for this.
        await asyncio.gather(self.pictures.close(), self._data.close())
        if self._recording is not None:
            await self._recording.close()
        self.record.when_saved(self._on_archived)
