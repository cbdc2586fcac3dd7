"""The page's files, and the headers that they are served with."""

import dataclasses
import functools
import gzip
import json
import re
import tomllib
from importlib import resources
from typing import Any, Literal

import jinja2

from control_protocol import messages
from control_protocol.api import MAX_LINE_CHARS
from control_protocol.controls import CONTROLS
from control_protocol.page import HEARTBEAT_S

HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'; require-trusted-types-for 'script'",
    "Permissions-Policy": "camera=(self), microphone=(self), geolocation=(self), "
    "accelerometer=(self), gyroscope=(self), screen-wake-lock=(self)",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "X-Robots-Tag": "noindex",
    "Cache-Control": "no-store",
    "Vary": "Accept-Encoding",
}
_PICTURE_FACTS = "PICTURES_SHARE", "SLOW_PICTURE_S", "PREVIEW_S", "PREVIEW_SIDES", "PREVIEW_QUALITY"
TYPES = {"js": "text/javascript", "css": "text/css", "svg": "image/svg+xml"}

_HERE = resources.files(__package__)
_FOR_READERS = re.compile(rb"^ *(?://[^\n]*|/\*.*?\*/)|^ +", re.MULTILINE | re.DOTALL)


@functools.cache
def words() -> dict[str, dict[str, str]]:
    """By language, then by name."""
    table = tomllib.loads((_HERE / "words.toml").read_text(encoding="utf-8"))
    languages = table.pop("languages")
    return {
        language: {name: texts[column] for name, texts in table.items()}
        for column, language in enumerate(languages)
    }


def language_for(accepted: str) -> str:
    """Browsers list languages in the order that their user prefers."""
    tags = re.findall(r"(?:^|,) *([a-z]+)", accepted[:200].lower())
    return next((tag for tag in tags if tag in words()), "en")


@functools.cache
def html(language: str, link: Literal["open", "call", "gone"]) -> bytes:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string((_HERE / "page.html").read_text(encoding="utf-8"))
    scripts = [name for name in files() if name.endswith(".js") and name != "worklet.js"]
    facts = {"link": link, "scripts": scripts, "max_line": MAX_LINE_CHARS}
    return template.render(language=language, words=words()[language], **facts).encode()


@functools.cache
def files() -> dict[str, bytes]:
    """`facts.js` is made from the server's own tables, so that the page cannot disagree."""
    controls = {
        name: {"needs": c.needs, "initial": c.initial, "kind": type(c.takes).__name__}
        | dataclasses.asdict(c.takes)
        for name, c in CONTROLS.items()
    }
    facts: dict[str, Any] = {"CONTROLS": controls, "WORDS": words(), "HEARTBEAT_S": HEARTBEAT_S}
    facts |= {name: getattr(messages, name) for name in _PICTURE_FACTS}
    written = {name: json.dumps(fact, ensure_ascii=False) for name, fact in facts.items()}
    lines = (f"export const {name} = {fact};\n" for name, fact in written.items())
    kept = (file for file in (_HERE / "static").iterdir() if file.name.rpartition(".")[2] in TYPES)
    sources = {file.name: _lean(file.read_bytes()) for file in kept}
    return sources | {"facts.js": "".join(lines).encode()}


def _lean(source: bytes) -> bytes:
    """Without indentation, or comments that start a line. Each line keeps its number."""
    return _FOR_READERS.sub(lambda found: b"\n" * found[0].count(b"\n"), source)


@functools.cache
def packed(content: bytes) -> bytes:
    return gzip.compress(content)
