"""Where a caller's device sends video, by WHIP (RFC 9725), and previews, with its call's token."""

import hmac
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Request, Response

from control_protocol.api import State
from control_protocol.messages import PictureName, previewed_by
from sip_control.api.calls import Board
from sip_control.api.logins import bearer_token, unauthorized
from sip_control.calls.call import LiveCall
from sip_control.media.video import BadOffer, Source
from sip_stack.signalling.body import SDP

router = APIRouter(prefix="/whip", tags=["video"])


async def _publisher(call_id: str, request: Request, board: Board) -> LiveCall:
    call, token = board.live.get(call_id), bearer_token(request).encode()
    if call is None or call.state is State.ENDED:
        raise HTTPException(404, "there is no such call in progress")
    if not hmac.compare_digest(token, call.video.token.encode()):
        raise unauthorized("send the token from this call's session message")
    return call


Publisher = Annotated[LiveCall, Depends(_publisher)]


@router.post("/{call_id}", status_code=201, response_class=Response)
async def publish(call: Publisher, request: Request) -> Response:
    return await answer_offer(call.video, request, f"/whip/{call.record.call.id}")


@router.put("/{call_id}/previews/{name}", status_code=204)
async def add_preview(call: Publisher, name: PictureName, request: Request) -> None:
    """A small JPEG that goes ahead of a picture over a slow link. It is safe to repeat."""
    if not call.phones.own.shares_pictures:
        raise HTTPException(403, "this phone does not share pictures")
    try:
        if previewed_by(name) is None:
            raise ValueError("a preview's name ends with -preview.jpg")
        await call.pictures.keep(await request.body(), name)
    except ValueError as error:
        raise HTTPException(422, str(error)) from error


async def answer_offer(video: Source, request: Request, path: str) -> Response:
    if request.headers.get("content-type", "").partition(";")[0].strip().lower() != SDP:
        raise HTTPException(415, f"the body must be {SDP}")
    try:
        answer = await video.publish((await request.body()).decode(errors="replace"))
    except BadOffer as error:
        raise HTTPException(400, str(error)) from error
    except OSError as error:
        raise HTTPException(503, f"video has no port: {error.strerror}") from error
    if video.is_closed:
        video.unpublish()
        raise HTTPException(404, "the call has ended")
    return Response(answer, 201, {"Location": f"{path}/{video.session_id}"}, SDP)


@router.delete("/{call_id}/{session_id}", response_class=Response)
async def unpublish(call: Publisher, session_id: str) -> Response:
    return end_session(call.video, session_id)


def end_session(video: Source, session_id: str) -> Response:
    if session_id != video.session_id:
        raise HTTPException(404, "there is no such video session")
    video.unpublish()
    return Response()
