"""What a phone's packets show of its link: the queue, the loss, and the rate that gets through."""

import time
from collections import deque
from typing import NamedTuple

from aiortp.packet import RtpPacket

from sip_control.media.budget import Sighting
from sip_control.media.transit import Transit
from sip_stack.streams.stream import Stream
from sip_stack.whip import SEND_TIME_WRAP_S, WhipStream

_RATE_S, _LOSS_S = 1.0, 2.0
#: The queue that is allowed: ahead of a voice, with no voice, and for pieces that TCP may repeat.
_VOICE_QUEUE_S, _VIDEO_QUEUE_S, _PIECE_QUEUE_S = 0.05, 0.12, 0.4
#: A queue counts once it has stood this long, and for as long again as a few packets take to pass.
_STANDING_S, _FEW_PACKETS_BITS, _VOICE_BIT_S = 0.2, 40_000, 80e3
_MIN_JUDGED_PACKETS = 40
_LONGEST_RUN = 4  # Of lost packets, on average. Longer ones are outages, which no budget mends.
_HEADER_BYTES, _PIECE_HEADER_BYTES = 28, 150  # IPv4 and UDP; IPv4, TCP, TLS and our own.


class _Totals(NamedTuple):
    at_s: float
    bits: float
    expected: int
    lost: int
    bursts: int


class Lookout:
    def __init__(self) -> None:
        self._voice: Stream | None = None
        self._video: WhipStream | None = None
        self._voice_transit, self._video_transit = Transit(), Transit()
        self._piece_transit = Transit()
        self._history: deque[_Totals] = deque()
        self._bits, self._video_bytes = 0.0, 0
        self._hosts: dict[str, str] = {}

    def watch(self, voice: Stream | None, video: WhipStream | None) -> None:
        if voice is not None:
            voice.on_arrival = self._hear
        if video is not self._video:
            self._video_bytes = 0
            self._video_transit.forget()
        if video is not None:
            video.on_send_time = self._see
        self._voice, self._video = voice, video

    def count_piece(self, size: int, sent_s: float | None) -> None:
        self._bits += 8 * (size + _PIECE_HEADER_BYTES)
        if sent_s is not None:
            self._piece_transit.add(sent_s, time.monotonic())

    def has_moved(self) -> bool:
        """Whether packets have begun to come from an address that neither stream had."""
        streams, before = {"voice": self._voice, "video": self._video}, set(self._hosts.values())
        self._hosts |= {kind: s.source[0] for kind, s in streams.items() if s and s.source}
        return bool(before and set(self._hosts.values()) - before)

    def start_afresh(self) -> None:
        self._history.clear()
        for transit in (self._voice_transit, self._video_transit, self._piece_transit):
            transit.forget()

    def look(self, now_s: float, budget_bit_s: float, unseen_bit_s: float) -> Sighting:
        """`unseen_bit_s` is taken to be going to the relay, out of our sight."""
        latest, first = self._count(now_s, unseen_bit_s), self._history[0]
        expected = latest.expected - first.expected
        lost = min(latest.lost - first.lost, _LONGEST_RUN * (latest.bursts - first.bursts))
        return Sighting(
            self._excess_s(now_s, _STANDING_S + _FEW_PACKETS_BITS / (budget_bit_s + _VOICE_BIT_S)),
            loss=lost / expected if expected >= _MIN_JUDGED_PACKETS else 0,
            used_bit_s=self._rate_bit_s(_RATE_S),
            latest_bit_s=self._rate_bit_s(_RATE_S / 2),
        )

    def _rate_bit_s(self, span_s: float) -> float:
        latest = self._history[-1]
        first = next(totals for totals in self._history if latest.at_s - totals.at_s <= span_s)
        return (latest.bits - first.bits) / max(latest.at_s - first.at_s, 0.8 * span_s)

    def _hear(self, packet: RtpPacket, clock_hz: int | None) -> None:
        if clock_hz:
            self._voice_transit.add(packet.timestamp / clock_hz, time.monotonic(), 2**32 / clock_hz)

    def _see(self, sent_s: float) -> None:
        self._video_transit.add(sent_s, time.monotonic(), SEND_TIME_WRAP_S)
        self._bits += 8 * _HEADER_BYTES

    def _excess_s(self, now_s: float, span_s: float) -> float:
        voice_s = self._voice_transit.queue_s(now_s, span_s)
        video_s = self._video_transit.queue_s(now_s, span_s)
        if voice_s is not None:
            # Either sender's clock can slip, but a real queue holds up both.
            return (voice_s if video_s is None else min(voice_s, video_s)) - _VOICE_QUEUE_S
        if video_s is not None:
            return video_s - _VIDEO_QUEUE_S
        return (self._piece_transit.queue_s(now_s, span_s) or 0) - _PIECE_QUEUE_S

    def _count(self, now_s: float, unseen_bit_s: float) -> _Totals:
        if self._video is not None:
            self._bits += 8 * (self._video.bytes_received - self._video_bytes)
            self._video_bytes = self._video.bytes_received
        if self._history:
            self._bits += unseen_bit_s * (now_s - self._history[-1].at_s)
        seen = [stream.reception for stream in (self._voice, self._video) if stream is not None]
        counts = (sum(r.expected for r in seen), sum(r.lost for r in seen))
        self._history.append(_Totals(now_s, self._bits, *counts, sum(r.bursts for r in seen)))
        while now_s - self._history[0].at_s > _LOSS_S:
            self._history.popleft()
        return self._history[-1]
