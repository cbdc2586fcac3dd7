"""Opening the relay and the other ports, with errors that say what to do."""

import contextlib
import errno
import fcntl
import ipaddress
import os
import socket
import ssl
from collections.abc import AsyncIterator, Iterator
from pathlib import Path

from ftp_relay.server import Relay, tls_context
from ftp_relay.spool import Limits, Spool
from sip_control.config import Config, SetupError
from sip_stack.signalling.transport import trust_in


@contextlib.contextmanager
def explained(host: str, port: int, flag: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        where = f"{error.filename or 'TCP'} port {port}"
        if error.errno == errno.EADDRINUSE:
            raise SetupError(f"{where} is in use; pick another with {flag}") from error
        if error.errno == errno.EACCES:
            raise SetupError(f"{where} needs privileges; pick another with {flag}") from error
        known = error.errno is not None and error.errno > 0
        cause = os.strerror(error.errno) if known and error.errno else error.strerror or error
        raise SetupError(f"cannot listen on {host}: {cause}; check --host") from error


def identity(certificate: Path, key: Path | None) -> ssl.SSLContext:
    try:
        return tls_context(certificate, key)
    except ssl.SSLError as error:
        cause = "it must be PEM, and have its key with it or in `key`"
        raise SetupError(f"cannot use the certificate {certificate}: {cause}") from error


def trust(ca_file: Path | None) -> ssl.SSLContext:
    try:
        return trust_in(ca_file)
    except ValueError as error:
        raise SetupError(error) from error


@contextlib.asynccontextmanager
async def running_relay(config: Config, folder: Path, secret: str) -> AsyncIterator[Relay]:
    settings = config.relay
    tls = identity(settings.certificate, settings.key) if settings.certificate else None
    try:
        spool = Spool(folder, Limits(settings.max_bytes, settings.max_pictures))
    except OSError as error:
        raise SetupError(f"cannot use {folder} for the relay: {error.strerror}") from error
    advertised = settings.advertised_host or config.advertised_host
    relays: list[Relay] = []
    async with contextlib.AsyncExitStack() as stack:
        # aioftp listens on one family, and `::` is to take both.
        for host in ("::", "0.0.0.0") if config.host == "::" else (config.host,):
            relay = Relay(
                spool,
                secret,
                passive_ports=settings.passive_ports,
                advertised_host=advertised and _ipv4_of(advertised),
                tls=tls,
            )
            port = relays[0].server_port if relays else config.ftp_port
            with explained(host, port, "--ftp-port"):
                await relay.start(host, port)
            stack.push_async_callback(relay.close)
            relays.append(relay)
        yield relays[0]


def _ipv4_of(host: str) -> str | None:
    """PASV can name only an IPv4 address; EPSV needs none."""
    with contextlib.suppress(ValueError):
        return host if ipaddress.ip_address(host).version == 4 else None
    try:
        return socket.gethostbyname(host)
    except OSError as error:
        raise SetupError(f"the advertised host {host} cannot be resolved: {error}") from error


@contextlib.contextmanager
def sole_use_of(data: Path) -> Iterator[None]:
    with (data / "server.lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise SetupError(f"another server is using {data}; give this one its own") from error
        yield
