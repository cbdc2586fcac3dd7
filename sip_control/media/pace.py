"""Sharing out what a console's link has left after the sound: to downloads, and then to video."""

import asyncio
import contextlib
import math
import time
from collections import deque
from collections.abc import Iterator

from sip_control.media.gauge import Gauge

SOUND_BIT_S = 290_000  # 16 kHz PCM, with its headers.
_LEAST_BIT_S = 16_000
_SHARE = 0.7  # Of the spare capacity. The rest drains queues, and carries the feed.
_VIDEO_BESIDE_DOWNLOADS = 0.2
_CLEAR_S, _CROWDED_S = 0.07, 0.12
_STEP_S, _CUT, _GROWTH = 0.5, 0.7, 1.1
_FORGET_S = 10.0
_LOOK_AGAIN_S = 0.005
_PIECE_S, _LEAST_PIECE_BYTES = 0.04, 500
_CATCH_UP_S = 0.01  # Timers are late, which must not slow a fast link.


class Pace:
    """The rate follows the link's capacity, and backs off when others' traffic builds a queue."""

    def __init__(self, gauge: Gauge) -> None:
        self.gauge = gauge
        self.sound_bit_s: float = SOUND_BIT_S
        self._ceiling_bit_s = math.inf
        self._cut_at_s = -math.inf
        self._downloads = 0
        self._download_turn = asyncio.Lock()
        self._video_due_s = self._download_due_s = 0.0
        self._stepped_at_s, self._step_bytes = time.monotonic(), 0
        self._sent_bit_s: deque[float] = deque(maxlen=3)

    @property
    def spare_bit_s(self) -> float:
        return self.gauge.capacity_bit_s - self.sound_bit_s

    @property
    def bit_s(self) -> float:
        return max(_LEAST_BIT_S, min(_SHARE * self.spare_bit_s, self._ceiling_bit_s))

    @property
    def video_bit_s(self) -> float:
        return self.bit_s * (_VIDEO_BESIDE_DOWNLOADS if self._downloads else 1)

    @property
    def is_crowded(self) -> bool:
        return self.gauge.backlog_s > _CROWDED_S

    @property
    def is_video_due(self) -> bool:
        return time.monotonic() >= self._video_due_s

    def note_video(self, size: int) -> None:
        self._note(size)
        self._video_due_s = time.monotonic() + 8 * size / self.video_bit_s

    @contextlib.contextmanager
    def downloading(self) -> Iterator[None]:
        self._downloads += 1
        try:
            yield
        finally:
            self._downloads -= 1

    async def download_turn(self, left_bytes: int, patience_s: float) -> int:
        """Wait until a piece may go, or for `patience_s` if the link is crowded. Gives its size."""
        async with self._download_turn:
            until_s = time.monotonic() + patience_s
            self.gauge.refresh()
            while (self.is_crowded or not self.gauge.is_fresh) and time.monotonic() < until_s:
                await asyncio.sleep(_LOOK_AGAIN_S)
                self.gauge.mark()
            await asyncio.sleep(self._download_due_s - time.monotonic())
            bit_s = self.bit_s * (1 - _VIDEO_BESIDE_DOWNLOADS)
            size = min(left_bytes, max(_LEAST_PIECE_BYTES, round(bit_s * _PIECE_S / 8)))
            start_s = max(self._download_due_s, time.monotonic() - _CATCH_UP_S)
            self._download_due_s = start_s + 8 * size / bit_s
            self._note(size)
            return size

    def steer(self) -> None:
        """Call this whenever the gauge has news."""
        now_s, was_bit_s = time.monotonic(), self.bit_s
        if (step_s := now_s - self._stepped_at_s) < _STEP_S:
            return
        self._sent_bit_s.append(8 * self._step_bytes / step_s)
        if self.gauge.queue_s > _CROWDED_S:
            self._ceiling_bit_s = _CUT * min(was_bit_s, max(self._sent_bit_s))
            self._cut_at_s = now_s
        elif now_s - self._cut_at_s > _FORGET_S:
            self._ceiling_bit_s = math.inf
        elif self.gauge.queue_s < _CLEAR_S:
            self._ceiling_bit_s = was_bit_s * _GROWTH + _LEAST_BIT_S
        self._stepped_at_s, self._step_bytes = now_s, 0

    def _note(self, size: int) -> None:
        self._step_bytes += size
        self.gauge.mark()
