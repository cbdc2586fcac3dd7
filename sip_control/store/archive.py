"""Calls and their records, to and from rows."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple, TypeVar

from pydantic import BaseModel
from sqlalchemy import JSON, ColumnElement, Connection, Engine, Select, Table, select

from control_protocol import chain
from control_protocol.api import Call, Event, Picture, SipMessage, State, Strip, Vital
from control_protocol.centre import Access
from sip_control.store import search, tables
from sip_control.store.rows import Row, Rows

_Model = TypeVar("_Model", bound=BaseModel)
_Query = Select[*tuple[Any, ...]]
Write = Callable[[Connection], object]

#: What is true of a call only while it lasts.
AT_REST: dict[str, Any] = {
    **dict.fromkeys(("transferring_to", "returned_at", "held_by", "offered_to", "cpr")),
    "measuring": "off",
    "listeners": [],
}

#: The reason for the end of a "call" that was only a message. Stored, and recognised by it.
ALERT = "it was a data-only alert"

MAX_RARE = 1000
_AS_JSON = {column.name for column in tables.calls.columns if isinstance(column.type, JSON)}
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


def rows_of(call: Call, is_new: bool = True) -> list[Row]:
    row = call.model_dump(exclude=_AS_JSON) | call.model_dump(mode="json", include=_AS_JSON)
    return [(tables.calls, row), *_index(call.id, search.of_call(call) if is_new else ())]


def save_call(call: Call) -> Write:
    return Rows(lambda: rows_of(call))


def add_event(call_id: str, event: Event) -> Write:
    def rows() -> list[Row]:
        row = event.model_dump() | {"call_id": call_id}
        return [(tables.events, row), *_index(call_id, search.of_event(event))]

    return Rows(rows)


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
    return Rows(lambda: [(table, model.model_dump() | more)])


def _index(call_id: str, words: Iterable[str]) -> list[Row]:
    return [(tables.words, {"word": word, "call_id": call_id}) for word in words]


def _of_call(model: type[BaseModel], table: Table, call_id: str, order: str) -> _Query:
    query = select(*(table.c[name] for name in model.model_fields))
    return query.where(table.c.call_id == call_id).order_by(table.c[order])


def _read(connection: Connection, model: type[_Model], query: _Query) -> list[_Model]:
    return [model.model_validate(dict(row)) for row in connection.execute(query).mappings()]


def _has_word(connection: Connection, term: str) -> ColumnElement[bool]:
    """A rare word is looked up. For a common one it is quicker to ask the newest calls in turn."""
    words, call_id = tables.words.c, tables.calls.c.id
    having = select(words.call_id).where(words.word.between(term, term + _LAST_CHARACTER))
    if len(few := connection.scalars(having.limit(MAX_RARE + 1)).all()) <= MAX_RARE:
        return call_id.in_(few)
    return having.where(words.call_id == call_id).limit(1).scalar_subquery().is_not(None)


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
            needs = column.follow_up.is_not(None) & column.dealt_with_by.is_(None)
            query = query.where(needs if wanted.needs_attention else ~needs)
        with self._engine.connect() as connection:
            for term in search.terms(wanted.text):
                query = query.where(_has_word(connection, term))
            return _read(connection, Call, query)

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

    def arrests(self, since: datetime, before: datetime) -> list[Call]:
        """The calls that began between these times, and in which CPR was started."""
        column = tables.calls.c
        query = select(tables.calls).where(column.started_at >= since, column.started_at < before)
        return self._read(Call, query.where(column.arrest.is_not(None)))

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
        *,
        nodes: Collection[str] | None = None,
        known: Iterable[Call] = (),
    ) -> list[Call]:
        """Close the calls that a server left open, as of their last sign, as dropped.

        In a cluster, only those of `nodes`; `known` are calls that one may not have saved yet.
        """
        calls, events, closed = tables.calls, tables.events, []
        query = select(calls).where(calls.c.state.in_(set(State) - {State.ENDED})).with_for_update()
        if nodes is not None:
            query = query.where(calls.c.node.in_(nodes) | calls.c.node.is_(None))
        with self._engine.begin() as connection:
            for call in known:
                if connection.scalar(select(calls.c.id).where(calls.c.id == call.id)) is None:
                    save_call(call)(connection)
            for call in _read(connection, Call, query):
                logged = connection.scalars(select(events.c.at).where(events.c.call_id == call.id))
                at = max(last_heard(call) or call.started_at, call.started_at, *logged)
                ending = append_event(connection, call.id, "ended", f"Call ended: {reason}", at)
                over = AT_REST | {"state": State.ENDED, "ended_at": at, "end_reason": reason}
                over |= {"follow_up": "dropped", "second_phone": None, "second_phone_of": None}
                closed.append(call := call.model_copy(update=over))
                save_call(call)(connection)
                if also is not None:
                    also(call, ending)(connection)
        return closed

    def _read(self, model: type[_Model], query: _Query) -> list[_Model]:
        with self._engine.connect() as connection:
            return _read(connection, model, query)
