"""CPR on the caller's side: showing the beat and the words, and sending the motion sensor."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Protocol, runtime_checkable

from caller_agent.chat import Display
from caller_agent.hardware import motion
from control_protocol import messages
from control_protocol.arrest import BEAT_PER_MIN
from vital_signs.files.source import Block
from vital_signs.ticker import Ticker
from vital_signs.trace import Trace

_MOTION_HZ = 30  # Ten samples for the fastest push, in two messages a second.
_CORRECTIONS = {
    "slow": "Push faster",
    "fast": "Push a little slower",
    "paused": "Start pushing again now",
    None: "Push hard, on every beat",
}


@runtime_checkable
class _ShowsBeat(Protocol):
    def show_beat(self, text: str) -> None: ...


class _MotionSender:
    """The server reads the rate, since it can set this beside the call's video."""

    def __init__(
        self, sensor: motion.MotionSensor, send: Callable[[messages.Message], None]
    ) -> None:
        self._trace = Trace(_MOTION_HZ, keep_s=3, max_gap_s=1)
        self._send, self._sent_to_s = send, -math.inf
        self._ticker = Ticker(self._take, self._send_all)
        self._stop_feeling = motion.follow(sensor, self._add, send)

    def stop(self) -> None:
        self._stop_feeling()
        self._ticker.stop()

    def _add(self, block: Block) -> None:
        self._ticker.submit(lambda: self._trace.add(block.times_s, block.values))

    def _send_all(self, batches: list[messages.Samples]) -> None:
        for batch in batches:
            self._send(batch)

    def _take(self) -> list[messages.Samples]:
        """The newest row is held back: it may still be gathering samples."""
        times_s, values = (part[:-1] for part in self._trace.since(self._sent_to_s))
        self._sent_to_s = times_s[-1] + 1e-6 if len(times_s) else self._sent_to_s
        return list(messages.Samples.batches("motion", times_s.tolist(), values.tolist()))


class CprDisplay:
    def __init__(
        self,
        screen: Display,
        send: Callable[[messages.Message], None],
        sensor: motion.MotionSensor | None,
    ) -> None:
        #: The server's newest word, while it is coaching.
        self.coaching: messages.Coaching | None = None
        self._screen, self._send, self._sensor = screen, send, sensor
        self._serial = -math.inf
        self._beating: asyncio.Task[None] | None = None
        self._sender: _MotionSender | None = None

    @property
    def shares_motion(self) -> bool:
        return self._sender is not None

    def follow(self, coaching: messages.Coaching) -> None:
        if coaching.serial <= self._serial:
            return
        self._serial, before = coaching.serial, self.coaching
        if not coaching.on:
            self._stop("CPR coaching has stopped")
            return
        self.coaching, per_min = coaching, coaching.per_min or BEAT_PER_MIN
        if before is None:
            self._screen.note(f"CPR: push on every beep, {per_min:.0f} a minute")
            self._beating = asyncio.create_task(self._beat(per_min, coaching.since_s))
            self._sender = _MotionSender(self._sensor, self._send) if self._sensor else None
        if before is None or before.words != coaching.words:
            self._screen.note(f"CPR: {coaching.words}")
        if coaching.correction not in (None, before and before.correction):
            self._screen.note(f"CPR: {_CORRECTIONS[coaching.correction]}")

    def end(self) -> None:
        """The call is over, and the next one counts its messages afresh."""
        self._serial = -math.inf
        self._stop("CPR: the call has ended. Keep pushing until help takes over")

    def _stop(self, note: str) -> None:
        if self._beating is not None:
            self._beating.cancel()
            self._show_beat("")
            self._screen.note(note)
        if self._sender is not None:
            self._sender.stop()
        self.coaching = self._beating = self._sender = None

    async def _beat(self, per_min: float, since_s: float) -> None:
        began_s, half_s = time.monotonic() - since_s, 30 / per_min
        half = int(since_s / half_s)
        while self.coaching is not None:
            lamp = "[      ]" if half % 2 else "[ PUSH ]"
            self._show_beat(f"CPR {lamp} {_CORRECTIONS[self.coaching.correction]}")
            half = max(half + 1, int((time.monotonic() - began_s) / half_s))
            await asyncio.sleep(began_s + half * half_s - time.monotonic())

    def _show_beat(self, text: str) -> None:
        if isinstance(self._screen, _ShowsBeat):
            self._screen.show_beat(text)
