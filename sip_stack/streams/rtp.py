"""An audio stream over RTP (RFC 3551), with the keys that are pressed in it (RFC 4733)."""

import asyncio
import math
import secrets
import time
from collections.abc import Callable

from aiortp.dtmf import DTMF_EVENTS, EVENT_TO_DIGIT, DtmfEvent
from aiortp.packet import RtcpReceiverInfo, RtpPacket

from sip_stack.streams import metronome
from sip_stack.streams.codecs import (
    AUDIO_CODECS,
    CODECS,
    SAMPLE_BYTES,
    AudioCodec,
    Decoder,
    Encoder,
    Resampler,
)
from sip_stack.streams.formats import DTMF
from sip_stack.streams.latch import Address, in_words
from sip_stack.streams.reception import Cause
from sip_stack.streams.sdp import Agreement
from sip_stack.streams.stream import Stream

DEFAULT_PORTS = (16384, 32767)
PACKET_S = metronome.PERIOD_S
IDLE_S = 0.2  # With nothing to send for this long, silence goes out instead.
MAX_CONCEALED = 5  # Packets in a row. A longer gap is left as a gap, or delay would build up.
DIGIT_PACKETS = 5

_STATIC = {codec.payload_type: codec for codec in AUDIO_CODECS.values()}
_COMFORT_NOISE = 13  # RFC 3389.
_MIN_WAIT_S, _MAX_WAIT_S, _WAIT_HALF_LIFE_S = 0.02, 0.2, 15.0
_MAX_FEC_PERCENT = 30
_FEC_KEPT = 0.8  # Of the loss expected, at each report of less: loss comes and goes.


class AudioStream(Stream):
    """Takes and gives PCM."""

    max_held, _paced = 20, True

    def __init__(
        self,
        host: str,
        ports: tuple[int, int],
        peer_host: str,
        on_audio: Callable[[bytes, int], None],
    ) -> None:
        """`on_audio` gets PCM and its rate."""
        super().__init__(host, ports, peer_host)
        self.codec: AudioCodec | None = None
        self.on_digit: Callable[[str], None] = lambda digit: None
        #: When sound was last played, or the peer said that it has none, by the loop's clock.
        self.played_at_s: float | None = None
        #: Packets that came in time, and could not be decoded.
        self.packets_undecoded = 0
        #: Packets' worth of the silences before restarts, which no sequence number shows.
        self.packets_missed = 0
        self._on_audio = on_audio
        self._rtp.latch.on_tolerated = self._note_tolerated
        self._decoders: dict[str, Decoder] = {}
        self._last_decoder: Decoder | None = None
        self._codecs: dict[int, AudioCodec] = {}  # By payload type.
        self._patient_at_s = self._loop.time()
        self._resumed_at_s = 0.0
        self._peer_takes_fec, self._loss_percent = False, 0.0
        self._stop_filling: Callable[[], None] = lambda: None
        self._last_event: tuple[int, int] | None = None
        self._spoke_at_s = -IDLE_S
        self._sent_at_s: float | None = None
        self._unsent = b""
        self._timestamp = secrets.randbits(31)

    @property
    def silent_s(self) -> float:
        """For how long there has been nothing to play; infinite if there never was anything."""
        return math.inf if self.played_at_s is None else self._loop.time() - self.played_at_s

    def configure(self, agreement: Agreement) -> None:
        self._take_in(agreement)
        self._payload_type, codec = next(iter(agreement.codecs.items()))
        if codec != self.codec:
            self.codec, self._unsent = codec, b""
            self._encoder, self._resampler = Encoder(codec), Resampler(codec.rate_hz)
            self._silence = bytes(round(PACKET_S * codec.rate_hz) * SAMPLE_BYTES)
        theirs = agreement.outgoing.get(self._payload_type)
        self._peer_takes_fec = theirs is not None and theirs.parameter("useinbandfec") == "1"
        self._tune_fec()

    def listen(self) -> None:
        """Play what needs no SDP to decode, though nothing is agreed. No sound is sent."""
        self._take_in(Agreement({}, None, "recvonly"))

    def start(self) -> None:
        if not self._started:
            super().start()
            self._fill(self._loop.time())
            self._stop_filling = metronome.every_period(self._fill)

    def close(self) -> None:
        self._stop_filling()
        super().close()

    def send(self, pcm: bytes, rate_hz: int, due_s: float | None = None) -> None:
        """Send audio as it comes, in 20 ms packets; the source sets the pace.

        A source that sends one packet's worth by a schedule gives its time, by the event loop's
        clock. What it skips then shows in the timestamps, whose slip would look like a queue.
        """
        if not self._started or self.codec is None:
            return
        self._spoke_at_s = self._loop.time()
        self._unsent += self._resampler.convert(pcm, rate_hz)
        size = len(self._silence)
        while len(self._unsent) >= size:
            self._send_frame(self._unsent[:size], due_s or self._spoke_at_s, due_s is not None)
            self._unsent = self._unsent[size:]

    async def send_digit(self, digit: str) -> bool:
        """Press a key for 100 ms. False if the peer takes no DTMF."""
        known = self.agreement.outgoing if self.agreement else {}
        events = [(number, entry.clock_hz) for number, entry in known.items() if entry.name == DTMF]
        if not events or self.codec is None:
            return False
        ours, began = self.codec.clock_hz, self._timestamp
        number, clock_hz = min(events, key=lambda event: event[1] != ours)
        for step in range(1, DIGIT_PACKETS + 3):  # The last one goes three times (§2.5.1.4).
            ticks = round(min(step, DIGIT_PACKETS) * PACKET_S * clock_hz)
            event = DtmfEvent(DTMF_EVENTS[digit], step >= DIGIT_PACKETS, 10, ticks)
            self.send_packet(number, began, event.serialize(), marker=step == 1)
            await asyncio.sleep(PACKET_S)
        return True

    def _take_in(self, agreement: Agreement) -> None:
        """A static payload type means what RFC 3551 says, unless the SDP says otherwise."""
        if self.agreement is not None and self.agreement.held:
            self._resumed_at_s = self._loop.time()
        super().configure(agreement)
        named = {n: CODECS[f.name] for n, f in agreement.incoming.items() if f.name in CODECS}
        unnamed = (_STATIC | agreement.codecs).items()
        self._codecs = {n: codec for n, codec in unnamed if n not in agreement.incoming} | named
        self._clocks_hz |= {number: codec.clock_hz for number, codec in self._codecs.items()}

    def _note_tolerated(self, address: Address) -> None:
        self.on_warning(
            f"is taken from {in_words(address)}, which is not known to be the caller's address,"
            " because none comes from the caller's own"
        )

    def _on_report(self, report: RtcpReceiverInfo) -> None:
        self._loss_percent = max(100 * report.fraction_lost / 256, _FEC_KEPT * self._loss_percent)
        self._tune_fec()

    def _tune_fec(self) -> None:
        if self.codec is not None:
            percent = min(round(self._loss_percent), _MAX_FEC_PERCENT)
            self._encoder.expect_loss(percent if self._peer_takes_fec else 0)

    def _fill(self, now_s: float) -> None:
        """Phones hang up, and NATs close, when RTP stops; a dead source must not cause that."""
        if now_s - self._spoke_at_s >= IDLE_S and self.codec is not None:
            self._send_frame(self._silence, now_s)

    def _send_frame(self, pcm: bytes, now_s: float, is_scheduled: bool = False) -> None:
        if self.codec is None or self.agreement is None or not self.agreement.sending:
            return
        gap_s = IDLE_S if self._sent_at_s is None else now_s - self._sent_at_s
        marker = gap_s >= IDLE_S - PACKET_S  # RFC 3551 §4.1: a talkspurt begins.
        packets = max(1, round(gap_s / PACKET_S)) if marker or is_scheduled else 1
        self._timestamp += packets * round(PACKET_S * self.codec.clock_hz)
        self._sent_at_s = now_s
        self.send_packet(self._payload_type, self._timestamp, self._encoder.encode(pcm), marker)

    def _take(self, packet: RtpPacket) -> None:
        seen, dropped = self.reception, self._reorderer.dropped
        if behind := (seen.highest - packet.sequence_number) % 2**16:
            overtaken_s = time.monotonic() - seen.highest_at_s + (behind - 1) * PACKET_S
            if overtaken_s < _MAX_WAIT_S:  # Else no wait that speech can bear would have helped.
                self._be_patient(overtaken_s + PACKET_S)
        self._release(self._reorderer.add(packet))
        if self._reorderer.dropped != dropped:
            self._discard(Cause.LATE)

    def _be_patient(self, for_s: float) -> None:
        """Waiting holds up the sound, so wait only as long as packets have lately been overtaken.

        Jitter is no guide to that: most links keep their packets in order however it varies.
        """
        now_s = self._loop.time()
        faded = math.pow(0.5, (now_s - self._patient_at_s) / _WAIT_HALF_LIFE_S)
        self.patience_s = min(max(faded * self.patience_s, for_s), _MAX_WAIT_S)
        self._patient_at_s = now_s

    def _wait_s(self) -> float:
        """Less what has been spent on an earlier gap, while this one stood open too."""
        self._be_patient(_MIN_WAIT_S)
        return self.patience_s - (self._reorderer.held - 1) * PACKET_S

    def _restart(self) -> None:
        super()._restart()
        if self.played_at_s is not None and self.agreement and not self.agreement.held:
            silent_s = self._loop.time() - max(self.played_at_s, self._resumed_at_s)
            self.packets_missed += round(silent_s / PACKET_S) if silent_s > IDLE_S else 0

    def _play(self, packet: RtpPacket, lost_before: int) -> None:
        if (codec := self._codecs.get(packet.payload_type)) is None:
            self._play_other(packet)
            return
        if (decoder := self._decoders.get(codec.name)) is None:
            decoder = self._decoders[codec.name] = Decoder(codec)
        if 0 < lost_before <= MAX_CONCEALED and decoder is self._last_decoder:
            self._on_audio(decoder.conceal(lost_before, packet.payload), codec.rate_hz)
        if pcm := decoder.decode(packet.payload):
            self._last_decoder, self.played_at_s = decoder, self._loop.time()
            self._on_audio(pcm, codec.rate_hz)
        elif packet.payload:
            self.packets_undecoded += 1
            self._discard(Cause.UNDECODABLE, codec.name)

    def _play_other(self, packet: RtpPacket) -> None:
        assert self.agreement is not None
        if packet.payload_type in self.agreement.incoming:
            self._read_event(packet)
        elif packet.payload_type == _COMFORT_NOISE:
            self.played_at_s = self._loop.time()
        elif packet.payload:  # An empty one only keeps a NAT open (RFC 6263 §4.6).
            self.packets_undecoded += 1
            self._discard(Cause.UNKNOWN_TYPE, packet.payload_type)

    def _read_event(self, packet: RtpPacket) -> None:
        """Every packet of one key press has the same timestamp, so any one of them will do."""
        if len(packet.payload) >= 4 and (packet.timestamp, packet.payload[0]) != self._last_event:
            self._last_event = (packet.timestamp, packet.payload[0])
            if digit := EVENT_TO_DIGIT.get(packet.payload[0]):
                self.on_digit(digit)
