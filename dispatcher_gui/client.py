"""The server's public API, for asyncio. Knows nothing of Qt, so scripts can use it too."""

import contextlib
from collections.abc import AsyncIterator
from typing import Any

import httpx
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidStatus, WebSocketException

from control_protocol import api
from control_protocol.controls import Value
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


class Client:
    """Logs in again by itself when the server has forgotten its token."""

    def __init__(self, url: str, name: str, password: str) -> None:
        self.url = url.rstrip("/")
        self._credentials = {"name": name, "password": password}
        timeout = httpx.Timeout(REQUEST_TIMEOUT_S, connect=CONNECT_TIMEOUT_S)
        self._http = httpx.AsyncClient(timeout=timeout, trust_env=False)

    async def close(self) -> None:
        await self._http.aclose()

    async def log_in(self) -> None:
        response = await self._send("POST", "/api/login", json=self._credentials)
        try:
            self._http.headers["Authorization"] = f"Bearer {response.json()['token']}"
        except (ValueError, KeyError, TypeError) as error:
            raise ApiError(f"{self.url} is not a firstminute server") from error

    async def calls(self, **filters: str | int) -> list[api.Call]:
        response = await self._request("GET", "/api/calls", params=filters)
        return [api.Call.model_validate(item) for item in response.json()]

    async def answer(self, call_id: str) -> api.Call:
        return api.Call.model_validate(await self._json("POST", f"{call_id}/answer"))

    async def hang_up(self, call_id: str) -> api.Call:
        return api.Call.model_validate(await self._json("POST", f"{call_id}/hangup"))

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

    @contextlib.asynccontextmanager
    async def feed(self, after: str = "") -> AsyncIterator[AsyncIterator[api.Sync | api.Update]]:
        async with self._socket(f"/api/events?after={after}") as socket:
            yield _updates(socket)

    def media(self, call_id: str) -> contextlib.AbstractAsyncContextManager[ClientConnection]:
        return self._socket(f"/api/calls/{call_id}/media")

    @contextlib.asynccontextmanager
    async def _socket(self, path: str) -> AsyncIterator[ClientConnection]:
        try:
            try:
                socket = await self._connect(path)
            except InvalidStatus:
                await self.log_in()
                socket = await self._connect(path)
        except (OSError, WebSocketException) as error:
            raise Unreachable(f"cannot reach {self.url}") from error
        try:
            yield socket
        except WebSocketException as error:
            raise Unreachable(f"the connection to {self.url} was lost") from error
        finally:
            await socket.close()

    async def _connect(self, path: str) -> ClientConnection:
        return await connect(
            self.url.replace("http", "ws", 1) + path,
            additional_headers={"Authorization": self._http.headers.get("Authorization", "")},
            compression=None,
            proxy=None,
            open_timeout=CONNECT_TIMEOUT_S,
            close_timeout=0.5,
            ping_interval=PING_S,
            ping_timeout=PING_S,
            max_size=MAX_FRAME_BYTES,
        )

    async def _json(self, method: str, path: str, **options: Any) -> Any:
        return (await self._request(method, f"/api/calls/{path}", **options)).json()

    async def _request(self, method: str, path: str, **options: Any) -> httpx.Response:
        try:
            return await self._send(method, path, **options)
        except Unauthorized:
            await self.log_in()
            return await self._send(method, path, **options)

    async def _send(self, method: str, path: str, **options: Any) -> httpx.Response:
        try:
            response = await self._http.request(method, self.url + path, **options)
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            raise Unreachable(f"cannot reach {self.url}") from error
        if response.is_success:
            return response
        kind = Unauthorized if response.status_code == httpx.codes.UNAUTHORIZED else ApiError
        try:
            detail = response.json()["detail"]
            raise kind(detail if isinstance(detail, str) else detail[0]["msg"])
        except (ValueError, LookupError, TypeError):
            raise kind(f"the server answered {response.status_code}") from None


async def _updates(socket: ClientConnection) -> AsyncIterator[api.Sync | api.Update]:
    async for text in socket:
        try:
            update = api.FEED.validate_json(text)
        except ValueError:
            continue  # A kind that a later server defines.
        yield update
