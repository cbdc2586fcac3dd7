"""One UDP port of a media stream: sorting what arrives on it, and the encryption."""

import asyncio
import contextlib
import errno
import random
import socket
from collections.abc import Callable

from sip_stack.hosts import family_of
from sip_stack.streams import dtls, ice
from sip_stack.streams.keying import Security
from sip_stack.streams.latch import MAX_CHECKED as MAX_CHECKED
from sip_stack.streams.latch import RELATCH_S as RELATCH_S
from sip_stack.streams.latch import Address, Latch, in_words
from sip_stack.streams.reception import Cause
from sip_stack.streams.srtp import Cipher, Keys, Receiver

MAX_DATAGRAM_BYTES = 9000


class Path:
    """Symmetric (RFC 4961): we send to where the peer's packets come from."""

    def __init__(
        self,
        udp: socket.socket,
        peer_host: str,
        on_packet: Callable[[bytes, bool], None],
        on_failure: Callable[[str], None],
    ) -> None:
        """`peer_host` is where the signalling comes from. `on_packet` is told if it is RTCP."""
        self.port: int = udp.getsockname()[1]
        self.bytes_sent = self.bytes_received = 0
        self.heard_at_s: float | None = None
        self.latch = Latch(peer_host)
        #: Told of each RTP packet that goes no further, and whose it is.
        self.on_discard: Callable[[Cause, str], None] = lambda cause, sender: None
        self._socket = udp
        self._on_packet, self._on_failure = on_packet, on_failure
        self._loop = asyncio.get_running_loop()
        self._configured = False
        self._security: Security = None
        self._ice: ice.Credentials | None = None
        self._handshake: dtls.Handshake | None = None
        self._inbound: Receiver | None = None
        self._outbound: Cipher | None = None
        self._loop.add_reader(udp.fileno(), self._read)

    @property
    def encryption(self) -> str | None:
        """How packets are protected, once they are."""
        if self._inbound is None:
            return None
        return f"{'DTLS' if self._handshake else 'SDES'} {self._inbound.cipher.key.suite.name}"

    def configure(
        self, stated: Address | None, security: Security, credentials: ice.Credentials | None
    ) -> None:
        same_ice = credentials is not None and credentials == self._ice
        self.latch.state(stated, same_ice, self._loop.time())
        self._configured, self._ice = True, credentials
        if security == self._security:
            return
        self._security = security
        if self._handshake is not None:
            self._handshake.close()
            self._handshake = None
        if isinstance(security, Keys):
            self._use(security)
            return
        self._inbound = self._outbound = None
        if security is not None:
            self._handshake = dtls.Handshake(security, self._write, self._use, self._on_failure)
            self._handshake.advance()

    def send(self, packet: bytes, rtcp: bool = False) -> None:
        """Nothing leaves in the clear while keys are awaited."""
        if self._security is None:
            self._write(packet)
        elif self._outbound and (protected := self._outbound.protect(packet, rtcp)):
            self._write(protected)

    def close(self) -> None:
        if self._handshake is not None:
            self._handshake.close()
        if self._socket.fileno() >= 0:
            self._loop.remove_reader(self._socket.fileno())
            self._socket.close()

    def _use(self, keys: Keys) -> None:
        if self._inbound is None or self._inbound.cipher.key != keys.theirs:
            self._inbound = Receiver(keys.theirs)
        if self._outbound is None or self._outbound.key != keys.ours:
            self._outbound = Cipher(keys.ours, inbound=False)

    def _write(self, data: bytes, to: Address | None = None) -> None:
        for destination in (to,) if to else self.latch.destinations():
            try:
                self.bytes_sent += self._socket.sendto(data, destination)
            except OSError:  # No different from a packet lost further on.
                continue

    def _read(self) -> None:
        try:
            data, sender = self._socket.recvfrom(MAX_DATAGRAM_BYTES)
        except OSError:
            return
        if self._configured and len(data) >= 8:
            self._sort(data, sender[:2])

    def _sort(self, data: bytes, sender: Address) -> None:
        """RFC 7983 tells the protocols apart by their first byte."""
        now_s = self._loop.time()
        if 128 <= data[0] < 192:
            self._receive_media(data, sender, now_s)
        elif 20 <= data[0] < 64:
            is_keyed = self._inbound is not None
            if self._handshake is not None and self.latch.take_handshake(sender, is_keyed, now_s):
                self._handshake.advance(data)
        elif request := ice.binding_request(data):
            if self._ice is None or not self._ice.signed(request):
                self.latch.take_opener(sender, now_s)
                return
            self._write(ice.binding_response(request, sender, self._ice), sender)
            is_first, said = not self.latch.is_checked, request.attributes
            ufrag = said["USERNAME"].partition(":")[2]
            self.latch.pass_check(sender, ufrag, "USE-CANDIDATE" in said, now_s)
            if is_first and self._handshake is not None:
                self._handshake.hurry()

    def _receive_media(self, data: bytes, sender: Address, now_s: float) -> None:
        rtcp, inbound = 192 <= data[1] < 224, self._inbound  # RFC 5761 §4.
        if inbound is None:
            packet = data if self._security is None else None
        elif (packet := inbound.unprotect(data, rtcp)) is None and self._may_restart(sender):
            packet = inbound.try_afresh(data, rtcp, now_s)
        if packet and self.latch.take(sender, packet, rtcp, inbound is not None, now_s):
            self.heard_at_s = now_s
            self.bytes_received += len(data)
            self._on_packet(packet, rtcp)
        elif not rtcp:
            self.on_discard(Cause.REFUSED if packet else self._why_unread(), in_words(sender))

    def _may_restart(self, sender: Address) -> bool:
        """Not under DTLS, whose senders can make new keys, and so keep full replay protection."""
        return self._handshake is None and self.latch.vouches_for(sender)

    def _why_unread(self) -> Cause:
        if self._inbound is None:
            return Cause.UNKEYED
        return Cause.DUPLICATE if self._inbound.cipher.saw_replay else Cause.UNDECRYPTED


def bind_pair(host: str, ports: tuple[int, int]) -> tuple[socket.socket, socket.socket]:
    """An even port for RTP, and the next one for RTCP (RFC 3550 §11)."""
    even = range(ports[0] + ports[0] % 2, ports[1] + 1, 2)
    start = random.randrange(len(even))
    for step in range(len(even)):
        port = even[(start + step) % len(even)]
        with contextlib.ExitStack() as opened:
            rtp, rtcp = (
                opened.enter_context(socket.socket(family_of(host), socket.SOCK_DGRAM))
                for _ in range(2)
            )
            try:
                rtp.bind((host, port))
                rtcp.bind((host, port + 1))
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    raise
                continue
            rtp.setblocking(False)
            rtcp.setblocking(False)
            opened.pop_all()
            return rtp, rtcp
    raise OSError(errno.EADDRINUSE, f"every RTP port from {ports[0]} to {ports[1]} is in use")
