"""The relay's two users: a caller who uploads, and the server that collects."""

import asyncio
import contextlib
import functools
import socket
import ssl
from collections.abc import AsyncIterable, AsyncIterator, Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import aioftp

from ftp_relay import credentials
from ftp_relay.spool import Refused, Spool

CONNECT_TIMEOUT_S = 5
STALL_TIMEOUT_S = 20

_BACKLOG_BYTES = 1024
_T = TypeVar("_T")


class RelayDown(Exception):
    """The relay cannot be used now; trying again may work."""


@dataclass(frozen=True)
class Address:
    host: str
    port: int
    tls: ssl.SSLContext | None = None


@contextlib.asynccontextmanager
async def _session(relay: Address, user: str, password: str) -> AsyncIterator[aioftp.Client]:
    client = aioftp.Client(
        ssl=relay.tls, connection_timeout=CONNECT_TIMEOUT_S, socket_timeout=STALL_TIMEOUT_S
    )
    try:
        await client.connect(relay.host, relay.port)
        await client.login(user, password)
        yield client
    except aioftp.StatusCodeError as error:
        code, cause = str(error.received_codes[-1]), " ".join(error.info).strip()
        if code.startswith("55"):
            raise Refused(code, cause) from error
        raise RelayDown(f"the relay answered {code} {cause}") from error
    except (OSError, EOFError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error) or "no answer"
        raise RelayDown(f"cannot reach the relay at {relay.host}:{relay.port}: {cause}") from error
    finally:
        client.close()


async def upload(
    relay: Address, user: str, password: str, name: str, data: bytes | AsyncIterable[bytes]
) -> None:
    """Safe to repeat: a name that is already stored is our own earlier try.

    Pieces leave at the pace at which they are given.
    """
    try:
        async with _session(relay, user, password) as client:
            stream = await client.upload_stream(name)
            with contextlib.suppress(ConnectionError):  # The reply says why the relay hung up.
                if isinstance(data, bytes):
                    await stream.write(data)
                else:
                    _keep_no_backlog(stream.writer)
                    async for piece in data:
                        await stream.write(piece)
            await stream.finish()
    except Refused as refusal:
        if refusal.code != "550":
            raise


def _keep_no_backlog(writer: asyncio.StreamWriter) -> None:
    """What piles up while TCP repairs a loss would afterwards leave in one burst."""
    writer.transport.set_write_buffer_limits(_BACKLOG_BYTES)
    if (option := getattr(socket, "TCP_NOTSENT_LOWAT", None)) is not None:
        with contextlib.suppress(OSError):
            writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, option, _BACKLOG_BYTES)


class Collector(Protocol):
    """Each method raises RelayDown or Refused."""

    async def fetch(self, box: str, name: str) -> bytes: ...

    async def remove(self, box: str, name: str) -> None: ...

    async def close(self, box: str) -> None: ...


class RemoteCollector:
    """Collects from a relay that runs alone."""

    def __init__(self, relay: Address, secret: str, max_bytes: int) -> None:
        password = credentials.password_for(credentials.COLLECTOR, secret)
        self._session = functools.partial(_session, relay, credentials.COLLECTOR, password)
        self._max_bytes = max_bytes

    async def fetch(self, box: str, name: str) -> bytes:
        data = bytearray()
        async with self._session() as client, client.download_stream(f"{box}/{name}") as stream:
            async for block in stream.iter_by_block(64 * 1024):
                data += block
                if len(data) > self._max_bytes:
                    raise Refused("552", f"a picture may be {self._max_bytes} bytes at most")
        return bytes(data)

    async def remove(self, box: str, name: str) -> None:
        async with self._session() as client:
            await client.remove_file(f"{box}/{name}")

    async def close(self, box: str) -> None:
        async with self._session() as client:
            await client.remove_directory(box)


class LocalCollector:
    """Collects from a relay in this process, straight from its folder."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool

    async def fetch(self, box: str, name: str) -> bytes:
        return await self._run(lambda: self._spool.get(box, name))

    async def remove(self, box: str, name: str) -> None:
        await self._run(lambda: self._spool.remove(box, name))

    async def close(self, box: str) -> None:
        await self._run(lambda: self._spool.close(box))

    async def _run(self, work: Callable[[], _T]) -> _T:
        try:
            return await asyncio.to_thread(work)
        except OSError as error:
            raise RelayDown(f"the relay's folder cannot be used: {error.strerror}") from error
