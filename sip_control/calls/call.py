"""One live call: it makes the call's parts, and closes them when its SIP leg ends.

The parts are made in order, and each is given only those before it. The leg alone calls back up to
the call, and stops when it is closed. So a call that only rang is freed whole as the switchboard
lets go of it, without the garbage collector, which a surge postpones; see `centre/garbage.py`.
"""

import asyncio
import contextlib
from collections.abc import Callable

from control_protocol import api, media, messages
from control_protocol.controls import Value
from control_protocol.quality import Quality
from sip_control.calls.callback import Callback
from sip_control.calls.conversation import Conversation, send_message
from sip_control.calls.cpr_coach import Coach
from sip_control.calls.custody import Custody, require_right
from sip_control.calls.emergency_data import EmergencyData
from sip_control.calls.inbox import Inbox
from sip_control.calls.leg import Leg, LegEvents
from sip_control.calls.own_phone import own_phone
from sip_control.calls.services import Services
from sip_control.calls.transfer import Transfer
from sip_control.devices.pictures import Pictures
from sip_control.devices.roster import Phones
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
from sip_stack.signalling.session import IncomingSession, OutgoingSession
from sip_stack.signalling.transaction import InviteServerTransaction, ServerTransaction


class LiveCall:
    def __init__(
        self,
        record: Record,
        invite: InviteServerTransaction | Callback,
        services: Services,
        on_archived: Callable[[], object],
        on_connected: Callable[[], object] = lambda: None,
        on_over: Callable[[], object] = lambda: None,
    ) -> None:
        """Rings here for an INVITE that came, and at the caller's end for a callback.

        Its owner is told when the two ends can hear each other, when the call is over, and when
        the store has all of it.
        """
        self.record, self._services = record, services
        self.on_connected, self._on_archived = on_connected, on_archived
        transport, flow, tasks = services.endpoint.transport, invite.flow, services.tasks
        hosts = (transport.local_host(flow), transport.public_host(flow), flow.host)

        # These finish their work after the call is over; see `_archive`.
        recorder = services.recorder if services.config.record_media else None
        self._recording = None if recorder is None else Recording(record, recorder)
        self.pictures = Pictures(record, tasks, services.relay)
        self._data = EmergencyData(record, tasks, services.references)

        # These are closed as it ends.
        keep = None if self._recording is None else self._recording.add
        ports = services.config.webrtc_ports
        video = self.video = Video(record, tasks, *hosts[:2], keep, ports)
        talk = self.conversation = Conversation(record)
        leg = self._leg = Leg(record, services, hosts, video, talk, self._events())
        self._transfer = Transfer(record, leg.hang_up)
        self._device = own_phone(record, services, leg, video, self.pictures, self._data)
        phones = self.phones = Phones(record, tasks, self._device, video)
        alarms = self.alarms = Alarms(record)
        script = services.cpr_script
        self._coach = Coach(record, tasks, script, phones, alarms, talk, leg.keep_company)
        self._until_over = contextlib.ExitStack()  # It unwinds from the last added to the first.
        for part in (leg, self._transfer, talk, video, phones, self._coach):
            self._until_over.callback(part.close)
        self._until_over.enter_context(record.watched_by(self._coach.watch))
        self._until_over.callback(on_over)

        # These have nothing to close.
        self.custody = Custody(record, services.staff, leg.keep_company)
        self._inbox = Inbox(record, self._device, self._data.read)
        self._gauges = quality.Gauges(self.video)

        if isinstance(invite, Callback):
            leg.call_back(invite)
        else:
            leg.ring(invite)
            self._data.read_invite(invite.request)

    @property
    def state(self) -> api.State:
        return self.record.call.state

    @property
    def session(self) -> IncomingSession | OutgoingSession:
        return self._leg.session

    def view(self) -> api.Call:
        if self.state is api.State.ENDED:
            return self.record.call
        figures = {"media": self._media(), "quality": self._quality()}
        return self.record.call.model_copy(update=figures)

    # What is asked of the call. `custody` says who may ask for what.

    def answer(self, by: str | None) -> None:
        """`by` is None for the server's own answer, after which a call-taker may still take it."""
        self.custody.require_free_for(by)
        if not self._leg.pick_up(by) and by is not None:
            self.custody.give_to(by)

    def announce_early(self) -> None:
        self._leg.announce_early()

    def hang_up(self, reason: str, follow_up: api.FollowUp | None = None) -> None:
        self._leg.hang_up(reason, follow_up)

    def hang_up_for(self, user: str) -> None:
        if self.state is not api.State.ENDED:
            require_right(self.record.call, user, self._services.staff)
            self.hang_up(f"{user} hung up")

    def drop(self, reason: str) -> None:
        """End a call that nobody chose to end, leaving it marked for follow-up."""
        self._leg.drop(reason)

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
        if self._leg.voice is not None and self.custody.may_speak(user):
            self._leg.voice.speak(source, audio, asyncio.get_running_loop().time())

    async def _require_connected(self, user: str) -> None:
        self.custody.require_control(user)
        await self._leg.confirmed()
        self.custody.require_answered()

    # What the leg tells us.

    def _events(self) -> LegEvents:
        return LegEvents(
            answered=lambda by: self.custody.connect(by, media=self._media()),
            connected=self._connected,
            data=self._data.read,
            message=self.on_message,
            notify=lambda notify: self._transfer.receive_notify(notify),
            audio=lambda audio: self._device.vitals.add_media(audio),
            media_changed=self._media_changed,
            ended=self._ended,
        )

    def on_message(self, transaction: ServerTransaction) -> None:
        """The switchboard also brings the caller's texts that come outside the dialog."""
        self._inbox.receive(transaction)

    def _connected(self) -> None:
        self._until_over.callback(self._services.tasks.start(self._announce_quality()).cancel)
        self.on_connected()

    def _media_changed(self, voice: Voice) -> None:
        self._gauges.follow(voice.session)
        self.video.link.voice = voice.stream
        self.custody.follow_caller(voice.held)

    def _ended(self, reason: str, follow_up: api.FollowUp | None) -> None:
        figures = {"media": self._media(), "quality": self._quality()}
        self._until_over.close()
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

    async def _archive(self) -> None:
        await self._leg.closed()
        await asyncio.gather(self.pictures.close(), self._data.close())
        if self._recording is not None:
            await self._recording.close()
        self.record.when_saved(self._on_archived)

    # The call's figures.

    async def _announce_quality(self) -> None:
        is_weak = False
        while True:
            await asyncio.sleep(quality.INTERVAL_S)
            figures = self._read_gauges()
            self.record.announce(api.QualityUpdate(call_id=self.record.call.id, quality=figures))
            self._gauges.tick()
            if figures.link is not None and figures.link.is_limit and not is_weak:
                is_weak = True
                self.record.log(
                    "quality", "The caller's link is weak; video gives way to the voice"
                )

    def _media(self) -> api.Media:
        audio = self._leg.voice.counts if self._leg.voice else None
        return api.Media(audio=audio, video=self.video.watched.counts or self.video.counts)

    def _quality(self) -> Quality | None:
        return self._read_gauges() if self._leg.voice else None

    def _read_gauges(self) -> Quality:
        figures = self._gauges.read(self._device.load)
        figures.link = self.video.watched.link.quality
        return figures
