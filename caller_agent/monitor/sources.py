"""A sensor's lines, from a serial port, a socket or a file. A link that drops is retried."""

import asyncio
import contextlib
import itertools
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path

from sip_stack.signalling.address import split_host_port

RETRY_S, SILENT_S = 1.0, 5.0
SOCKET = "tcp://"


class Source:
    def __init__(self, name: str, rate_hz: float, baud: int) -> None:
        """Raises ValueError for a socket's address that is none."""
        self.name, self._rate_hz, self._baud = name, rate_hz, baud
        self._address = (
            split_host_port(name.removeprefix(SOCKET), 0) if name.startswith(SOCKET) else None
        )
        if self._address is not None and not 0 < self._address[1] < 65536:
            raise ValueError(f"give {SOCKET}HOST:PORT")

    async def run(self, take: Callable[[bytes | None], None], tell: Callable[[str], None]) -> None:
        """`take` gets None where the link has broken. Only a file ever comes to an end."""
        told = ""
        while True:
            is_file = self._address is None and Path(self.name).is_file()
            pieces = (
                self._play() if is_file else self._socket() if self._address else self._serial()
            )
            try:
                async for piece in pieces:
                    if not piece:
                        tell(told := f"Connected to {self.name}")
                    take(piece)
                if is_file:
                    return take(b"\n")
                cause = "it closed the connection"
            except TimeoutError:
                cause = f"nothing came for {SILENT_S:g} s"
            except (OSError, ValueError) as error:
                cause = getattr(error, "strerror", None) or str(error)
            take(None)
            if told != (told := f"Trying {self.name} again: {cause}"):
                tell(told)
            await asyncio.sleep(RETRY_S)

    # Each gives an empty piece once it is open.

    async def _socket(self) -> AsyncIterator[bytes]:
        assert self._address is not None
        async with asyncio.timeout(SILENT_S):
            reader, writer = await asyncio.open_connection(*self._address)
        with contextlib.closing(writer):
            yield b""
            while True:
                async with asyncio.timeout(SILENT_S):  # `wait_for` can swallow a cancellation.
                    piece = await reader.read(8192)
                if not piece:
                    return
                yield piece
                await asyncio.sleep(0.02)  # A flood then waits in the kernel, not in our memory.

    async def _serial(self) -> AsyncIterator[bytes]:
        import serial

        with await asyncio.to_thread(serial.Serial, self.name, self._baud, timeout=0) as port:
            yield b""
            heard_s = time.monotonic()
            while time.monotonic() - heard_s < SILENT_S:
                await asyncio.sleep(0.02)
                if piece := port.read(8192):
                    heard_s = time.monotonic()
                    yield piece
        raise TimeoutError

    async def _play(self) -> AsyncIterator[bytes]:
        with open(self.name, encoding="latin-1") as file:  # Which takes any ending for a line's.
            yield b""
            began_s, played = time.monotonic(), 0
            lines = iter(lambda: file.readline(4096), "")
            while True:
                await asyncio.sleep(0.02)
                due = int((time.monotonic() - began_s) * self._rate_hz) + 1 - played
                piece, played = "".join(itertools.islice(lines, due)), played + due
                if due and not piece:
                    return
                if piece:
                    yield piece.encode("latin-1")
