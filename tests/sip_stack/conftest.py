import asyncio

import pytest


@pytest.fixture
async def advance(monkeypatch):
    """Stops the event loop's clock, and gives a way to move it on, so that timers are exact."""
    now_s = 0.0
    monkeypatch.setattr(asyncio.get_running_loop(), "time", lambda: now_s)

    async def advance(by_s):
        nonlocal now_s
        now_s += by_s
        for _ in range(2):  # The timers that are due run behind this task.
            await asyncio.sleep(0)

    return advance
