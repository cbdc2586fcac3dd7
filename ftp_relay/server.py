"""The FTP server. aioftp runs the protocol; every command that touches a file is replaced."""

import asyncio
import contextlib
import hmac
import logging
import ssl
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

import aioftp
from aioftp.common import Connection, ThrottleStreamIO

from ftp_relay import credentials, jpeg
from ftp_relay.spool import Refused, Spool

logger = logging.getLogger(__name__)

MAX_CONNECTIONS = 256
MAX_CONNECTIONS_PER_CALL = 4
IDLE_TIMEOUT_S = 60
STALL_TIMEOUT_S = 20
CLOSE_TIMEOUT_S = 2
DATA_CONNECT_TIMEOUT_S = 10

_SESSION_COMMANDS = ("user", "pass", "quit", "syst", "type", "pwd", "pasv", "epsv", "pbsz", "prot")
_Handler = Callable[[Connection, str], Awaitable[None]]


def tls_context(certificate: Path, key: Path | None) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(certificate, key)
    # An uploader closes without reading; an unread ticket would turn that into a TCP reset.
    context.num_tickets = 0
    return context


class _Logins(aioftp.AbstractUserManager):
    def __init__(self, secret: str, spool: Spool) -> None:
        super().__init__()
        self._secret = secret
        self._spool = spool
        self._active: dict[str, set[aioftp.User]] = {}
        self.on_logout: Callable[[aioftp.User], object] = lambda user: None

    async def get_user(self, login: str) -> tuple[Any, aioftp.User, str]:
        return self.GetUserResponse.PASSWORD_REQUIRED, aioftp.User(login), "password required"

    async def authenticate(self, user: aioftp.User, password: str) -> bool:
        login = user.login or ""
        expected = credentials.password_for(login, self._secret)
        if not hmac.compare_digest(expected.encode(), password.encode()):
            return False
        if login != credentials.COLLECTOR:
            crowded = len(self._active.get(login, ())) >= MAX_CONNECTIONS_PER_CALL
            if crowded or not self._spool.is_open(login):
                return False
            self._active.setdefault(login, set()).add(user)
        return True

    async def notify_logout(self, user: aioftp.User) -> None:
        others = self._active.pop(user.login or "", set()) - {user}
        if others:
            self._active[user.login or ""] = others
        self.on_logout(user)


class Relay(aioftp.Server):
    """A caller may only STOR in its own box. The collector may RETR, DELE and RMD in any."""

    def __init__(
        self,
        spool: Spool,
        secret: str,
        *,
        passive_ports: tuple[int, int] | None = None,
        advertised_host: str | None = None,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        logins = _Logins(secret, spool)
        super().__init__(
            logins,
            block_size=64 * 1024,
            socket_timeout=STALL_TIMEOUT_S,
            idle_timeout=IDLE_TIMEOUT_S,
            maximum_connections=MAX_CONNECTIONS,
            data_ports=range(passive_ports[0], passive_ports[1] + 1) if passive_ports else None,
            ipv4_pasv_forced_response_address=advertised_host,
            ssl=tls,
            welcome_message="firstminute picture relay",
        )
        self.spool = spool
        self._storing: set[ThrottleStreamIO] = set()
        logins.on_logout = lambda user: self.throttle_per_user.pop(user, None)  # aioftp never does.
        commands: dict[str, Any] = dict.fromkeys(self.commands_mapping, self._forbid)
        commands |= {name: self.commands_mapping[name] for name in _SESSION_COMMANDS}
        commands |= {
            "cwd": self._stay,
            "stor": self._command(self._store, for_collector=False),
            "retr": self._command(self._retrieve, for_collector=True),
            "dele": self._command(self._delete, for_collector=True),
            "rmd": self._command(self._close_box, for_collector=True),
        }
        self.commands_mapping = commands

    async def close(self) -> None:
        """A transfer can miss its cancellation, as a reply can; it is not waited for long."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(CLOSE_TIMEOUT_S):
                await super().close()

    async def write_response(self, *args: Any, **kwargs: Any) -> None:
        """Python 3.11's `wait_for` swallows a cancellation that comes just as a write finishes.

        aioftp's writer would then wait for ever for the next reply, and its session with it.
        """
        await super().write_response(*args, **kwargs)
        if (task := asyncio.current_task()) and task.cancelling():
            raise asyncio.CancelledError

    async def dispatcher(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(asyncio.CancelledError):  # Closing; asyncio would log it.
            await super().dispatcher(reader, writer)

    async def parse_command(self, stream: Any, *args: Any, **kwargs: Any) -> Any:
        """A peer that vanishes, idles or sends noise just ends its session.

        One that is sending a picture over a slow link has no command to give, and is not idle.
        """
        while True:
            try:
                return await super().parse_command(stream, *args, **kwargs)
            except TimeoutError:
                if stream not in self._storing:
                    return False
            except (OSError, ValueError):
                return False

    async def _start_passive_server(
        self, connection: Connection, handler_callback: Callable[..., Awaitable[None]]
    ) -> asyncio.Server:
        """RFC 2577 §8: only the host that asked for the port may connect to it."""

        async def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            if (writer.get_extra_info("peername") or ("",))[0] == connection.client_host:
                await handler_callback(reader, writer)
            else:
                writer.close()

        return await super()._start_passive_server(connection, accept)

    async def _forbid(self, connection: Connection, rest: str) -> bool:
        connection.response("550", "permission denied: this relay only takes new pictures")
        return True

    async def _stay(self, connection: Connection, rest: str) -> bool:
        if rest not in ("/", "."):
            return await self._forbid(connection, rest)
        connection.response("250", "there is only /")
        return True

    def _command(
        self, handler: _Handler, for_collector: bool
    ) -> Callable[[Connection, str], Awaitable[bool]]:
        async def run(connection: Connection, rest: str) -> bool:
            try:
                if not connection.future.logged.done():
                    raise Refused("530", "not logged in")
                if (connection.user.login == credentials.COLLECTOR) != for_collector:
                    return await self._forbid(connection, rest)
                await handler(connection, rest.removeprefix("./").removeprefix("/"))
            except Refused as refusal:
                connection.response(refusal.code, str(refusal))
            except OSError as error:
                logger.warning("a transfer failed: %r", error)
                connection.response("451", f"transfer failed: {error.strerror or 'timed out'}")
            return True

        return run

    async def _data_stream(self, connection: Connection) -> ThrottleStreamIO:
        if not connection.future.passive_server.done():
            raise Refused("425", "use PASV or EPSV first")
        connection.response("150", "ready")
        await asyncio.wait([connection.future.data_connection], timeout=DATA_CONNECT_TIMEOUT_S)
        if not connection.future.data_connection.done():
            raise Refused("425", "no data connection was made")
        stream: ThrottleStreamIO = connection.data_connection
        del connection.data_connection
        return stream

    async def _store(self, connection: Connection, name: str) -> None:
        box = connection.user.login or ""
        self.spool.admit(box, name)
        self._storing.add(connection.command_connection)
        try:
            await asyncio.to_thread(self.spool.put, box, name, await self._receive(connection))
        finally:
            self._storing.discard(connection.command_connection)
        connection.response("226", "stored")

    async def _receive(self, connection: Connection) -> bytes:
        data, max_bytes = bytearray(), self.spool.limits.max_bytes
        async with await self._data_stream(connection) as stream:
            async for block in stream.iter_by_block(self.block_size):
                data += block
                if len(data) > max_bytes:
                    raise Refused("552", f"a picture may be {max_bytes} bytes at most")
                if not jpeg.MAGIC.startswith(data[: len(jpeg.MAGIC)]):
                    raise Refused("553", "not a JPEG")
        return bytes(data)

    async def _retrieve(self, connection: Connection, path: str) -> None:
        box, _, name = path.partition("/")
        data = await asyncio.to_thread(self.spool.get, box, name)
        async with await self._data_stream(connection) as stream:
            await stream.write(data)
        connection.response("226", "sent")

    async def _delete(self, connection: Connection, path: str) -> None:
        box, _, name = path.partition("/")
        await asyncio.to_thread(self.spool.remove, box, name)
        connection.response("250", "removed")

    async def _close_box(self, connection: Connection, box: str) -> None:
        await asyncio.to_thread(self.spool.close, box)
        connection.response("250", "closed")
