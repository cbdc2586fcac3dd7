"""The routes under /api/calls."""

import asyncio
import unicodedata
from datetime import UTC, datetime
from typing import Annotated, Any, Self

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.requests import HTTPConnection
from pydantic import AfterValidator, BaseModel, Field, model_validator

from control_protocol import api, controls
from control_protocol.messages import Outcome
from sip_control.api.audit import note
from sip_control.api.logins import require_user, session_of
from sip_control.centre.switchboard import Switchboard
from sip_control.export import sheets
from sip_control.store import search
from sip_control.store.archive import CallFilter
from sip_stack.signalling.address import is_uri

MAX_PAGE = 1000
MAX_OFFSET = 10_000
MAX_QUERY_CHARS = 200

PRIVATE = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_NOT_NOW: dict[int | str, dict[str, Any]] = {409: {"description": "Not now, or not yours"}}
_JPEG: dict[int | str, dict[str, Any]] = {200: {"content": {"image/jpeg": {}}}}


async def switchboard_of(connection: HTTPConnection) -> Switchboard:
    switchboard: Switchboard = connection.app.state.switchboard
    return switchboard


Board = Annotated[Switchboard, Depends(switchboard_of)]
User = Annotated[str, Depends(require_user)]


async def log_viewing(request: Request, user: User) -> None:
    if request.method == "GET" and (call_id := request.path_params.get("call_id")):
        part = request.scope["path"].removeprefix(f"/api/calls/{call_id}").strip("/")
        note(request, user, "view", call_id, part or "call", merge=True)


router = APIRouter(
    prefix="/api/calls",
    tags=["calls"],
    dependencies=[Depends(log_viewing)],
    responses={401: {"description": "Not logged in"}, 404: {"description": "No such thing"}},
)


class Order(BaseModel):
    control: str = Field(json_schema_extra={"enum": list(controls.CONTROLS)})
    value: controls.Value = Field(
        None,
        description="\n".join(f"- `{c.name}`: {c.takes}" for c in controls.CONTROLS.values()),
    )

    @model_validator(mode="after")
    def _is_in_the_table(self) -> Self:
        controls.check(self.control, self.value)
        return self


def one_line(text: str) -> str:
    """Control characters would erase or end lines on the caller's screen."""
    return "".join(" " if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") else c for c in text)


Line = Annotated[str, Field(max_length=api.MAX_LINE_CHARS), AfterValidator(one_line)]


class Written(BaseModel):
    text: Line


class Dismissal(BaseModel):
    note: Line = ""


class Destination(BaseModel):
    target: Line = Field(description="A name from /api/calls/transfer-targets, or a URI")


@router.get("")
async def list_calls(
    request: Request,
    board: Board,
    user: User,
    state: api.State | None = None,
    sip_call_id: str | None = None,
    since: datetime | None = None,
    before: datetime | None = None,
    limit: Annotated[int, Query(ge=1, le=MAX_PAGE)] = 100,
    offset: Annotated[int, Query(ge=0, le=MAX_OFFSET)] = 0,
    needs_attention: bool | None = None,
    q: Annotated[
        str, Query(max_length=MAX_QUERY_CHARS, description="Words, or their starts; all must occur")
    ] = "",
) -> list[api.Call]:
    """Newest first. `since` and `before` bound the start time, in UTC unless they name a zone."""
    if q.strip() and not 0 < len(search.terms(q)) <= search.MAX_TERMS:
        raise HTTPException(422, f"search for 1 to {search.MAX_TERMS} words or numbers")
    asked = "&".join(f"{name}={value}" for name, value in request.query_params.items())
    note(request, user, "search" if q else "list", detail=asked, merge=True)
    wanted = CallFilter(state, sip_call_id, utc(since), utc(before), needs_attention, q)
    return await board.history.calls(wanted, limit, offset)


def utc(time: datetime | None) -> datetime | None:
    try:
        return time and time.replace(tzinfo=time.tzinfo or UTC).astimezone(UTC)
    except OverflowError as error:
        raise HTTPException(422, f"{time} is out of range") from error


@router.get("/transfer-targets")
async def list_transfer_targets(board: Board) -> dict[str, str]:
    """The other answering points that the operator has named, with their URIs."""
    return board.config.transfer_targets


@router.get("/{call_id}")
async def get_call(call_id: str, board: Board) -> api.Call:
    return await board.history.call(call_id)


@router.post("/{call_id}/answer", responses=_NOT_NOW)
async def answer(call_id: str, request: Request, board: Board, user: User) -> api.Call:
    """Also takes a call that has returned to the queue, or that is being handed over to you."""
    call = await board.live_call(call_id)
    call.answer(user)
    board.bring_second_phone(call)
    if (session := session_of(request)) and session.is_a_console:
        board.staff.check_on(user)  # It may have died with this request on its way.
    return call.view()


@router.post("/{call_id}/hangup", responses=_NOT_NOW)
async def hang_up(call_id: str, board: Board, user: User) -> api.Call:
    """Hanging up a call that has ended changes nothing."""
    if call := board.live.get(call_id):
        call.hang_up_for(user)
    return await board.history.call(call_id)


@router.post("/{call_id}/controls", responses=_NOT_NOW)
async def control(call_id: str, order: Order, board: Board, user: User) -> Outcome:
    """Sends a command to the caller's phone and waits for what comes of it."""
    call = await board.live_call(call_id)
    return await call.control(order.control, order.value, user)


@router.post("/{call_id}/text", responses=_NOT_NOW)
async def write(call_id: str, written: Written, board: Board, user: User) -> Outcome:
    """Sends the caller a line: by real-time text if the call has it, or else by SIP MESSAGE."""
    if not written.text.strip():
        raise HTTPException(422, "there is no text to send")
    return await (await board.live_call(call_id)).write(written.text, user)


@router.put("/{call_id}/typing", status_code=204, responses=_NOT_NOW)
async def type_line(call_id: str, written: Written, board: Board, user: User) -> None:
    """Shows the caller an unfinished line of real-time text. Send the whole line each time."""
    await (await board.live_call(call_id)).type(written.text, user)


@router.post("/{call_id}/transfer", responses=_NOT_NOW)
async def transfer(call_id: str, to: Destination, board: Board, user: User) -> Outcome:
    """`applied` means that the phone is trying. The call ends here once the other side answers."""
    uri = board.config.transfer_targets.get(to.target, to.target)
    if not is_uri(uri):
        raise HTTPException(
            422, "give the name of a transfer target, or a URI such as sip:911@HOST"
        )
    return await (await board.live_call(call_id)).transfer(to.target, uri, user)


@router.post("/{call_id}/callback", responses=_NOT_NOW)
async def call_back(call_id: str, board: Board, user: User) -> api.Call:
    """Calls back the caller of a call that has ended, and gives the new call."""
    return (await board.call_back(call_id, user)).view()


@router.post("/{call_id}/dismiss", responses=_NOT_NOW)
async def dismiss(call_id: str, board: Board, user: User, how: Dismissal | None = None) -> api.Call:
    """Takes an abandoned or dropped call out of the queue. An answered callback does so too."""
    await board.history.dismiss(call_id, user, how.note.strip() if how else "")
    return await board.history.call(call_id)


@router.get("/{call_id}/sip")
async def list_sip_messages(call_id: str, board: Board) -> list[api.SipMessage]:
    return await board.history.sip_messages(call_id)


@router.get("/{call_id}/frame.jpg", response_class=Response, responses=_JPEG)
async def newest_frame(call_id: str, board: Board) -> Response:
    call = board.live.get(call_id)
    if call is None or (jpeg := await call.video.stills.jpeg()) is None:
        await board.history.call(call_id)
        raise HTTPException(404, "this call has no video now")
    return Response(jpeg, media_type="image/jpeg", headers=PRIVATE)


@router.get("/{call_id}/images")
async def list_images(call_id: str, board: Board) -> list[api.Picture]:
    return await board.history.pictures(call_id)


@router.get("/{call_id}/images/{name}", response_class=Response, responses=_JPEG)
async def get_image(call_id: str, name: str, board: Board) -> Response:
    if (jpeg := await board.history.jpeg(call_id, name)) is None:
        raise HTTPException(404, "this call has no such picture")
    return Response(jpeg, media_type="image/jpeg", headers=PRIVATE)


@router.get("/{call_id}/vitals")
async def list_vitals(call_id: str, board: Board) -> list[api.Vital]:
    """Oldest first. A null value means "could not measure", and `reason` says why."""
    return await board.history.vitals(call_id)


@router.get("/{call_id}/monitor.csv", response_class=Response)
async def list_samples(call_id: str, board: Board) -> Response:
    """Every sample from a wearable monitor: its time, ECG, temperature and pressure."""
    sheet = await asyncio.to_thread(sheets.of_monitor, await board.history.strips(call_id), [])
    return Response(sheet, media_type="text/csv", headers=PRIVATE)


@router.get("/{call_id}/events")
async def list_events(call_id: str, board: Board) -> list[api.Event]:
    return await board.history.events(call_id)
