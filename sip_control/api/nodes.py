"""Between nodes: the feed that each follows, and passing a request to its call's node."""

import asyncio
import contextlib
import hmac
import re
import time

import httpx
from fastapi import APIRouter, Request, WebSocket, status
from fastapi.requests import HTTPConnection
from fastapi.responses import JSONResponse, StreamingResponse
from pydantic import BaseModel
from starlette.background import BackgroundTask
from starlette.types import ASGIApp, Receive, Scope, Send
from websockets.exceptions import ConnectionClosed, WebSocketException

from control_protocol import api, media
from sip_control.api.audit import address_of
from sip_control.api.calls import Board
from sip_control.api.logins import Session, logins_of, session_of
from sip_control.api.sockets import Close, login_ends, until_one_ends, viewing
from sip_control.cluster.cluster import Cluster
from sip_control.cluster.peer import PRESENCE_S, SECRET_HEADER, SILENT_S, Peer, Presence
from sip_control.media.viewers import Viewers
from sip_control.runtime.clock import now
from sip_control.store.people import User

USER_HEADER = "x-node-user"

_OF_A_CALL = re.compile(r"/api/calls/([0-9a-f]{16})(/|$)")
_PASSED_BACK = (
    "content-type",
    "content-length",
    "content-disposition",
    "cache-control",
    "x-content-type-options",
)

router = APIRouter(prefix="/node")


class _Asker(BaseModel):
    """Whom the node that passes a request on has found it to be from."""

    name: str
    role: str
    address: str
    is_a_console: bool


@router.websocket("/events")
async def events(socket: WebSocket, board: Board, after: str = "") -> None:
    if not socket.scope.get("from_node"):
        await socket.close(status.WS_1008_POLICY_VIOLATION)
        return
    await socket.accept()
    resumed = board.feed.can_resume(after)
    cursor = after if resumed else board.feed.cursor
    calls = [] if resumed else [call.record.call for call in board.live.values()]
    sync = api.Sync(cursor=cursor, resumed=resumed, now=now(), calls=calls)

    async def send() -> Close:
        await socket.send_text(sync.model_dump_json())
        async for update in board.feed.after(cursor, only_ours=True):
            await socket.send_text(update)
        return status.WS_1013_TRY_AGAIN_LATER, "too far behind; connect again"

    async def tell_who_is_here() -> Close:
        while True:
            roles = {name: user.role for name, user in logins_of(socket).here.items()}
            await socket.send_text(
                Presence(at_console=board.staff.here, logged_in=roles).model_dump_json()
            )
            await asyncio.sleep(PRESENCE_S)

    async def closed() -> Close:
        await socket.receive()
        return None

    await until_one_ends(socket, send(), tell_who_is_here(), closed())


class Forwarding:
    def __init__(self, app: ASGIApp, cluster: Cluster) -> None:
        self._app, self._cluster = app, cluster
        timeout = httpx.Timeout(None, connect=SILENT_S)  # The other node has the deadlines.
        limits = httpx.Limits(max_connections=None)
        self._http = httpx.AsyncClient(
            verify=cluster.trust, trust_env=False, timeout=timeout, limits=limits
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        connection, found = HTTPConnection(scope), _OF_A_CALL.match(scope["path"])
        secret = connection.headers.get(SECRET_HEADER, "").encode(errors="replace")
        if hmac.compare_digest(secret, self._cluster.us.secret.encode()):
            self._believe(connection)
        elif (
            found
            and (session := session_of(connection))
            and (peer := await self._cluster.holder_of(found[1]))
        ):
            asker = _Asker(
                name=session.user.name,
                role=session.user.role,
                address=address_of(connection),
                is_a_console=session.is_a_console,
            )
            path = f"{scope['raw_path'].decode()}?{scope['query_string'].decode('latin-1')}"
            headers = {USER_HEADER: asker.model_dump_json()}
            if scope["type"] == "websocket":
                await _pass_socket(WebSocket(scope, receive, send), session, peer, path, headers)
            else:
                await self._pass_request(Request(scope, receive), send, peer, path, headers)
            return
        await self._app(scope, receive, send)

    def _believe(self, connection: HTTPConnection) -> None:
        connection.scope["from_node"] = True
        if told := connection.headers.get(USER_HEADER):
            asker = _Asker.model_validate_json(told)
            session = Session(User(asker.name, asker.role, "", False), time.monotonic() + 60)
            session.is_a_console = asker.is_a_console
            connection.scope.update(login=session, client=(asker.address, 0))
            if asker.role == "supervisor":
                connection.app.state.switchboard.staff.supervisors.add(asker.name)

    async def _pass_request(
        self, request: Request, send: Send, peer: Peer, path: str, headers: dict[str, str]
    ) -> None:
        """It is given up on once that node falls silent, however long it would be allowed."""
        headers |= {SECRET_HEADER: peer.node.secret}
        headers |= {
            name: request.headers[name] for name in ["content-type"] if name in request.headers
        }
        body = await request.body()
        asked = self._http.build_request(
            request.method, peer.node.url + path, headers=headers, content=body
        )
        sending = asyncio.create_task(self._http.send(asked, stream=True))
        while not (await asyncio.wait([sending], timeout=SILENT_S))[0] and peer.is_linked:
            pass
        sending.cancel()
        if not sending.done() or sending.exception() is not None:
            why = f'the server "{peer.node.name}", which has this call, cannot be reached'
            await JSONResponse({"detail": why}, 502)(request.scope, request.receive, send)
            return
        answer = sending.result()
        kept = {name: answer.headers[name] for name in _PASSED_BACK if name in answer.headers}
        passed = StreamingResponse(
            answer.aiter_raw(), answer.status_code, kept, background=BackgroundTask(answer.aclose)
        )
        with contextlib.suppress(httpx.HTTPError):
            await passed(request.scope, request.receive, send)


async def _pass_socket(
    socket: WebSocket, session: Session, peer: Peer, path: str, headers: dict[str, str]
) -> None:
    try:
        other = await peer.socket(path, headers)
    except (OSError, WebSocketException):
        await socket.close(status.WS_1013_TRY_AGAIN_LATER)
        return

    # Only this node can see the console's link, so it is here that the video gives way.
    is_keyframe_wanted = asyncio.Event()
    viewers = Viewers(is_keyframe_wanted.set)

    async def ask_for_keyframes() -> Close:
        is_keyframe_wanted.clear()  # The other node starts a new viewer with one.
        while True:
            await is_keyframe_wanted.wait()
            is_keyframe_wanted.clear()
            with contextlib.suppress(ConnectionClosed):
                await other.send(media.KEYFRAME_REQUEST)

    async def pour() -> Close:
        await viewer.pour(socket.send_bytes)
        return status.WS_1000_NORMAL_CLOSURE, ""

    async def down() -> Close:
        with contextlib.suppress(ConnectionClosed):
            while True:
                packed = await other.recv(decode=False)
                if (frame := media.unpack(packed)) is None:
                    await socket.send_bytes(packed)
                else:
                    viewers.send(frame)
        is_clean = other.close_code in (1000, 1007, 1008)
        return (other.close_code or 0) if is_clean else 1013, other.close_reason or ""

    async def up() -> Close:
        while (message := await socket.receive())["type"] != "websocket.disconnect":
            if message.get("text") == media.KEYFRAME_REQUEST:
                viewer.ask_for_keyframe()
                continue
            with contextlib.suppress(ConnectionClosed):
                await other.send(message.get("bytes") or message.get("text") or "")
        return None

    try:
        await socket.accept()
        with viewing(socket, viewers, hears_replies=True) as viewer:
            parts = (down(), pour(), up(), ask_for_keyframes(), login_ends(session, None))
            await until_one_ends(socket, *parts)
    finally:
        await other.close()
