"""The FastAPI application, and how failures become responses."""

import asyncio
import logging
from importlib.metadata import version

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi_offline import FastAPIOffline
from sqlalchemy.exc import SQLAlchemyError

from sip_control.api import (
    calls,
    centre,
    handling,
    logins,
    page,
    patient,
    phones,
    records,
    sockets,
    whip,
)
from sip_control.api.audit import Audit
from sip_control.call import NotNow
from sip_control.config import MapConfig
from sip_control.export.seal import Signer
from sip_control.page.links import Links
from sip_control.store.people import People
from sip_control.store.writer import Writer
from sip_control.switchboard import NoSuchCall, Switchboard
from sip_control.tiles import Tiles

logger = logging.getLogger(__name__)

MAX_BODY_BYTES = 64 * 1024


def create_app(
    switchboard: Switchboard,
    people: People,
    writer: Writer,
    signer: Signer | None = None,
    tiles: Tiles | None = None,
) -> FastAPI:
    app = FastAPIOffline(
        title="firstminute",
        version=version("firstminute"),
        redoc_url=None,  # Its page loads a logo from the internet.
        swagger_ui_parameters={"validatorUrl": None},
        telemetry={"tracing": False, "metrics": False, "logs": False},
        max_body_size=MAX_BODY_BYTES,
    )
    app.state.switchboard = switchboard
    app.state.logins = logins.Logins(people, switchboard.staff, switchboard.config.login_lifetime_s)
    app.state.writer, app.state.audit = writer, Audit(writer)
    app.state.signer, app.state.tiles = signer or Signer(), tiles or Tiles(MapConfig())
    app.state.exporting = asyncio.Lock()
    app.state.links = Links(switchboard)
    for module in (logins, calls, handling, patient, phones, records, centre, sockets, whip, page):
        app.include_router(module.router)
    app.include_router(page.pictures, max_body_size=switchboard.config.relay.max_bytes)

    @app.get("/healthz", tags=["health"])
    async def health() -> dict[str, str]:
        """200 while calls can be taken, which a failing store does not prevent."""
        fault = writer.fault or (switchboard.recorder and switchboard.recorder.fault)
        return {"status": "ready", "store": "failing" if fault else "ok"}

    @app.exception_handler(NoSuchCall)
    async def no_such_call(request: Request, error: NoSuchCall) -> JSONResponse:
        return JSONResponse({"detail": "there is no such call"}, 404)

    @app.exception_handler(NotNow)
    async def not_now(request: Request, error: NotNow) -> JSONResponse:
        return JSONResponse({"detail": str(error)}, 409)

    @app.exception_handler(SQLAlchemyError)
    async def store_failed(request: Request, error: SQLAlchemyError) -> JSONResponse:
        logger.error("the database cannot be used: %s", error)
        return JSONResponse({"detail": "the database cannot be used; live calls go on"}, 503)

    @app.exception_handler(RequestValidationError)
    async def invalid(request: Request, error: RequestValidationError) -> JSONResponse:
        """FastAPI's own answer echoes the input, which may be a password, or NaN."""
        problems = [
            {"loc": p["loc"], "type": p["type"], "msg": p["msg"].removeprefix("Value error, ")}
            for p in error.errors()
        ]
        return JSONResponse({"detail": problems}, 422)

    return app
