"""Answering a request that changes a call only once the change is in the database."""

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sip_control.store.writer import Writer

#: These must be quick, and what a crash would lose of them is of no use after it.
QUICK = ("/controls", "/typing")


class Durable:
    def __init__(self, app: ASGIApp, writer: Writer) -> None:
        self._app, self._writer = app, writer

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_once_saved(message: Message) -> None:
            if message["type"] == "http.response.start" and message["status"] < 300:
                await self._writer.settle()
            await send(message)

        changes = scope.get("method", "GET") != "GET" and scope["path"].startswith("/api/calls/")
        waits = changes and not scope["path"].endswith(QUICK)
        await self._app(scope, receive, send_once_saved if waits else send)
