"""Copying a centre's data: to a backup, from one, or from SQLite to PostgreSQL."""

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path

from sqlalchemy import Connection, Engine, Integer, func, select
from sqlalchemy.exc import DBAPIError

from sip_control.config import SetupError
from sip_control.export.seal import PRIVATE_FILE, PUBLIC_FILE
from sip_control.store import tables
from sip_control.store.database import cause_of, is_shared

ROWS_AT_ONCE, PICTURES_AT_ONCE = 2000, 20

_KEPT = [table for table in tables.metadata.sorted_tables if table is not tables.nodes]


def copy_rows(source: Engine, target: Engine) -> dict[str, int]:
    """As the source stood at one moment, though it is in use; all or nothing. Gives the counts."""
    counts = dict.fromkeys((table.name for table in _KEPT), 0)
    try:
        with _snapshot(source) as reading, target.begin() as writing:
            if used := [t.name for t in _KEPT if writing.execute(select(t).limit(1)).first()]:
                raise SetupError(f"that database already has {used[0]}; use an empty one")
            for table in _KEPT:
                size = PICTURES_AT_ONCE if table is tables.pictures else ROWS_AT_ONCE
                found = reading.execution_options(yield_per=size).execute(select(table))
                for some in found.mappings().partitions():
                    writing.execute(table.insert(), [dict(row) for row in some])
                    counts[table.name] += len(some)
                key = table.autoincrement_column
                if is_shared(target) and key is not None and isinstance(key.type, Integer):
                    sequence = func.pg_get_serial_sequence(table.name, key.name)
                    writing.execute(select(func.setval(sequence, func.max(key))))
    except DBAPIError as error:
        raise SetupError(f"the copy failed, and nothing was changed: {cause_of(error)}") from error
    return counts


def copy_files(source: Path, recordings: Path, target: Path, their_recordings: Path) -> int:
    """The signing key and the recordings; gives how many of those. Nothing there is replaced."""
    pairs = [(source / name, target / name) for name in (PRIVATE_FILE, PUBLIC_FILE)]
    pairs += [(path, their_recordings / path.name) for path in recordings.glob("*.rec")]
    their_recordings.mkdir(0o700, parents=True, exist_ok=True)
    for original, copy in pairs:
        with contextlib.suppress(FileNotFoundError):  # Retention may be at work.
            if not copy.exists():
                shutil.copy2(original, draft := copy.with_suffix(".part"))
                draft.rename(copy)
    return len(pairs) - 2


@contextlib.contextmanager
def _snapshot(engine: Engine) -> Iterator[Connection]:
    with engine.connect() as connection:
        if is_shared(engine):
            connection.execution_options(isolation_level="REPEATABLE READ")
        with connection.begin():
            yield connection
