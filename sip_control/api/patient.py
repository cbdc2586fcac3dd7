"""The routes by which a call-taker helps the estimates of pressure along."""

from fastapi import APIRouter, Depends
from pydantic import BaseModel, Field

from control_protocol import api
from control_protocol.patient import CuffReading, Deflation, Patient
from sip_control.api.calls import Board, User
from sip_control.api.logins import require_user
from sip_control.records.errors import NotNow

router = APIRouter(
    prefix="/api/calls/{call_id}",
    tags=["patient"],
    dependencies=[Depends(require_user)],
    responses={409: {"description": "The call's state forbids it"}},
)


class SecondPhone(BaseModel):
    """With neither, the second phone is let go."""

    call_id: str | None = Field(default=None, description="Its own call, which is answered")
    phone: str | None = Field(default=None, description="Or one of this call's `phones`")


@router.put("/patient")
async def describe(call_id: str, patient: Patient, board: Board, user: User) -> api.Call:
    """Age, height and weight. They give the diastolic, and the camera-only method."""
    call = await board.live_call(call_id)
    call.vitals(user).describe(patient, user)
    call.coach(user).follow_age(user)
    return call.view()


@router.post("/calibration", status_code=204)
async def calibrate(call_id: str, reading: CuffReading, board: Board, user: User) -> None:
    """Ties each method to this reading, if the method has a result within two minutes."""
    (await board.live_call(call_id)).vitals(user).calibrate(reading, user)


@router.post("/deflation", status_code=204)
async def deflate(call_id: str, deflation: Deflation, board: Board, user: User) -> None:
    """Send this as the valve opens. The pressure is read off the returning pulse."""
    vitals = (await board.live_call(call_id)).vitals(user)
    if vitals.what != "pressure":
        raise NotNow("start measuring pressure first, with the finger on the lens")
    vitals.deflate(deflation, user)


@router.put("/second-phone")
async def pair(call_id: str, second: SecondPhone, board: Board, user: User) -> api.Call:
    """It listens to the heart for pressure, and lies on the belly for breathing."""
    if second.phone is None:
        return await board.pair(call_id, second.call_id, user)
    call = await board.live_call(call_id)
    call.custody.require_control(user)
    call.phones.pair(second.phone, user)
    return call.view()
