"""The WebSockets: the live feed, and a call's media."""

import asyncio
import json
from collections.abc import Coroutine
from typing import Any

from fastapi import APIRouter, WebSocket, WebSocketDisconnect, status

from control_protocol import api, media
from sip_control.api.calls import Board
from sip_control.api.logins import user_of
from sip_control.record import now

router = APIRouter(prefix="/api")


@router.websocket("/events")
async def events(socket: WebSocket, board: Board, after: str = "") -> None:
    if user_of(socket) is None:
        await socket.close(status.WS_1008_POLICY_VIOLATION)
        return
    await socket.accept()
    resumed = board.feed.can_resume(after)
    cursor = after if resumed else board.feed.cursor
    calls = [call.view() for call in board.live.values()]

    async def send() -> None:
        sync = api.Sync(cursor=cursor, resumed=resumed, now=now(), calls=calls)
        await socket.send_text(sync.model_dump_json())
        async for update in board.feed.after(cursor):
            await socket.send_text(update)
        await socket.close(status.WS_1013_TRY_AGAIN_LATER, "too far behind; connect again")

    async def ignore_input() -> None:
        while (await socket.receive())["type"] != "websocket.disconnect":
            pass

    await _until_either_ends(send(), ignore_input())


@router.websocket("/calls/{call_id}/media")
async def call_media(socket: WebSocket, call_id: str, board: Board) -> None:
    if (user := user_of(socket)) is None:
        await socket.close(status.WS_1008_POLICY_VIOLATION)
        return
    await socket.accept()
    call = board.live.get(call_id)
    if call is None or call.state is api.State.ENDED:
        await socket.close(reason="the call has ended")
        return
    viewer = call.video.viewers.join()

    async def send() -> None:
        while (frame := await viewer.next()) is not None:
            await socket.send_bytes(frame)
        await socket.close(reason="the call has ended")

    async def receive() -> None:
        while (message := await socket.receive())["type"] != "websocket.disconnect":
            try:
                if (data := message.get("bytes")) is None:
                    if json.loads(message["text"])["type"] == "keyframe":
                        call.video.request_keyframe()
                elif isinstance(frame := media.unpack(data), media.Audio):
                    call.speak(user, viewer, frame)
            except (ValueError, KeyError, TypeError, RecursionError) as error:
                cause = str(error) if data is not None else "text must be a JSON object with a type"
                await socket.close(status.WS_1007_INVALID_FRAME_PAYLOAD_DATA, cause)
                return

    try:
        await _until_either_ends(send(), receive())
    finally:
        call.video.viewers.leave(viewer)


async def _until_either_ends(*directions: Coroutine[Any, Any, None]) -> None:
    tasks = [asyncio.create_task(direction) for direction in directions]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        errors = [task.exception() for task in done]
        if error := next((e for e in errors if e and not isinstance(e, WebSocketDisconnect)), None):
            raise error
    finally:
        for task in tasks:
            task.cancel()
