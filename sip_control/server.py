"""Starting the server's parts in order, and stopping them in reverse."""

import asyncio
import contextlib
import secrets
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sqlalchemy import Engine

from control_protocol import api
from ftp_relay.client import Address, Collector, LocalCollector, RemoteCollector
from sip_control.api.app import create_app
from sip_control.api.map_tiles import Tiles
from sip_control.api.serving import SHUTDOWN_GRACE_S, serving
from sip_control.calls.announcements import Announcements
from sip_control.calls.cpr_script import load_script
from sip_control.calls.inbox import ACCEPTED_TYPES
from sip_control.calls.references import References
from sip_control.calls.services import Services
from sip_control.calls.staff import Staff
from sip_control.centre import garbage, scene
from sip_control.centre.admission import Admission
from sip_control.centre.alerts import Alerts
from sip_control.centre.health import Health, keep_reserve
from sip_control.centre.metrics import Metrics
from sip_control.centre.retention import Retention
from sip_control.centre.switchboard import Switchboard
from sip_control.cluster.cluster import Cluster
from sip_control.cluster.roll import Roll
from sip_control.config import Config
from sip_control.devices.pictures import RelayLink
from sip_control.export.seal import Signer
from sip_control.page.addresses import outward
from sip_control.records import logs
from sip_control.records.record import Record
from sip_control.records.recorder import Recorder
from sip_control.records.webhooks import Webhooks
from sip_control.runtime.certificate import self_signed
from sip_control.runtime.listening import explained, identity, running_relay, sole_use_of, trust
from sip_control.runtime.tasks import Tasks
from sip_control.store.archive import Archive
from sip_control.store.database import is_shared, open_database
from sip_control.store.people import REALM, People
from sip_control.store.writer import Writer
from sip_stack.signalling.body import SDP
from sip_stack.signalling.endpoint import Endpoint
from sip_stack.signalling.registrar import Registrar
from sip_stack.signalling.throttle import Throttle
from sip_stack.signalling.transaction import Timers
from sip_stack.signalling.transport import Transport, listen

MAX_REMEMBERED = 100_000  # SIP accounts.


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
    #: Takes no more calls, and waits for those that there are.
    drain: Callable[[], Coroutine[Any, Any, None]] = lambda: asyncio.sleep(0)


@contextlib.asynccontextmanager
async def serve(config: Config, data: Path) -> AsyncIterator[Server]:
    """A running server. A port given as 0 is chosen freely. Raises SetupError."""
    async with contextlib.AsyncExitStack() as stack:
        transport = Transport(config.host, config.sip_port, config.advertised_host)
        timers = Timers(config.sip_t1_s, config.ring_interval_s)
        endpoint = Endpoint(transport, timers, ", ".join([SDP, *ACCEPTED_TYPES]))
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
        engine = open_database(data, config.database)
        stack.callback(engine.dispose)
        stack.enter_context(sole_use_of(data))
        if config.self_signed:
            proof = identity(*self_signed(config, data))
        people, archive, writer = People(engine), Archive(engine), Writer(engine)
        stack.push_async_callback(asyncio.to_thread, writer.close)
        signer, recorder = Signer.of(data), Recorder(config.recordings or data / "recordings")
        stack.callback(recorder.close)
        webhooks = Webhooks(config.webhooks, engine, writer, transport.tls_trust)

        def reap(nodes: list[str] | None, known: list[api.Call]) -> list[api.Call]:
            how = (api.INTERRUPTED, recorder.last_heard, webhooks.queued)
            return archive.end_interrupted(*how, nodes=nodes, known=known)

        tiles = Tiles(config.map, transport.tls_trust)
        stack.push_async_callback(tiles.close)

        relay = await stack.enter_async_context(_relay(config, data))
        tasks = Tasks()
        registrar = _registrar(config, people)
        references = References(config.reference_hosts, transport.tls_trust)
        staff, sounds = Staff(config.console_grace_s), Announcements.load(config.announcements)
        script = load_script(config.cpr_script)
        services = Services(
            config, endpoint, tasks, relay, http_port, references, staff, sounds, recorder, script
        )
        metrics = Metrics()

        def on_event(record: Record, event: api.Event) -> None:
            for follow in (webhooks.follow, metrics.follow, logs.follow):
                follow(record, event)

        switchboard = Switchboard(services, registrar, archive, writer, on_event)
        admission, cluster = Admission(switchboard), None
        if is_shared(engine):
            roll = _joined(engine, services)
            switchboard.node = roll.us.name
            cluster = Cluster(roll, switchboard, reap, trust(config.tls.ca_file))
        reap([cluster.us.name] if cluster else None, [])
        transport.throttle = Throttle(config.max_messages_per_s, set(map(str, config.proxies)))
        endpoint.handlers |= {
            "INVITE": admission.receive_invite,
            "OPTIONS": admission.receive_options,
            "MESSAGE": Alerts(switchboard, registrar).receive_message,
            "REGISTER": registrar.receive,
        }
        app = create_app(
            switchboard,
            people,
            writer,
            signer,
            tiles,
            admission=admission,
            metrics=metrics,
            cluster=cluster,
        )
        health = Health(
            writer, recorder, webhooks, admission.faults, cluster.faults if cluster else tuple
        )
        chores = _running(
            recorder.run(),
            webhooks.run((lambda: cluster.leader is None) if cluster else None),
            metrics.watch(switchboard, admission, writer),
            *([cluster.run()] if cluster else []),
            app.state.logins.watch(),
            health.watch(switchboard.feed, data, config.min_free_mb),
            Retention(switchboard, engine, writer, recorder).run(
                config.retention, lambda node: cluster is None or cluster.home_of(node) is None
            ),
            _hold_nats_open(transport, switchboard),
            scene.watch(switchboard),
            garbage.collect_sparingly(switchboard),
        )
        await stack.enter_async_context(chores)
        await transport.open()
        stack.push_async_callback(app.state.links.close)
        await stack.enter_async_context(
            serving(app, http, proof if config.scheme == "https" else None)
        )
        try:
            ports = (transport.port, http_port, relay.port)
            yield Server(
                transport.host,
                *ports,
                switchboard,
                people,
                transport.tls_port,
                signer.fingerprint,
                admission.drain,
            )
        finally:
            admission.is_draining = True
            for call in list(switchboard.live.values()):
                call.drop("the server was shut down")
            switchboard.test_service.close()
            await tasks.close(SHUTDOWN_GRACE_S)
            if cluster is not None:
                await writer.settle()
                cluster.is_leaving = writer.fault is None  # Else the others must close our calls.


def _joined(engine: Engine, services: Services) -> Roll:
    config, host = services.config, outward(services, services.endpoint.transport.host)
    url = (config.node_url or services.url_for(host)).rstrip("/")
    roll = Roll(engine, config.node or f"{socket.gethostname()}:{services.http_port}", url)
    roll.join()
    return roll


def _registrar(config: Config, people: People) -> Registrar:
    def secrets_in(algorithm: str) -> Callable[[str], Awaitable[str | None]]:
        """An account never changes, so once it has been read it needs the database no more."""
        known: dict[str, str] = {}

        async def secret_of(name: str) -> str | None:
            if name not in known:
                if len(known) >= MAX_REMEMBERED:
                    known.clear()
                if secret := await asyncio.to_thread(people.digest_secret, name, algorithm):
                    known[name] = secret
            return known.get(name)

        return secret_of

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
