"""The hash chain of a call's events. Each hash covers its event, and all those before it."""

import hashlib
import json
from collections.abc import Iterable, Iterator

from control_protocol.api import Event

_COVERED = {"id", "at", "kind", "text", "data"}


def link(before: str, event: Event) -> str:
    """`before` is the hash of the event before, or for the first event the call's id."""
    fields = event.model_dump(mode="json", include=_COVERED)
    text = json.dumps(fields, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256((before + text).encode()).hexdigest()


def links(call_id: str, events: Iterable[Event]) -> Iterator[str]:
    before = call_id
    for event in events:
        yield (before := link(before, event))


def head(call_id: str, events: list[Event]) -> str:
    """What the next event links to. Events from before there were hashes have none stored."""
    if events and events[-1].hash is not None:
        return events[-1].hash
    return [call_id, *links(call_id, events)][-1]


def first_break(call_id: str, events: list[Event]) -> int | None:
    """The place, from 1, of the first event that was changed, moved, or follows a missing one."""
    pairs = zip(events, links(call_id, events), strict=True)
    for place, (event, due) in enumerate(pairs, 1):
        if event.id != place or event.hash not in (due, None):
            return place
    return None
