"""Calls and their records, to and from rows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple, TypeVar, get_args

from pydantic import BaseModel
from sqlalchemy import Connection, Engine, Select, Table, select

from control_protocol import chain
from control_protocol.api import Call, Event, FollowUp, Picture, SipMessage, State, Strip, Vital
from control_protocol.centre import Access
from sip_control.store import search, tables

_Model = TypeVar("_Model", bound=BaseModel)
_Query = Select[*tuple[Any, ...]]
Write = Callable[[Connection], object]

#: What is true of a call only while it lasts.
AT_REST: dict[str, Any] = {
    **dict.fromkeys(("transferring_to", "returned_at", "held_by", "offered_to")),
    "measuring": "off",
    "listeners": [],
}

#: The reason for the end of a "call" that was only a message.
ALERT = "it was a data-only alert"

_LAST_CHARACTER = "\U0010ffff"


class Wait(NamedTuple):
    started_at: datetime
    taken_at: datetime | None
    ended_at: datetime | None


@dataclass(frozen=True)
class CallFilter:
    state: State | None = None
    sip_call_id: str | None = None
    since: datetime | None = None
    before: datetime | None = None
    needs_attention: bool | None = None
    text: str = ""

    def matches(self, call: Call, events: Iterable[Event] = ()) -> bool:
        return (
            self.state in (None, call.state)
            and self.sip_call_id in (None, call.sip_call_id)
            and (self.since is None or call.started_at >= self.since)
            and (self.before is None or call.started_at < self.before)
            and self.needs_attention in (None, call.needs_attention)
            and (not self.text or search.matches(self.text, call, events))
        )


def save_call(call: Call) -> Write:
    row = call.model_dump() | call.model_dump(mode="json", include={"alarms", "dispatch"})

    def write(connection: Connection) -> None:
        update = tables.calls.update().where(tables.calls.c.id == row["id"])
        if not connection.execute(update, row).rowcount:
            connection.execute(tables.calls.insert(), row)
            _index(connection, call.id, search.of_call(call))

    return write


def add_event(call_id: str, event: Event) -> Write:
    def write(connection: Connection) -> None:
        _insert(tables.events, event, call_id=call_id)(connection)
        _index(connection, call_id, search.of_event(event))

    return write


def append_event(connection: Connection, call_id: str, kind: str, text: str, at: datetime) -> Event:
    """For a call that is not in memory."""
    earlier = _read(connection, Event, _of_call(Event, tables.events, call_id, order="id"))
    event = Event(id=earlier[-1].id + 1 if earlier else 1, at=at, kind=kind, text=text)
    event.hash = chain.link(chain.head(call_id, earlier), event)
    add_event(call_id, event)(connection)
    return event


def add_access(access: Access) -> Write:
    return _insert(tables.accesses, access)


def add_vital(call_id: str, number: int, vital: Vital) -> Write:
    return _insert(tables.readings, vital, call_id=call_id, id=number)


def add_picture(call_id: str, picture: Picture, jpeg: bytes) -> Write:
    return _insert(tables.pictures, picture, call_id=call_id, jpeg=jpeg)


def add_strip(call_id: str, strip: Strip) -> Write:
    return _insert(tables.strips, strip, call_id=call_id)


def add_sip_message(call_id: str, message: SipMessage) -> Write:
    return _insert(tables.sip_messages, message, call_id=call_id)


def _insert(table: Table, model: BaseModel, **more: Any) -> Write:
    return lambda connection: connection.execute(table.insert(), model.model_dump() | more)


def _index(connection: Connection, call_id: str, words: set[str]) -> None:
    column = tables.words.c
    if words:
        known = select(column.word).where(column.call_id == call_id, column.word.in_(words))
        if new := words - set(connection.scalars(known)):
            connection.execute(
                tables.words.insert(), [{"word": w, "call_id": call_id} for w in new]
            )


def _of_call(model: type[BaseModel], table: Table, call_id: str, order: str) -> _Query:
    query = select(*(table.c[name] for name in model.model_fields))
    return query.where(table.c.call_id == call_id).order_by(table.c[order])


def _read(connection: Connection, model: type[_Model], query: _Query) -> list[_Model]:
    return [model.model_validate(dict(row)) for row in connection.execute(query).mappings()]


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
        for term in search.terms(wanted.text):
            starts_so = tables.words.c.word.between(term, term + _LAST_CHARACTER)
            query = query.where(column.id.in_(select(tables.words.c.call_id).where(starts_so)))
        return self._read(Call, query)

    def call(self, call_id: str) -> Call | None:
        found = self._read(Call, select(tables.calls).where(tables.calls.c.id == call_id))
        return found[0] if found else None

    def events(self, call_id: str) -> list[Event]:
        return self._read(Event, _of_call(Event, tables.events, call_id, order="id"))

    def vitals(self, call_id: str) -> list[Vital]:
        return self._read(Vital, _of_call(Vital, tables.readings, call_id, order="id"))

    def pictures(self, call_id: str) -> list[Picture]:
        return self._read(Picture, _of_call(Picture, tables.pictures, call_id, order="at"))

    def strips(self, call_id: str) -> list[Strip]:
        return self._read(Strip, _of_call(Strip, tables.strips, call_id, order="at"))

    def sip_messages(self, call_id: str) -> list[SipMessage]:
        return self._read(SipMessage, _of_call(SipMessage, tables.sip_messages, call_id, "id"))

    def jpeg(self, call_id: str, name: str) -> bytes | None:
        column = tables.pictures.c
        with self._engine.connect() as connection:
            query = select(column.jpeg).where(column.call_id == call_id, column.name == name)
            jpeg: bytes | None = connection.scalar(query)
        return jpeg

    def waits(self, since: datetime, before: datetime) -> dict[str, Wait]:
        """Of each call that came in between these times."""
        column = tables.calls.c
        query = select(column.id, column.started_at, column.taken_at, column.ended_at)
        query = query.where(column.started_at >= since, column.started_at < before)
        query = query.where(column.callback_of.is_(None), column.end_reason.is_distinct_from(ALERT))
        with self._engine.connect() as connection:
            rows = connection.execute(query)
            return {call_id: Wait(*times) for call_id, *times in rows}

    def accesses(
        self, call_id: str | None, user: str | None, limit: int | None, offset: int = 0
    ) -> list[Access]:
        """Newest first."""
        column = tables.accesses.c
        query = select(tables.accesses).order_by(column.id.desc()).limit(limit).offset(offset)
        query = query if call_id is None else query.where(column.call_id == call_id)
        return self._read(Access, query if user is None else query.where(column.user == user))

    def end_interrupted(
        self,
        reason: str,
        last_heard: Callable[[Call], datetime | None] = lambda call: None,
        also: Callable[[Call, Event], Write] | None = None,
    ) -> None:
        """Close the calls that an earlier server left open, as of their last sign, as dropped."""
        calls, events = tables.calls, tables.events
        with self._engine.begin() as connection:
            for call in _read(connection, Call, select(calls).where(calls.c.state != State.ENDED)):
                logged = connection.scalars(select(events.c.at).where(events.c.call_id == call.id))
                at = max(last_heard(call) or call.started_at, call.started_at, *logged)
                ending = append_event(connection, call.id, "ended", f"Call ended: {reason}", at)
                closed = AT_REST | {"state": State.ENDED, "ended_at": at, "end_reason": reason}
                closed |= {"follow_up": "dropped", "second_phone": None, "second_phone_of": None}
                call = call.model_copy(update=closed)
                save_call(call)(connection)
                if also is not None:
                    also(call, ending)(connection)

    def _read(self, model: type[_Model], query: _Query) -> list[_Model]:
        with self._engine.connect() as connection:
            return _read(connection, model, query)
