"""A limit on how often a caller may do something."""

import time


class Allowance:
    def __init__(self, per_s: float, burst: float) -> None:
        self._per_s, self._burst = per_s, burst
        self._left = burst
        self._checked_at_s = time.monotonic()

    def spend(self) -> bool:
        now_s = time.monotonic()
        earned = (now_s - self._checked_at_s) * self._per_s
        self._left, self._checked_at_s = min(self._burst, self._left + earned), now_s
        if self._left < 1:
            return False
        self._left -= 1
        return True

    def refund(self, count: int) -> None:
        self._left += count
