"""The routes of a cardiac arrest: the two questions, and CPR coaching."""

from typing import Annotated

from fastapi import APIRouter, Depends
from pydantic import BaseModel, Field

from control_protocol import api
from control_protocol.arrest import AgeGroup, Assessment
from control_protocol.cpr_script import CprScript
from sip_control.api.calls import Board, User
from sip_control.api.logins import require_user

router = APIRouter(
    prefix="/api",
    tags=["cardiac arrest"],
    dependencies=[Depends(require_user)],
    responses={409: {"description": "The call's state forbids it, or someone else has it"}},
)


class CprStart(BaseModel):
    age_group: AgeGroup | None = Field(default=None, description="By default, from the age")


class CprTurn(CprStart):
    step: Annotated[int, Field(ge=0)] | None = Field(default=None, description="Counted from 0")


@router.get("/cpr-script")
async def get_script(board: Board) -> CprScript:
    """The centre's questions and words."""
    return board.services.cpr_script


@router.put("/calls/{call_id}/assessment")
async def assess(call_id: str, answers: Assessment, board: Board, user: User) -> api.Call:
    """An answer that is left out stays, and null clears one. Two noes start CPR coaching."""
    call = await board.live_call(call_id)
    call.coach(user).assess(answers, user)
    return call.view()


@router.post("/calls/{call_id}/cpr")
async def start(call_id: str, board: Board, user: User, how: CprStart | None = None) -> api.Call:
    """Starts the coaching and its beat. It needs no assessment, and is safe to repeat."""
    call = await board.live_call(call_id)
    call.coach(user).start(user, how.age_group if how else None)
    return call.view()


@router.patch("/calls/{call_id}/cpr")
async def turn(call_id: str, to: CprTurn, board: Board, user: User) -> api.Call:
    """Turns to another step or age group. It never starts the coaching."""
    call = await board.live_call(call_id)
    call.coach(user).turn_to(user, to.age_group, to.step)
    return call.view()


@router.post("/calls/{call_id}/cpr/first-compression")
async def note_first_compression(call_id: str, board: Board, user: User) -> api.Call:
    """The caller has begun to push. Only the first time counts, be it from here or a sensor."""
    call = await board.live_call(call_id)
    call.coach(user).note_first_compression(user)
    return call.view()


@router.delete("/calls/{call_id}/cpr")
async def stop(call_id: str, board: Board, user: User) -> api.Call:
    """Stops the coaching and its beat, and clears the assessment. It is safe to repeat."""
    call = await board.live_call(call_id)
    call.coach(user).stop(user)
    return call.view()
