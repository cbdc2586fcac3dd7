"""A call's SIP leg: its session with the caller, and the media that the session has settled."""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import dataclass

from aiosipua import SipRequest, SipResponse

from control_protocol import api, media, messages
from sip_control.calls.callback import RING_S, Callback
from sip_control.calls.conversation import Conversation
from sip_control.calls.ending import explain
from sip_control.calls.liveness import Liveness
from sip_control.calls.services import Services
from sip_control.media.video import Video
from sip_control.media.voice import Voice
from sip_control.records.errors import NotNow
from sip_control.records.record import Record
from sip_control.runtime.clock import now
from sip_stack.signalling import message as sip
from sip_stack.signalling.body import sdp_of
from sip_stack.signalling.invite_usage import Ending, Hooks
from sip_stack.signalling.reliability import needs_early_offer
from sip_stack.signalling.session import IncomingSession, OutgoingSession
from sip_stack.signalling.transaction import InviteServerTransaction, ServerTransaction
from sip_stack.signalling.transport import Flow
from sip_stack.streams.formats import TEXT, VIDEO
from sip_stack.streams.media import Sinks
from sip_stack.streams.video import FAST_UPDATE, MEDIA_CONTROL

_PLEASE_WAIT = "please do not hang up: a call-taker will be with you in a moment"
_BYE_WAIT_S = 5  # A shutdown waits this long for the answer to a BYE.


@dataclass(frozen=True)
class LegEvents:
    """What a leg tells its call, until the leg is closed."""

    #: Answered at either end: by this call-taker, or by the server itself for None.
    answered: Callable[[str | None], None] = lambda by: None
    #: The two ends can hear each other.
    connected: Callable[[], None] = lambda: None
    #: A re-INVITE or an UPDATE, which may bring a location or additional data.
    data: Callable[[SipRequest], None] = lambda request: None
    #: A MESSAGE or an INFO, to be responded to.
    message: Callable[[ServerTransaction], None] = lambda transaction: None
    #: A NOTIFY, to be responded to.
    notify: Callable[[ServerTransaction], None] = lambda transaction: None
    audio: Callable[[media.Audio], None] = lambda audio: None
    #: An offer has been answered, so streams may have come, gone or been put on hold.
    media_changed: Callable[[Voice], None] = lambda voice: None
    ended: Callable[[str, api.FollowUp | None], None] = lambda reason, follow_up: None


class Leg:
    """Idle until `ring` or `call_back` gives it a session. It is that session's listener."""

    session: IncomingSession | OutgoingSession

    def __init__(
        self,
        record: Record,
        services: Services,
        hosts: tuple[str, str, str],
        video: Video,
        conversation: Conversation,
        events: LegEvents,
    ) -> None:
        """`hosts` are our local address, our public one, and the caller's."""
        self._record, self._services, self._hosts = record, services, hosts
        self._video, self._conversation, self._events = video, conversation, events
        #: None while the call rings without early media, and so holds no port.
        self.voice: Voice | None = None
        self._callback: Callback | None = None
        self._liveness: Liveness | None = None
        self._early_sdp: tuple[bytes, bool] | None = None
        self._our_ending: tuple[str, api.FollowUp | None] = ("", None)
        self._is_kept_waiting = False
        self._confirmed = asyncio.Event()
        self._timers: list[asyncio.TimerHandle | asyncio.Task[None]] = []

    @property
    def open_voice(self) -> Voice:
        """For what can happen only once there is media."""
        assert self.voice is not None
        return self.voice

    # Setting the call up, and ending it.

    def ring(self, invite: InviteServerTransaction) -> None:
        text, early_offer = f"Call from {self._record.call.caller.label} over {invite.flow}", b""
        self._record.log("ringing", text, flow=str(invite.flow))
        if needs_early_offer(invite.request):
            with contextlib.suppress(NotNow):
                early_offer = self._open_media().session.offer()
        endpoint = self._services.endpoint
        self.session = IncomingSession(endpoint, self, invite, early_offer, self._hooks())

    def call_back(self, callback: Callback) -> None:
        self._callback, by, earlier = callback, self._record.call.answered_by, callback.original
        self._record.log("ringing", f"{by} is calling {earlier.caller.label} back", by=by)
        if earlier.location is not None:
            self._record.log("data", f"Location in the earlier call: {earlier.location}")
        self._open_media().session.negotiator.protection = callback.protection
        self._dial(callback)
        no_answer = f"the callback was not answered within {RING_S} s"
        self._timers.append(asyncio.get_running_loop().call_later(RING_S, self.hang_up, no_answer))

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

    def pick_up(self, by: str | None) -> bool:
        """Answer the INVITE; False if there is none waiting for an answer."""
        session = self.session
        if not isinstance(session, IncomingSession) or not session.invite.pending:
            return False
        settled_early = self.voice is not None and bool(self.voice.session.active)
        voice = self.voice or self._open_media()
        self._record.log("answered", f"Answered by {by}" if by else "Answered automatically", by=by)
        sdp, is_offer = self._early_sdp or (b"", False)
        if not settled_early and self._early_sdp is None:
            sdp, is_offer = voice.open(sdp_of(session.invite.request))
        answered_at_s = asyncio.get_running_loop().time()
        session.answer(sdp, is_offer=is_offer)
        self._events.answered(by)
        self._timers.append(self._services.tasks.start(self._mind_the_ack(session, answered_at_s)))
        return True

    def hang_up(self, reason: str, follow_up: api.FollowUp | None = None) -> None:
        self._our_ending = (reason, follow_up)
        self.session.hang_up()

    def drop(self, reason: str) -> None:
        self.hang_up(reason, "dropped")

    def close(self) -> None:
        """Once the session has ended: give up the ports, and tell the call nothing more."""
        self._stop_timers()
        if self.voice is not None:
            self.voice.close()
        self._confirmed.set()
        self._events, self._liveness = LegEvents(), None
        self.session.release()

    async def confirmed(self) -> None:
        """Until the ACK has passed, or the call has ended."""
        await self._confirmed.wait()

    async def closed(self) -> None:
        """Until our BYE, if we sent one, has been answered."""
        if self.session.bye is not None:
            await asyncio.wait([self.session.bye.final], timeout=_BYE_WAIT_S)

    # What the call's parts send to the caller.

    async def send_control(self, body: bytes) -> SipResponse:
        await self.confirmed()
        return await self.session.insist(lambda: self.session.message(messages.CONTENT_TYPE, body))

    async def advise(self, advice: str) -> None:
        await self._conversation.advise(self.session, advice)

    def keep_company(self) -> None:
        """A caller who is kept waiting never hears only silence; one who writes is told in text.

        The beat for CPR takes the place of any announcement, and outlasts a console that dies.
        """
        call, sounds = self._record.call, self._services.announcements
        sound, is_coached = sounds.hold if call.held_by else sounds.waiting, call.cpr is not None
        self.open_voice.announce(sound if call.is_kept_waiting and not is_coached else None)
        self.open_voice.keep_beat(is_coached)
        if call.is_kept_waiting and not self._is_kept_waiting and self._conversation.is_in_use:
            self._services.tasks.start(self.advise(_PLEASE_WAIT))
        self._is_kept_waiting = call.is_kept_waiting

    # What the SIP session tells us.

    def on_reinvite(self, transaction: ServerTransaction) -> bytes:
        self._events.data(transaction.request)
        return self.open_voice.renegotiate(sdp_of(transaction.request))

    def on_answer(self, answer: bytes) -> None:
        self.open_voice.take_answer(answer)

    def on_confirmed(self) -> None:
        if self._callback is not None:
            self._record.log("answered", "The caller answered")
            self._events.answered(self._record.call.answered_by)
        self.open_voice.session.start()
        self._confirmed.set()
        self._stop_timers()
        self._liveness = Liveness(self._record, self._services.config, self.session, self.drop)
        watching = self._liveness.watch(
            self._media_at_s, lambda: self.open_voice.stream.played_at_s
        )
        self._timers.append(self._services.tasks.start(watching))
        self._events.connected()

    def on_message(self, transaction: ServerTransaction) -> None:
        self._events.message(transaction)

    def on_ended(self, ending: Ending, detail: str) -> None:
        if ending is Ending.LOCAL:
            self._events.ended(*self._our_ending)
        elif ending is not Ending.REFUSED or not self._try_another_address(detail):
            self._events.ended(*explain(self._record.call, ending, detail))

    def _hooks(self) -> Hooks:
        return Hooks(
            handlers={"INFO": self._events.message, "NOTIFY": self._events.notify},
            on_update=self._events.data,
            on_expired=self._note_expiry,
            make_offer=lambda: self.open_voice.session.offer(),
            on_moved=self._follow_caller,
        )

    def _follow_caller(self, flow: Flow) -> None:
        self._hosts = (*self._hosts[:2], flow.host)
        if self.voice is not None:
            self.voice.session.expect(flow.host)
        if path := self._record.call.return_path:  # A callback goes to where the caller now is.
            moved = self.session.way_to_peer()._asdict() | {"moved_at": now()}
            self._record.change(return_path=path.model_copy(update=moved))

    def _dial(self, callback: Callback) -> None:
        offer = self.open_voice.session.offer(callback.streams)
        self.session = callback.dial(self, offer, self._hooks())
        self.session.takes_late_messages = True

    def _try_another_address(self, refusal: str) -> bool:
        assert self._callback is not None
        assert isinstance(self.session, OutgoingSession)
        if worth_it := self._callback.move_on(self.session, self.session.refused_with):
            self._record.warn(f"The callback got {refusal}; trying another address")
            self._dial(self._callback)
        return worth_it

    async def _mind_the_ack(self, session: IncomingSession, answered_at_s: float) -> None:
        """A caller who is already talking is not left in silence, or dropped, for want of it."""
        while True:
            await asyncio.sleep(4 * self._services.endpoint.timers.t1_s)
            if (self._media_at_s() or 0) >= answered_at_s:
                self._record.warn("No ACK came, but sound did; check advertised_host and any proxy")
                session.do_without_ack()
                return

    def _note_expiry(self) -> None:
        if self._liveness is not None:
            self._liveness.session_expired()

    def _stop_timers(self) -> None:
        while self._timers:
            self._timers.pop().cancel()

    # The media.

    def _open_media(self) -> Voice:
        others = Sinks(
            video=self._video.receive_from_sip,
            text=self._conversation.receive_typing,
            digit=self._conversation.receive_key,
            change=self._follow_media,
            keyframe_overdue=self._ask_for_keyframe,
        )
        config, to_consoles = self._services.config, self._video.viewers.send
        try:
            self.voice = Voice(self._record, config, self._hosts, self._hear, others, to_consoles)
        except OSError as error:
            self._record.warn(f"Cannot answer yet: {error.strerror}")
            raise NotNow(f"{error.strerror}; the call is still ringing") from error
        return self.voice

    def _hear(self, audio: media.Audio) -> None:
        self._video.viewers.send(audio)
        self._events.audio(audio)

    def _follow_media(self) -> None:
        session = self.open_voice.session
        self._video.follow(session.video if VIDEO in session.active else None)
        text = session.negotiator.agreements.get(TEXT)
        self._conversation.stream = session.text if text and text.sending else None
        if session.active != self._record.call.streams:
            self._record.change(streams=session.active)
        self._events.media_changed(self.open_voice)

    def _ask_for_keyframe(self) -> None:
        if self.session.confirmed and not self.session.ended:
            self.session.request("INFO", [("Content-Type", MEDIA_CONTROL)], FAST_UPDATE)

    def _media_at_s(self) -> float | None:
        heard = (self.open_voice.session.heard_at_s, self._video.published.heard_at_s)
        return max(filter(None, heard), default=None)
