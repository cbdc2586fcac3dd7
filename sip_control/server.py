"""Starting the server's parts in order, and stopping them in reverse."""

import asyncio
import contextlib
import fcntl
import secrets
import socket
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import uvicorn
from fastapi import FastAPI

from ftp_relay.client import Address, Collector, LocalCollector, RemoteCollector
from sip_control import scene
from sip_control.alerts import Alerts
from sip_control.announcements import Announcements
from sip_control.api.app import MAX_BODY_BYTES, create_app
from sip_control.certificate import self_signed
from sip_control.config import Config, SetupError
from sip_control.export.seal import Signer
from sip_control.health import Health, keep_reserve
from sip_control.inbox import ACCEPTED_TYPES
from sip_control.listening import explained, identity, running_relay, trust
from sip_control.pictures import RelayLink
from sip_control.recorder import Recorder
from sip_control.references import References
from sip_control.retention import Retention
from sip_control.services import Services
from sip_control.staff import Staff
from sip_control.store.archive import Archive
from sip_control.store.database import open_database
from sip_control.store.people import REALM, People
from sip_control.store.writer import Writer
from sip_control.switchboard import Switchboard
from sip_control.tasks import Tasks
from sip_control.tiles import Tiles
from sip_control.webhooks import Webhooks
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
    #: Of the key that exports are signed with.
    fingerprint: str = ""


@contextlib.asynccontextmanager
async def serve(config: Config, data: Path) -> AsyncIterator[Server]:
    """A running server. A port given as 0 is chosen freely. Raises SetupError."""
    async with contextlib.AsyncExitStack() as stack:
        transport = Transport(config.host, config.sip_port, config.advertised_host)
        endpoint = Endpoint(transport, Timers(config.sip_t1_s), ", ".join([SDP, *ACCEPTED_TYPES]))
        with explained(config.host, config.sip_port, "--sip-port"):
            transport.bind()
        stack.callback(endpoint.close)
        proof = identity(config.tls.certificate, config.tls.key) if config.tls.certificate else None
        if proof is not None:
            with explained(config.host, config.tls.port, "--tls-port"):
                transport.bind_tls(config.tls.port, proof)
        if config.tls.ca_file or config.reference_hosts:
            transport.tls_trust = trust(config.tls.ca_file)
        with explained(config.host, config.http_port, "--http-port"):
            http = stack.enter_context(listen(transport.host, config.http_port))
        http_port = http.getsockname()[1]

        keep_reserve(data)
        engine = open_database(data)
        stack.callback(engine.dispose)
        stack.enter_context(_sole_use_of(data))
        if config.self_signed:
            proof = identity(*self_signed(config, data))
        people, archive, writer = People(engine), Archive(engine), Writer(engine)
        stack.push_async_callback(asyncio.to_thread, writer.close)
        signer, recorder = Signer.of(data), Recorder(data / "recordings")
        stack.callback(recorder.close)
        webhooks = Webhooks(config.webhooks, engine, writer, transport.tls_trust)
        interrupted = "the server stopped during the call"
        archive.end_interrupted(interrupted, recorder.last_heard, webhooks.queued)
        tiles = Tiles(config.map, transport.tls_trust)
        stack.push_async_callback(tiles.close)

        relay = await stack.enter_async_context(_relay(config, data))
        tasks = Tasks()
        registrar = _registrar(config, people)
        references = References(config.reference_hosts, transport.tls_trust)
        staff, sounds = Staff(config.console_grace_s), Announcements.load(config.announcements)
        services = Services(
            config, endpoint, tasks, relay, http_port, references, staff, sounds, recorder
        )
        switchboard = Switchboard(services, registrar, archive, writer, webhooks.follow)
        endpoint.handlers |= {
            "INVITE": switchboard.receive_invite,
            "MESSAGE": Alerts(switchboard, registrar).receive_message,
            "REGISTER": registrar.receive,
        }
        app = create_app(switchboard, people, writer, signer, tiles)
        chores = _running(
            recorder.run(),
            webhooks.run(),
            app.state.logins.watch(),
            Health(writer, recorder, webhooks).watch(switchboard.feed, data, config.min_free_mb),
            Retention(switchboard, engine, writer, recorder).run(config.retention),
            _hold_nats_open(transport, switchboard),
            scene.watch(switchboard),
        )
        await stack.enter_async_context(chores)
        await transport.open()
        stack.push_async_callback(app.state.links.close)
        await stack.enter_async_context(
            _http(app, http, proof if config.scheme == "https" else None)
        )
        try:
            ports = (transport.port, http_port, relay.port)
            yield Server(
                transport.host, *ports, switchboard, people, transport.tls_port, signer.fingerprint
            )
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


@contextlib.asynccontextmanager
async def _running(*chores: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    tasks = Tasks()
    for chore in chores:
        tasks.start(chore)
    try:
        yield
    finally:
        await tasks.close(0)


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
async def _http(
    app: FastAPI, listener: socket.socket, tls: ssl.SSLContext | None
) -> AsyncIterator[None]:
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    settings = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        lifespan="off",
        proxy_headers=False,  # Logins are limited and logged by address, which must not be claimed.
        ssl_context_factory=(lambda settings, default: tls) if tls else None,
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
