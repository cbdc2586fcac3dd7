"""Keeping a phone's pictures and video out of the way of its voice.

Only the server sees how late the voice arrives, so it works out the budget, and the phone keeps to
it. docs/weak-links.md has the method.
"""

import asyncio
import itertools
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from aiortp.packet import RtpPacket

from control_protocol.messages import PICTURES_SHARE, Budget
from control_protocol.quality import LinkQuality
from sip_control.media.budget import TOP_BIT_S, Allotment, Sighting
from sip_control.media.transit import Transit
from sip_stack.streams.stream import Stream
from sip_stack.whip import SEND_TIME_WRAP_S, WhipStream

_STEP_S, _RATE_S, _LOSS_S = 0.1, 1.0, 2.0
#: The queue that is allowed: ahead of a voice, with no voice, and for pieces that TCP may repeat.
_VOICE_QUEUE_S, _VIDEO_QUEUE_S, _PIECE_QUEUE_S = 0.05, 0.12, 0.4
#: A queue counts once it has stood this long, and for as long again as a few packets take to pass.
_STANDING_S, _FEW_PACKETS_BITS, _VOICE_BIT_S = 0.2, 40_000, 80e3
_MIN_JUDGED_PACKETS = 40
_LONGEST_RUN = 4  # Of lost packets, on average. Longer ones are outages, which no budget mends.
_HEADER_BYTES = 28  # IPv4 and UDP.
_WORTH_TELLING, _RISE_EVERY_S, _REPEAT_AFTER_S = 0.06, 0.5, 1.5
#: A page also takes REMB as the sign that its video still has a way here.
_REMB_EVERY_S, _MIN_LOOSE_BIT_S = 0.25, 300e3
_FULL_VIDEO_BIT_S, _REMEMBERED_S = 600e3, 60


class _Totals(NamedTuple):
    at_s: float
    bits: float
    expected: int
    lost: int
    bursts: int


class Governor:
    """Idle until the phone says that it keeps to a budget, or publishes video."""

    def __init__(self) -> None:
        #: The phone's voice, if that comes over this link.
        self.voice: Stream | None = None
        #: On loopback there is no link, and any delay is this machine's own.
        self.is_loopback = False
        self._video: WhipStream | None = None
        self._tell: Callable[[Budget], None] | None = None
        self._watching: asyncio.Task[None] | None = None
        self._is_closed = False
        self._allotment = Allotment()
        self._transits = self._voice_transit, self._video_transit, self._piece_transit = (
            Transit(),
            Transit(),
            Transit(),
        )
        self._history: deque[_Totals] = deque()
        self._bits, self._video_bytes = 0.0, 0
        self._uploading_from_bit_s: float | None = None
        self._peers: dict[str, str] = {}
        self._serials = itertools.count(1)
        self._told: tuple[float, float] | None = None  # When, and what rate.
        self._unanswered: dict[int, float] = {}
        self._remb_at_s = 0.0

    @property
    def quality(self) -> LinkQuality | None:
        if self._watching is None:
            return None
        bit_s, cut_at_s = self._allotment.bit_s, self._allotment.cut_at_s
        is_proven = cut_at_s is not None and time.monotonic() - cut_at_s < _REMEMBERED_S
        return LinkQuality(
            budget_kbps=self._kbps,
            is_limit=is_proven and bit_s < _FULL_VIDEO_BIT_S,
        )

    @property
    def _kbps(self) -> float | None:
        return None if self.is_loopback else round(self._allotment.bit_s / 1000, 1)

    def pace(self, tell: Callable[[Budget], None]) -> None:
        """`tell` sends the phone a budget; pass its serial to `confirm` once the phone has it."""
        self._tell = tell
        self._start()

    def awaits(self, serial: int) -> bool:
        return serial in self._unanswered

    def confirm(self, serial: int) -> None:
        if (sent_s := self._unanswered.get(serial)) is not None:
            self._unanswered = {n: at_s for n, at_s in self._unanswered.items() if n > serial}
            self._allotment.time_round_trip(time.monotonic() - sent_s)
            self._announce(time.monotonic())

    def repeat(self) -> None:
        """The phone may have forgotten its budget."""
        self._told = None

    def watch(self, video: WhipStream | None) -> None:
        self._video, self._video_bytes = video, 0
        self._video_transit.forget()
        if video is not None:
            video.on_send_time = self._see
            self._start()

    def count_piece(self, size: int, sent_s: float) -> None:
        """Of a picture that comes straight to us; `sent_s` is by the phone's clock."""
        self._bits += 8 * size
        self._piece_transit.add(sent_s, time.monotonic())

    def follow_upload(self, is_uploading: bool) -> None:
        """One to the relay is out of our sight, so a rise meanwhile is not trusted afterwards."""
        if is_uploading:
            self._uploading_from_bit_s = self._uploading_from_bit_s or self._allotment.bit_s
        elif self._uploading_from_bit_s is not None:
            self._allotment.bit_s = min(self._allotment.bit_s, self._uploading_from_bit_s)
            self._uploading_from_bit_s = None

    def close(self) -> None:
        if self._watching is not None:
            self._watching.cancel()
        self._is_closed, self._tell, self.voice, self._video = True, None, None, None

    def _start(self) -> None:
        if self._watching is None and not self._is_closed:
            self._watching = asyncio.create_task(self._watch())

    async def _watch(self) -> None:
        while True:
            self._step(time.monotonic())
            await asyncio.sleep(_STEP_S)

    def _step(self, now_s: float) -> None:
        if self.is_loopback:
            self._allotment.bit_s = TOP_BIT_S
        else:
            self._measure(now_s)
        self._announce(now_s)
        if self._video is not None and now_s - self._remb_at_s >= _REMB_EVERY_S:
            self._remb_at_s = now_s
            self._video.limit(self._for_remb())

    def _for_remb(self) -> float:
        """A browser is slow to rise after a low one, so it is exact only where it has to be."""
        bit_s = self._allotment.bit_s
        if self._tell is None and self._allotment.cut_at_s is not None:
            return bit_s
        return max(2 * bit_s, _MIN_LOOSE_BIT_S)

    def _measure(self, now_s: float) -> None:
        if self.voice is not None:
            self.voice.on_arrival = self._hear
        if self._video is not None:
            self._video.expect_round_trip(self._allotment.round_trip_s)
        if self._has_moved():
            self._allotment, self._uploading_from_bit_s = Allotment(), None
            self._history.clear()
            self._unanswered.clear()
            self.repeat()
            self._forget_delays()
        if not self._allotment.follow(self._look(now_s), now_s):
            self._forget_delays()

    def _hear(self, packet: RtpPacket, clock_hz: int | None) -> None:
        if clock_hz:
            self._voice_transit.add(packet.timestamp / clock_hz, time.monotonic(), 2**32 / clock_hz)

    def _see(self, sent_s: float) -> None:
        self._video_transit.add(sent_s, time.monotonic(), SEND_TIME_WRAP_S)
        self._bits += 8 * _HEADER_BYTES

    def _has_moved(self) -> bool:
        """Whether the phone's packets come from an address that neither stream had."""
        streams = {"voice": self.voice, "video": self._video}
        before = set(self._peers.values())
        self._peers |= {k: s.source[0] for k, s in streams.items() if s and s.source}
        return bool(before and set(self._peers.values()) - before)

    def _forget_delays(self) -> None:
        for transit in self._transits:
            transit.forget()

    def _look(self, now_s: float) -> Sighting:
        latest = self._count(now_s)
        first = self._history[0]
        expected = latest.expected - first.expected
        lost = min(latest.lost - first.lost, _LONGEST_RUN * (latest.bursts - first.bursts))
        first = next(totals for totals in self._history if now_s - totals.at_s <= _RATE_S)
        return Sighting(
            self._excess_s(now_s),
            loss=lost / expected if expected >= _MIN_JUDGED_PACKETS else 0,
            used_bit_s=(latest.bits - first.bits) / max(now_s - first.at_s, _RATE_S / 2),
        )

    def _excess_s(self, now_s: float) -> float:
        span_s = _STANDING_S + _FEW_PACKETS_BITS / (self._allotment.bit_s + _VOICE_BIT_S)
        voice_s, video_s, piece_s = (transit.queue_s(now_s, span_s) for transit in self._transits)
        if voice_s is not None:
            # Either sender's clock can slip, but a real queue holds up both.
            return (voice_s if video_s is None else min(voice_s, video_s)) - _VOICE_QUEUE_S
        if video_s is not None:
            return video_s - _VIDEO_QUEUE_S
        return (piece_s or 0) - _PIECE_QUEUE_S

    def _count(self, now_s: float) -> _Totals:
        if self._video is not None:
            self._bits += 8 * (self._video.bytes_received - self._video_bytes)
            self._video_bytes = self._video.bytes_received
        if self._uploading_from_bit_s is not None and self._history:
            self._bits += PICTURES_SHARE * self._allotment.bit_s * (now_s - self._history[-1].at_s)
        seen = [stream.reception for stream in (self.voice, self._video) if stream is not None]
        counts = (sum(r.expected for r in seen), sum(r.lost for r in seen))
        self._history.append(_Totals(now_s, self._bits, *counts, sum(r.bursts for r in seen)))
        while now_s - self._history[0].at_s > _LOSS_S:
            self._history.popleft()
        return self._history[-1]

    def _announce(self, now_s: float) -> None:
        """A cut is told at once; a rise waits its turn, since each message costs the link too."""
        bit_s = self._allotment.bit_s
        if self._tell is None:
            return
        if self._told is not None:
            age_s, change = now_s - self._told[0], bit_s / self._told[1] - 1
            is_overdue = self._unanswered and age_s > _REPEAT_AFTER_S * len(self._unanswered)
            is_rise = change > _WORTH_TELLING and age_s > _RISE_EVERY_S and not self._unanswered
            if not (change < -_WORTH_TELLING or change > 1 or is_rise or is_overdue):
                return
        serial, self._told = next(self._serials), (now_s, bit_s)
        self._unanswered[serial] = now_s
        self._tell(Budget(serial=serial, kbps=self._kbps))
