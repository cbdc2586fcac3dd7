"""Holding the monitor's samples and readings until a call has taken each of them."""

import asyncio
import base64
import itertools
import secrets
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterator

from control_protocol import messages
from vital_signs.packing.blocks import Packer

MAX_LINES = 750
MAX_BLOCK_BYTES = 480  # Which is 640 in base64.
MAX_HELD = 100_000  # Some seven hours' worth, should a call never get through.
PAST_EVERY_S = 10.0  # Of the readings from before a call, one in this long is sent.
EVERY_S, RETRY_S = 1 / 16, 0.5  # The server takes 20 messages a second.
BURST = 150

Held = messages.Strip | messages.WornReading


def blocks_of(lines: list[bytes]) -> Iterator[tuple[int, bytes]]:
    """Blocks that each fit a message, with how many lines each has."""
    block = Packer().pack(lines) if len(lines) <= MAX_LINES else None
    if block is not None and len(block) <= MAX_BLOCK_BYTES:
        yield len(lines), block
    else:
        yield from blocks_of(lines[: len(lines) // 2])
        yield from blocks_of(lines[len(lines) // 2 :])


class Courier:
    def __init__(self, history_s: float) -> None:
        #: While there is an emergency nothing is let go of, however old.
        self.is_needed = False
        self._history_s = history_s
        self._held: deque[Held] = deque(maxlen=MAX_HELD)
        self._ids = (f"{run}:{n}" for run in [secrets.token_hex(4)] for n in itertools.count())
        self._kept_at_s: dict[str, float] = {}

    def __len__(self) -> int:
        return len(self._held)

    def add_strip(self, at_s: float, rate_hz: float, block: bytes) -> None:
        packed = base64.b64encode(block).decode()
        self._add(
            messages.Strip(
                id=next(self._ids), at=round(at_s, 4), now=0, rate_hz=rate_hz, block=packed
            )
        )

    def add_reading(self, at_s: float, reading: messages.Measured, is_live: bool) -> None:
        """Only while a call-taker is there to see them are all sent, with their waveforms."""
        is_due = abs(at_s - self._kept_at_s.get(reading.sign, 0)) >= PAST_EVERY_S
        if is_live or is_due or reading.details.get("spot"):
            self._kept_at_s[reading.sign] = at_s
            held = messages.WornReading(
                id=next(self._ids), at=round(at_s, 3), now=2e9, reading=reading
            )
            if not (is_live and _fits(held)):
                held = held.model_copy(
                    update={"reading": reading.model_copy(update={"waveform": None})}
                )
            self._add(held)

    async def deliver(self, send: Callable[[messages.Message], Awaitable[int]]) -> None:
        """The newest first, so that the past never keeps the present waiting. It never returns."""
        credit = BURST
        while True:
            if not self._held:
                credit = min(BURST, credit + 1)
                await asyncio.sleep(EVERY_S)
                continue
            held, status = self._held.pop(), 0
            try:
                status = await send(held.model_copy(update={"now": round(time.time(), 3)}))
            finally:
                if not (200 <= status < 300 or status in (400, 413, 415, 513)):
                    self._held.append(held)
            credit = max(0, credit - (status < 300))
            await asyncio.sleep(RETRY_S if status >= 300 else 0 if credit else EVERY_S)

    def _add(self, held: Held) -> None:
        self._held.append(held)
        while (
            not self.is_needed and self._held and self._held[0].at < time.time() - self._history_s
        ):
            self._held.popleft()


def _fits(message: messages.Message) -> bool:
    try:
        return len(messages.encode(message)) < messages.MAX_SENT_BYTES - 8
    except messages.MessageError:
        return False
