"""UDP and TCP transport (RFC 3261 §18), answering to where a request came from (RFC 3581)."""

import asyncio
import errno
import ipaddress
import logging
import socket
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, cast

from aiosipua import SipMessage, SipRequest, SipResponse, stringify_via

from sip_stack import message as sip
from sip_stack.address import DEFAULT_PORT, join_host_port
from sip_stack.framing import PING, PONG, Framer, FramingError

logger = logging.getLogger(__name__)

CONNECT_TIMEOUT_S = 5.0
FIRST_MESSAGE_TIMEOUT_S = 32.0
MAX_UNSENT_BYTES = 1024 * 1024
UDP_BUFFER_BYTES = 4 * 1024 * 1024

Protocol = Literal["UDP", "TCP"]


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


def family_of(host: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in host else socket.AF_INET


def local_address_toward(host: str) -> str:
    """The address that this machine would use to reach `host`. Sends nothing."""
    with socket.socket(family_of(host), socket.SOCK_DGRAM) as probe:
        probe.connect((host, DEFAULT_PORT))
        return str(probe.getsockname()[0])


class Transport(asyncio.DatagramProtocol):
    """One port, on both protocols."""

    on_message: Callable[[SipRequest | SipResponse, Flow], None]
    on_failure: Callable[[Flow], None]

    def __init__(self, host: str, port: int, advertised_host: str | None = None) -> None:
        self.host = host
        self.port = port
        self._advertised_host = advertised_host
        self._connections: dict[Flow, _Connection] = {}
        self._dialling: dict[Flow, tuple[asyncio.Task[None], list[bytes]]] = {}
        self._closables: list[socket.socket | asyncio.BaseTransport | asyncio.Server] = []

    def bind(self) -> None:
        """Take the port. What arrives waits in the kernel until `open`."""
        udp, tcp = _bind_both(self.host, self.port)
        self.host, self.port = udp.getsockname()[:2]
        self._bound = (udp, tcp)
        self._closables = [udp, tcp]

    async def open(self) -> None:
        udp, tcp = self._bound
        loop = asyncio.get_running_loop()
        self._udp, _ = await loop.create_datagram_endpoint(lambda: self, sock=udp)
        self._closables = [self._udp, await loop.create_server(lambda: _Connection(self), sock=tcp)]

    def close(self) -> None:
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
        return self._advertised_host or self.local_host(flow)

    def sent_by(self, flow: Flow) -> str:
        return join_host_port(self.public_host(flow), self.port)

    def contact(self, flow: Flow, user: str = "") -> str:
        params = "" if flow.protocol == "UDP" else f";transport={flow.protocol.lower()}"
        return f"<sip:{user + '@' if user else ''}{self.sent_by(flow)}{params}>"

    def way_back(self, request: SipRequest, flow: Flow) -> Flow:
        """Where to reach the sender of `request` (§18.2.2): over its flow while that lasts."""
        via = sip.top_via(request)
        if flow in self._connections or (not flow.reliable and "rport" in via.params):
            return flow
        port = via.port if via.port and 0 < via.port < 65536 else DEFAULT_PORT
        return flow._replace(port=port)

    def send(self, message: SipMessage, flow: Flow) -> None:
        data = bytes(message)
        logger.debug("to %s\n%s", flow, data)
        if not flow.reliable:
            if not self._udp.is_closing():
                self._udp.sendto(data, (flow.host, flow.port))
        elif flow in self._connections:
            self._connections[flow].write(data)
        else:
            if flow not in self._dialling:
                self._dialling[flow] = (asyncio.create_task(self._dial(flow)), [])
            self._dialling[flow][1].append(data)

    async def _dial(self, flow: Flow) -> None:
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                _, connection = await asyncio.get_running_loop().create_connection(
                    lambda: _Connection(self), flow.host, flow.port, local_addr=(self.host, 0)
                )
        except OSError as error:
            logger.info("cannot connect to %s: %s", flow, error)
            del self._dialling[flow]
            self.on_failure(flow)
        else:
            for data in self._dialling.pop(flow)[1]:
                connection.write(data)

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        if data.strip(b"\r\n\0 "):  # Anything else is a keep-alive.
            self._receive(data, Flow("UDP", addr[0], addr[1]))

    def _receive(self, data: bytes, flow: Flow) -> None:
        logger.debug("from %s\n%s", flow, data)
        try:
            message = sip.parse(data)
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
    def __init__(self, owner: Transport) -> None:
        self._owner = owner
        self._framer = Framer()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.stream = cast(asyncio.Transport, transport)
        host, port, *_ = transport.get_extra_info("peername") or ("", 0)
        self._flow = Flow("TCP", host, port)
        self._owner._connections[self._flow] = self
        loop = asyncio.get_running_loop()
        self._silence = loop.call_later(FIRST_MESSAGE_TIMEOUT_S, self.stream.close)

    def connection_lost(self, exc: Exception | None) -> None:
        self._silence.cancel()
        if self._owner._connections.get(self._flow) is self:
            del self._owner._connections[self._flow]

    def write(self, data: bytes) -> None:
        if self.stream.get_write_buffer_size() > MAX_UNSENT_BYTES:
            self.stream.abort()
        elif not self.stream.is_closing():
            self.stream.write(data)

    def data_received(self, data: bytes) -> None:
        try:
            for frame in self._framer.feed(data):
                self._silence.cancel()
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
            self.stream.write_eof()
            self.stream.set_protocol(asyncio.Protocol())
            self.connection_lost(None)
            asyncio.get_running_loop().call_later(1, self.stream.close)


def _note_source(request: SipRequest, flow: Flow) -> None:
    """Write `received` and `rport` into the top Via (§18.2.1, RFC 3581 §4)."""
    via = sip.top_via(request)
    if "rport" in via.params:
        via.rport = str(flow.port)
    elif via.host.strip("[]") == flow.host:
        return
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
            udp.bind((host, port))
            protocol = "TCP"
            tcp = socket.create_server((host, udp.getsockname()[1]), family=udp.family)
            tcp.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            return udp, tcp
        except OSError as error:
            udp.close()
            if port or protocol == "UDP" or error.errno != errno.EADDRINUSE:
                raise OSError(error.errno, error.strerror, protocol) from error
