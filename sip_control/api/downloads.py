"""Keeping a console's downloads, such as pictures, from holding up the sound on the same link."""

import contextlib
from collections.abc import Iterator

from fastapi.requests import HTTPConnection
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sip_control.api.audit import address_of
from sip_control.api.logins import user_of
from sip_control.media.pace import Pace

_SMALL_BYTES = 4096  # Such as the answer to a command, which must not wait.
_PATIENCE_S = 1.0  # For each piece, so that it goes on over a link that others keep full.
_ABANDONED_S = 3.0

_Desk = tuple[str | None, str]


def _desk_of(connection: HTTPConnection) -> _Desk:
    """Behind a proxy or a NAT, many consoles have one address."""
    return user_of(connection), address_of(connection)


@contextlib.contextmanager
def giving_way(socket: HTTPConnection, pace: Pace) -> Iterator[None]:
    """Meanwhile, what this socket's user downloads from the same address keeps to its pace."""
    paces: dict[Pace, _Desk] = socket.scope.get("paces", {})
    paces[pace] = _desk_of(socket)
    try:
        yield
    finally:
        del paces[pace]


class Downloads:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app
        self._paces: dict[Pace, _Desk] = {}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        scope["paces"] = self._paces

        async def send_in_turn(message: Message) -> None:
            if len(message.get("body", b"")) > _SMALL_BYTES:
                message = await self._send_pieces(_desk_of(HTTPConnection(scope)), message, send)
            await send(message)

        await self._app(scope, receive, send_in_turn if scope["type"] == "http" else send)

    def _pace_of(self, desk: _Desk) -> Pace | None:
        """A socket that is dead, or that nobody reads, has no sound to protect."""
        paces = (pace for pace, its_desk in self._paces.items() if its_desk == desk)
        return next((pace for pace in paces if pace.gauge.overdue_s < _ABANDONED_S), None)

    async def _send_pieces(self, desk: _Desk, message: Message, send: Send) -> Message:
        """Gives what is left of the message, once the desk has no media socket or all is sent."""
        body = memoryview(message["body"])
        while body and (pace := self._pace_of(desk)):
            with pace.downloading():
                size = await pace.download_turn(len(body), _PATIENCE_S)
                await send({**message, "body": bytes(body[:size]), "more_body": True})
            body = body[size:]
        return {**message, "body": bytes(body)}
