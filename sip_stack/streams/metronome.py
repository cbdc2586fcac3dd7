"""Pacing many streams' silence from a few timers, since a timer costs as much as a packet.

Silence is the first thing to give way: on a crowded loop that runs late, it is sent only five times
a second, as by a phone that suppresses it (RFC 3551 §4.1).
"""

import asyncio
from collections.abc import Callable

PERIOD_S, PHASES = 0.02, 10
CROWD, LATE_S, REST_S = 8, 0.003, 0.2  # A crowd is of one phase.

_Action = Callable[[float], None]
_running: dict[tuple[asyncio.AbstractEventLoop, int], "_Phase"] = {}


def every_period(action: _Action) -> Callable[[], None]:
    """`action` is given the loop's time, first about a period from now. Returns how to stop."""
    loop = asyncio.get_running_loop()
    key = (loop, int(loop.time() / PERIOD_S * PHASES) % PHASES)
    phase = _running[key] = _running.get(key) or _Phase(loop)
    phase.actions[action] = None

    def stop() -> None:
        phase.actions.pop(action, None)
        if not phase.actions and _running.get(key) is phase:
            _running.pop(key).timer.cancel()

    return stop


class _Phase:
    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.actions: dict[_Action, None] = {}
        self._loop, self._due_s = loop, loop.time() + PERIOD_S
        self.timer = loop.call_at(self._due_s, self._beat)

    def _beat(self) -> None:
        now_s = self._loop.time()
        is_behind = len(self.actions) >= CROWD and now_s - self._due_s > LATE_S
        self._due_s = max(self._due_s + (REST_S if is_behind else PERIOD_S), now_s)
        self.timer = self._loop.call_at(self._due_s, self._beat)
        for action in list(self.actions):
            action(now_s)
