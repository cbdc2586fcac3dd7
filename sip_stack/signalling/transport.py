"""UDP, TCP and TLS transport (RFC 3261 §18), answering to where a request came from (RFC 3581)."""

import asyncio
import contextlib
import dataclasses
import errno
import ipaddress
import logging
import socket
import ssl
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, NamedTuple, cast

from aiosipua import SipMessage, SipRequest, SipResponse, stringify_via

from sip_stack.hosts import family_of
from sip_stack.signalling import message as sip
from sip_stack.signalling.address import (
    DEFAULT_PORT,
    is_another_address,
    join_host_port,
    usual_port,
)
from sip_stack.signalling.framing import PING, PONG, Framer, FramingError
from sip_stack.signalling.throttle import SilentConnections, Throttle
from sip_stack.streams import ice

logger = logging.getLogger(__name__)

CONNECT_TIMEOUT_S = 5.0
FIRST_MESSAGE_TIMEOUT_S = 32.0
KEEP_ALIVE_S = 20.0  # Many NATs forget a UDP flow after 30 s.
PAUSE_S = 0.002  # For each message beyond a source's rate.
#: A peer that has vanished is found out after this long, and three probes this far apart.
PROBE_AFTER_S, PROBE_EVERY_S = 60, 10
MAX_UNSENT_BYTES = 1024 * 1024
TURN_S = 0.001  # Of reading UDP, before the rest of the loop has a turn.
UDP_BUFFER_BYTES = 4 * 1024 * 1024

_MAPPED = "::ffff:"

Protocol = Literal["UDP", "TCP", "TLS"]
PROTOCOLS: tuple[Protocol, ...] = ("UDP", "TCP", "TLS")


class Flow(NamedTuple):
    """The far end of a path that messages travel (RFC 5626 §3)."""

    protocol: Protocol
    host: str
    port: int

    @property
    def reliable(self) -> bool:
        return self.protocol != "UDP"

    def __str__(self) -> str:
        return f"{self.protocol} {join_host_port(self.host, self.port)}"


def local_address_toward(host: str) -> str:
    """The address that this machine would use to reach `host`. Sends nothing."""
    with socket.socket(family_of(host), socket.SOCK_DGRAM) as probe:
        probe.connect((host, DEFAULT_PORT))
        return str(probe.getsockname()[0])


def listen(host: str, port: int) -> socket.socket:
    """A TCP listener whose connections find out a peer that has vanished. `::` takes IPv4 too."""
    both = host == "::"
    listener = socket.create_server((host, port), family=family_of(host), dualstack_ipv6=both)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in (("IDLE", PROBE_AFTER_S), ("INTVL", PROBE_EVERY_S), ("CNT", 3)):
        if (option := getattr(socket, f"TCP_KEEP{name}", None)) is not None:
            listener.setsockopt(socket.IPPROTO_TCP, option, value)
    return listener


def trust_in(ca_file: Path | None) -> ssl.SSLContext:
    """The authorities in this file, or else the system's. Raises ValueError."""
    try:
        return ssl.create_default_context(cafile=ca_file)
    except ssl.SSLError as error:
        raise ValueError(f"cannot use {ca_file}: it must hold PEM certificates") from error
    except OSError as error:
        raise ValueError(f"cannot use {ca_file}: {error.strerror}") from error


def _plain(host: str) -> str:
    """An IPv4 peer of a dual-stack socket, by its own address."""
    return host.removeprefix(_MAPPED) if "." in host else host


class Transport(asyncio.DatagramProtocol):
    """One port for UDP and TCP, and optionally another for TLS."""

    on_message: Callable[[SipRequest | SipResponse, Flow], None]
    on_failure: Callable[[Flow], None]

    def __init__(self, host: str, port: int, advertised_host: str | None = None) -> None:
        self.host = host
        self.port = port
        self.tls_port: int | None = None
        #: For TLS connections that we open: whom to trust, and the name to expect of each host.
        self.tls_trust: ssl.SSLContext | None = None
        self.tls_names: dict[str, str] = {}
        #: Where the message that is being handled came from.
        self.latest_flow = Flow("UDP", host, port)
        #: Why the latest attempt to connect failed.
        self.failure = ""
        #: Sees each message, its bytes, its flow, and whether we sent it.
        self.on_traffic: Callable[[SipMessage, bytes, Flow, bool], None] = lambda *seen: None
        #: Told of a connection that has closed, unless `disconnect` closed it.
        self.on_closed: Callable[[Flow], None] = lambda flow: None
        self.throttle = Throttle()
        #: Our address as we state it. Without one, it is the address that we send from.
        self.advertised_host = advertised_host
        self._silent = SilentConnections(FIRST_MESSAGE_TIMEOUT_S)
        self._tls: tuple[socket.socket, ssl.SSLContext] | None = None
        self._connections: dict[Flow, _Connection] = {}
        self._dialling: dict[Flow, tuple[asyncio.Task[None], list[bytes]]] = {}
        self._closables: list[socket.socket | asyncio.Server] = []
        self._stop_reading: Callable[[], object] = lambda: None

    def bind(self) -> None:
        """Take the port. What arrives waits in the kernel until `open`."""
        udp, tcp = _bind_both(self.host, self.port)
        self.host, self.port = udp.getsockname()[:2]
        self._bound = (udp, tcp)
        self._closables = [udp, tcp]

    def bind_tls(self, port: int, identity: ssl.SSLContext) -> None:
        listener = listen(self.host, port)
        self.tls_port, self._tls = listener.getsockname()[1], (listener, identity)
        self._closables.append(listener)

    async def open(self) -> None:
        udp, tcp = self._bound
        loop = asyncio.get_running_loop()
        self._closables = [udp, await loop.create_server(lambda: _Connection(self), sock=tcp)]
        udp.setblocking(False)
        loop.add_reader(descriptor := udp.fileno(), self._read, udp)
        self._stop_reading = lambda: loop.remove_reader(descriptor)
        if self._tls is not None:
            secure = await loop.create_server(
                lambda: _Connection(self, "TLS"),
                sock=self._tls[0],
                ssl=self._tls[1],
                ssl_handshake_timeout=FIRST_MESSAGE_TIMEOUT_S,
            )
            self._closables.append(secure)

    def close(self) -> None:
        self._stop_reading()
        self._stop_reading = lambda: None
        for closable in self._closables:
            closable.close()
        for task, _ in self._dialling.values():
            task.cancel()
        for connection in list(self._connections.values()):
            connection.stream.close()

    def local_host(self, flow: Flow) -> str:
        """Our own address on the way to `flow`."""
        if ipaddress.ip_address(self.host).is_unspecified:
            return local_address_toward(flow.host)
        return self.host

    def public_host(self, flow: Flow) -> str:
        """The address at which `flow` reaches us."""
        return self.advertised_host or self.local_host(flow)

    def sent_by(self, flow: Flow) -> str:
        port = self.port
        if flow.protocol == "TLS":
            # With no listener, the connection that we opened is the only way to us.
            connection = self._connections.get(flow)
            port = self.tls_port or (connection.local_port if connection else port)
        return join_host_port(self.public_host(flow), port)

    def contact(self, flow: Flow, user: str = "") -> str:
        params = "" if flow.protocol == "UDP" else f";transport={flow.protocol.lower()}"
        return f"<sip:{user + '@' if user else ''}{self.sent_by(flow)}{params}>"

    def is_open(self, flow: Flow) -> bool:
        return not flow.reliable or flow in self._connections

    def way_back(self, request: SipRequest, flow: Flow) -> Flow:
        """Where to reach the sender of `request` (§18.2.2): over its flow while that lasts."""
        via = sip.top_via(request)
        symmetric = "rport" in via.params or is_another_address(via.host, flow.host)
        if flow in self._connections or (not flow.reliable and symmetric):
            return flow
        usual = usual_port(flow.protocol)
        return Flow(*flow[:2], via.port if via.port and 0 < via.port < 65536 else usual)

    def send(self, message: SipMessage, flow: Flow) -> bytes:
        data = bytes(message)
        logger.debug("to %s\n%s", flow, data)
        self.on_traffic(message, data, flow, True)
        if self.is_open(flow):
            self._write(data, flow)
        else:
            if flow not in self._dialling:
                self._dialling[flow] = (asyncio.create_task(self._dial(flow)), [])
            self._dialling[flow][1].append(data)
        return data

    def keep_alive(self, flow: Flow) -> None:
        """Hold a NAT open (RFC 5626 §3.5.1). Opens no connection."""
        if self.is_open(flow):
            self._write(PING, flow)

    async def connect(self, flow: Flow) -> None:
        """Open `flow` now, rather than with its first message. Raises OSError."""
        if self.is_open(flow):
            return
        secure: dict[str, Any] = {}
        if flow.protocol == "TLS":
            self.tls_trust = self.tls_trust or await asyncio.to_thread(ssl.create_default_context)
            name = self.tls_names.get(flow.host, flow.host)
            secure = {"ssl": self.tls_trust, "server_hostname": name}
        async with asyncio.timeout(CONNECT_TIMEOUT_S):
            await asyncio.get_running_loop().create_connection(
                lambda: _Connection(self, flow.protocol),
                flow.host,
                flow.port,
                local_addr=(self.local_host(flow), 0),
                **secure,
            )

    def disconnect(self) -> None:
        """Abandon every connection, as when they lead nowhere. The next message opens a new one."""
        while self._dialling:
            self._dialling.popitem()[1][0].cancel()
        while self._connections:
            self._connections.popitem()[1].stream.abort()

    async def _dial(self, flow: Flow) -> None:
        try:
            await self.connect(flow)
        except OSError as error:
            self.failure = why_unreachable(error)
            logger.info("cannot connect to %s: %s", flow, self.failure)
            del self._dialling[flow]
            self.on_failure(flow)
        else:
            for data in self._dialling.pop(flow)[1]:
                self._write(data, flow)

    def _write(self, data: bytes, flow: Flow) -> None:
        if flow in self._connections:
            self._connections[flow].write(data)
        elif not flow.reliable:
            mapped = self.host == "::" and ":" not in flow.host
            if mapped or family_of(flow.host) == family_of(self.host):
                with contextlib.suppress(OSError):  # As if lost on the way, so it is sent again.
                    self._bound[0].sendto(data, (_MAPPED * mapped + flow.host, flow.port))

    def _read(self, udp: socket.socket) -> None:
        """uvloop would take 32 at a time, and so many INVITEs hold up every call's sound."""
        until_s = time.monotonic() + TURN_S
        while time.monotonic() < until_s:
            try:
                data, sender = udp.recvfrom(2**16)
            except OSError:
                return
            self.datagram_received(data, sender)

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        flow = Flow("UDP", _plain(addr[0]), addr[1])
        if not self.throttle.allows(flow.host):
            self.throttle.dropped += 1
        elif request := ice.binding_request(data):  # RFC 5626 §3.5.2.
            self._write(ice.binding_response(request, (flow.host, flow.port)), flow)
        elif data.strip(b"\r\n\0 "):  # Anything else is a keep-alive.
            self._receive(data, flow)

    def _receive(self, data: bytes, flow: Flow) -> None:
        logger.debug("from %s\n%s", flow, data)
        try:
            message = sip.parse(data)
            self.latest_flow = flow
            self.on_traffic(message, data, flow, False)
            if isinstance(message, SipRequest):
                _note_source(message, flow)
            self.on_message(message, flow)
        except sip.Malformed as error:
            self._refuse(error, flow)
        except Exception:
            # A proxy's connection carries many calls; one message must not close it.
            logger.exception("failed to handle a message from %s", flow)

    def _refuse(self, error: sip.Malformed, flow: Flow) -> None:
        logger.info("bad message from %s: %s", flow, error)
        if error.request is not None and error.request.method != "ACK":
            self.send(sip.make_response(error.request, error.status, why=str(error)), flow)


class _Connection(asyncio.Protocol):
    def __init__(self, owner: Transport, protocol: Protocol = "TCP") -> None:
        self._owner = owner
        self._protocol = protocol
        self._framer = Framer()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.stream = cast(asyncio.Transport, transport)
        host, port, *_ = transport.get_extra_info("peername") or ("", 0)
        self._flow = Flow(self._protocol, _plain(host), port)
        self.local_port: int = (transport.get_extra_info("sockname") or ("", 0))[1]
        self._owner._connections[self._flow] = self
        self._owner._silent.add(self.stream)

    def connection_lost(self, exc: Exception | None) -> None:
        self._owner._silent.discard(self.stream)
        if self._owner._connections.get(self._flow) is self:
            del self._owner._connections[self._flow]
            self._owner.on_closed(self._flow)

    def write(self, data: bytes) -> None:
        if self.stream.get_write_buffer_size() > MAX_UNSENT_BYTES:
            self.stream.abort()
        elif not self.stream.is_closing():
            self.stream.write(data)

    def data_received(self, data: bytes) -> None:
        over = 0
        try:
            for frame in self._framer.feed(data):
                self._owner._silent.discard(self.stream)
                over += not self._owner.throttle.allows(self._flow.host)
                if frame == PING:
                    self.write(PONG)
                else:
                    self._owner._receive(frame, self._flow)
        except FramingError as error:
            try:
                head = sip.parse(error.head)
            except sip.Malformed:
                head = None
            request = head if isinstance(head, SipRequest) else None
            self._owner._refuse(sip.Malformed(str(error), request, error.status), self._flow)
            # Closing with data unread would reset the connection and lose our answer.
            if self.stream.can_write_eof():
                self.stream.write_eof()
            self.stream.set_protocol(asyncio.Protocol())
            self.connection_lost(None)
            asyncio.get_running_loop().call_later(1, self.stream.close)
        if over and not self.stream.is_closing():  # Nothing on a connection is dropped; it waits.
            self.stream.pause_reading()
            asyncio.get_running_loop().call_later(over * PAUSE_S, self._resume)

    def _resume(self) -> None:
        if not self.stream.is_closing():
            self.stream.resume_reading()


def why_unreachable(error: OSError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message})"
    return error.strerror or str(error) or "it does not answer"


def _note_source(request: SipRequest, flow: Flow) -> None:
    """Write `received` and `rport` into the top Via (§18.2.1, RFC 3581 §4)."""
    via = sip.top_via(request)
    if "rport" not in via.params and via.host.strip("[]") == flow.host:
        return
    via = dataclasses.replace(via, params=dict(via.params))
    if "rport" in via.params:
        via.rport = str(flow.port)
    via.received = flow.host
    rest = request.get_header_values("Via")[1:]
    request.set_header("Via", stringify_via(via))
    for value in rest:
        request.add_header("Via", value)


def _bind_both(host: str, port: int) -> tuple[socket.socket, socket.socket]:
    """Bind one port number on UDP and TCP. A failure names the protocol as its `filename`."""
    while True:
        udp = socket.socket(family_of(host), socket.SOCK_DGRAM)
        protocol = "UDP"
        try:
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, UDP_BUFFER_BYTES)
            if host == "::":
                udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            udp.bind((host, port))
            protocol = "TCP"
            tcp = listen(host, udp.getsockname()[1])
            return udp, tcp
        except OSError as error:
            udp.close()
            if port or protocol == "UDP" or error.errno != errno.EADDRINUSE:
                raise OSError(error.errno, error.strerror, protocol) from error
