"""The routes about the centre itself: its people, its figures, its access log and its map."""

import asyncio
import contextlib
from datetime import datetime, timedelta
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Path, Query, Request, Response
from sqlalchemy.exc import SQLAlchemyError

from control_protocol.centre import Access, Colleague, MapInfo, Preferences, Statistics
from sip_control.api.audit import note
from sip_control.api.calls import MAX_PAGE, Board, User, utc
from sip_control.api.logins import logins_of, require_user
from sip_control.api.map_tiles import Tiles, TilesDown, media_type
from sip_control.api.records import Supervisor, settled
from sip_control.centre import statistics
from sip_control.export.seal import Signer
from sip_control.records.errors import NotNow
from sip_control.runtime.clock import now
from sip_control.store.people import change_user
from sip_control.store.writer import Writer

USUAL_PERIOD, LONGEST_PERIOD = timedelta(hours=24), timedelta(days=366)
MAX_ZOOM = 22

router = APIRouter(
    prefix="/api",
    tags=["centre"],
    dependencies=[Depends(require_user)],
    responses={401: {"description": "Not logged in"}, 403: {"description": "For supervisors"}},
)


@router.get("/users")
async def list_users(request: Request, board: Board) -> list[Colleague]:
    """While the database cannot be read, only those who are logged in."""
    logins = logins_of(request)
    users = logged_in = logins.logged_in
    with contextlib.suppress(SQLAlchemyError):
        users = await asyncio.to_thread(logins.people.users)
    calls = [*(call.record.call for call in board.live.values()), *board.elsewhere.values()]
    return [
        Colleague(
            name=name,
            role=user.role,
            logged_in=name in logged_in,
            at_console=board.staff.is_at_console(name),
            revoked=user.revoked or name in logins.being_revoked,
            calls=[call.id for call in calls if call.answered_by == name and not call.ended_at],
        )
        for name, user in users.items()
    ]


@router.post("/users/{name}/revoke", status_code=204)
async def revoke(name: str, request: Request, board: Board, user: Supervisor) -> None:
    """Ends their logins and refuses new ones, until `firstminute user password` sets a password."""
    if name not in (colleague.name for colleague in await list_users(request, board)):
        raise HTTPException(404, "there is no such login")
    if name == user:
        raise NotNow("you cannot revoke your own login")
    logins, loop = logins_of(request), asyncio.get_running_loop()
    logins.being_revoked.add(name)
    logins.end_all(name)
    for call in board.calls_of(name):
        call.custody.give_back(f"{name}'s login was revoked")
    writer: Writer = request.app.state.writer
    writer.submit(
        lambda connection: change_user(connection, name, revoked=True),
        lambda: loop.call_soon_threadsafe(logins.being_revoked.discard, name),
    )
    note(request, user, "revoke", detail=name)


@router.get("/preferences")
async def get_preferences(request: Request, user: User) -> Preferences:
    return await asyncio.to_thread(logins_of(request).people.preferences, user)


@router.put("/preferences", status_code=204)
async def set_preferences(preferences: Preferences, request: Request, user: User) -> None:
    await asyncio.to_thread(logins_of(request).people.set_preferences, user, preferences)


@router.get("/statistics")
async def get_statistics(
    board: Board, user: Supervisor, since: datetime | None = None, before: datetime | None = None
) -> Statistics:
    """By default, of the last 24 hours; of a year at most."""
    before = utc(before) or now()
    try:
        since = utc(since) or before - USUAL_PERIOD
    except OverflowError as error:
        raise HTTPException(422, f"{before} is out of range") from error
    if not timedelta() <= before - since <= LONGEST_PERIOD:
        raise HTTPException(422, "`since` must come before `before`, by a year at most")
    waits = await board.history.waits(since, before)
    arrests = await board.history.arrests(since, before)
    return await asyncio.to_thread(statistics.summarise, waits, since, before, now(), arrests)


@router.get("/audit")
async def list_accesses(
    request: Request,
    board: Board,
    supervisor: Supervisor,
    call_id: str | None = None,
    user: str | None = None,
    limit: Annotated[int, Query(ge=1, le=MAX_PAGE)] = 100,
    offset: Annotated[int, Query(ge=0, le=10**9)] = 0,
) -> list[Access]:
    """The access log, newest first."""
    await settled(request)
    found = await asyncio.to_thread(board.history.archive.accesses, call_id, user, limit, offset)
    note(request, supervisor, "view", call_id, "access log", merge=True)
    return found


@router.get("/signing-key", response_class=Response)
async def get_signing_key(request: Request) -> Response:
    """The public key that exports are signed with, in PEM, for `firstminute verify --key`."""
    signer: Signer = request.app.state.signer
    return Response(signer.public_pem, media_type="application/x-pem-file")


@router.get("/map")
async def describe_map(request: Request) -> MapInfo:
    tiles: Tiles = request.app.state.tiles
    return tiles.info


@router.get(
    "/map/{z}/{x}/{y}",
    response_class=Response,
    responses={404: {"description": "No such tile"}, 502: {"description": "Its source fails"}},
)
async def get_tile(
    request: Request,
    z: Annotated[int, Path(ge=0, le=MAX_ZOOM)],
    x: Annotated[int, Path(ge=0)],
    y: Annotated[int, Path(ge=0)],
) -> Response:
    """A Web Mercator tile; `y` counts from the north."""
    tiles: Tiles = request.app.state.tiles
    try:
        tile = await tiles.tile(z, x, y) if max(x, y) < 2**z else None
    except TilesDown as error:
        raise HTTPException(502, str(error)) from error
    if tile is None:
        raise HTTPException(404, "there is no such tile")
    return Response(tile, media_type=media_type(tile))
