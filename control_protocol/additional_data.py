"""Additional data about a call (RFC 7852, RFC 8148), as labelled lines that a person can read.

No schema is enforced: senders stray from them, and new kinds of block should show without a change.
"""

import re
from collections.abc import Iterator
from itertools import islice
from xml.etree.ElementTree import Element

from pydantic import BaseModel

from control_protocol.markup import MAX_FIELD_CHARS, name_of, parse, text_of

PREFIX = "emergencycalldata."
MAX_BLOCKS, MAX_FACTS, MAX_DEPTH = 16, 40, 12

_TITLES = {
    "providerinfo": "Provider",
    "serviceinfo": "Service",
    "deviceinfo": "Device",
    "subscriberinfo": "Subscriber",
    "subscriber": "Subscriber",
    "comment": "Comment",
    "veds": "Vehicle crash",
    "control": "Vehicle controls",
    "nena-callerinfo": "Caller",
    "nena-locationinfo": "Premises",
}
_LABELS = {
    "fn": "Name",
    "tel": "Telephone",
    "adr": "Address",
    "lang": "Language",
    "org": "Organisation",
    "bday": "Birthday",
    "DataProviderString": "Name",
    "DeviceMfgr": "Maker",
    "DeviceModelNr": "Model",
}
# Bookkeeping, and the parts of a vCard that say nothing about the emergency. Its `geo` is not where
# the caller is, and must not be mistaken for that.
_LEFT_OUT = {"DataProviderReference", "parameters", "n", "geo", "key", "tz", "url", "anniversary"}
_ONE_LINE = {*_LABELS, "email", "note", "gender", "related"}


class Fact(BaseModel):
    label: str
    value: str


class Block(BaseModel):
    kind: str
    facts: list[Fact]


def kind_of(content_type: str) -> str | None:
    """The title of a block of this media type or Call-Info purpose; None if it is not one."""
    name = content_type.lower().removeprefix("application/").removesuffix("+xml")
    if not name.startswith(PREFIX):
        return None
    name = name.removeprefix(PREFIX)
    return _TITLES.get(name, name[:40].capitalize())


def read(kind: str, document: bytes) -> Block:
    """Raises markup.Unreadable."""
    root = parse(document)
    facts = list(islice(_facts(root, "", MAX_DEPTH), MAX_FACTS))
    if root.get("privacyRequested") in ("true", "1"):
        facts.insert(0, Fact(label="Privacy requested", value="yes"))
    return Block(kind=kind, facts=facts)


def _facts(parent: Element, prefix: str, depth_left: int) -> Iterator[Fact]:
    for element in parent if depth_left else ():
        name = name_of(element)
        if name in _LEFT_OUT:
            continue
        if len(element) and name not in _ONE_LINE and not name.endswith("Measure"):
            group = element.get("name", "")[:40] if name == "group" else ""
            yield from _facts(element, f"{group}: " if group else prefix, depth_left - 1)
        elif value := _value(element):
            yield Fact(label=prefix + _LABELS.get(name, _spaced(name)), value=value)


def _value(element: Element) -> str:
    pieces = [text_of(child) for child in element if name_of(child) != "parameters"]
    joined = (", " if name_of(element) == "adr" else " ").join(filter(None, pieces))
    return (joined or text_of(element) or element.get("action", ""))[:MAX_FIELD_CHARS]


def _spaced(name: str) -> str:
    """AirbagDeployedIndicator becomes "Airbag deployed"."""
    bare = re.sub(r"^Item(?=.)|(?<=.)(Indicator|CategoryCode|Measure|Value)$", "", name)
    first, *rest = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[^A-Z]+", bare) or [bare]
    return " ".join(
        [first[:1].upper() + first[1:], *(w if w.isupper() else w.lower() for w in rest)]
    )
