"""The WebSockets: the live feed, and a call's media."""

import asyncio
import contextlib
import json
from collections.abc import Callable, Coroutine, Iterator
from dataclasses import dataclass
from typing import Any

from fastapi import APIRouter, WebSocket, WebSocketDisconnect, status

from control_protocol import api, media
from control_protocol.centre import HEARTBEAT_S
from sip_control.api import downloads
from sip_control.api.audit import note
from sip_control.api.calls import Board
from sip_control.api.logins import Session, session_of
from sip_control.media.gauge import Wire
from sip_control.media.viewers import Viewer, Viewers
from sip_control.runtime.clock import now

SILENT_S = 4 * HEARTBEAT_S

#: The code and reason to close with; None if the other end has.
Close = tuple[int, str] | None

router = APIRouter(prefix="/api")


@dataclass
class ShortCuts:
    """For sound, as ASGI costs more than the socket. False sends a message the long way."""

    send: Callable[[bytes], bool] = lambda data: False
    #: Set by the route, and offered each binary message that comes.
    take: Callable[[bytes], bool] = lambda data: False
    #: ASGI has no pings at all. The route sets `take_pong`.
    wire: Wire | None = None
    take_pong: Callable[[bytes], None] = lambda payload: None


@router.websocket("/events")
async def events(socket: WebSocket, board: Board, after: str = "", console: bool = False) -> None:
    """A console must keep sending something. Once it has gone, its calls return to the queue."""
    if (session := session_of(socket)) is None:
        await socket.close(status.WS_1008_POLICY_VIOLATION)
        return
    await socket.accept()
    user = session.user.name
    session.is_a_console |= console
    note(socket, user, "follow", detail="live calls", merge=True)
    resumed = board.feed.can_resume(after)
    cursor = after if resumed else board.feed.cursor
    calls = [*board.elsewhere.values(), *(call.view() for call in board.live.values())]
    sync = api.Sync(
        cursor=cursor, resumed=resumed, now=now(), calls=calls, faults=board.feed.faults
    )

    async def send() -> Close:
        await socket.send_text(sync.model_dump_json())
        async for update in board.feed.after(cursor):
            await socket.send_text(update)
        return status.WS_1013_TRY_AGAIN_LATER, "too far behind; connect again"

    async def ignore_input() -> Close:
        with contextlib.suppress(TimeoutError):
            while True:
                async with asyncio.timeout(SILENT_S if console else None):
                    message = await socket.receive()
                if message["type"] == "websocket.disconnect":
                    return None
        return status.WS_1008_POLICY_VIOLATION, f"no heartbeat for {SILENT_S:g} s"

    with board.staff.at_console(user) if console else contextlib.nullcontext():
        await until_one_ends(socket, send(), ignore_input(), login_ends(session, session.left_s))


@router.websocket("/calls/{call_id}/media")
async def call_media(
    socket: WebSocket, call_id: str, board: Board, listen_in: bool = False
) -> None:
    """It outlasts its login's expiry, so that no call-taker is cut off in mid-sentence."""
    session = session_of(socket)
    if session is None or (listen_in and session.user.role != "supervisor"):
        await socket.close(status.WS_1008_POLICY_VIOLATION)
        return
    await socket.accept()
    call = board.live.get(call_id)
    if call is None or call.state is api.State.ENDED:
        await socket.close(reason="the call has ended")
        return
    user, viewers = session.user.name, call.video.viewers
    note(socket, user, "listen in" if listen_in else "view", call_id, "live sound and video")

    def take(data: bytes) -> None:
        if isinstance(frame := media.unpack(data), media.Audio):
            call.speak(user, viewer, frame)

    def take_at_once(data: bytes) -> bool:
        try:
            take(data)
        except ValueError:
            return False
        return True

    socket.scope.get("short_cuts", ShortCuts()).take = take_at_once

    async def send() -> Close:
        await viewer.pour(socket.send_bytes)
        return status.WS_1000_NORMAL_CLOSURE, "the call has ended"

    async def receive() -> Close:
        while (message := await socket.receive())["type"] != "websocket.disconnect":
            try:
                if (data := message.get("bytes")) is not None:
                    take(data)
                elif json.loads(message["text"])["type"] == "keyframe":
                    viewer.ask_for_keyframe()
            except (ValueError, KeyError, TypeError, RecursionError) as error:
                cause = str(error) if data is not None else "text must be a JSON object with a type"
                return status.WS_1007_INVALID_FRAME_PAYLOAD_DATA, cause
        return None

    with (
        viewing(socket, viewers, listen_in) as viewer,
        call.custody.listening(user) if listen_in else contextlib.nullcontext(),
    ):
        await until_one_ends(socket, send(), receive(), login_ends(session, None))


@contextlib.contextmanager
def viewing(socket: WebSocket, viewers: Viewers, hears_replies: bool) -> Iterator[Viewer]:
    """The socket's place among the viewers. Meanwhile its user's downloads give way to it."""
    short_cuts = socket.scope.get("short_cuts", ShortCuts())
    viewer = viewers.join(hears_replies, short_cuts.wire)
    viewer.send_at_once, short_cuts.take_pong = short_cuts.send, viewer.take_pong
    try:
        with downloads.giving_way(socket, viewer.pace):
            yield viewer
    finally:
        viewers.leave(viewer)


async def login_ends(session: Session, left_s: float | None) -> Close:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(left_s):
            await session.ended.wait()
    return status.WS_1008_POLICY_VIOLATION, "the login has ended"


async def until_one_ends(socket: WebSocket, *parts: Coroutine[Any, Any, Close]) -> None:
    tasks = [asyncio.create_task(part) for part in parts]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        results = await asyncio.gather(*tasks, return_exceptions=True)
    for result in results:
        if isinstance(result, Exception) and not isinstance(result, WebSocketDisconnect):
            raise result
    if not any(result is None or isinstance(result, WebSocketDisconnect) for result in results):
        with contextlib.suppress(WebSocketDisconnect):
            await socket.close(*next(result for result in results if isinstance(result, tuple)))
