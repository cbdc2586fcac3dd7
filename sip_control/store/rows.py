"""Writes that only add or replace rows, so that many of them can be made as one statement."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

from sqlalchemy import Connection, Insert, Table
from sqlalchemy.dialects import postgresql, sqlite

from sip_control.store import tables

Row = tuple[Table, dict[str, Any]]


class Rows:
    """They are made on the writer's thread, when they are about to be written."""

    def __init__(self, make: Callable[[], Iterable[Row]] = tuple) -> None:
        self.make = make

    def __call__(self, connection: Connection) -> None:
        write([self], connection)


def write(many: Iterable[Rows], connection: Connection) -> None:
    by_table: defaultdict[Table, list[dict[str, Any]]] = defaultdict(list)
    for rows in many:
        for table, row in rows.make():
            by_table[table].append(row)
    calls = {row["id"]: row for row in by_table.pop(tables.calls, ())}  # The newest of each.
    for table, its_rows in ((tables.calls, list(calls.values())), *by_table.items()):
        if its_rows:
            connection.execute(_statement(table, connection.dialect.name), its_rows)


@functools.cache
def _statement(table: Table, dialect: str) -> Insert:
    insert = postgresql.insert(table) if dialect == "postgresql" else sqlite.insert(table)
    if table is tables.calls:
        newer = {column.name: column for column in insert.excluded if column.name != "id"}
        return insert.on_conflict_do_update(index_elements=["id"], set_=newer)
    return insert.on_conflict_do_nothing() if table is tables.words else insert.inline()
