"""Starting the server's parts in order, and stopping them in reverse."""

import asyncio
import contextlib
import fcntl
import secrets
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import uvicorn
from fastapi import FastAPI

from ftp_relay.client import Address, Collector, LocalCollector, RemoteCollector
from sip_control.api.app import MAX_BODY_BYTES, create_app
from sip_control.call import Services
from sip_control.config import Config, SetupError
from sip_control.inbox import ACCEPTED_TYPES
from sip_control.listening import explained, identity, running_relay, trust
from sip_control.pictures import RelayLink
from sip_control.references import References
from sip_control.store.archive import Archive
from sip_control.store.database import open_database
from sip_control.store.people import REALM, People
from sip_control.store.writer import Writer
from sip_control.switchboard import Switchboard
from sip_control.tasks import Tasks
from sip_stack.body import SDP
from sip_stack.endpoint import Endpoint
from sip_stack.registrar import Registrar
from sip_stack.transaction import Timers
from sip_stack.transport import Transport, listen

SHUTDOWN_GRACE_S = 2


@dataclass(frozen=True)
class Server:
    host: str
    sip_port: int
    http_port: int
    ftp_port: int
    switchboard: Switchboard
    people: People
    tls_port: int | None = None


@contextlib.asynccontextmanager
async def serve(config: Config, data: Path) -> AsyncIterator[Server]:
    """A running server. A port given as 0 is chosen freely. Raises SetupError."""
    async with contextlib.AsyncExitStack() as stack:
        transport = Transport(config.host, config.sip_port, config.advertised_host)
        endpoint = Endpoint(transport, Timers(config.sip_t1_s), ", ".join([SDP, *ACCEPTED_TYPES]))
        with explained(config.host, config.sip_port, "--sip-port"):
            transport.bind()
        stack.callback(endpoint.close)
        if config.tls.certificate:
            proof = identity(config.tls.certificate, config.tls.key)
            with explained(config.host, config.tls.port, "--tls-port"):
                transport.bind_tls(config.tls.port, proof)
        if config.tls.ca_file or config.reference_hosts:
            transport.tls_trust = trust(config.tls.ca_file)
        with explained(config.host, config.http_port, "--http-port"):
            http = stack.enter_context(listen(transport.host, config.http_port))
        http_port = http.getsockname()[1]

        engine = open_database(data)
        stack.callback(engine.dispose)
        stack.enter_context(_sole_use_of(data))
        people, archive, writer = People(engine), Archive(engine), Writer(engine)
        stack.push_async_callback(asyncio.to_thread, writer.close)
        archive.end_interrupted("the server stopped during the call")

        relay = await stack.enter_async_context(_relay(config, data))
        tasks = Tasks()
        registrar = _registrar(config, people)
        references = References(config.reference_hosts, transport.tls_trust)
        services = Services(config, endpoint, tasks, relay, http_port, references)
        switchboard = Switchboard(services, registrar, archive, writer)
        endpoint.handlers |= {
            "INVITE": switchboard.receive_invite,
            "MESSAGE": switchboard.receive_message,
            "REGISTER": registrar.receive,
        }
        stack.callback(asyncio.create_task(_hold_nats_open(transport, switchboard)).cancel)
        await transport.open()
        await stack.enter_async_context(_http(create_app(switchboard, people, writer), http))
        try:
            ports = (transport.port, http_port, relay.port)
            yield Server(transport.host, *ports, switchboard, people, transport.tls_port)
        finally:
            endpoint.handlers["INVITE"] = lambda invite: invite.respond(503, why="shutting down")
            for call in list(switchboard.live.values()):
                call.drop("the server was shut down")
            switchboard.test_service.close()
            await tasks.close(SHUTDOWN_GRACE_S)


def _registrar(config: Config, people: People) -> Registrar:
    def secrets_in(algorithm: str) -> Callable[[str], Awaitable[str | None]]:
        return lambda name: asyncio.to_thread(people.digest_secret, name, algorithm)

    sha256 = secrets_in("sha256") if config.digest_sha256 else None
    expires_s = config.max_register_expires_s
    return Registrar(REALM, secrets_in("md5"), expires_s, sha256_secret_of=sha256)


async def _hold_nats_open(transport: Transport, switchboard: Switchboard) -> None:
    while True:
        await asyncio.sleep(switchboard.config.keep_alive_s)
        for flow in switchboard.flows_behind_nat():
            if not flow.reliable:  # On a connection, it is the client who pings (RFC 5626 §4.4.1).
                transport.keep_alive(flow)


@contextlib.contextmanager
def _sole_use_of(data: Path) -> Iterator[None]:
    with (data / "server.lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise SetupError(f"another server is using {data}; give this one its own") from error
        yield


@contextlib.asynccontextmanager
async def _relay(config: Config, data: Path) -> AsyncIterator[RelayLink]:
    settings = config.relay

    def link(collector: Collector, secret: str, port: int) -> RelayLink:
        host = settings.advertised_host or settings.host
        return RelayLink(collector, secret, host, port, settings.uses_tls, settings.max_pictures)

    if settings.host and settings.secret:
        tls = trust(settings.ca_file) if settings.uses_tls else None
        address = Address(settings.host, config.ftp_port, tls)
        remote = RemoteCollector(address, settings.secret, settings.max_bytes)
        yield link(remote, settings.secret, config.ftp_port)
    else:
        secret = secrets.token_hex(32)
        async with running_relay(config, data / "relay", secret) as relay:
            yield link(LocalCollector(relay.spool), secret, relay.server_port)


class _Uvicorn(uvicorn.Server):
    """Leaves signals to the program, and tells when it is ready."""

    def __init__(self, config: uvicorn.Config) -> None:
        super().__init__(config)
        self.ready: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        self.ready.set_result(None)


@contextlib.asynccontextmanager
async def _http(app: FastAPI, listener: socket.socket) -> AsyncIterator[None]:
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    settings = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        lifespan="off",
        ws_max_size=MAX_BODY_BYTES,
        ws_per_message_deflate=False,  # Media does not shrink, and trying costs delay.
        timeout_keep_alive=75,
        timeout_graceful_shutdown=SHUTDOWN_GRACE_S,
    )
    server = _Uvicorn(settings)
    serving = asyncio.create_task(server.serve([listener]))
    await asyncio.wait([serving, server.ready], return_when=asyncio.FIRST_COMPLETED)
    if serving.done():
        serving.result()
    try:
        yield
    finally:
        server.should_exit = True
        await serving
