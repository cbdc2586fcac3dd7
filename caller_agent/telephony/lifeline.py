"""Keeping a call alive while the phone's network changes, fails or filters, on either SIP stack.

Sockets are bound to no address, so sound goes on from a new one by itself. What is left to do is
to show the server where we are, to replace connections that lead nowhere, and to know when a call
is really lost.
"""

import asyncio
import math
from collections import deque
from collections.abc import Awaitable, Callable
from enum import Enum, auto
from typing import Protocol

from aiosipua import SipResponse

from caller_agent.telephony import notices
from caller_agent.telephony.phone import PhoneEvents
from caller_agent.telephony.way import Way, find_way
from sip_stack.hosts import is_loopback
from sip_stack.signalling import message as sip
from sip_stack.signalling.invite_usage import OVERTAKEN, TRIES
from sip_stack.signalling.transport import Flow, local_address_toward

TICK_S = 0.1
SILENT_S = 1.0  # Then sound is overdue.
PING_S = 1.0  # While sound or an answer is overdue.
IDLE_PING_S = 2.5  # Nothing else shows that a NAT has forgotten our signalling.
#: Unanswered for this long and two round trips, the way is mended; and again after `MEND_AGAIN_S`.
STALL_S, MEND_AGAIN_S = 1.2, 4.0
TELL_AFTER_S = 3.0
HOLD_ON_S = 60.0  # Longer than a server holds the call of a phone that has vanished.
OFFERS, OFFER_AGAIN_S = 3, 3.0

GONE = (408, 477, 481, 503)  # As the server or a proxy says it.

_PublicAddress = tuple[str | None, str | None]  # A Via's `received` and `rport`.


class Stage(Enum):
    IDLE = auto()
    DIALLING = auto()
    RINGING = auto()
    CONNECTED = auto()


class Mobile(Protocol):
    """What a lifeline needs of its phone."""

    @property
    def stage(self) -> Stage: ...

    def packets_heard(self) -> int:
        """Of this call's sound."""

    def ping(self) -> None:
        """Send OPTIONS inside the call, if it can take one."""

    def reroute(self) -> None:
        """Abandon every connection, and go on by the lifeline's `host` and `way`."""

    def register_again(self) -> None: ...

    def offer_again(self) -> None:
        """Send a re-INVITE, for the proxies and servers that go by Contact and SDP."""

    def give_up(self) -> None:
        """End the call as `LOST`."""


class _CallState:
    """What is known of one call. Times are by the event loop's clock."""

    def __init__(self, now_s: float) -> None:
        self.stage = Stage.IDLE
        #: Since the first request that was sent after the last response.
        self.waiting_since_s: float | None = None
        self.answered_at_s = self.pinged_at_s = self.quiet_since_s = now_s
        self.sound_at_s = self.offered_at_s = self.rerouted_at_s = -math.inf
        #: While it rings behind a proxy, which will send the answer to where the INVITE came from.
        self.proxy_answers_to: _PublicAddress | None = None
        self.packets = self.offers_left = self.offers_overtaken = 0
        self.takes_pings = self.has_moved = self.is_disconnected = False
        #: What the caller has last been told.
        self.is_cut_off = self.is_mute = False

    @property
    def is_in_contact(self) -> bool:
        return self.waiting_since_s is None and self.answered_at_s >= self.rerouted_at_s

    def offer_met(self, status: int) -> None:
        """One that was overtaken is made again at once: until then, a proxy cannot reach us."""
        if status // 100 == 2 and self.offers_left < OFFERS:
            self.offers_left = self.offers_overtaken = 0
        elif status == OVERTAKEN and self.stage is Stage.CONNECTED:
            self.offers_overtaken += 1
            if self.offers_overtaken < TRIES:
                self.offers_left = OFFERS

    def is_mending(self, now_s: float) -> bool:
        return now_s - self.rerouted_at_s < MEND_AGAIN_S


class Lifeline:
    def __init__(self, phone: Mobile, server: Flow, events: PhoneEvents) -> None:
        """Raises OSError if there is no network."""
        #: Our own address, or the last that we had.
        self.host = local_address_toward(server.host)
        self.way = Way(server)
        self._phone, self._server = phone, server
        # A listener that was written for an earlier release has no such method.
        self._tell: Callable[[notices.Notice], None] = getattr(events, "on_network", lambda _: None)
        self._now_s = asyncio.get_running_loop().time
        self._is_local, self._has_network = is_loopback(server.host), True
        self._pings_while_ringing = True
        self._must_register = False
        self._seen_as: _PublicAddress | None = None
        self._round_trips_s: deque[float] = deque(maxlen=3)
        self._ticking: asyncio.TimerHandle | None = None
        self._surveying: asyncio.Task[None] | None = None
        self._call = _CallState(self._now_s())

    async def find_first_way(self) -> None:
        """It takes one round trip, unless something is in the way."""
        if not self._is_local and (way := await find_way(self._server)):
            self.way = way
            self._tell_of_way()

    def start(self) -> None:
        self._ticking = asyncio.get_running_loop().call_later(TICK_S, self._tick)

    def close(self) -> None:
        for work in (self._ticking, self._surveying):
            if work is not None:
                work.cancel()

    async def insist(self, send: Callable[[], Awaitable[int]]) -> int:
        """For a message that is worth having late: it is sent again after a loss of contact."""
        call = self._call
        while (status := await send()) in sip.WORTH_RETRYING and call is self._call:
            if call.waiting_since_s is None and not call.is_mending(self._now_s()):
                break  # Then it was refused, not lost.
            await asyncio.sleep(PING_S)
            # Any sooner, it could go by a connection that we then abandon, and so arrive twice.
            while call is self._call and not (call.is_in_contact or call.stage is Stage.IDLE):
                await asyncio.sleep(TICK_S)
        return status

    # What the phone tells us of its present call.

    def call_began(self) -> None:
        self._call = _CallState(self._now_s())

    def request_sent(self) -> None:
        if self._call.waiting_since_s is None:
            self._call.waiting_since_s = self._now_s()

    def response_came(self, response: SipResponse) -> None:
        call, now_s = self._call, self._now_s()
        status, method = response.status_code, sip.cseq(response)[1]
        if call.waiting_since_s is not None:
            self._round_trips_s.append(min(now_s - call.waiting_since_s, STALL_S))
        call.waiting_since_s = None
        if status in GONE:
            if method == "OPTIONS" and now_s - call.sound_at_s >= SILENT_S:
                # A server that ends every ringing call that is pinged must not be pinged again.
                self._pings_while_ringing &= call.stage is Stage.CONNECTED or call.takes_pings
                self._phone.give_up()
            return
        call.answered_at_s = now_s
        call.takes_pings |= method in ("OPTIONS", "MESSAGE")
        via = sip.top_via(response)
        seen_as = (via.received, via.rport)
        if method != "INVITE" or self._seen_as is None:  # An INVITE's Via may be long out of date.
            self._note_public_address(seen_as)
        if method == "INVITE":
            is_by_proxy = status < 200 and "record-route" in response.headers
            call.proxy_answers_to = seen_as if is_by_proxy else None
        elif call.proxy_answers_to not in (None, seen_as) and self._phone.stage is Stage.RINGING:
            self._phone.give_up()  # The call-taker would answer to silence.
        if method == "INVITE":
            call.offer_met(status)

    def connection_closed(self) -> None:
        self._call.is_disconnected = not self._is_local

    def contact_changed(self) -> None:
        if not self._is_local:
            self._call.offers_left = OFFERS

    def _note_public_address(self, seen_as: _PublicAddress) -> None:
        before, self._seen_as = self._seen_as, seen_as
        if before not in (None, seen_as) and not self._is_local:
            self.contact_changed()
            self._must_register = True

    def _tick(self) -> None:
        self.start()  # First, so that one tick's failure is not the last tick.
        if not self._is_local:
            self._mind_the_address()
        self._mind_the_call(self._call, self._now_s())
        if self._must_register and (self._call.is_in_contact or self._phone.stage is Stage.IDLE):
            self._must_register = False
            self._phone.register_again()

    def _mind_the_address(self) -> None:
        had_network = self._has_network
        try:
            host, self._has_network = local_address_toward(self._server.host), True
        except OSError:
            host, self._has_network = self.host, False
        if host != self.host or (self._has_network and not had_network):
            if host != self.host and self._phone.stage is not Stage.IDLE:
                self._tell(notices.MOVING)
            self._call.has_moved |= host != self.host
            self.host = host
            if self._surveying is not None:  # It was asking about another network.
                self._surveying.cancel()
                self._surveying = None
            self._reroute()
            if self._phone.stage is Stage.IDLE:
                self._survey()

    def _mind_the_call(self, call: _CallState, now_s: float) -> None:
        before, call.stage = call.stage, self._phone.stage
        if call.stage is Stage.IDLE:
            call.waiting_since_s = None
            return
        if call.stage is Stage.CONNECTED:
            if before is not Stage.CONNECTED:
                call.quiet_since_s = now_s
                self._tell_of_way()
            if (packets := self._phone.packets_heard()) not in (0, call.packets):
                call.packets, call.sound_at_s, call.quiet_since_s = packets, now_s, now_s
        waited_s = now_s - (call.waiting_since_s or now_s)
        is_stalled = waited_s >= STALL_S + 2 * min(self._round_trips_s, default=0)
        if call.is_disconnected and now_s - call.rerouted_at_s >= PING_S:
            self._reroute()
        elif is_stalled:
            self._mend(call, now_s)
        if call.stage is Stage.DIALLING or (self._is_local and not call.packets):
            return
        if min(waited_s, now_s - call.sound_at_s) >= HOLD_ON_S:
            self._phone.give_up()
            return
        if now_s - max(call.pinged_at_s, call.answered_at_s) >= self._ping_interval_s(call, now_s):
            self._ping()
        if call.is_in_contact and call.offers_left and call.stage is Stage.CONNECTED:
            self._offer(call, now_s)
        self._report(call, now_s, waited_s)

    def _ping_interval_s(self, call: _CallState, now_s: float) -> float:
        is_overdue = now_s - (call.waiting_since_s or now_s) >= PING_S
        if call.stage is Stage.CONNECTED:
            is_overdue |= now_s - call.quiet_since_s >= SILENT_S
        if is_overdue:
            return PING_S
        is_safe = call.takes_pings or (call.stage is Stage.RINGING and self._pings_while_ringing)
        return IDLE_PING_S if is_safe and not self._is_local else math.inf

    def _ping(self) -> None:
        self._call.pinged_at_s = self._now_s()
        self._phone.ping()

    def _offer(self, call: _CallState, now_s: float) -> None:
        if call.offers_left == OFFERS or now_s - call.offered_at_s >= OFFER_AGAIN_S:
            call.offers_left, call.offered_at_s = call.offers_left - 1, now_s
            self._phone.offer_again()

    def _mend(self, call: _CallState, now_s: float) -> None:
        if self._is_local and call.stage is not Stage.DIALLING:
            return
        if self.way.flow.reliable and not self._is_local and not call.is_mending(now_s):
            self._reroute()
        self._survey()

    def _reroute(self) -> None:
        self._call.rerouted_at_s = self._now_s()
        self._call.offers_left = OFFERS * (self._phone.stage is not Stage.IDLE)
        self._call.is_disconnected, self._seen_as, self._must_register = False, None, True
        self._phone.reroute()
        self._ping()

    def _survey(self) -> None:
        async def survey() -> None:
            way = await find_way(self._server)
            is_needed = self._call.waiting_since_s is not None or self._phone.stage is Stage.IDLE
            if way is not None and way != self.way and is_needed:
                self.way = way
                self._reroute()
                self._tell_of_way()

        if self._surveying is None or self._surveying.done():
            self._surveying = asyncio.create_task(survey())

    def _tell_of_way(self) -> None:
        if notice := notices.about(self.way):
            self._tell(notice)

    def _report(self, call: _CallState, now_s: float, waited_s: float) -> None:
        if min(waited_s, now_s - call.sound_at_s) >= TELL_AFTER_S:
            if not call.is_cut_off:
                call.is_cut_off = True
                self._tell(notices.NO_CONTACT)
        elif call.is_cut_off:
            call.is_cut_off, call.quiet_since_s = False, now_s
            self._tell(notices.CONTACT)
        if call.stage is not Stage.CONNECTED or not call.is_in_contact:
            return
        if call.has_moved:
            call.has_moved, call.quiet_since_s = False, now_s
            self._tell(notices.MOVED)
        if not call.is_mute and call.answered_at_s - call.quiet_since_s >= TELL_AFTER_S:
            call.is_mute = True
            self._tell(notices.NO_SOUND)
        elif call.is_mute and now_s - call.sound_at_s < SILENT_S:
            call.is_mute = False
            self._tell(notices.SOUND)
