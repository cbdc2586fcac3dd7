"""The FastAPI application, and how failures become responses."""

import asyncio
import ipaddress
import logging
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi_offline import FastAPIOffline
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import BaseModel, Field
from sqlalchemy.exc import SQLAlchemyError

from sip_control.api import (
    calls,
    centre,
    cpr,
    handling,
    logins,
    nodes,
    page,
    patient,
    phones,
    records,
    sockets,
    whip,
)
from sip_control.api.audit import Audit, address_of
from sip_control.api.durable import Durable
from sip_control.api.map_tiles import Tiles
from sip_control.centre.admission import Admission
from sip_control.centre.metrics import Metrics
from sip_control.centre.switchboard import Switchboard
from sip_control.cluster.cluster import Cluster
from sip_control.config import MapConfig
from sip_control.export.seal import Signer
from sip_control.page.links import Links
from sip_control.records.errors import NoSuchCall, NotNow
from sip_control.store.database import cause_of
from sip_control.store.people import People
from sip_control.store.writer import Writer

logger = logging.getLogger(__name__)

MAX_BODY_BYTES = 64 * 1024


class Invalid(BaseModel):
    detail: str | list[dict[str, Any]] = Field(
        description="Why; or a {loc, type, msg} for each field"
    )


def create_app(
    switchboard: Switchboard,
    people: People,
    writer: Writer,
    signer: Signer | None = None,
    tiles: Tiles | None = None,
    *,
    admission: Admission | None = None,
    metrics: Metrics | None = None,
    cluster: Cluster | None = None,
) -> FastAPI:
    app = FastAPIOffline(
        title="firstminute",
        version=version("firstminute"),
        redoc_url=None,  # Its page loads a logo from the internet.
        swagger_ui_parameters={"validatorUrl": None},
        telemetry={"tracing": False, "metrics": False, "logs": False},
        max_body_size=MAX_BODY_BYTES,
        responses={422: {"model": Invalid, "description": "The request is not valid"}},
    )
    app.state.switchboard = switchboard
    app.state.logins = logins.Logins(people, switchboard.staff, switchboard.config.login_lifetime_s)
    app.state.writer, app.state.audit = writer, Audit(writer)
    app.state.signer, app.state.tiles = signer or Signer(), tiles or Tiles(MapConfig())
    app.state.exporting = asyncio.Lock()
    app.state.links = Links(switchboard)
    for module in (
        logins,
        calls,
        handling,
        cpr,
        patient,
        phones,
        records,
        centre,
        sockets,
        whip,
        page,
    ):
        app.include_router(module.router)
    app.include_router(page.pictures, max_body_size=switchboard.config.relay.max_bytes)

    app.add_middleware(Durable, writer=writer)
    if cluster is not None:
        app.state.logins.elsewhere = lambda: cluster.logged_in
        app.include_router(nodes.router)
        app.add_middleware(nodes.Forwarding, cluster=cluster)

    @app.get("/metrics", tags=["health"], response_class=Response)
    async def figures(request: Request) -> Response:
        """For Prometheus, at an address in `metrics_from`."""
        address = ipaddress.ip_address(address_of(request).removeprefix("::ffff:"))
        if metrics is None or not any(address in n for n in switchboard.config.metrics_from):
            raise HTTPException(403, "this address is not in metrics_from")
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    @app.get("/healthz", tags=["health"], responses={503: {"description": "It is draining"}})
    async def health() -> dict[str, str]:
        """200 while calls can be taken, which a failing store does not prevent."""
        if admission is not None and admission.is_draining:
            raise HTTPException(503, "draining")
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
        logger.error("the database cannot be used: %s", cause_of(error))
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
