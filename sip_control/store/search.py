"""Which words find a call. They are kept in a table of their own, so a search reads an index."""

import re
import unicodedata
from collections.abc import Iterable

from control_protocol.api import Call, Event

#: The events whose text can be searched, and the fields of the caller.
KINDS = ("answered", "chat", "data", "dispatch", "follow_up", "handover", "location", "note")
CALLER = ("uri", "name", "account", "asserted")
MAX_TERMS, MAX_WORD_CHARS = 8, 32
MIN_DIGITS = 4

# Chinese and Japanese have no spaces, so each character counts as a word.
_WORD = re.compile(r"[\u3040-\u30ff\u3400-\u9fff]|[^\W_\u3040-\u30ff\u3400-\u9fff]+")


def words(text: str) -> list[str]:
    """Without case or accents."""
    apart = unicodedata.normalize("NFKD", text).casefold()
    plain = "".join(character for character in apart if not unicodedata.combining(character))
    return [word[:MAX_WORD_CHARS] for word in _WORD.findall(plain)]


def terms(query: str) -> list[str]:
    """A phone number is one term, however it is punctuated."""
    is_number = re.fullmatch(r"[\d\s()+-]+", query) is not None
    return words(re.sub(r"\D", "", query) if is_number else query)


def indexed(*texts: str | None) -> set[str]:
    """A term finds the words that start with it; and so, a long number from any digit on."""
    found = {word for text in texts for word in words(text or "")}
    numbers = [word for word in found if word.isdecimal()]
    return found | {n[start:] for n in numbers for start in range(len(n) - MIN_DIGITS + 1)}


def of_call(call: Call) -> set[str]:
    return indexed(call.id, *(getattr(call.caller, field) for field in CALLER))


def of_event(event: Event) -> set[str]:
    return indexed(event.text) if event.kind in KINDS else set()


def matches(query: str, call: Call, events: Iterable[Event]) -> bool:
    """For a call that the database may not hold yet."""
    known = of_call(call).union(*map(of_event, events))
    return all(any(word.startswith(term) for word in known) for term in terms(query))
