"""A video stream over RTP: whole frames out, and repair after loss (RFC 4585, RFC 5104)."""

import itertools
import struct
from collections.abc import Callable

from aiortp import packet as rtp
from aiortp.packet import RtpPacket

from sip_stack.streams.formats import Format
from sip_stack.streams.frames import Assembler, Frame, Incomplete
from sip_stack.streams.stream import Stream

MEDIA_CONTROL = "application/media_control+xml"
#: The body of the INFO that asks for a keyframe (RFC 5168).
FAST_UPDATE = (
    b'<?xml version="1.0" encoding="utf-8"?><media_control><vc_primitive><to_encoder>'
    b"<picture_fast_update/></to_encoder></vc_primitive></media_control>"
)

MAX_FRAME_BYTES = 4 * 1024 * 1024
MAX_FREEZE_S = 2.0  # With no keyframe by then, a smeared picture is better than a still one.
ASK_INTERVAL_S, QUICK_ASKS, SLOW_ASK_INTERVAL_S = 0.3, 10, 2.0
ASKS_PER_INFO = 3
NACK_INTERVAL_S, MAX_NACKED = 0.03, 64

_PATIENCE_S, _LONGEST_PATIENCE_S, _REPAIR_TRIES = 0.15, 1.2, 3.5
_MAX_BURST = 16  # Sending a longer run again would itself flood the link; a keyframe costs less.


class VideoStream(Stream):
    patience_s, max_held = _PATIENCE_S, 512
    max_freeze_s = MAX_FREEZE_S

    def __init__(
        self, host: str, ports: tuple[int, int], peer_host: str, on_frame: Callable[[Frame], None]
    ) -> None:
        super().__init__(host, ports, peer_host)
        #: Called when RTCP cannot bring a keyframe, or has not: ask by SIP INFO.
        self.on_unanswered: Callable[[], None] = lambda: None
        #: Called when the peer asks us for one.
        self.on_keyframe_wanted: Callable[[], None] = lambda: None
        #: Whether a frame has gone missing since the last keyframe.
        self.damaged = True
        #: Whole frames that were not passed on, because they build on a missing one.
        self.frames_withheld = 0
        self._on_frame = on_frame
        self._assemblers: dict[Format, Assembler] = {}
        self._pending: list[RtpPacket] = []
        self._pending_bytes = 0
        self._torn = False
        self._damaged_at_s: float | None = None
        self._fir_numbers = itertools.count()
        self._nacked: dict[int, tuple[float, float]] = {}  # When first, and when last.
        self._repair_s: float | None = None

    def expect_round_trip(self, round_trip_s: float | None) -> None:
        """No repair is quicker than this. By itself, a receiver learns it only from repairs."""
        if round_trip_s is not None and round_trip_s > (self._repair_s or 0):
            self._repair_s = round_trip_s
            self._time_repair(round_trip_s)

    def request_keyframe(self) -> None:
        """Keeps asking until one comes."""
        if "ask" not in self._timers:
            self._ask(0)

    def _ask(self, asked: int) -> None:
        agreement, ssrc = self.agreement, self.reception.ssrc
        if agreement is None or ssrc is None or not agreement.receiving:
            self._cancel("ask")
            return
        pli, fir = ("nack pli" in agreement.feedback), ("ccm fir" in agreement.feedback)
        requests = []
        if pli or not fir:  # Many phones obey a PLI without having offered to.
            requests.append(rtp.RtcpPsfbPacket(rtp.RTCP_PSFB_PLI, self._ssrc, ssrc))
        if not pli or (fir and asked):
            entry = struct.pack("!IB3x", ssrc, next(self._fir_numbers) % 256)
            requests.append(rtp.RtcpPsfbPacket(rtp.RTCP_PSFB_FIR, self._ssrc, 0, entry))
        self._send_rtcp(*requests)
        if asked % ASKS_PER_INFO == 0 and (asked or not (pli or fir)):
            self.on_unanswered()
        wait_s = ASK_INTERVAL_S if asked < QUICK_ASKS else SLOW_ASK_INTERVAL_S
        wait_s += 2 * (self._repair_s or 0)  # Or each request on its way would bring another.
        self._after("ask", wait_s, lambda: self._ask(asked + 1))

    def _on_feedback(self, feedback: rtp.RtcpPsfbPacket) -> None:
        if feedback.fmt in (rtp.RTCP_PSFB_PLI, rtp.RTCP_PSFB_FIR):
            self.on_keyframe_wanted()

    def _take(self, packet: RtpPacket) -> None:
        self._note_repair(packet)
        super()._take(packet)
        if self._awaited is not None and self.agreement and "nack" in self.agreement.feedback:
            self._nack()

    def _take_repair(self, packet: RtpPacket) -> None:
        """One that came by a stream of its own, and is of use only if it is still awaited."""
        if packet.sequence_number in self._reorderer.missing:
            self._take(packet)
        else:
            self._note_repair(packet)

    def _note_repair(self, packet: RtpPacket) -> None:
        if asked := self._nacked.pop(packet.sequence_number, None):
            self._time_repair(self._loop.time() - asked[0])

    def _time_repair(self, taken_s: float) -> None:
        """It rises only slowly, because a repair that took long may have been a second try."""
        self._repair_s = min(taken_s, 1.2 * (self._repair_s or taken_s) + NACK_INTERVAL_S)
        self.patience_s = min(_LONGEST_PATIENCE_S, _PATIENCE_S + _REPAIR_TRIES * self._repair_s)

    def _nack(self) -> None:
        """Each packet is asked for as soon as it is missed, and again after each round trip."""
        missing, now_s = self._reorderer.missing, self._loop.time()
        if not missing or self.reception.ssrc is None:
            return
        new = [number for number in missing if number not in self._nacked]
        if len(new) > _MAX_BURST or len(missing) > MAX_NACKED:
            self._give_up()
            return
        again_s = NACK_INTERVAL_S + 1.2 * (self._repair_s or self.round_trip_s or 0)
        due = [n for n in missing if n in new or now_s - self._nacked[n][1] >= again_s]
        # aiortp cannot pack numbers from both sides of a wrap; the rest go next time.
        if due := [number for number in due if number >= due[0]]:
            self._nacked |= {n: (self._nacked.get(n, (now_s,))[0], now_s) for n in due}
            self._nacked = dict(list(self._nacked.items())[-2 * MAX_NACKED :])
            self._send_rtcp(
                rtp.RtcpRtpfbPacket(rtp.RTCP_RTPFB_NACK, self._ssrc, self.reception.ssrc, due)
            )
        self._after("nack", NACK_INTERVAL_S, self._nack)

    def _give_up(self) -> None:
        while self._reorderer.awaited is not None:
            self._release(self._reorderer.skip())

    def _play(self, packet: RtpPacket, lost_before: int) -> None:
        if lost_before:
            self._note_damage()
            self._torn = bool(self._pending)
        if self._pending and packet.timestamp != self._pending[0].timestamp:
            self._finish()
        self._pending_bytes += len(packet.payload)
        if self._pending_bytes > MAX_FRAME_BYTES:
            self._torn = True
        elif packet.payload:  # Else it is only padding.
            self._pending.append(packet)
        if packet.marker and self._pending:
            self._finish()

    def _finish(self) -> None:
        assert self.agreement is not None
        packets, torn = self._pending, self._torn
        self._pending, self._pending_bytes, self._torn = [], 0, False
        if (described := self.agreement.incoming.get(packets[0].payload_type)) is None:
            return
        if described not in self._assemblers:
            self._assemblers[described] = Assembler(described)
        try:
            if torn:
                raise Incomplete
            payloads = [packet.payload for packet in packets]
            frame = self._assemblers[described].assemble(packets[0].timestamp, payloads)
        except Incomplete:
            self._note_damage()
            return
        if frame is None or not self.agreement.receiving:
            return
        if frame.keyframe:
            self.damaged, self._damaged_at_s = False, None
            self._cancel("ask")
        elif self.damaged and self._note_damage() < self.max_freeze_s:
            self.frames_withheld += 1
            return
        self._on_frame(frame)

    def _note_damage(self) -> float:
        """Returns for how long the picture has been waiting for a keyframe."""
        self.damaged, now_s = True, self._loop.time()
        self._damaged_at_s = self._damaged_at_s or now_s
        self.request_keyframe()
        return now_s - self._damaged_at_s
