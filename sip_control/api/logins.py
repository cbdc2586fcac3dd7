"""Logging in and out, and knowing who is asking."""

import asyncio
import contextlib
import hashlib
import math
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException
from fastapi.requests import HTTPConnection
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from pydantic import BaseModel, Field
from sqlalchemy.exc import SQLAlchemyError

from sip_control.api.audit import address_of, note
from sip_control.calls.staff import Staff
from sip_control.runtime.allowance import Allowance
from sip_control.runtime.clock import now
from sip_control.store.people import MAX_PASSWORD_CHARS, People, User

LIFETIME_S = 16 * 3600
MAX_WAITING = 16
#: Wrong passwords, as a rate a second and a burst: for one name from one address; from one address.
GUESSES_FOR_A_NAME, GUESSES_FROM_AN_ADDRESS = (1 / 12, 5), (1, 50)
MAX_GUESSERS = 10_000
CHECK_EVERY_S = 1.0

router = APIRouter(prefix="/api", tags=["login"])
_bearer = HTTPBearer(auto_error=False)


class Credentials(BaseModel):
    name: Annotated[str, Field(max_length=64)]
    password: Annotated[str, Field(max_length=MAX_PASSWORD_CHARS)]


class Login(BaseModel):
    token: str
    name: str
    role: str
    expires_at: datetime | None = None


@dataclass
class Session:
    user: User
    expires_at_s: float
    #: Set by logging out or by revocation, but not by expiry.
    ended: asyncio.Event = field(default_factory=asyncio.Event)
    is_a_console: bool = False

    @property
    def left_s(self) -> float:
        return 0 if self.ended.is_set() else max(0, self.expires_at_s - time.monotonic())


class Logins:
    """Tokens live in memory, so checking one never depends on the database."""

    def __init__(
        self, people: People, staff: Staff | None = None, lifetime_s: float = LIFETIME_S
    ) -> None:
        self.people = people
        #: Those whose revocation the database does not hold yet.
        self.being_revoked: set[str] = set()
        #: Gives those who are logged in at other nodes, with their roles.
        self.elsewhere: Callable[[], dict[str, str]] = dict
        self._staff = staff or Staff()
        self._lifetime_s = lifetime_s
        self._sessions: dict[bytes, Session] = {}
        self._guesses: dict[tuple[str, str | None], Allowance] = {}
        self._hashing = asyncio.Lock()  # One at a time: guessing must not starve the audio.
        self._waiting = 0

    @property
    def logged_in(self) -> dict[str, User]:
        others = {name: User(name, role, "", False) for name, role in self.elsewhere().items()}
        return others | self.here

    @property
    def here(self) -> dict[str, User]:
        return {s.user.name: s.user for s in self._sessions.values() if s.left_s}

    async def log_in(self, name: str, password: str, address: str = "") -> Login:
        if self._waiting >= MAX_WAITING:
            raise _too_many("too many logins at once", 1)
        self._waiting += 1
        try:
            async with self._hashing:
                user = await self._identify(name, password, address)
        finally:
            self._waiting -= 1
        if user.revoked or name in self.being_revoked:
            raise unauthorized("this login has been revoked; ask a supervisor")
        if user.role == "supervisor":
            self._staff.supervisors.add(name)
        token, now_s = secrets.token_urlsafe(32), time.monotonic()
        # An expired session may still have a call's media, which revoking it must end.
        kept_s = now_s - self._lifetime_s
        self._sessions = {k: s for k, s in self._sessions.items() if s.expires_at_s > kept_s}
        self._sessions[_key(token)] = Session(user, now_s + self._lifetime_s)
        expires_at = now() + timedelta(seconds=self._lifetime_s)
        return Login(token=token, name=name, role=user.role, expires_at=expires_at)

    def session_of(self, token: str) -> Session | None:
        session = self._sessions.get(_key(token))
        return session if session is not None and session.left_s else None

    def user_of(self, token: str) -> str | None:
        session = self.session_of(token)
        return session.user.name if session else None

    def end_all(self, name: str) -> None:
        for session in self._sessions.values():
            if session.user.name == name:
                session.ended.set()

    async def watch(self) -> None:
        """The command line revokes logins and changes passwords straight in the database."""
        while True:
            await asyncio.sleep(CHECK_EVERY_S)
            if sessions := list(self._sessions.values()):
                with contextlib.suppress(SQLAlchemyError):
                    users = await asyncio.to_thread(self.people.users)
                    for session in sessions:
                        if users.get(session.user.name) != session.user:
                            session.ended.set()

    async def _identify(self, name: str, password: str, address: str) -> User:
        """Counted by address, so that guessing at a name cannot lock its owner out elsewhere."""
        allowances = [
            self._allowance((address, name), GUESSES_FOR_A_NAME),
            self._allowance((address, None), GUESSES_FROM_AN_ADDRESS),
        ]
        if wait_s := math.ceil(max(allowance.wait_s() for allowance in allowances)):
            raise _too_many(f"too many wrong passwords; try again in {wait_s} s", wait_s)
        if (user := await asyncio.to_thread(self.people.identify, name, password)) is None:
            for allowance in allowances:
                allowance.spend()
            raise unauthorized("wrong name or password")
        return user

    def _allowance(self, key: tuple[str, str | None], limit: tuple[float, int]) -> Allowance:
        """The one that was used longest ago is the first to be forgotten."""
        self._guesses[key] = self._guesses.pop(key, Allowance(*limit))
        if len(self._guesses) > MAX_GUESSERS:
            del self._guesses[next(iter(self._guesses))]
        return self._guesses[key]


def _key(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()


def _too_many(cause: str, wait_s: int) -> HTTPException:
    return HTTPException(429, cause, {"Retry-After": str(wait_s)})


def unauthorized(cause: str) -> HTTPException:
    return HTTPException(401, cause, {"WWW-Authenticate": "Bearer"})


def bearer_token(connection: HTTPConnection) -> str:
    scheme, _, token = connection.headers.get("authorization", "").partition(" ")
    return token.strip() if scheme.lower() == "bearer" else ""


def logins_of(connection: HTTPConnection) -> Logins:
    logins: Logins = connection.app.state.logins
    return logins


def session_of(connection: HTTPConnection) -> Session | None:
    """Another node may have vouched for it; see `nodes.Forwarding`."""
    vouched: Session | None = connection.scope.get("login")
    return vouched or logins_of(connection).session_of(bearer_token(connection))


def user_of(connection: HTTPConnection) -> str | None:
    return session.user.name if (session := session_of(connection)) else None


async def require_user(
    connection: HTTPConnection,
    documented: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)],
) -> str:
    if user := user_of(connection):
        return user
    raise unauthorized("log in at /api/login and send Authorization: Bearer TOKEN")


async def require_supervisor(
    connection: HTTPConnection, user: Annotated[str, Depends(require_user)]
) -> str:
    if (session := session_of(connection)) is None or session.user.role != "supervisor":
        raise HTTPException(403, "only a supervisor may do that")
    return user


@router.post(
    "/login",
    responses={
        401: {"description": "Wrong name or password, or revoked"},
        429: {"description": "Too many tries; see Retry-After"},
    },
)
async def login(credentials: Credentials, connection: HTTPConnection) -> Login:
    name, password = credentials.name, credentials.password
    try:
        granted = await logins_of(connection).log_in(name, password, address_of(connection))
    except HTTPException as refusal:
        # The name is left out: people type their password into the wrong field.
        note(connection, "", "refused login", detail=refusal.detail.partition(";")[0], merge=True)
        raise
    note(connection, name, "login")
    return granted


@router.post("/logout", status_code=204)
async def logout(connection: HTTPConnection, user: Annotated[str, Depends(require_user)]) -> None:
    """Ends this token, and closes its WebSockets."""
    if session := session_of(connection):
        session.ended.set()
    note(connection, user, "logout")
