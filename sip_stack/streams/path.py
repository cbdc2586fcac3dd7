"""One UDP port of a media stream: finding the peer behind its NAT, and the encryption."""

import asyncio
import contextlib
import errno
import ipaddress
import random
import socket
from collections.abc import Callable

from sip_stack.hosts import family_of
from sip_stack.streams import dtls, ice
from sip_stack.streams.keying import Security
from sip_stack.streams.srtp import Cipher, Keys

RELATCH_S = 2.0
MAX_DATAGRAM_BYTES = 9000
MAX_CHECKED = 16

Address = tuple[str, int]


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
        self._socket = udp
        self._peer_host = peer_host
        self._on_packet, self._on_failure = on_packet, on_failure
        self._loop = asyncio.get_running_loop()
        self._configured = False
        self._stated: Address | None = None
        self._source: Address | None = None
        self._security: Security = None
        self._ice: ice.Credentials | None = None
        self._checked: list[Address] = []
        self._handshake: dtls.Handshake | None = None
        self._inbound: Cipher | None = None
        self._outbound: Cipher | None = None
        self._loop.add_reader(udp.fileno(), self._read)

    @property
    def encryption(self) -> str | None:
        """How packets are protected, once they are."""
        if self._inbound is None:
            return None
        return f"{'DTLS' if self._handshake else 'SDES'} {self._inbound.key.suite.name}"

    def configure(
        self, stated: Address | None, security: Security, credentials: ice.Credentials | None
    ) -> None:
        if stated != self._stated and (credentials is None or credentials != self._ice):
            self._source = None
        self._configured, self._stated, self._ice = True, stated, credentials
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
        if self._inbound is None or self._inbound.key != keys.theirs:
            self._inbound = Cipher(keys.theirs, inbound=True)
        if self._outbound is None or self._outbound.key != keys.ours:
            self._outbound = Cipher(keys.ours, inbound=False)

    def _write(self, data: bytes, to: Address | None = None) -> None:
        if destination := to or self._source or self._stated:
            try:
                self.bytes_sent += self._socket.sendto(data, destination)
            except OSError:  # No different from a packet lost further on.
                return

    def _read(self) -> None:
        try:
            data, sender = self._socket.recvfrom(MAX_DATAGRAM_BYTES)
        except OSError:
            return
        if self._configured and len(data) >= 8:
            self._sort(data, sender[:2])

    def _sort(self, data: bytes, sender: Address) -> None:
        """RFC 7983 tells the protocols apart by their first byte."""
        if 128 <= data[0] < 192:
            self._receive_media(data, sender)
        elif 20 <= data[0] < 64:
            if self._handshake is not None and self._admits(sender):
                if self._inbound is None:
                    self._source = sender
                self._handshake.advance(data)
        elif request := ice.binding_request(data):
            if self._ice is not None and self._ice.signed(request):
                self._write(ice.binding_response(request, sender, self._ice), sender)
                self._pass_check(sender, nominated="USE-CANDIDATE" in request.attributes)
            elif self._source is None and self._trust(sender) > 0:  # Sent to open its NAT.
                self._source = sender

    def _pass_check(self, sender: Address, nominated: bool) -> None:
        is_first = not self._checked
        if sender not in self._checked:
            self._checked = [*self._checked[1 - MAX_CHECKED :], sender]
        if nominated or self._source not in self._checked:
            self._source = sender
        if is_first and self._handshake is not None:
            self._handshake.hurry()

    def _receive_media(self, data: bytes, sender: Address) -> None:
        rtcp, packet = 192 <= data[1] < 224, None  # RFC 5761 §4.
        if self._inbound is not None:  # A packet that decrypts is the peer's, wherever it is from.
            packet = self._inbound.unprotect(data, rtcp)
        elif self._security is None and self._admits(sender):
            packet = data
        if packet is not None:
            self._source, self.heard_at_s = sender, self._loop.time()
            self.bytes_received += len(data)
            self._on_packet(packet, rtcp)

    def _admits(self, sender: Address) -> bool:
        """Whether `sender` can be taken for the peer."""
        if sender == self._source or sender in self._checked:
            return True
        trust = self._trust(sender)
        if trust < 0:
            return False
        if self._source is None or trust > self._trust(self._source):
            return True
        quiet = self.heard_at_s is None or self._loop.time() - self.heard_at_s >= RELATCH_S
        return trust > 0 and quiet

    def _trust(self, sender: Address) -> int:
        stated = self._stated
        if sender == stated:
            return 2
        if sender[0] == self._peer_host or (stated and sender[0] == stated[0]):
            return 1
        if stated is None:
            return 0
        address = ipaddress.ip_address(stated[0])
        return -1 if address.is_global or address.is_loopback else 0  # Behind NAT, it may be.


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
