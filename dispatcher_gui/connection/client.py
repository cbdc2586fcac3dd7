"""The server's public API, for asyncio. Knows nothing of Qt, so scripts can use it too."""

import asyncio
import contextlib
import ssl
from collections.abc import AsyncIterator
from datetime import datetime
from typing import IO, Any, Literal

import httpx
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException

from control_protocol import api, centre
from control_protocol.arrest import AgeGroup, Assessment
from control_protocol.controls import Value
from control_protocol.cpr_script import CprScript
from control_protocol.messages import Outcome
from control_protocol.patient import CuffReading, Deflation, Patient

CONNECT_TIMEOUT_S = 3
REQUEST_TIMEOUT_S = 10
PING_S = 3
MAX_FRAME_BYTES = 16 * 1024 * 1024

_PATIENT = httpx.Timeout(None, connect=CONNECT_TIMEOUT_S)  # The server has the deadline.


class ApiError(Exception):
    """The message is fit to show to the call-taker."""


class Unreachable(ApiError):
    pass


class Unauthorized(ApiError):
    pass


class NotFound(ApiError):
    pass


class _Watched(ClientConnection):
    """Gives up on silence, but not on delay: on a full link a pong waits behind all the rest."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._heard_at_s = self.loop.time()
        self._watch()

    def data_received(self, data: bytes) -> None:
        self._heard_at_s = self.loop.time()
        super().data_received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._watching.cancel()
        super().connection_lost(exc)

    def _watch(self) -> None:
        if not self.transport.is_reading():  # It is our own reader who is behind.
            self._heard_at_s = self.loop.time()
        if (left_s := self._heard_at_s + 2 * PING_S - self.loop.time()) > 0:
            self._watching = self.loop.call_later(left_s, self._watch)
        else:
            self.transport.abort()


class Client:
    """Logs in again by itself when the server has forgotten its token."""

    def __init__(
        self, url: str, name: str, password: str, trust: ssl.SSLContext | None = None
    ) -> None:
        """`trust` says whose certificates to accept for HTTPS; by default the system's list.

        `url` may list the nodes of a cluster, with commas. When one fails, the next is used.
        """
        self._urls = [each.strip().rstrip("/") for each in url.split(",")]
        self.url = self._urls[0]
        #: Known once logged in.
        self.role = ""
        self.expires_at: datetime | None = None
        self._trust = (trust or ssl.create_default_context()) if url.startswith("https") else None
        self._credentials = {"name": name, "password": password}
        timeout = httpx.Timeout(REQUEST_TIMEOUT_S, connect=CONNECT_TIMEOUT_S)
        self._http = httpx.AsyncClient(
            timeout=timeout, trust_env=False, verify=self._trust or False
        )

    async def close(self) -> None:
        await self._http.aclose()

    async def log_in(self) -> None:
        for tries_left in reversed(range(len(self._urls))):
            try:
                response = await self._send("POST", "/api/login", json=self._credentials)
                break
            except Unreachable:
                if not tries_left:
                    raise
        try:
            login = response.json()
            self._http.headers["Authorization"] = f"Bearer {login['token']}"
            self.role, until = login.get("role", ""), login.get("expires_at")
            self.expires_at = until and datetime.fromisoformat(until)
        except (ValueError, KeyError, TypeError) as error:
            raise ApiError(f"{self.url} is not a firstminute server") from error

    async def log_out(self) -> None:
        await self._send("POST", "/api/logout")

    async def calls(self, **filters: str | int) -> list[api.Call]:
        response = await self._request("GET", "/api/calls", params=filters)
        return [api.Call.model_validate(item) for item in response.json()]

    async def answer(self, call_id: str) -> api.Call:
        return api.Call.model_validate(await self._json("POST", f"{call_id}/answer"))

    async def hang_up(self, call_id: str) -> api.Call:
        return api.Call.model_validate(await self._json("POST", f"{call_id}/hangup"))

    async def hold(self, call_id: str) -> None:
        await self._json("POST", f"{call_id}/hold")

    async def resume(self, call_id: str) -> None:
        await self._json("POST", f"{call_id}/resume")

    async def hand_over(self, call_id: str, to: str | None) -> None:
        await self._json("POST", f"{call_id}/handover", json={"to": to})

    async def acknowledge(self, call_id: str, alarm_id: int) -> None:
        await self._json("POST", f"{call_id}/alarms/{alarm_id}/acknowledge")

    async def assess(self, call_id: str, answers: Assessment) -> api.Call:
        """Only the answers that were set are sent. Two noes start CPR coaching."""
        given = answers.model_dump(exclude_unset=True)
        return api.Call.model_validate(await self._json("PUT", f"{call_id}/assessment", json=given))

    async def start_cpr(self, call_id: str) -> api.Call:
        return api.Call.model_validate(await self._json("POST", f"{call_id}/cpr"))

    async def turn_cpr(
        self, call_id: str, *, age_group: AgeGroup | None = None, step: int | None = None
    ) -> api.Call:
        to = {"age_group": age_group, "step": step}
        return api.Call.model_validate(await self._json("PATCH", f"{call_id}/cpr", json=to))

    async def note_first_compression(self, call_id: str) -> api.Call:
        return api.Call.model_validate(await self._json("POST", f"{call_id}/cpr/first-compression"))

    async def stop_cpr(self, call_id: str) -> api.Call:
        return api.Call.model_validate(await self._json("DELETE", f"{call_id}/cpr"))

    async def cpr_script(self) -> CprScript:
        return CprScript.model_validate(await self._get("cpr-script"))

    async def note(self, call_id: str, text: str) -> None:
        await self._json("POST", f"{call_id}/notes", json={"text": text})

    async def dispatch(self, call_id: str, decision: api.Decision) -> None:
        await self._json("POST", f"{call_id}/dispatch", json=decision.model_dump())

    async def set_legal_hold(self, call_id: str, reason: str | None) -> api.Call:
        """None lifts it."""
        method, body = ("DELETE", None) if reason is None else ("PUT", {"reason": reason})
        return api.Call.model_validate(await self._json(method, f"{call_id}/legal-hold", json=body))

    async def control(self, call_id: str, control: str, value: Value = None) -> Outcome:
        order = {"control": control, "value": value}
        outcome = await self._json("POST", f"{call_id}/controls", json=order, timeout=_PATIENT)
        return Outcome.model_validate(outcome)

    async def write(self, call_id: str, text: str) -> Outcome:
        line = {"text": text}
        outcome = await self._json("POST", f"{call_id}/text", json=line, timeout=_PATIENT)
        return Outcome.model_validate(outcome)

    async def type(self, call_id: str, text: str) -> None:
        await self._request("PUT", f"/api/calls/{call_id}/typing", json={"text": text})

    async def transfer_targets(self) -> dict[str, str]:
        return dict(await self._json("GET", "transfer-targets"))

    async def transfer(self, call_id: str, target: str) -> Outcome:
        to = {"target": target}
        outcome = await self._json("POST", f"{call_id}/transfer", json=to, timeout=_PATIENT)
        return Outcome.model_validate(outcome)

    async def call_back(self, call_id: str) -> api.Call:
        return api.Call.model_validate(await self._json("POST", f"{call_id}/callback"))

    async def dismiss(self, call_id: str, note: str = "") -> api.Call:
        call = await self._json("POST", f"{call_id}/dismiss", json={"note": note})
        return api.Call.model_validate(call)

    async def describe_patient(self, call_id: str, patient: Patient) -> None:
        await self._request("PUT", f"/api/calls/{call_id}/patient", json=patient.model_dump())

    async def calibrate(self, call_id: str, reading: CuffReading) -> None:
        await self._request("POST", f"/api/calls/{call_id}/calibration", json=reading.model_dump())

    async def deflate(self, call_id: str, deflation: Deflation) -> None:
        await self._request("POST", f"/api/calls/{call_id}/deflation", json=deflation.model_dump())

    async def pair(self, call_id: str, second_id: str | None) -> None:
        second = {"call_id": second_id}
        await self._request("PUT", f"/api/calls/{call_id}/second-phone", json=second)

    async def pair_phone(self, call_id: str, phone_id: str) -> None:
        await self._json("PUT", f"{call_id}/second-phone", json={"phone": phone_id})

    async def steer(self, call_id: str, phone_id: str) -> None:
        await self._json("PUT", f"{call_id}/steered", json={"phone": phone_id})

    async def improve(self, call_id: str) -> Outcome:
        return Outcome.model_validate(
            await self._json("POST", f"{call_id}/improve", timeout=_PATIENT)
        )

    async def link(
        self, call_id: str, send: Literal["sip", "sms"] | None = None, to: str = ""
    ) -> api.PageLink:
        how = {"send": send, "to": to}
        made = await self._json("POST", f"{call_id}/link", json=how, timeout=_PATIENT)
        return api.PageLink.model_validate(made)

    async def revoke_link(self, call_id: str) -> None:
        await self._request("DELETE", f"/api/calls/{call_id}/link")

    async def sip_messages(self, call_id: str) -> list[api.SipMessage]:
        return [api.SipMessage.model_validate(m) for m in await self._json("GET", f"{call_id}/sip")]

    async def events(self, call_id: str) -> list[api.Event]:
        return [api.Event.model_validate(e) for e in await self._json("GET", f"{call_id}/events")]

    async def vitals(self, call_id: str) -> list[api.Vital]:
        return [api.Vital.model_validate(v) for v in await self._json("GET", f"{call_id}/vitals")]

    async def pictures(self, call_id: str) -> list[api.Picture]:
        return [api.Picture.model_validate(p) for p in await self._json("GET", f"{call_id}/images")]

    async def picture(self, call_id: str, name: str) -> bytes:
        return (await self._request("GET", f"/api/calls/{call_id}/images/{name}")).content

    async def frame(self, call_id: str) -> bytes:
        return (await self._request("GET", f"/api/calls/{call_id}/frame.jpg")).content

    async def recording(self, call_id: str, into: IO[bytes]) -> None:
        await self._request("GET", f"/api/calls/{call_id}/recording", into=into)

    async def export(self, call_id: str, into: IO[bytes]) -> None:
        await self._request("GET", f"/api/calls/{call_id}/export", into=into, timeout=_PATIENT)

    async def colleagues(self) -> list[centre.Colleague]:
        return [centre.Colleague.model_validate(user) for user in await self._get("users")]

    async def revoke(self, name: str) -> None:
        await self._request("POST", f"/api/users/{name}/revoke")

    async def statistics(self, since: datetime) -> centre.Statistics:
        figures = await self._get("statistics", since=since.isoformat())
        return centre.Statistics.model_validate(figures)

    async def accesses(self, **filters: str | int) -> list[centre.Access]:
        return [centre.Access.model_validate(line) for line in await self._get("audit", **filters)]

    async def preferences(self) -> centre.Preferences:
        return centre.Preferences.model_validate(await self._get("preferences"))

    async def set_preferences(self, preferences: centre.Preferences) -> None:
        await self._request("PUT", "/api/preferences", json=preferences.model_dump())

    async def map_info(self) -> centre.MapInfo:
        return centre.MapInfo.model_validate(await self._get("map"))

    async def tile(self, z: int, x: int, y: int) -> bytes:
        return (await self._request("GET", f"/api/map/{z}/{x}/{y}")).content

    @contextlib.asynccontextmanager
    async def feed(
        self, after: str = "", *, as_console: bool = False
    ) -> AsyncIterator[AsyncIterator[api.Sync | api.Update]]:
        """When a console's feed closes for good, its user's calls return to the queue."""
        async with self._socket(f"/api/events?after={after}&console={as_console}") as socket:
            beating = asyncio.create_task(_beat(socket)) if as_console else None
            try:
                yield _updates(socket)
            finally:
                if beating is not None:
                    beating.cancel()

    def media(
        self, call_id: str, *, listen_in: bool = False
    ) -> contextlib.AbstractAsyncContextManager[ClientConnection]:
        return self._socket(f"/api/calls/{call_id}/media?listen_in={listen_in}")

    @contextlib.asynccontextmanager
    async def _socket(self, path: str) -> AsyncIterator[ClientConnection]:
        url = self.url
        try:
            try:
                socket = await self._connect(path)
            except InvalidStatus:
                await self.log_in()
                socket = await self._connect(path)
        except (OSError, WebSocketException) as error:
            if not isinstance(error, InvalidStatus):
                self._move_on_from(url)
            raise Unreachable(f"cannot reach {url}") from error
        try:
            yield socket
        except WebSocketException as error:
            raise Unreachable(f"the connection to {self.url} was lost") from error
        finally:
            await socket.close()

    def _move_on_from(self, url: str) -> None:
        if url == self.url and url in self._urls:
            self.url = self._urls[(self._urls.index(url) + 1) % len(self._urls)]

    async def _connect(self, path: str) -> ClientConnection:
        return await connect(
            self.url.replace("http", "ws", 1) + path,
            additional_headers={"Authorization": self._http.headers.get("Authorization", "")},
            ssl=self._trust,
            compression=None,
            proxy=None,
            open_timeout=CONNECT_TIMEOUT_S,
            close_timeout=0.5,
            ping_interval=PING_S,
            ping_timeout=None,
            create_connection=_Watched,
            max_size=MAX_FRAME_BYTES,
        )

    async def _get(self, path: str, **parameters: str | int) -> Any:
        return (await self._request("GET", f"/api/{path}", params=parameters)).json()

    async def _json(self, method: str, path: str, **options: Any) -> Any:
        return (await self._request(method, f"/api/calls/{path}", **options)).json()

    async def _request(self, method: str, path: str, **options: Any) -> httpx.Response:
        try:
            return await self._send(method, path, **options)
        except Unauthorized:
            await self.log_in()
            return await self._send(method, path, **options)

    async def _send(
        self, method: str, path: str, into: IO[bytes] | None = None, **options: Any
    ) -> httpx.Response:
        url = self.url
        try:
            async with self._http.stream(method, url + path, **options) as response:
                if into is not None and response.is_success:
                    async for piece in response.aiter_bytes():
                        await asyncio.to_thread(into.write, piece)
                else:
                    await response.aread()
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            self._move_on_from(url)
            raise Unreachable(f"cannot reach {url}{_why_unreachable(error)}") from error
        if response.is_success:
            return response
        kind = {401: Unauthorized, 404: NotFound}.get(response.status_code, ApiError)
        try:
            detail = response.json()["detail"]
            raise kind(detail if isinstance(detail, str) else detail[0]["msg"])
        except (ValueError, LookupError, TypeError):
            raise kind(f"the server answered {response.status_code}") from None


def _why_unreachable(error: BaseException | None) -> str:
    while error is not None and not isinstance(error, ssl.SSLError):
        error = error.__cause__ or error.__context__
    if isinstance(error, ssl.SSLCertVerificationError):
        return f": its certificate is not trusted ({error.verify_message}); see --ca-file"
    return "" if error is None else ": it does not serve HTTPS"


async def _beat(socket: ClientConnection) -> None:
    with contextlib.suppress(ConnectionClosed):
        while True:
            await socket.send('{"type":"heartbeat"}')
            await asyncio.sleep(centre.HEARTBEAT_S)


async def _updates(socket: ClientConnection) -> AsyncIterator[api.Sync | api.Update]:
    async for text in socket:
        try:
            update = api.FEED.validate_json(text)
        except ValueError:
            continue  # A kind that a later server defines.
        yield update
