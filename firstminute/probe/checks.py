"""What a check is, and running a list of them, each within its time."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Literal, Protocol, TypeVar

from caller_agent.terminal import printable
from sip_stack.signalling.endpoint import Endpoint
from sip_stack.signalling.trace import Passage, Trace

MAX_PASSAGES = 200


class Failed(Exception):
    pass


class Skipped(Exception):
    """It could not be tried, or nothing shows whether it worked."""


class Subject(Protocol):
    endpoint: Endpoint
    wire: "Wire"
    #: What the running check is waiting for, to name if its time runs out.
    awaiting: str

    async def tidy(self) -> None:
        """Undo whatever the last check left behind."""


_Subject = TypeVar("_Subject")
_Checked = TypeVar("_Checked", bound=Subject)


@dataclass(frozen=True)
class Check(Generic[_Subject]):
    name: str
    passes_if: str
    #: Returns what it saw, or raises Failed or Skipped.
    run: Callable[[_Subject], Awaitable[str]]
    #: It is skipped if one of these has run and not passed.
    needs: tuple[str, ...] = ("call",)

    def is_named(self, name: str) -> bool:
        return f"{self.name}-".startswith(f"{name}-")


@dataclass(frozen=True)
class Result:
    name: str
    status: Literal["pass", "FAIL", "skip"]
    detail: str
    took_s: float = 0
    passages: Sequence[Passage] = ()

    def __str__(self) -> str:
        return f"{self.name:<16} {self.status:<4} {self.took_s:5.1f} s  {printable(self.detail)}"


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise Failed(otherwise)


class Wire:
    """The SIP messages since it was last cleared."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.passages: list[Passage] = []
        Trace(endpoint.transport).on_any = self._add

    def _add(self, passage: Passage) -> None:
        self.passages = [*self.passages[1 - MAX_PASSAGES :], passage]


async def run_checks(
    checks: Sequence[Check[_Checked]], subject: _Checked, timeout_s: float
) -> list[Result]:
    results: list[Result] = []
    print(f"{'CHECK':<16} {'':<4} {'TIME':>7}  WHAT HAPPENED")
    for check in checks:
        broken = [r.name for r in results if r.name in check.needs and r.status != "pass"]
        if broken:
            results.append(Result(check.name, "skip", f"needs `{broken[0]}` to pass"))
        else:
            results.append(await _run(check, subject, timeout_s))
        print(results[-1], flush=True)
    return results


async def _run(check: Check[_Checked], subject: _Checked, timeout_s: float) -> Result:
    began_s = time.monotonic()
    status: Literal["pass", "FAIL", "skip"] = "FAIL"
    try:
        status, detail = "pass", await asyncio.wait_for(check.run(subject), timeout_s)
    except Skipped as why:
        status, detail = "skip", str(why)
    except Failed as why:
        detail = str(why)
    except TimeoutError:
        detail = f"no {subject.awaiting} within {timeout_s:g} s"
    took_s = time.monotonic() - began_s
    await subject.tidy()
    passages, subject.wire.passages = subject.wire.passages, []
    return Result(check.name, status, detail, took_s, passages)
