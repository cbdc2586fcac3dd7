"""The roll of nodes in the database. Only the database's clock says who has been seen lately."""

import secrets
import time
from typing import NamedTuple

from sqlalchemy import Engine, Float, cast, extract, func, select
from sqlalchemy.dialects.postgresql import insert

from sip_control.config import SetupError
from sip_control.store.tables import nodes

STALE_S = 3.0

_NOW_S = cast(extract("epoch", func.clock_timestamp()), Float)


class Node(NamedTuple):
    name: str
    url: str
    #: What it wants to be shown by another node. It is new at each start.
    secret: str
    is_fresh: bool = True


class Roll:
    """Blocks, so call it from a thread."""

    def __init__(self, engine: Engine, name: str, url: str) -> None:
        self.us = Node(name, url, secrets.token_urlsafe(32))
        self._engine = engine

    def join(self) -> None:
        """A node of our name at another address may have only just died, so it is waited for."""
        until_s = time.monotonic() + STALE_S + 1
        while (twin := self._read().get(self.us.name)) and twin.is_fresh:
            if twin.url == self.us.url:
                break
            if time.monotonic() > until_s:
                raise SetupError(f"the node {twin.name} is running at {twin.url}; set `node`")
            time.sleep(0.2)
        self.sign()

    def sign(self) -> dict[str, Node]:
        """Say that we are here, and give the others."""
        fields = {"url": self.us.url, "secret": self.us.secret, "seen_s": _NOW_S}
        statement = insert(nodes).values(name=self.us.name, **fields)
        with self._engine.begin() as connection:
            connection.execute(
                statement.on_conflict_do_update(index_elements=["name"], set_=fields)
            )
        return {name: node for name, node in self._read().items() if name != self.us.name}

    def leave(self) -> None:
        with self._engine.begin() as connection:
            connection.execute(nodes.delete().where(nodes.c.secret == self.us.secret))

    def _read(self) -> dict[str, Node]:
        query = select(nodes.c.name, nodes.c.url, nodes.c.secret, nodes.c.seen_s > _NOW_S - STALE_S)
        with self._engine.connect() as connection:
            return {row[0]: Node(*row) for row in connection.execute(query)}
