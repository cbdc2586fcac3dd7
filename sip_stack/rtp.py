"""An audio stream over RTP (RFC 3550), symmetric so that it crosses NAT (RFC 4961)."""

import asyncio
import contextlib
import errno
import ipaddress
import random
import secrets
import socket
from collections.abc import Callable

from aiortp.packet import RtpPacket

from sip_stack.codecs import CLOCK_RATE_HZ, SAMPLE_BYTES, AudioCodec, Decoder, Encoder, Resampler
from sip_stack.reorder import Reorderer
from sip_stack.sdp import Agreement
from sip_stack.transport import family_of

DEFAULT_PORTS = (16384, 32767)
PACKET_S = 0.02
IDLE_S = 0.2  # With nothing to send for this long, silence goes out instead.
RELATCH_S = 2.0

_TICKS = round(PACKET_S * CLOCK_RATE_HZ)


class AudioStream:
    """Takes and gives PCM. Nothing is sent until `start`."""

    def __init__(
        self,
        host: str,
        ports: tuple[int, int],
        peer_host: str,
        on_audio: Callable[[bytes, int], None],
    ) -> None:
        """`peer_host` is where the signalling comes from; `on_audio` gets PCM and its rate."""
        self.packets_received = 0
        self.codec: AudioCodec | None = None
        self._socket = _bind_even_port(host, ports)
        self.port: int = self._socket.getsockname()[1]
        self._peer_host = peer_host
        self._on_audio = on_audio
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._socket.fileno(), self._read)
        self._agreement: Agreement | None = None
        self._source: tuple[str, int] | None = None
        self._heard_at_s = 0.0
        self._reorderer = Reorderer()
        self._decoders: dict[AudioCodec, Decoder] = {}
        self._filler: asyncio.TimerHandle | None = None
        self._spoke_at_s = -IDLE_S
        self._sent_at_s: float | None = None
        self._unsent = b""
        self._packet = RtpPacket(
            sequence_number=secrets.randbits(15),
            timestamp=secrets.randbits(31),
            ssrc=secrets.randbits(32),
        )

    @property
    def packets_lost(self) -> int:
        return self._reorderer.lost

    def configure(self, agreement: Agreement) -> None:
        if self._agreement is None or agreement.remote != self._agreement.remote:
            self._source = None
        self._agreement = agreement
        self._packet.payload_type, codec = next(iter(agreement.codecs.items()))
        if codec != self.codec:
            self.codec, self._unsent = codec, b""
            self._encoder, self._resampler = Encoder(codec), Resampler(codec.rate_hz)

    def start(self) -> None:
        if self._filler is None:
            self._fill(self._loop.time())

    def close(self) -> None:
        if self._filler is not None:
            self._filler.cancel()
            self._filler = None
        if self._socket.fileno() >= 0:
            self._loop.remove_reader(self._socket.fileno())
            self._socket.close()

    def send(self, pcm: bytes, rate_hz: int) -> None:
        """Send audio as it comes, in 20 ms packets; the source sets the pace."""
        if self._filler is None or self.codec is None:
            return
        self._spoke_at_s = self._loop.time()
        self._unsent += self._resampler.convert(pcm, rate_hz)
        size = _packet_bytes(self.codec)
        while len(self._unsent) >= size:
            self._send_packet(self._unsent[:size])
            self._unsent = self._unsent[size:]

    def _fill(self, due_s: float) -> None:
        """Phones hang up, and NATs close, when RTP stops; a dead source must not cause that."""
        now_s = self._loop.time()
        if now_s - self._spoke_at_s < IDLE_S:
            due_s = self._spoke_at_s + IDLE_S + 0.001
        else:
            if self.codec is not None:
                self._send_packet(bytes(_packet_bytes(self.codec)))
            due_s = max(due_s + PACKET_S, now_s)
        self._filler = self._loop.call_at(due_s, self._fill, due_s)

    def _send_packet(self, pcm: bytes) -> None:
        assert self._agreement is not None
        destination = self._source or self._agreement.remote
        if destination is None or not self._agreement.sending:
            return
        packet, now_s = self._packet, self._loop.time()
        gap_s = IDLE_S if self._sent_at_s is None else now_s - self._sent_at_s
        packet.marker = int(gap_s >= IDLE_S - PACKET_S)  # RFC 3551 §4.1: a talkspurt begins.
        ticks = _TICKS * round(gap_s / PACKET_S) if packet.marker else _TICKS
        packet.timestamp = (packet.timestamp + ticks) % 2**32
        packet.sequence_number = (packet.sequence_number + 1) % 2**16
        packet.payload = self._encoder.encode(pcm)
        self._sent_at_s = now_s
        with contextlib.suppress(OSError):  # No different from a packet lost further on.
            self._socket.sendto(packet.serialize(), destination)

    def _read(self) -> None:
        try:
            data, sender = self._socket.recvfrom(4096)
            packet = RtpPacket.parse(data)
        except (OSError, ValueError):
            return
        is_rtcp = 64 <= packet.payload_type < 96  # RFC 5761 §4.
        if self._agreement is None or is_rtcp or not self._latch(sender[:2], self._agreement):
            return
        self.packets_received += 1
        for ready in self._reorderer.add(packet):
            if codec := self._agreement.codecs.get(ready.payload_type):
                if codec not in self._decoders:
                    self._decoders[codec] = Decoder(codec)
                if pcm := self._decoders[codec].decode(ready.payload):
                    self._on_audio(pcm, codec.rate_hz)

    def _latch(self, sender: tuple[str, int], agreement: Agreement) -> bool:
        """Decide whether `sender` is the peer; if so, our packets go back to it."""
        now_s = self._loop.time()
        if sender != self._source:
            trust = self._trust(sender, agreement.remote)
            if trust < 0:
                return False
            if self._source is not None and trust <= self._trust(self._source, agreement.remote):
                moved = trust > 0 and now_s - self._heard_at_s >= RELATCH_S
                if not moved:
                    return False
            self._source = sender
        self._heard_at_s = now_s
        return True

    def _trust(self, sender: tuple[str, int], stated: tuple[str, int] | None) -> int:
        if sender == stated:
            return 2
        if sender[0] == self._peer_host or (stated and sender[0] == stated[0]):
            return 1
        if stated is None:
            return 0
        address = ipaddress.ip_address(stated[0])
        return -1 if address.is_global or address.is_loopback else 0  # Behind NAT, it may be.


def _packet_bytes(codec: AudioCodec) -> int:
    return round(PACKET_S * codec.rate_hz) * SAMPLE_BYTES


def _bind_even_port(host: str, ports: tuple[int, int]) -> socket.socket:
    """Odd ports are left alone, because that is where peers send RTCP (RFC 3550 §11)."""
    even = range(ports[0] + ports[0] % 2, ports[1] + 1, 2)
    start = random.randrange(len(even))
    udp = socket.socket(family_of(host), socket.SOCK_DGRAM)
    udp.setblocking(False)
    for step in range(len(even)):
        try:
            udp.bind((host, even[(start + step) % len(even)]))
            return udp
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                udp.close()
                raise
    udp.close()
    raise OSError(errno.EADDRINUSE, f"every RTP port from {ports[0]} to {ports[1]} is in use")
