"""Following another node's live calls. It goes on while the database is down."""

import asyncio
import contextlib
import ssl
import time
from collections.abc import Callable
from typing import Literal

from pydantic import BaseModel, ValidationError
from websockets.asyncio.client import connect
from websockets.exceptions import WebSocketException

from control_protocol import api
from sip_control.cluster.roll import Node

SECRET_HEADER = "x-node-secret"
PRESENCE_S, SILENT_S, RETRY_S = 0.5, 3.0, 0.5


class Presence(BaseModel):
    """Who is at a node. It is that node's heartbeat too."""

    type: Literal["presence"] = "presence"
    at_console: set[str] = set()
    #: With their roles.
    logged_in: dict[str, str] = {}


class Peer:
    def __init__(
        self,
        node: Node,
        trust: ssl.SSLContext,
        on_news: Callable[["Peer", api.Sync | api.Update | Presence], None],
    ) -> None:
        self.node, self.presence = node, Presence()
        self.is_linked, self.heard_at_s = False, time.monotonic()
        self._trust, self._on_news, self._cursor = trust, on_news, ""
        self._following = asyncio.create_task(self._follow())

    @property
    def is_alive(self) -> bool:
        """Either sign will do: one node's trouble with the database must not end its calls."""
        return self.node.is_fresh or self.is_linked

    def socket(self, path: str, headers: dict[str, str] | None = None) -> connect:
        return connect(
            f"ws{self.node.url[4:]}{path}",
            additional_headers={SECRET_HEADER: self.node.secret, **(headers or {})},
            ssl=self._trust if self.node.url.startswith("https") else None,
            compression=None,
            proxy=None,
            open_timeout=SILENT_S,
            close_timeout=0.5,
            ping_interval=SILENT_S,
            ping_timeout=SILENT_S,
            max_size=None,
        )

    def close(self) -> None:
        self._following.cancel()

    async def _follow(self) -> None:
        while True:
            with contextlib.suppress(OSError, WebSocketException):  # A timeout is an OSError.
                async with self.socket(f"/node/events?after={self._cursor}") as socket:
                    while True:
                        async with asyncio.timeout(SILENT_S):
                            text = await socket.recv(decode=True)
                        self.is_linked, self.heard_at_s = True, time.monotonic()
                        self._read(text)
            self.is_linked = False
            await asyncio.sleep(RETRY_S)

    def _read(self, text: str) -> None:
        with contextlib.suppress(ValidationError):  # A kind that a later release defines.
            if text.startswith('{"type":"presence"'):
                self.presence = Presence.model_validate_json(text)
                self._on_news(self, self.presence)
            else:
                update = api.FEED.validate_json(text)
                self._cursor = update.cursor
                self._on_news(self, update)
