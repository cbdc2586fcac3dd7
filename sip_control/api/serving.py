"""Running the API under uvicorn."""

import asyncio
import contextlib
import socket
import ssl
import struct
from collections.abc import AsyncIterator, Iterator
from typing import Any, cast

import uvicorn
from fastapi import FastAPI
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.frames import Frame

from control_protocol import media
from sip_control.api.app import MAX_BODY_BYTES
from sip_control.api.downloads import Downloads
from sip_control.api.sockets import ShortCuts
from sip_stack.signalling.throttle import SilentConnections

SHUTDOWN_GRACE_S = 2
SILENT_S = 20

_BINARY_FRAME = struct.Struct("!BBH")  # RFC 6455 §5.2, with a 16-bit length.
_PADDING = bytes([0x8A, 125]) + bytes(125)  # A pong that nobody asked for is ignored (§5.5.3).


class _Impatient(HttpToolsProtocol):
    """uvicorn would wait for ever for a first request, while idle connections use up our files."""

    _silent = SilentConnections(SILENT_S)

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._silent.add(transport)

    def on_headers_complete(self) -> None:
        self._silent.discard(self.transport)
        super().on_headers_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        self._silent.discard(self.transport)
        super().connection_lost(exc)


class _Direct(WebSocketsSansIOProtocol):
    """Gives each route its `ShortCuts`."""

    _short_cuts = ShortCuts()

    async def run_asgi(self) -> None:
        self._short_cuts = ShortCuts(self._send, wire=self)
        cast(dict[str, Any], self.scope)["short_cuts"] = self._short_cuts
        await super().run_asgi()

    def handle_bytes(self, event: Frame) -> None:
        is_next = event.fin and self.queue.empty() and not self.close_sent
        if not (is_next and self._short_cuts.take(bytes(event.data))):
            super().handle_bytes(event)

    def handle_pong(self, event: Frame) -> None:
        super().handle_pong(event)
        self._short_cuts.take_pong(bytes(event.data))

    def shutdown(self) -> None:
        """uvicorn would raise if the client has closed, and TLS on a slow link has yet to."""
        if self.conn.close_rcvd is None:
            super().shutdown()
        else:
            self.transport.abort()

    def ping(self, payload: bytes, padding: int) -> None:
        if not (self.close_sent or self.transport.is_closing()):
            ping = bytes([0x89, len(payload)]) + payload
            self.transport.write(_PADDING * (padding // len(_PADDING)) + ping)

    def unsent_bytes(self) -> int:
        return media.unsent_bytes(self.transport)

    def _send(self, data: bytes) -> bool:
        is_open = self.writable.is_set() and not (self.close_sent or self.transport.is_closing())
        if fits := is_open and 126 <= len(data) < 2**16:
            self.transport.write(_BINARY_FRAME.pack(0x82, 126, len(data)) + data)
        return fits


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
async def serving(
    app: FastAPI, listener: socket.socket, tls: ssl.SSLContext | None
) -> AsyncIterator[None]:
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    app.add_middleware(Downloads)
    settings = uvicorn.Config(
        app,
        http=_Impatient,
        ws=_Direct,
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
