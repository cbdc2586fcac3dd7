"""What every RTP stream has (RFC 3550): ports, numbering, order, statistics and RTCP."""

import asyncio
import random
import secrets
import struct
import time
from collections.abc import Callable

from aiortp import packet as rtp
from aiortp.packet import RtpPacket

from sip_stack.streams.formats import DTMF
from sip_stack.streams.latch import Address
from sip_stack.streams.path import Path, bind_pair
from sip_stack.streams.reception import WINDOW, Cause, Discards, Reception
from sip_stack.streams.reorder import MAX_DROPOUT, Reorderer
from sip_stack.streams.sdp import Agreement

REPORT_INTERVAL_S = 2.0

_NTP_EPOCH_S = 2_208_988_800  # From 1900 to 1970.
_CNAME = 1
_HEADER = struct.Struct("!BBHII")


class Stream:
    """A subclass gets packets in order through `_play`. Nothing is sent until `start`."""

    #: A missing packet is given up on after this long, or once this many later ones wait.
    patience_s, max_held = 0.06, 4
    #: Whether packets are sent at an even rate, and never a second time.
    _paced = False

    def __init__(self, host: str, ports: tuple[int, int], peer_host: str) -> None:
        """`peer_host` is where the signalling comes from. Raises OSError."""
        self.agreement: Agreement | None = None
        self.reception = Reception(self._paced)
        self.round_trip_s: float | None = None
        #: What the peer last reported of our own packets.
        self.peer_report: rtp.RtcpReceiverInfo | None = None
        self.on_failure: Callable[[str], None] = lambda cause: None
        #: Told, a few times at most, what is wrong with the packets that arrive.
        self.on_warning: Callable[[str], None] = lambda text: None
        #: Told when the peer's packets prove that it has moved, and where to.
        self.on_moved: Callable[[Address], None] = lambda source: None
        #: Sees each new packet as it arrives, with its clock rate if its timestamp is a time.
        self.on_arrival: Callable[[RtpPacket, int | None], None] = lambda packet, clock_hz: None
        #: Shared by the streams of one session, so that a receiver can keep them in step.
        self.cname = secrets.token_urlsafe(12)
        self._loop = asyncio.get_running_loop()
        self._rtp, self._rtcp = (
            Path(udp, peer_host, self._receive, lambda cause: self.on_failure(cause))
            for udp in bind_pair(host, ports)
        )
        self._rtp.latch.on_change = self._follow_source
        self._rtp.on_discard = self._discard
        self._discards = Discards()
        self.port = self._rtp.port
        self._reorderer = Reorderer(self.max_held, WINDOW)  # `reception` finds the restarts.
        self._starts = 0
        self._last_played: RtpPacket | None = None
        self._awaited: int | None = None
        self._clocks_hz: dict[int, int] = {}  # By payload type.
        self._timers: dict[str, asyncio.TimerHandle] = {}
        self._started = False
        self._ssrc, self._sequence = secrets.randbits(32), secrets.randbits(15)
        self._sent_packets = self._sent_octets = 0
        self._last_sent: tuple[float, int, int] | None = None  # When, timestamp, clock rate.
        self._their_report: tuple[int, float] | None = None
        self._reported = (0, 0)

    @property
    def packets_received(self) -> int:
        return self.reception.received

    @property
    def packets_lost(self) -> int:
        return self.reception.lost

    @property
    def packets_late(self) -> int:
        """Those that came, but only after they had been given up on."""
        return max(0, self._reorderer.lost - self.reception.lost)

    @property
    def bytes_sent(self) -> int:
        return self._rtp.bytes_sent + self._rtcp.bytes_sent

    @property
    def bytes_received(self) -> int:
        return self._rtp.bytes_received + self._rtcp.bytes_received

    @property
    def heard_at_s(self) -> float | None:
        """When RTP or RTCP last came, by the event loop's clock."""
        return max(filter(None, (self._rtp.heard_at_s, self._rtcp.heard_at_s)), default=None)

    @property
    def source(self) -> Address | None:
        """Where the peer's packets come from."""
        return self._rtp.latch.source

    @property
    def encryption(self) -> str | None:
        return self._rtp.encryption

    def configure(self, agreement: Agreement) -> None:
        self.agreement, remote = agreement, agreement.remote
        self._clocks_hz = {n: f.clock_hz for n, f in agreement.incoming.items() if f.name != DTMF}
        self._clocks_hz |= {number: codec.clock_hz for number, codec in agreement.codecs.items()}
        self._rtp.configure(remote, agreement.security, agreement.ice)
        if not agreement.rtcp_mux:
            reports = remote and (remote[0], agreement.rtcp_port or min(remote[1] + 1, 65535))
            self._rtcp.configure(reports, agreement.security, agreement.ice)

    def expect(self, host: str) -> None:
        """The peer has moved to `host`: take its media from there, whatever its SDP says."""
        for path in (self._rtp, self._rtcp):
            path.latch.expect(host, self._loop.time())

    def start(self) -> None:
        if not self._started:
            self._started = True
            self._after("report", REPORT_INTERVAL_S / 4, self._report)

    def close(self) -> None:
        self._started, self.agreement = False, None
        for timer in self._timers.values():
            timer.cancel()
        self._rtp.close()
        self._rtcp.close()

    def send_packet(
        self, payload_type: int, timestamp: int, payload: bytes, marker: bool = False
    ) -> None:
        agreement = self.agreement
        if not self._started or agreement is None or not agreement.sending:
            return
        self._sequence, timestamp = (self._sequence + 1) % 2**16, timestamp % 2**32
        kind = marker << 7 | payload_type
        self._rtp.send(_HEADER.pack(0x80, kind, self._sequence, timestamp, self._ssrc) + payload)
        self._sent_packets += 1
        self._sent_octets += len(payload)
        if clock_hz := self._clocks_hz.get(payload_type):
            self._last_sent = (self._loop.time(), timestamp, clock_hz)

    def _play(self, packet: RtpPacket, lost_before: int) -> None:
        raise NotImplementedError

    def _on_feedback(self, feedback: rtp.RtcpPsfbPacket) -> None:
        pass

    def _on_report(self, report: rtp.RtcpReceiverInfo) -> None:
        pass

    def _wait_s(self) -> float:
        """How long to wait for the packet that has just become the first one missing."""
        return self.patience_s

    def _restart(self) -> None:
        """The sender has begun a new run of numbers."""
        self._release(self._reorderer.restart())
        self._last_played = None

    def _discard(self, cause: Cause, detail: object = "") -> None:
        """A copy is no fault in a stream that may be sent again."""
        if self.agreement is None or (cause is Cause.DUPLICATE and not self._paced):
            return
        if reason := self._discards.add(cause, detail):
            self.on_warning(f"is arriving that is not played: {reason}")

    def _after(self, name: str, wait_s: float, action: Callable[[], None]) -> None:
        """Set the timer of this name, in place of any that is running."""
        self._cancel(name)
        self._timers[name] = self._loop.call_later(max(0, wait_s), action)

    def _cancel(self, name: str) -> None:
        if timer := self._timers.pop(name, None):
            timer.cancel()

    def _follow_source(self, source: Address, proven: bool) -> None:
        self._rtcp.latch.confine(source[0], self._loop.time())
        if proven:
            self.on_moved(source)

    def _receive(self, data: bytes, is_rtcp: bool) -> None:
        if self.agreement is None:
            return
        try:
            parsed = rtp.RtcpPacket.parse(data) if is_rtcp else RtpPacket.parse(data)
        except (ValueError, struct.error):
            return
        if not isinstance(parsed, RtpPacket):
            for report in parsed:
                self._read_report(report)
            return
        clock_hz = self._clocks_hz.get(parsed.payload_type)
        if not self.reception.add(parsed, time.monotonic(), clock_hz):
            self._discard(Cause.DUPLICATE)
            return
        if self.reception.starts != self._starts:
            self._starts = self.reception.starts
            self._restart()
        self.on_arrival(parsed, clock_hz)
        self._take(parsed)

    def _take(self, packet: RtpPacket) -> None:
        self._release(self._reorderer.add(packet))

    def _release(self, packets: list[RtpPacket]) -> None:
        if (awaited := self._reorderer.awaited) != self._awaited:
            self._awaited = awaited
            self._cancel("gap")
            if awaited is not None:
                self._after("gap", self._wait_s(), lambda: self._release(self._reorderer.skip()))
        for packet in packets:
            last, self._last_played = self._last_played, packet
            gap = 0
            if last is not None and last.ssrc == packet.ssrc:
                gap = (packet.sequence_number - last.sequence_number - 1) % 2**16
            if self.agreement is not None:
                self._play(packet, gap if gap < MAX_DROPOUT else 0)

    def _read_report(self, report: rtp.AnyRtcpPacket) -> None:
        if isinstance(report, rtp.RtcpPsfbPacket):
            self._on_feedback(report)
        if isinstance(report, rtp.RtcpSrPacket):
            self._their_report = (_short(report.sender_info.ntp_timestamp), self._loop.time())
        if isinstance(report, rtp.RtcpSrPacket | rtp.RtcpRrPacket):
            for block in (block for block in report.reports if block.ssrc == self._ssrc):
                self.peer_report = block
                self._on_report(block)
                ticks = (_short(_ntp_now()) - block.lsr - block.dlsr + 2**31) % 2**32 - 2**31
                if block.lsr and -0.05 < ticks / 65536 < 10:  # §6.4.1; else a clock has jumped.
                    self.round_trip_s = max(0, ticks / 65536)

    def _report(self) -> None:
        self._send_rtcp()
        self._after("report", REPORT_INTERVAL_S * random.uniform(0.5, 1.5), self._report)

    def _send_rtcp(self, *feedback: rtp.AnyRtcpPacket) -> None:
        """§6.1: always a report first, then who we are."""
        if not self._started or self.agreement is None:
            return
        blocks = self._report_blocks()
        report: rtp.AnyRtcpPacket = rtp.RtcpRrPacket(self._ssrc, blocks)
        if self._last_sent is not None:
            sent_s, timestamp, clock_hz = self._last_sent
            timestamp += round((self._loop.time() - sent_s) * clock_hz)
            counts = (n % 2**32 for n in (timestamp, self._sent_packets, self._sent_octets))
            sender = rtp.RtcpSenderInfo(_ntp_now(), *counts)
            report = rtp.RtcpSrPacket(self._ssrc, sender, blocks)
        name = rtp.RtcpSdesPacket([rtp.RtcpSourceInfo(self._ssrc, [(_CNAME, self.cname.encode())])])
        path = self._rtp if self.agreement.rtcp_mux else self._rtcp
        path.send(b"".join(map(bytes, (report, name, *feedback))), rtcp=True)

    def _report_blocks(self) -> list[rtp.RtcpReceiverInfo]:
        seen, last = self.reception, self._last_played
        if seen.ssrc is None or last is None:
            return []
        expected, lost = seen.expected - self._reported[0], seen.lost - self._reported[1]
        self._reported = (seen.expected, seen.lost)
        stamp, stamped_s = self._their_report or (0, self._loop.time())
        block = rtp.RtcpReceiverInfo(
            ssrc=seen.ssrc,
            fraction_lost=min(255, 256 * lost // expected) if lost > 0 and expected > 0 else 0,
            packets_lost=rtp.clamp_packets_lost(seen.lost),
            highest_sequence=seen.highest % 2**32,
            jitter=round(seen.jitter_s * self._clocks_hz.get(last.payload_type, 0)),
            lsr=stamp,
            dlsr=round((self._loop.time() - stamped_s) * 65536) % 2**32,
        )
        return [block]


def _ntp_now() -> int:
    return round((time.time() + _NTP_EPOCH_S) * 2**32) % 2**64


def _short(ntp: int) -> int:
    return ntp >> 16 & 0xFFFFFFFF
