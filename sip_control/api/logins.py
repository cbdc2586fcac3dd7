"""Logging in, and knowing who is asking."""

import asyncio
import hashlib
import secrets
import time
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException
from fastapi.requests import HTTPConnection
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from pydantic import BaseModel, Field

from sip_control.store.people import MAX_PASSWORD_CHARS, People

LIFETIME_S = 16 * 3600
MAX_WAITING = 16

router = APIRouter(prefix="/api", tags=["login"])
_bearer = HTTPBearer(auto_error=False)


class Credentials(BaseModel):
    name: Annotated[str, Field(max_length=64)]
    password: Annotated[str, Field(max_length=MAX_PASSWORD_CHARS)]


class Login(BaseModel):
    token: str
    name: str
    role: str


class Logins:
    """Tokens live in memory, so checking one never depends on the database."""

    def __init__(self, people: People) -> None:
        self._people = people
        self._tokens: dict[bytes, tuple[str, float]] = {}
        self._hashing = asyncio.Lock()  # One at a time: guessing must not starve the audio.
        self._waiting = 0

    async def log_in(self, name: str, password: str) -> Login:
        if self._waiting >= MAX_WAITING:
            raise HTTPException(429, "too many logins at once", {"Retry-After": "1"})
        self._waiting += 1
        try:
            async with self._hashing:
                role = await asyncio.to_thread(self._people.role_of, name, password)
        finally:
            self._waiting -= 1
        if role is None:
            raise unauthorized("wrong name or password")
        token, now_s = secrets.token_urlsafe(32), time.monotonic()
        self._tokens = {key: held for key, held in self._tokens.items() if held[1] > now_s}
        self._tokens[_key(token)] = (name, now_s + LIFETIME_S)
        return Login(token=token, name=name, role=role)

    def user_of(self, token: str) -> str | None:
        name, expires_at_s = self._tokens.get(_key(token), (None, 0))
        return name if expires_at_s > time.monotonic() else None


def _key(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()


def unauthorized(cause: str) -> HTTPException:
    return HTTPException(401, cause, {"WWW-Authenticate": "Bearer"})


def bearer_token(connection: HTTPConnection) -> str:
    scheme, _, token = connection.headers.get("authorization", "").partition(" ")
    return token.strip() if scheme.lower() == "bearer" else ""


def user_of(connection: HTTPConnection) -> str | None:
    logins: Logins = connection.app.state.logins
    return logins.user_of(bearer_token(connection))


async def require_user(
    connection: HTTPConnection,
    documented: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)],
) -> str:
    if user := user_of(connection):
        return user
    raise unauthorized("log in at /api/login and send Authorization: Bearer TOKEN")


@router.post("/login", responses={401: {"description": "Wrong name or password"}})
async def login(credentials: Credentials, connection: HTTPConnection) -> Login:
    logins: Logins = connection.app.state.logins
    return await logins.log_in(credentials.name, credentials.password)
