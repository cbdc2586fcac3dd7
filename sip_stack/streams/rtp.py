"""An audio stream over RTP (RFC 3551), with the keys that are pressed in it (RFC 4733)."""

import asyncio
import secrets
from collections.abc import Callable

from aiortp.dtmf import DTMF_EVENTS, EVENT_TO_DIGIT, DtmfEvent
from aiortp.packet import RtpPacket
from aiortp.plc import PcmConcealer

from sip_stack.streams import metronome
from sip_stack.streams.codecs import CODECS, SAMPLE_BYTES, AudioCodec, Decoder, Encoder, Resampler
from sip_stack.streams.formats import DTMF
from sip_stack.streams.sdp import Agreement
from sip_stack.streams.stream import Stream

DEFAULT_PORTS = (16384, 32767)
PACKET_S = metronome.PERIOD_S
IDLE_S = 0.2  # With nothing to send for this long, silence goes out instead.
MAX_CONCEALED = 5  # Packets in a row. A longer gap is left as a gap, or delay would build up.
DIGIT_PACKETS = 5


class AudioStream(Stream):
    """Takes and gives PCM."""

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
        self._on_audio = on_audio
        self._decoders: dict[str, Decoder] = {}
        self._last_heard: tuple[AudioCodec | None, bytes] = (None, b"")
        self._stop_filling: Callable[[], None] = lambda: None
        self._last_event: tuple[int, int] | None = None
        self._spoke_at_s = -IDLE_S
        self._sent_at_s: float | None = None
        self._unsent = b""
        self._timestamp = secrets.randbits(31)

    def configure(self, agreement: Agreement) -> None:
        super().configure(agreement)
        self._payload_type, codec = next(iter(agreement.codecs.items()))
        if codec != self.codec:
            self.codec, self._unsent = codec, b""
            self._encoder, self._resampler = Encoder(codec), Resampler(codec.rate_hz)
            self._silence = bytes(round(PACKET_S * codec.rate_hz) * SAMPLE_BYTES)

    def start(self) -> None:
        if not self._started:
            super().start()
            self._fill(self._loop.time())
            self._stop_filling = metronome.every_period(self._fill)

    def close(self) -> None:
        self._stop_filling()
        super().close()

    def send(self, pcm: bytes, rate_hz: int) -> None:
        """Send audio as it comes, in 20 ms packets; the source sets the pace."""
        if not self._started or self.codec is None:
            return
        self._spoke_at_s = self._loop.time()
        self._unsent += self._resampler.convert(pcm, rate_hz)
        size = len(self._silence)
        while len(self._unsent) >= size:
            self._send_frame(self._unsent[:size], self._spoke_at_s)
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

    def _fill(self, now_s: float) -> None:
        """Phones hang up, and NATs close, when RTP stops; a dead source must not cause that."""
        if now_s - self._spoke_at_s >= IDLE_S and self.codec is not None:
            self._send_frame(self._silence, now_s)

    def _send_frame(self, pcm: bytes, now_s: float) -> None:
        if self.codec is None or self.agreement is None or not self.agreement.sending:
            return
        gap_s = IDLE_S if self._sent_at_s is None else now_s - self._sent_at_s
        marker = gap_s >= IDLE_S - PACKET_S  # RFC 3551 §4.1: a talkspurt begins.
        packets = round(gap_s / PACKET_S) if marker else 1
        self._timestamp += packets * round(PACKET_S * self.codec.clock_hz)
        self._sent_at_s = now_s
        self.send_packet(self._payload_type, self._timestamp, self._encoder.encode(pcm), marker)

    def _play(self, packet: RtpPacket, lost_before: int) -> None:
        assert self.agreement is not None
        known = self.agreement.incoming.get(packet.payload_type)
        codec = CODECS.get(known.name) if known else self.agreement.codecs.get(packet.payload_type)
        if known is not None and known.name == DTMF:
            self._read_event(packet)
        elif codec is not None:
            if codec.name not in self._decoders:
                self._decoders[codec.name] = Decoder(codec)
            if 0 < lost_before <= MAX_CONCEALED and self._last_heard[0] is codec:
                (concealer := PcmConcealer(codec.rate_hz)).update(self._last_heard[1])
                filler = concealer.conceal(lost_before * concealer.frame_samples)
                self._on_audio(filler, codec.rate_hz)
            if pcm := self._decoders[codec.name].decode(packet.payload):
                self._last_heard = (codec, pcm)
                self._on_audio(pcm, codec.rate_hz)

    def _read_event(self, packet: RtpPacket) -> None:
        """Every packet of one key press has the same timestamp, so any one of them will do."""
        if len(packet.payload) >= 4 and (packet.timestamp, packet.payload[0]) != self._last_event:
            self._last_event = (packet.timestamp, packet.payload[0])
            if digit := EVENT_TO_DIGIT.get(packet.payload[0]):
                self.on_digit(digit)
