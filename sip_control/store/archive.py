"""Calls and their records, to and from rows."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Any, TypeVar, get_args

from pydantic import BaseModel
from sqlalchemy import Connection, Engine, Select, Table, func, select

from control_protocol.api import Call, Event, FollowUp, Picture, SipMessage, State, Vital
from sip_control.store import tables

_Model = TypeVar("_Model", bound=BaseModel)
Write = Callable[[Connection], object]


@dataclass(frozen=True)
class CallFilter:
    state: State | None = None
    sip_call_id: str | None = None
    since: datetime | None = None
    before: datetime | None = None
    needs_attention: bool | None = None

    def matches(self, call: Call) -> bool:
        return (
            self.state in (None, call.state)
            and self.sip_call_id in (None, call.sip_call_id)
            and (self.since is None or call.started_at >= self.since)
            and (self.before is None or call.started_at < self.before)
            and self.needs_attention in (None, call.needs_attention)
        )


def save_call(call: Call) -> Write:
    row = call.model_dump()

    def write(connection: Connection) -> None:
        update = tables.calls.update().where(tables.calls.c.id == row["id"])
        if not connection.execute(update, row).rowcount:
            connection.execute(tables.calls.insert(), row)

    return write


def add_event(call_id: str, event: Event) -> Write:
    return _insert(tables.events, event, call_id=call_id)


def add_vital(call_id: str, number: int, vital: Vital) -> Write:
    return _insert(tables.readings, vital, call_id=call_id, id=number)


def add_picture(call_id: str, picture: Picture, jpeg: bytes) -> Write:
    return _insert(tables.pictures, picture, call_id=call_id, jpeg=jpeg)


def add_sip_message(call_id: str, message: SipMessage) -> Write:
    return _insert(tables.sip_messages, message, call_id=call_id)


def _insert(table: Table, model: BaseModel, **more: Any) -> Write:
    return lambda connection: connection.execute(table.insert(), model.model_dump() | more)


class Archive:
    """Blocks, so call it from a thread."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def calls(self, wanted: CallFilter, limit: int) -> list[Call]:
        column = tables.calls.c
        query = select(tables.calls).order_by(column.started_at.desc()).limit(limit)
        if wanted.state is not None:
            query = query.where(column.state == wanted.state)
        if wanted.sip_call_id is not None:
            query = query.where(column.sip_call_id == wanted.sip_call_id)
        if wanted.since is not None:
            query = query.where(column.started_at >= wanted.since)
        if wanted.before is not None:
            query = query.where(column.started_at < wanted.before)
        if wanted.needs_attention is not None:
            needs = column.follow_up.in_(get_args(FollowUp)) & column.dealt_with_by.is_(None)
            settled = column.follow_up.is_(None) | column.dealt_with_by.is_not(None)
            query = query.where(needs if wanted.needs_attention else settled)
        return self._read(Call, query)

    def call(self, call_id: str) -> Call | None:
        found = self._read(Call, select(tables.calls).where(tables.calls.c.id == call_id))
        return found[0] if found else None

    def events(self, call_id: str) -> list[Event]:
        return self._of_call(Event, tables.events, call_id, order="id")

    def vitals(self, call_id: str) -> list[Vital]:
        return self._of_call(Vital, tables.readings, call_id, order="id")

    def pictures(self, call_id: str) -> list[Picture]:
        return self._of_call(Picture, tables.pictures, call_id, order="at")

    def sip_messages(self, call_id: str) -> list[SipMessage]:
        return self._of_call(SipMessage, tables.sip_messages, call_id, order="id")

    def jpeg(self, call_id: str, name: str) -> bytes | None:
        column = tables.pictures.c
        with self._engine.connect() as connection:
            query = select(column.jpeg).where(column.call_id == call_id, column.name == name)
            return connection.scalar(query)

    def end_interrupted(self, reason: str) -> None:
        """Close the calls that an earlier server left open, as of their last event, as dropped."""
        calls, events = tables.calls, tables.events
        with self._engine.begin() as connection:
            still_open = select(calls.c.id, calls.c.started_at).where(calls.c.state != State.ENDED)
            for call_id, started_at in connection.execute(still_open).all():
                latest = select(func.max(events.c.id), func.max(events.c.at))
                count, at = connection.execute(latest.where(events.c.call_id == call_id)).one()
                at, text = at or started_at, f"Call ended: {reason}"
                ending = Event(id=(count or 0) + 1, at=at, kind="ended", text=text)
                add_event(call_id, ending)(connection)
                closed = {"state": State.ENDED, "ended_at": at, "end_reason": reason}
                closed |= {"follow_up": "dropped", "transferring_to": None, "measuring": "off"}
                closed |= {"second_phone": None, "second_phone_of": None}
                connection.execute(calls.update().where(calls.c.id == call_id), closed)

    def _of_call(self, model: type[_Model], table: Table, call_id: str, order: str) -> list[_Model]:
        query = select(*(table.c[name] for name in model.model_fields))
        return self._read(model, query.where(table.c.call_id == call_id).order_by(table.c[order]))

    def _read(self, model: type[_Model], query: Select[*tuple[Any, ...]]) -> list[_Model]:
        with self._engine.connect() as connection:
            return [model.model_validate(dict(row)) for row in connection.execute(query).mappings()]
