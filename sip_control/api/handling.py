"""The routes by which call-takers hold a call, pass it on, and write down what they decide."""

from fastapi import APIRouter, Depends, HTTPException, Request
from pydantic import BaseModel, Field

from control_protocol import api
from sip_control.api.calls import Board, Line, User, Written, one_line
from sip_control.api.logins import logins_of, require_user
from sip_control.calls.custody import require_right
from sip_control.records.errors import NotNow
from sip_control.runtime.clock import now

router = APIRouter(
    prefix="/api/calls/{call_id}",
    tags=["handling"],
    dependencies=[Depends(require_user)],
    responses={409: {"description": "The call's state forbids it, or someone else has it"}},
)


class Handover(BaseModel):
    to: Line | None = Field(description="A colleague who is logged in; null withdraws or declines")


@router.post("/hold")
async def hold(call_id: str, board: Board, user: User) -> api.Call:
    """The caller hears a tone or an announcement, and is still recorded."""
    call = await board.live_call(call_id)
    call.custody.hold(user)
    return call.view()


@router.post("/resume")
async def resume(call_id: str, board: Board, user: User) -> api.Call:
    call = await board.live_call(call_id)
    call.custody.resume(user)
    return call.view()


@router.post("/handover")
async def hand_over(
    call_id: str, handover: Handover, request: Request, board: Board, user: User
) -> api.Call:
    """The call stays yours until they `answer`. A supervisor who names themself has it at once."""
    call = await board.live_call(call_id)
    if handover.to is not None and handover.to not in logins_of(request).logged_in:
        raise NotNow(f"{handover.to or 'that colleague'} is not logged in")
    call.custody.offer(handover.to, user)
    board.bring_second_phone(call)
    return call.view()


@router.post("/alarms/{alarm_id}/acknowledge")
async def acknowledge(call_id: str, alarm_id: int, board: Board, user: User) -> api.Call:
    call = await board.live_call(call_id)
    call.custody.require_control(user)
    call.alarms.acknowledge(alarm_id, user)
    return call.view()


@router.post("/notes")
async def add_note(call_id: str, written: Written, board: Board, user: User) -> api.Event:
    """By anyone, during the call or after it. A note cannot be changed; add another."""
    if not (text := written.text.strip()):
        raise HTTPException(422, "the note is empty")
    record = await board.history.reopen(call_id)
    record.log("note", f"Note by {user}: {text}", text=text, by=user)
    return record.events[-1]


@router.post("/dispatch")
async def dispatch(call_id: str, decision: api.Decision, board: Board, user: User) -> api.Call:
    """During the call or after it. A later decision replaces this one; the timeline keeps both."""
    record = await board.history.reopen(call_id)
    require_right(record.call, user, board.staff)
    services, note = list(dict.fromkeys(decision.services)), one_line(decision.note).strip()
    made = api.Dispatch(services=services, priority=decision.priority, note=note, by=user, at=now())
    record.change(dispatch=made)
    record.log("dispatch", f"{user} dispatched {made}", **made.model_dump(exclude={"at"}))
    return await board.history.call(call_id)
