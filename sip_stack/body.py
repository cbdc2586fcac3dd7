"""Message bodies of one or several parts (RFC 5621)."""

import email
import email.message
from collections.abc import Iterator
from dataclasses import dataclass

from aiosipua import SipMessage

from sip_stack.message import content_type, header, token

SDP = "application/sdp"
MAX_NESTING = 8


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
    preamble = f"Content-Type: {header(message, 'Content-Type')}\r\n\r\n".encode()
    try:
        return list(_leaves(email.message_from_bytes(preamble + message.body), MAX_NESTING))
    except RecursionError:
        return []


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
    return next((part.content for part in parts_of(message) if part.content_type == SDP), None)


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
