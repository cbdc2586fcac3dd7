"""Everything that a caller's browser asks for, under /c/. Reading the page changes nothing."""

import asyncio
import contextlib
from typing import Annotated
from urllib.parse import urlsplit

from fastapi import APIRouter, Depends, HTTPException, Request, Response, WebSocket, status

from control_protocol import api, messages, page
from sip_control.api.calls import Board
from sip_control.api.logins import bearer_token, unauthorized
from sip_control.api.phones import PageLinks
from sip_control.api.sockets import Close, until_one_ends
from sip_control.api.whip import answer_offer, end_session
from sip_control.page import addresses, site
from sip_control.page.links import Links, Refused
from sip_control.page.phone import Outbox, Page

SILENT_S = 4 * page.HEARTBEAT_S
STANDING_EVERY_S = 0.25
_REPEAT_AFTER_S = 0.4  # Only silence tells a page that its connection has died.

router = APIRouter(prefix="/c", tags=["caller page"])
#: Apart, because its bodies may be as large as a picture.
pictures = APIRouter(prefix="/c", tags=["caller page"])


async def _page_of(request: Request, links: PageLinks) -> Page:
    if (phone := links.page_with(bearer_token(request))) is None:
        raise unauthorized("send the key that this page joined a call in progress with")
    return phone


Joined = Annotated[Page, Depends(_page_of)]


def _serve(request: Request, content: bytes, kind: str, status_code: int = 200) -> Response:
    if "gzip" not in request.headers.get("accept-encoding", ""):
        return Response(content, status_code, site.HEADERS, kind)
    return Response(
        site.packed(content), status_code, site.HEADERS | {"Content-Encoding": "gzip"}, kind
    )


@router.get("/static/{name}", include_in_schema=False)
async def static(name: str, request: Request) -> Response:
    if (content := site.files().get(name)) is None:
        raise HTTPException(404, "the page has no such file")
    return _serve(request, content, site.TYPES[name.rpartition(".")[2]])


@router.head("/{token}", include_in_schema=False)
@router.get("/{token}", response_class=Response, responses={410: {"description": "Expired"}})
async def show(token: str, request: Request, links: PageLinks) -> Response:
    """A page that has already joined carries on from the 410 too."""
    language = site.language_for(request.headers.get("accept-language", ""))
    if not links.is_open(token):
        return _serve(request, site.html(language, "gone"), "text/html", 410)
    return _serve(
        request, site.html(language, "call" if token == page.NEW_CALL else "open"), "text/html"
    )


@router.post("/video", status_code=201, response_class=Response)
async def publish(phone: Joined, request: Request) -> Response:
    """WHIP, with the page's key as the bearer token."""
    return await answer_offer(phone.video, request, "video")


@router.delete("/video/{session_id}", response_class=Response)
async def unpublish(phone: Joined, session_id: str) -> Response:
    return end_session(phone.video, session_id)


@pictures.put("/pictures/{name}", status_code=204)
async def add_picture(phone: Joined, name: messages.PictureName, request: Request) -> None:
    """A JPEG. Sending the same one again changes nothing."""
    if not phone.shares_pictures:
        raise HTTPException(403, "this page does not share pictures")
    try:
        await phone.call.pictures.keep(await request.body(), name)
    except ValueError as error:
        if phone.connected:
            phone.call.record.warn(f"Picture {name} was refused: {error}")
        raise HTTPException(422, str(error)) from error


@router.websocket("/socket")
async def connect(socket: WebSocket, board: Board, links: PageLinks) -> None:
    if not _is_from_our_page(socket, links):
        await socket.close(status.WS_1008_POLICY_VIOLATION)
        return
    await socket.accept()
    await until_one_ends(socket, _attend(socket, board, links))


async def _attend(socket: WebSocket, board: Board, links: Links) -> Close:
    hosts = addresses.media_hosts(board.services, socket.scope["server"][0])
    try:
        if (first := await _next(socket)) is None:
            return None
        if not isinstance(join := page.decode(first), page.Join):
            raise messages.MessageError("the first message must be a join")
        phone = await links.admit(join, hosts[0], socket.scope["client"][0].removeprefix("::ffff:"))
    except TimeoutError:
        return status.WS_1008_POLICY_VIOLATION, f"no join within {SILENT_S:g} s"
    except messages.MessageError as error:
        return status.WS_1007_INVALID_FRAME_PAYLOAD_DATA, ascii(str(error))[1:-1][:120]
    except Refused as refusal:
        await socket.send_text(page.Goodbye(why=refusal.why).model_dump_json())
        return status.WS_1000_NORMAL_CLOSURE, refusal.why
    outbox = phone.connect(hosts, addresses.welcome(links.config), join.paced)
    try:
        parts = (_send(socket, outbox), _receive(socket, phone, outbox), _keep_up(phone, links))
        await until_one_ends(socket, *parts)
    finally:
        phone.disconnect(outbox)
    return None


async def _next(socket: WebSocket) -> str | bytes | None:
    """None once it has closed."""
    async with asyncio.timeout(SILENT_S):
        message = await socket.receive()
    if message["type"] == "websocket.disconnect":
        return None
    return message.get("bytes") or message.get("text") or ""


async def _send(socket: WebSocket, outbox: Outbox) -> Close:
    while True:
        message = await outbox.get()
        await socket.send_text(message.model_dump_json(exclude_none=True))
        if isinstance(message, page.Goodbye):
            return status.WS_1000_NORMAL_CLOSURE, message.why


async def _receive(socket: WebSocket, phone: Page, outbox: Outbox) -> Close:
    with contextlib.suppress(TimeoutError):
        while (data := await _next(socket)) is not None:
            try:
                if phone.is_on(outbox):
                    phone.take(page.decode(data))
            except messages.UnknownType:
                pass
            except messages.MessageError as error:
                phone.call.record.warn(f"A message from the page was refused: {error}")
            await asyncio.sleep(0)  # A flood must not keep the loop from the calls.
        return None
    return status.WS_1008_POLICY_VIOLATION, f"no heartbeat for {SILENT_S:g} s"


async def _keep_up(phone: Page, links: Links) -> Close:
    """Tells the page of each change of state, and renews its TURN credentials."""
    clock = asyncio.get_running_loop().time
    told, told_at_s, welcomed_at_s = None, 0.0, clock()
    while True:
        state = phone.call.state
        if state is not api.State.ENDED and (
            state != told or clock() - told_at_s > _REPEAT_AFTER_S
        ):
            told, told_at_s = state, clock()
            phone.tell(page.Standing(state=state))
        if links.config.turn and clock() - welcomed_at_s > links.config.turn_lifetime_s / 2:
            welcomed_at_s = clock()
            phone.tell(addresses.welcome(links.config))
        await asyncio.sleep(STANDING_EVERY_S)


def _is_from_our_page(socket: WebSocket, links: Links) -> bool:
    """Or any site could have its visitors' browsers place emergency calls."""
    ours = {socket.headers.get("host", ""), urlsplit(links.config.public_url or "").netloc} - {""}
    origin = socket.headers.get("origin")
    return origin is None or origin.partition("://")[2].lower() in {host.lower() for host in ours}
