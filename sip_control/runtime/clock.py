"""The server's calendar. It follows the system's, except through a jump.

A jump would put a call's timeline out of order, make old readings look new, and have retention
delete too soon. So the time runs on as it was, and consoles are told, until the server restarts.
"""

import time
from datetime import UTC, datetime

MAX_STEP_S = 2.0

_AT_ONCE_S = 0.005


def _steady_s() -> float:
    """Unlike the monotonic clock, this one runs on while the machine is suspended."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


def _system_offset_s() -> float:
    """Read again if the process was held up between the two clocks, which would pass for a step."""
    while True:
        before_s, system_s, after_s = _steady_s(), time.time(), _steady_s()
        if after_s - before_s < _AT_ONCE_S:
            return system_s - after_s


_offset_s = _system_offset_s()


def now() -> datetime:
    return datetime.fromtimestamp(_steady_s() + _offset_s, UTC)


def follow() -> float | None:
    """Take up any small correction. Gives how far ahead the system's clock is, if it has jumped."""
    global _offset_s
    ahead_s = _system_offset_s() - _offset_s
    if abs(ahead_s) > MAX_STEP_S:
        return ahead_s
    _offset_s += ahead_s if abs(ahead_s) > 0.01 else 0
    return None
