"""Message bodies of one or several parts (RFC 5621)."""

import email
import email.message
import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass

from aiosipua import SipMessage

from sip_stack.signalling.message import content_type, header, token

SDP = "application/sdp"
TEXT = "text/plain"
MAX_NESTING = 8

_LOOSE_SDP = re.compile(rb"^v=0\r?\n(?:[a-z]=.*\n?)+", re.MULTILINE)


@dataclass(frozen=True)
class Part:
    content_type: str
    content: bytes
    content_id: str = ""


def parts_of(message: SipMessage) -> list[Part]:
    """Every leaf of the body, in order. Parts nested deeper than MAX_NESTING are left out."""
    if not message.body:
        return []
    if not content_type(message).startswith("multipart/"):
        return [Part(content_type(message), message.body)]
    return list(_split(header(message, "Content-Type"), message.body))


@functools.lru_cache(maxsize=1)  # Several readers look at each INVITE in turn.
def _split(multipart_type: str, body: bytes) -> tuple[Part, ...]:
    preamble = f"Content-Type: {multipart_type}\r\n\r\n".encode()
    try:
        return tuple(_leaves(email.message_from_bytes(preamble + body), MAX_NESTING))
    except (RecursionError, ValueError, LookupError):
        return ()


def _leaves(node: email.message.Message, depth_left: int) -> Iterator[Part]:
    if not node.is_multipart():
        content = node.get_payload(decode=True)
        if isinstance(content, bytes):
            content_id = str(node.get("Content-ID", "")).strip("<> ")
            yield Part(node.get_content_type(), content, content_id)
    elif depth_left:
        for child in node.get_payload():
            if isinstance(child, email.message.Message):
                yield from _leaves(child, depth_left - 1)


def sdp_of(message: SipMessage) -> bytes | None:
    """The part labelled as SDP, or else anything in the body that reads as SDP."""
    labelled = next((p.content for p in parts_of(message) if p.content_type == SDP), None)
    if labelled is None and (loose := _LOOSE_SDP.search(message.body)):
        return loose[0]
    return labelled


def text_of(message: SipMessage) -> str | None:
    """The first text/plain part, in the charset that the message names or else in UTF-8."""
    content = next((p.content for p in parts_of(message) if p.content_type == TEXT), None)
    if content is None:
        return None
    named = re.search(r'charset="?([\w-]+)', header(message, "Content-Type"), re.IGNORECASE)
    try:
        return content.decode(named[1] if named else "utf-8").encode().decode()
    except (LookupError, ValueError):
        return content.decode(errors="replace")


def compose(parts: list[Part]) -> tuple[str, bytes]:
    """The Content-Type and the body that carry `parts`."""
    if len(parts) == 1:
        return parts[0].content_type, parts[0].content
    boundary = token()
    body = b""
    for part in parts:
        content_id = f"Content-ID: <{part.content_id}>\r\n" if part.content_id else ""
        head = f"--{boundary}\r\nContent-Type: {part.content_type}\r\n{content_id}\r\n"
        body += head.encode() + part.content + b"\r\n"
    return f"multipart/mixed;boundary={boundary}", body + f"--{boundary}--\r\n".encode()
