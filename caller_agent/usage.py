"""What the agent costs its device, for the call's quality figures."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from control_protocol.messages import Usage

INTERVAL_S = 2.0


async def report_usage(
    traffic: Callable[[], tuple[int, int]], send: Callable[[Usage], Awaitable[object]]
) -> None:
    """`traffic` gives the bytes of media and pictures sent and received so far."""

    def totals() -> tuple[float, ...]:
        return (time.monotonic(), time.process_time(), *traffic())

    before = totals()
    while True:
        await asyncio.sleep(max(0.1, before[0] + INTERVAL_S - time.monotonic()))
        now = totals()
        # A stream that was replaced counts from zero again.
        passed_s, cpu_s, sent, received = (max(0, a - b) for a, b in zip(now, before, strict=True))
        before = now
        await send(
            Usage(
                cpu_percent=round(100 * cpu_s / passed_s, 1),
                sent_kbps=round(sent / 125 / passed_s, 1),
                received_kbps=round(received / 125 / passed_s, 1),
            )
        )
