"""Pictures on their way to the relay. Each stays on disk until the server has been told of it."""

import asyncio
import contextlib
import hashlib
import io
import secrets
import ssl
import tempfile
from collections import deque
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine
from dataclasses import dataclass, field
from ipaddress import ip_address
from pathlib import Path
from typing import Any

import PIL.Image

from caller_agent.uplink import Uplink
from control_protocol.messages import Image, RelayAccess, preview_name, previewed_by
from ftp_relay.client import Address, RelayDown, upload
from ftp_relay.spool import Refused
from sip_stack.signalling.transport import local_address_toward

FIRST_RETRY_S, LONGEST_RETRY_S = 0.25, 4.0

_SLOW_S, _PREVIEW_S = (
    2.0,
    0.6,
)  # A picture that takes the first gets a preview that takes the second.
_PREVIEW_SIDES, _PREVIEW_QUALITY = (960, 640, 480, 320), 50
_PIECE_S, _PIECE_BYTES, _HEADER_BYTES = 0.02, 1000, 52
_WATCH_S = 0.5


@dataclass
class _Lane:
    send: Callable[[Path, Address, RelayAccess], Awaitable[None]]
    waiting: deque[Path] = field(default_factory=deque)
    task: asyncio.Task[None] | None = None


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
        # Apart, so that no preview waits for an earlier picture.
        self._lanes = _, self._pictures = _Lane(self._send_preview), _Lane(self._send_picture)
        self._right_of_way = asyncio.Lock()
        self._access: RelayAccess | None = None

    def add(self, jpeg: bytes) -> str:
        self.folder = self.folder or Path(tempfile.mkdtemp(prefix="firstminute-pictures-"))
        self.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        path = self.folder / f"{secrets.token_hex(16)}.jpg"
        path.write_bytes(jpeg)
        self.kept.add(path)
        for lane in self._lanes:
            lane.waiting.append(path)
        self.send_to(self._access)
        return path.name

    def send_to(self, access: RelayAccess | None) -> None:
        """None holds everything back, and breaks off an upload that is under way."""
        for lane in self._lanes:
            if lane.task is not None and access != self._access:
                lane.task.cancel()
                lane.task = None
            if access and lane.waiting and (lane.task is None or lane.task.done()):
                lane.task = asyncio.create_task(self._send_all(lane, access))
        self._access = access

    def close(self) -> None:
        self.send_to(None)
        if self._temporary and self.folder is not None and not self.kept:
            with contextlib.suppress(OSError):
                self.folder.rmdir()

    async def _send_all(self, lane: _Lane, access: RelayAccess) -> None:
        tls = await asyncio.to_thread(ssl.create_default_context) if access.tls else None
        relay, wait_s = Address(access.host, access.port, tls), FIRST_RETRY_S
        while lane.waiting:
            try:
                await lane.send(lane.waiting[0], relay, access)
            except RelayDown as error:
                if wait_s == FIRST_RETRY_S and lane is self._pictures:
                    self._on_problem(f"pictures are kept and will be sent again: {error}")
                await asyncio.sleep(wait_s)
                wait_s = min(2 * wait_s, LONGEST_RETRY_S)
                continue
            except (Refused, OSError) as error:
                if lane is self._pictures:
                    self._on_problem(f"a picture could not be sent: {error}")
            lane.waiting.popleft()

    async def _send_preview(self, path: Path, relay: Address, access: RelayAccess) -> None:
        bit_s = self._uplink.pictures.bit_s()
        if path in self.kept and bit_s and 8 * path.stat().st_size / bit_s > _SLOW_S:
            small = await asyncio.to_thread(_shrink, path, bit_s * _PREVIEW_S / 8)
            await self._send(preview_name(path.name), small, relay, access)

    async def _send_picture(self, path: Path, relay: Address, access: RelayAccess) -> None:
        await self._send(path.name, path.read_bytes(), relay, access)
        path.unlink()
        self.kept.remove(path)

    async def _send(self, name: str, jpeg: bytes, relay: Address, access: RelayAccess) -> None:
        async with contextlib.aclosing(self._pieces(name, jpeg)) as pieces:
            await _on_one_network(relay, upload(relay, access.user, access.password, name, pieces))
        image = Image(name=name, size=len(jpeg), sha256=hashlib.sha256(jpeg).hexdigest())
        if not await self._announce(image):
            raise RelayDown("the server did not take the announcement")

    async def _pieces(self, name: str, jpeg: bytes) -> AsyncGenerator[bytes, None]:
        """A full picture waits while a preview's pieces are leaving."""
        pacer, is_preview, start = self._uplink.pictures, previewed_by(name) is not None, 0
        async with contextlib.AsyncExitStack() as held:
            if is_preview:
                await held.enter_async_context(self._right_of_way)
            held.enter_context(self._uplink.making_way_for_pictures())
            while start < len(jpeg):
                if not is_preview:
                    async with self._right_of_way:
                        pass
                bit_s = pacer.bit_s()
                size = max(_PIECE_BYTES, round(bit_s * _PIECE_S / 8)) if bit_s else len(jpeg)
                yield (piece := jpeg[start : start + size])
                start, self.bytes_sent = start + size, self.bytes_sent + len(piece)
                pacer.spend(len(piece) + _HEADER_BYTES)
                await pacer.rest()


def _shrink(path: Path, max_bytes: float) -> bytes:
    """The largest copy that fits, or else the smallest."""
    with PIL.Image.open(path) as picture:
        for side in _PREVIEW_SIDES:
            picture.thumbnail((side, side))
            picture.save(small := io.BytesIO(), "JPEG", quality=_PREVIEW_QUALITY, optimize=True)
            if small.tell() <= max_bytes:
                break
    return small.getvalue()


async def _on_one_network(relay: Address, work: Coroutine[Any, Any, None]) -> None:
    """A connection whose address has gone would otherwise hang until its timeout."""

    def our_address() -> str | None:
        with contextlib.suppress(OSError, ValueError):
            return local_address_toward(str(ip_address(relay.host)))
        return None

    began_at, task = our_address(), asyncio.create_task(work)
    try:
        while not (await asyncio.wait([task], timeout=_WATCH_S))[0]:
            if our_address() != began_at:
                raise RelayDown("the phone has changed network")
        task.result()
    finally:
        task.cancel()
        await asyncio.wait([task])
