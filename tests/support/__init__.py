"""Real parts for tests and benchmarks to drive: processes, sockets, recordings and the console."""

import os
import shutil
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SHARED = Path(os.environ.get("FIRSTMINUTE_SHARED", ROOT.parent / "shared"))
PATIENCE_S = 20
#: For a program to start, which on a busy machine takes far longer than anything it then does.
START_S = 60


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"the recordings and samples are absent: there is no {SHARED / name}")
    return SHARED / name


def program(name):
    if path := shutil.which(name) or shutil.which(name, path="/usr/sbin"):
        return path
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")


def until(attempt, timeout_s=PATIENCE_S, pause=lambda: time.sleep(0.02)):
    """The first true result, for things that announce no event, such as a file growing."""
    deadline_s = time.monotonic() + timeout_s
    while not (result := attempt()):
        assert time.monotonic() < deadline_s, f"still {result!r} after {timeout_s} s"
        pause()
    return result
