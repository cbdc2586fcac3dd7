"""Small copies that go ahead of pictures over a slow link. One that fails is soon let go."""

import asyncio
import contextlib
import io
import ssl
from collections.abc import Callable

import httpx
import PIL.Image

from caller_agent import web
from caller_agent.uplink import Uplink
from control_protocol.messages import (
    PREVIEW_QUALITY,
    PREVIEW_S,
    PREVIEW_SIDES,
    SLOW_PICTURE_S,
    WhipAccess,
    preview_name,
)

_MAX_BYTES = 60_000  # The server takes 64 KiB.
_LOOK_AGAIN_S, _TIMEOUT_S, _TRIES = 0.2, 6, 3


class Previews:
    def __init__(self, uplink: Uplink, trust: ssl.SSLContext | None) -> None:
        self._uplink, self._trust = uplink, trust
        self._access: WhipAccess | None = None
        self._sending: set[asyncio.Task[None]] = set()

    def add(self, name: str, jpeg: bytes, is_waiting: Callable[[str], bool]) -> None:
        """`is_waiting` tells whether the picture of a name has yet to be delivered."""
        if self._access is not None:
            task = asyncio.create_task(self._consider(self._access, name, jpeg, is_waiting))
            self._sending.add(task)
            task.add_done_callback(self._sending.discard)

    def send_to(self, access: WhipAccess | None) -> None:
        """A change breaks off those that are under way."""
        if access != self._access:
            self._access = access
            for task in self._sending:
                task.cancel()

    async def _consider(
        self, access: WhipAccess, name: str, jpeg: bytes, is_waiting: Callable[[str], bool]
    ) -> None:
        """A link may prove slow only once the picture itself is on it."""
        while is_waiting(name) and (bit_s := self._uplink.pictures.bit_s()):
            if 8 * len(jpeg) / bit_s > SLOW_PICTURE_S:
                await self._send(access, name, jpeg, min(_MAX_BYTES, bit_s * PREVIEW_S / 8))
                return
            await asyncio.sleep(_LOOK_AGAIN_S)

    async def _send(self, access: WhipAccess, name: str, jpeg: bytes, max_bytes: float) -> None:
        small = await asyncio.to_thread(_shrink, jpeg, max_bytes)
        url = f"{access.url}/previews/{preview_name(name)}"
        headers = {"Content-Type": "image/jpeg", "Content-Length": str(len(small))}
        async with await web.client_for(access, self._trust, _TIMEOUT_S) as http:
            for _ in range(_TRIES):
                with contextlib.suppress(httpx.HTTPError, httpx.InvalidURL):
                    async with contextlib.aclosing(self._uplink.pieces(small, True)) as pieces:
                        await http.put(url, content=pieces, headers=headers)
                    return


def _shrink(jpeg: bytes, max_bytes: float) -> bytes:
    """The largest copy that fits, or else the smallest."""
    with PIL.Image.open(io.BytesIO(jpeg)) as picture:
        for side in PREVIEW_SIDES:
            picture.thumbnail((side, side))
            picture.save(small := io.BytesIO(), "JPEG", quality=PREVIEW_QUALITY, optimize=True)
            if small.tell() <= max_bytes:
                break
    return small.getvalue()
