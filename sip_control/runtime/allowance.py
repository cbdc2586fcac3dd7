"""A limit on how often someone may do something."""

import time


class Allowance:
    def __init__(self, per_s: float, burst: float) -> None:
        self._per_s, self._burst = per_s, burst
        self._left = burst
        self._checked_at_s = time.monotonic()

    def spend(self, count: float = 1) -> bool:
        if self.wait_s(count):
            return False
        self._left -= count
        return True

    def wait_s(self, count: float = 1) -> float:
        """Until that many can be spent; 0 if they can now."""
        now_s = time.monotonic()
        earned = (now_s - self._checked_at_s) * self._per_s
        self._left, self._checked_at_s = min(self._burst, self._left + earned), now_s
        return max(0, count - self._left) / self._per_s

    def refund(self, count: int) -> None:
        self._left += count
