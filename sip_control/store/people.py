"""Console logins and SIP accounts. No password is stored, only hashes."""

import functools
import re
import secrets
from typing import Any, NamedTuple

from argon2 import PasswordHasher
from argon2.exceptions import VerificationError
from sqlalchemy import Connection, Engine, Table, select
from sqlalchemy.exc import IntegrityError

from control_protocol.centre import Preferences
from sip_control.config import SetupError
from sip_control.store.tables import accounts, users
from sip_stack.signalling.digest import ha1

REALM = "firstminute"
ROLES = ("call-taker", "supervisor")
MAX_PASSWORD_CHARS = 1024

_NAME = re.compile(r"[A-Za-z0-9+][A-Za-z0-9._+-]{0,63}")
_hasher = PasswordHasher()


class User(NamedTuple):
    name: str
    role: str
    password_hash: str
    revoked: bool


def change_user(connection: Connection, name: str, **fields: Any) -> None:
    if not connection.execute(users.update().where(users.c.name == name).values(fields)).rowcount:
        raise SetupError(f"there is no login named {name}")


class People:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def add_user(self, name: str, password: str, role: str = ROLES[0]) -> None:
        _check(name, password)
        self._add(users, "login", name=name, role=role, password_hash=_hasher.hash(password))

    def add_account(self, name: str, password: str) -> None:
        _check(name, password)
        md5, sha256 = (ha1(name, REALM, password, algorithm) for algorithm in ("md5", "sha256"))
        self._add(accounts, "SIP account", name=name, ha1_md5=md5, ha1_sha256=sha256)

    def has_users(self) -> bool:
        with self._engine.connect() as connection:
            return connection.scalar(select(users.c.name).limit(1)) is not None

    def users(self) -> dict[str, User]:
        query = select(*(users.c[field] for field in User._fields)).order_by(users.c.name)
        with self._engine.connect() as connection:
            return {row.name: User(*row) for row in connection.execute(query)}

    def identify(self, name: str, password: str) -> User | None:
        """None for a wrong name or password, which take equally long to refuse."""
        user = self.users().get(name)
        try:
            _hasher.verify(user.password_hash if user else _decoy(), password)
        except VerificationError:
            return None
        return user

    def revoke(self, name: str) -> None:
        self._change(name, revoked=True)

    def set_password(self, name: str, password: str) -> None:
        """This also lets a revoked user in again."""
        _check(name, password)
        self._change(name, password_hash=_hasher.hash(password), revoked=False)

    def preferences(self, name: str) -> Preferences:
        with self._engine.connect() as connection:
            stored = connection.scalar(select(users.c.preferences).where(users.c.name == name))
        return Preferences.model_validate(stored or {})

    def set_preferences(self, name: str, preferences: Preferences) -> None:
        self._change(name, preferences=preferences.model_dump())

    def digest_secret(self, name: str, algorithm: str = "md5") -> str | None:
        query = select(accounts.c[f"ha1_{algorithm}"]).where(accounts.c.name == name)
        with self._engine.connect() as connection:
            secret: str | None = connection.scalar(query)
        return secret

    def _change(self, name: str, **fields: Any) -> None:
        with self._engine.begin() as connection:
            change_user(connection, name, **fields)

    def _add(self, table: Table, what: str, **row: Any) -> None:
        try:
            with self._engine.begin() as connection:
                connection.execute(table.insert(), row)
        except IntegrityError as error:
            raise SetupError(f"there is already a {what} named {row['name']}") from error


def _check(name: str, password: str) -> None:
    if not _NAME.fullmatch(name):
        raise SetupError("a name is 1 to 64 letters, digits and . _ + -, with no spaces")
    if not 0 < len(password) <= MAX_PASSWORD_CHARS:
        raise SetupError(f"a password is 1 to {MAX_PASSWORD_CHARS} characters")


@functools.cache
def _decoy() -> str:
    return _hasher.hash(secrets.token_hex())
