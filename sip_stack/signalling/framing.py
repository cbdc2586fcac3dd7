"""Cutting a byte stream into SIP messages (RFC 3261 §18.3), and keep-alives (RFC 5626 §3.5.1)."""

import re
from collections.abc import Iterator

MAX_MESSAGE_BYTES = 128 * 1024
PING, PONG = b"\r\n\r\n", b"\r\n"

_END_OF_HEAD = re.compile(rb"\r?\n\r?\n")
_CONTENT_LENGTH = re.compile(rb"^(?:content-length|l)[ \t]*:(.*)$", re.IGNORECASE | re.MULTILINE)


class FramingError(ValueError):
    """The stream cannot be followed any further; `head` is the start of the bad message."""

    def __init__(self, cause: str, head: bytes, status: int) -> None:
        super().__init__(cause)
        self.head = head
        self.status = status


class Framer:
    def __init__(self) -> None:
        self._buffer = bytearray()
        self._searched = 0  # So that a head that arrives byte by byte is read only once.
        self._size: int | None = None

    def feed(self, data: bytes) -> Iterator[bytes]:
        """Yield each whole message, and PING for each keep-alive."""
        self._buffer += data
        while True:
            if self._size is None:
                if self._buffer.startswith(PING):
                    yield PING
                elif PING.startswith(self._buffer):
                    return  # Nothing, or the first half of a keep-alive.
                if self._buffer[0] in PONG:
                    self._buffer = self._buffer.lstrip(PONG)
                self._size = self._measure()
            if self._size is None or len(self._buffer) < self._size:
                return
            message = bytes(self._buffer[: self._size])
            del self._buffer[: self._size]
            self._size, self._searched = None, 0
            yield message

    def _measure(self) -> int | None:
        end = _END_OF_HEAD.search(self._buffer, self._searched)
        self._searched = max(0, len(self._buffer) - len(PING))
        if end is None and len(self._buffer) <= MAX_MESSAGE_BYTES:
            return None
        head = bytes(self._buffer[: end.end() if end else MAX_MESSAGE_BYTES + 1])
        declared = _CONTENT_LENGTH.search(head)
        length = declared[1].strip() if declared else b"0"
        if not length.isdigit() or len(length) > 20:
            raise FramingError("Content-Length is not a number", head, 400)
        if len(head) + int(length) > MAX_MESSAGE_BYTES:
            raise FramingError(f"a message may be {MAX_MESSAGE_BYTES} bytes at most", head, 513)
        return len(head) + int(length)
