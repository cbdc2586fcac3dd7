"""Who is a supervisor, and who is at a console."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Callable, Iterator

#: Gives what to do about the calls that a user has now, should they stay away.
Plan = Callable[[str], Callable[[], None]]


class Staff:
    def __init__(self, grace_s: float = 0) -> None:
        self.supervisors: set[str] = set()
        self.plan_for_absence: Plan = lambda user: lambda: None
        self._grace_s = grace_s
        self._elsewhere: set[str] = set()
        self._consoles: Counter[str] = Counter()

    def is_at_console(self, user: str) -> bool:
        return self._consoles[user] > 0 or user in self._elsewhere

    @property
    def here(self) -> set[str]:
        return set(+self._consoles)

    def follow_others(self, users: set[str]) -> None:
        """Those who are at a console of another node."""
        gone, self._elsewhere = self._elsewhere - users, users
        for user in gone:
            self.check_on(user)

    @contextlib.contextmanager
    def at_console(self, user: str) -> Iterator[None]:
        self._consoles[user] += 1
        try:
            yield
        finally:
            self._consoles[user] -= 1
            self.check_on(user)

    def check_on(self, user: str) -> None:
        """A program that answers calls with no console is never checked on, and keeps them."""
        if self.is_at_console(user):
            return
        carry_out = self.plan_for_absence(user)

        def look_again() -> None:
            if not self.is_at_console(user):
                carry_out()

        asyncio.get_running_loop().call_later(self._grace_s, look_again)
