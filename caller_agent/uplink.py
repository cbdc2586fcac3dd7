"""Sharing out what the link has to spare, which the server measures and names in a budget.

Voice, commands and readings are not counted here, and never wait. Pictures come next, and video
has the rest.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncGenerator, Callable

from control_protocol.messages import PICTURES_SHARE, Budget

_BURST_S = 0.02  # Of sending that may be made up for, since a timer is never on time.
_IDLE_S = 0.2
_BEHIND_S, _BEHIND_BITS = 0.25, 24_000
_PIECE_BYTES, _HEADER_BYTES = 1000, 52
_WARY_KBPS, _WARY_S = 64, 5  # On a new network, until the server has measured it.


class Pacer:
    """Spaces out what is sent, so that it does not queue in front of the voice."""

    def __init__(self, bit_s: Callable[[], float | None]) -> None:
        """`bit_s` gives the rate of the moment, or None for no limit."""
        self.bit_s = bit_s
        self._owed_bits = 0.0
        self._at_s, self._spent_at_s = time.monotonic(), -math.inf

    @property
    def is_behind(self) -> bool:
        """By more than an ordinary repair or two."""
        return self._wait_s() > _BEHIND_S and self._owed_bits > _BEHIND_BITS

    @property
    def is_busy(self) -> bool:
        return self._wait_s() > 0 or self._at_s - self._spent_at_s < _IDLE_S

    def spend(self, size: int) -> None:
        self._wait_s()
        self._spent_at_s = self._at_s
        self._owed_bits += 8 * size

    async def rest(self) -> None:
        """Until what was spent has had its time. The rate may change meanwhile."""
        while (wait_s := self._wait_s()) > 0:
            await asyncio.sleep(min(wait_s, 0.1))

    def _wait_s(self) -> float:
        before_s, self._at_s = self._at_s, time.monotonic()
        if (bit_s := self.bit_s()) is None:
            self._owed_bits = 0
            return 0
        paid_bits = bit_s * (self._at_s - before_s)
        self._owed_bits = max(self._owed_bits - paid_bits, -bit_s * _BURST_S)
        return self._owed_bits / bit_s


class Uplink:
    def __init__(self, on_change: Callable[[], None] = lambda: None) -> None:
        """`on_change` is told when `is_uploading` has changed."""
        self.video = Pacer(lambda: self._share(1 - PICTURES_SHARE if self._uploads else 1))
        self.pictures = Pacer(lambda: self._share(PICTURES_SHARE if self.video.is_busy else 1))
        self._on_change = on_change
        self._budget: Budget | None = None
        self._uploads = 0
        self._wary_until_s = 0.0
        self._right_of_way = asyncio.Lock()

    @property
    def is_uploading(self) -> bool:
        """Whether pictures are using a budget; the server cannot see that for itself."""
        return self._uploads > 0 and self.pictures.bit_s() is not None

    def follow(self, budget: Budget) -> None:
        if self._budget is None or budget.serial > self._budget.serial:
            self._wary_until_s = 0
            self._change(budget, self._uploads)

    def be_wary(self) -> None:
        """The phone has changed network, and the new one may be far slower."""
        self._wary_until_s = time.monotonic() + _WARY_S

    def forget(self) -> None:
        """The next answering point measures for itself."""
        self._budget = None

    async def pieces(self, jpeg: bytes, is_urgent: bool = False) -> AsyncGenerator[bytes, None]:
        """Each piece when its turn has come. Others wait for the whole of an urgent picture."""
        async with contextlib.AsyncExitStack() as held:
            if is_urgent:
                await held.enter_async_context(self._right_of_way)
            self._change(self._budget, self._uploads + 1)
            held.callback(lambda: self._change(self._budget, self._uploads - 1))
            while jpeg:
                async with contextlib.nullcontext() if is_urgent else self._right_of_way:
                    await self.pictures.rest()
                bit_s = self.pictures.bit_s()
                size = max(_PIECE_BYTES, round(bit_s * _BURST_S / 8)) if bit_s else len(jpeg)
                piece, jpeg = jpeg[:size], jpeg[size:]
                self.pictures.spend(len(piece) + _HEADER_BYTES)
                yield piece

    def _change(self, budget: Budget | None, uploads: int) -> None:
        was_uploading = self.is_uploading
        self._budget, self._uploads = budget, uploads
        if self.is_uploading != was_uploading:
            self._on_change()

    def _share(self, share: float) -> float | None:
        kbps = self._budget.kbps if self._budget else None
        if kbps is not None and time.monotonic() < self._wary_until_s:
            kbps = min(kbps, _WARY_KBPS)
        return None if kbps is None else 1000 * kbps * share
