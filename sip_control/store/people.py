"""Console logins and SIP accounts. No password is stored, only hashes."""

import functools
import re
import secrets
from typing import Any

from argon2 import PasswordHasher
from argon2.exceptions import VerificationError
from sqlalchemy import Engine, Table, select
from sqlalchemy.exc import IntegrityError

from sip_control.config import SetupError
from sip_control.store.tables import accounts, users
from sip_stack.digest import ha1

REALM = "firstminute"
ROLES = ("call-taker", "supervisor")
MAX_PASSWORD_CHARS = 1024

_NAME = re.compile(r"[A-Za-z0-9+][A-Za-z0-9._+-]{0,63}")
_hasher = PasswordHasher()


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

    def role_of(self, name: str, password: str) -> str | None:
        """None for a wrong name or password, which take equally long to refuse."""
        with self._engine.connect() as connection:
            user = connection.execute(select(users).where(users.c.name == name)).first()
        try:
            _hasher.verify(user.password_hash if user else _decoy(), password)
        except VerificationError:
            return None
        return str(user.role) if user else None

    def digest_secret(self, name: str, algorithm: str = "md5") -> str | None:
        query = select(accounts.c[f"ha1_{algorithm}"]).where(accounts.c.name == name)
        with self._engine.connect() as connection:
            secret: str | None = connection.scalar(query)
        return secret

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
