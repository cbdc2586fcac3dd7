"""Pictures on their way to the relay. Each stays on disk until the server has been told of it."""

import asyncio
import contextlib
import hashlib
import secrets
import ssl
import tempfile
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine
from pathlib import Path
from typing import Any

from caller_agent.uplink import Uplink
from control_protocol.messages import Image, RelayAccess
from ftp_relay.client import Address, RelayDown, upload
from ftp_relay.spool import Refused
from sip_stack.signalling.transport import local_address_toward

FIRST_RETRY_S, LONGEST_RETRY_S = 0.25, 4.0
_WATCH_S, _CANCEL_AGAIN_S = 0.5, 0.01


class Outbox:
    def __init__(
        self,
        folder: Path | None,
        announce: Callable[[Image], Awaitable[bool]],
        on_problem: Callable[[str], None],
        uplink: Uplink | None = None,
    ) -> None:
        """With no `folder`, a private temporary one is made for the first picture."""
        self.folder = folder
        #: Every picture still on disk.
        self.kept: set[Path] = set()
        self.bytes_sent = 0
        self._temporary = folder is None
        self._uplink = uplink or Uplink()
        self._announce = announce
        self._on_problem = on_problem
        self._waiting: deque[Path] = deque()
        self._access: RelayAccess | None = None
        self._sending: asyncio.Task[None] | None = None

    def add(self, jpeg: bytes) -> str:
        self.folder = self.folder or Path(tempfile.mkdtemp(prefix="firstminute-pictures-"))
        self.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        path = self.folder / f"{secrets.token_hex(16)}.jpg"
        path.write_bytes(jpeg)
        self.kept.add(path)
        self._waiting.append(path)
        self.send_to(self._access)
        return path.name

    def is_waiting(self, name: str) -> bool:
        return any(path.name == name for path in self._waiting)

    def send_to(self, access: RelayAccess | None) -> None:
        """None holds everything back, and breaks off an upload that is under way."""
        if self._sending is not None and access != self._access:
            self._sending.cancel()
            self._sending = None
        self._access = access
        if access and self._waiting and (self._sending is None or self._sending.done()):
            self._sending = asyncio.create_task(self._send_all(access))

    def close(self) -> None:
        self.send_to(None)
        if self._temporary and self.folder is not None and not self.kept:
            with contextlib.suppress(OSError):
                self.folder.rmdir()

    async def _send_all(self, access: RelayAccess) -> None:
        tls = await asyncio.to_thread(ssl.create_default_context) if access.tls else None
        relay, wait_s = Address(access.host, access.port, tls), FIRST_RETRY_S
        while self._waiting:
            try:
                await self._send(self._waiting[0], relay, access)
            except RelayDown as error:
                if wait_s == FIRST_RETRY_S:
                    self._on_problem(f"pictures are kept and will be sent again: {error}")
                await asyncio.sleep(wait_s)
                wait_s = min(2 * wait_s, LONGEST_RETRY_S)
                continue
            except (Refused, OSError) as error:
                self._on_problem(f"a picture could not be sent: {error}")
            self._waiting.popleft()

    async def _send(self, path: Path, relay: Address, access: RelayAccess) -> None:
        jpeg = path.read_bytes()
        async with contextlib.aclosing(self._uplink.pieces(jpeg)) as pieces:
            data = pieces if self._uplink.pictures.bit_s() else jpeg
            host = await _address_of(relay)
            sending = upload(relay, access.user, access.password, path.name, data)
            await _on_one_network(host, sending)
        self.bytes_sent += len(jpeg)
        image = Image(name=path.name, size=len(jpeg), sha256=hashlib.sha256(jpeg).hexdigest())
        if not await self._announce(image):
            raise RelayDown("the server did not take the announcement")
        path.unlink()
        self.kept.remove(path)


async def _address_of(relay: Address) -> str:
    try:
        found = await asyncio.get_running_loop().getaddrinfo(relay.host, relay.port)
    except (OSError, UnicodeError) as error:
        raise RelayDown(f"cannot find the relay at {relay.host}: {error}") from error
    return str(found[0][4][0])


async def _on_one_network(host: str, work: Coroutine[Any, Any, None]) -> None:
    """A connection whose address has gone would otherwise hang until its timeout."""

    def our_address() -> str | None:
        with contextlib.suppress(OSError):
            return local_address_toward(host)
        return None

    began_at, task = our_address(), asyncio.create_task(work)
    try:
        while not (await asyncio.wait([task], timeout=_WATCH_S))[0]:
            if our_address() != began_at:
                raise RelayDown("the phone has changed network")
        task.result()
    finally:
        task.add_done_callback(lambda _: task.cancelled() or task.exception())  # Not to be logged.
        while task.cancel():  # aioftp uses `wait_for`, which loses a cancellation in Python 3.11.
            await asyncio.wait([task], timeout=_CANCEL_AGAIN_S)
