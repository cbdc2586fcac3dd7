"""The routes by which a call-taker brings browsers onto a call, and chooses among its phones."""

from typing import Annotated, Literal

from fastapi import APIRouter, Depends, HTTPException
from fastapi.requests import HTTPConnection
from pydantic import BaseModel, Field

from control_protocol import api
from control_protocol.messages import Outcome
from sip_control.api.calls import Board, Line, User
from sip_control.api.logins import require_user
from sip_control.centre import scene
from sip_control.page import sms
from sip_control.page.links import Links

router = APIRouter(
    prefix="/api/calls/{call_id}",
    tags=["phones"],
    dependencies=[Depends(require_user)],
    responses={409: {"description": "The call's state forbids it, or someone else has it"}},
)


async def _links_of(connection: HTTPConnection) -> Links:
    links: Links = connection.app.state.links
    return links


PageLinks = Annotated[Links, Depends(_links_of)]


class Sending(BaseModel):
    send: Literal["sip", "sms"] | None = None
    to: Line = Field(default="", description="For SMS; the caller's own number if empty")


class Steering(BaseModel):
    phone: Line = Field(description="The id of one of the call's `phones`")


@router.post("/link")
async def make_link(
    call_id: str, board: Board, links: PageLinks, user: User, how: Sending | None = None
) -> api.PageLink:
    """The link to the caller page for this call. It is sent only if `send` says how."""
    call = await board.live_call(call_id)
    call.custody.require_control(user)
    link, number = links.make(call, user), None
    if how is not None and how.send == "sms":
        number = sms.as_number(how.to) if how.to else link.number
        if number is None:
            raise HTTPException(422, "give a phone number of 7 to 15 digits")
    if how is not None and how.send is not None:
        link.sent = await links.send(call, link.url, number, user)
    return link


@router.delete("/link", status_code=204)
async def revoke_link(call_id: str, board: Board, links: PageLinks, user: User) -> None:
    """The link stops working, and the browsers that came in by it are put off the call."""
    call = await board.live_call(call_id)
    call.custody.require_control(user)
    links.revoke(call, user)


@router.post("/improve")
async def improve(call_id: str, board: Board, user: User) -> Outcome:
    """Steers the torch, exposure and focus until the video is usable, and waits for that."""
    call = await board.live_call(call_id)
    call.custody.require_control(user)
    return await scene.improve(call, user)


@router.put("/steered")
async def steer(call_id: str, steering: Steering, board: Board, user: User) -> api.Call:
    """That phone's video is shown and recorded from now on, and it gets the commands."""
    call = await board.live_call(call_id)
    call.custody.require_control(user)
    call.phones.steer(steering.phone, user)
    return call.view()
