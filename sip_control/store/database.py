"""Opening the database, SQLite in the data folder or PostgreSQL, and bringing it up to date."""

from pathlib import Path
from typing import Any

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import URL, Connection, Engine, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError, DBAPIError

from sip_control.config import SetupError

FILE_NAME = "firstminute.sqlite3"
_MIGRATING = 0x666D  # The advisory lock under which nodes that start together take turns.
# A database that has fallen silent must fail within seconds, as one that refuses does.
_IMPATIENT = {"connect_timeout": 3, "tcp_user_timeout": 5000, "keepalives_idle": 2}


def open_database(folder: Path, url: str | None = None) -> Engine:
    """`url` names a PostgreSQL database to use instead of the folder's own."""
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if url is None and not (folder / FILE_NAME).exists():
            (folder / FILE_NAME).touch(mode=0o600)
    except OSError as error:
        raise SetupError(f"cannot use {folder} as the data folder: {error.strerror}") from error
    engine = sqlite(folder / FILE_NAME) if url is None else _postgresql(url)
    name = folder / FILE_NAME if url is None else f"the database {engine.url.database}"
    alembic = Config()
    alembic.set_main_option("script_location", "sip_control.store:migrations")
    try:
        with engine.begin() as connection:
            if is_shared(engine):
                connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_MIGRATING})")
            alembic.attributes["connection"] = connection
            command.upgrade(alembic, "head")
    except CommandError as error:
        raise SetupError(f"{name} is from a newer firstminute; upgrade ({error})") from error
    except DBAPIError as error:
        raise SetupError(f"cannot open {name}: {cause_of(error)}") from error
    return engine


def is_shared(engine: Engine | Connection) -> bool:
    return engine.dialect.name == "postgresql"


def cause_of(error: BaseException) -> str:
    """Only its first line, since PostgreSQL's others may quote a row."""
    return str(getattr(error, "orig", None) or error).partition("\n")[0]


def sqlite(path: Path) -> Engine:
    engine = create_engine(URL.create("sqlite", database=str(path)), hide_parameters=True)

    @event.listens_for(engine, "connect")
    def configure(connection: Any, record: Any) -> None:
        connection.isolation_level = None  # Else the driver leaves DDL outside transactions.
        connection.execute("PRAGMA journal_mode=WAL")  # Readers then never wait for the writer.
        connection.execute("PRAGMA foreign_keys=ON")
        connection.execute("PRAGMA secure_delete=ON")  # What retention deletes is overwritten.

    @event.listens_for(engine, "begin")
    def begin(connection: Connection) -> None:
        connection.exec_driver_sql("BEGIN")

    return engine


def _postgresql(url: str) -> Engine:
    try:
        parsed = make_url(url)
        if parsed.drivername not in ("postgresql", "postgres"):
            raise ArgumentError
        return create_engine(
            parsed.set(drivername="postgresql+psycopg"),
            hide_parameters=True,
            pool_pre_ping=True,
            connect_args=_IMPATIENT | {"options": "-c lock_timeout=5000"},
        )
    except (ArgumentError, ValueError) as error:
        raise SetupError("the database must be postgresql://USER:PASSWORD@HOST/NAME") from error
    except ImportError as error:
        raise SetupError("PostgreSQL needs its driver: install firstminute[cluster]") from error
