"""Opening a data folder's database and bringing it up to today's format."""

from pathlib import Path
from typing import Any

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import URL, Connection, Engine, create_engine, event
from sqlalchemy.exc import DBAPIError

from sip_control.config import SetupError

FILE_NAME = "firstminute.sqlite3"


def open_database(folder: Path) -> Engine:
    path = folder / FILE_NAME
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if not path.exists():
            path.touch(mode=0o600)
    except OSError as error:
        raise SetupError(f"cannot use {folder} as the data folder: {error.strerror}") from error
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

    alembic = Config()
    alembic.set_main_option("script_location", "sip_control.store:migrations")
    try:
        with engine.begin() as connection:
            alembic.attributes["connection"] = connection
            command.upgrade(alembic, "head")
    except CommandError as error:
        raise SetupError(f"{path} is from a newer firstminute; upgrade ({error})") from error
    except DBAPIError as error:
        raise SetupError(f"cannot open {path}: {error.orig}") from error
    return engine
