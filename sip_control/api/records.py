"""The routes that give out a call's recording and its export, and that keep it from deletion."""

import asyncio
import contextlib
import os
import tempfile
from collections.abc import Iterator
from typing import IO, Annotated

from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel

from control_protocol import api
from sip_control.api.audit import note
from sip_control.api.calls import PRIVATE, Board, Line, User, log_viewing
from sip_control.api.logins import require_supervisor, require_user
from sip_control.centre.exporting import write_export
from sip_control.store.writer import Writer

PIECE_BYTES = 256 * 1024

Supervisor = Annotated[str, Depends(require_supervisor)]

router = APIRouter(
    prefix="/api/calls/{call_id}",
    tags=["record"],
    dependencies=[Depends(require_user)],
    responses={404: {"description": "No such thing"}},
)


class LegalHold(BaseModel):
    reason: Line


async def settled(request: Request) -> None:
    """Let what is queued reach the database before it is read, unless the database is failing."""
    writer: Writer = request.app.state.writer
    await writer.settle()


@router.get(
    "/recording",
    response_class=Response,
    responses={200: {"content": {"application/octet-stream": {}}}},
    dependencies=[Depends(log_viewing)],
)
async def get_recording(call_id: str, board: Board) -> Response:
    """The sound and video as they are stored, for replay. `/export` has them for players."""
    path = await board.history.recording(call_id)
    if path is None or not await asyncio.to_thread(path.is_file):
        raise HTTPException(404, "this call has no recording")
    file = path.open("rb")
    return _download(file, "application/octet-stream", f"call-{call_id}.rec")


@router.get(
    "/export",
    response_class=Response,
    responses={200: {"content": {"application/zip": {}}}, 507: {"description": "No room for it"}},
)
async def export_call(call_id: str, request: Request, board: Board, user: User) -> Response:
    """Signed; `firstminute verify` checks it. Exports are made one at a time."""
    call = await board.history.call(call_id)
    note(request, user, "export", call.id)
    await settled(request)
    try:
        with contextlib.ExitStack() as on_failure:
            file = on_failure.enter_context(tempfile.TemporaryFile())
            async with request.app.state.exporting:
                await write_export(board.history, call.id, file, request.app.state.signer, user)
            on_failure.pop_all()
    except OSError as error:
        raise HTTPException(507, f"the export cannot be made: {error.strerror}") from error
    return _download(file, "application/zip", f"call-{call.id}.zip")


@router.put("/legal-hold")
async def place_legal_hold(
    call_id: str, hold: LegalHold, request: Request, board: Board, user: Supervisor
) -> api.Call:
    """Nothing of the call is deleted until the hold is lifted."""
    if not (reason := hold.reason.strip()):
        raise HTTPException(422, "give the reason for the hold, such as a case number")
    record = await board.history.reopen(call_id)
    record.change(legal_hold=reason)
    record.log("legal_hold", f"{user} placed a legal hold: {reason}", by=user, reason=reason)
    note(request, user, "legal hold", call_id, reason)
    return await board.history.call(call_id)


@router.delete("/legal-hold")
async def lift_legal_hold(
    call_id: str, request: Request, board: Board, user: Supervisor
) -> api.Call:
    record = await board.history.reopen(call_id)
    if record.call.legal_hold is not None:
        record.change(legal_hold=None)
        record.log("legal_hold", f"{user} lifted the legal hold", by=user, reason=None)
        note(request, user, "legal hold lifted", call_id)
    return await board.history.call(call_id)


def _download(file: IO[bytes], media_type: str, name: str) -> Response:
    """As much as the file holds now, since a recording may still be growing."""
    size = file.seek(0, os.SEEK_END)

    def pieces() -> Iterator[bytes]:
        with file:
            file.seek(0)
            while piece := file.read(min(PIECE_BYTES, size - file.tell())):
                yield piece

    headers = {"Content-Disposition": f'attachment; filename="{name}"', "Content-Length": str(size)}
    return StreamingResponse(pieces(), 200, PRIVATE | headers, media_type)
