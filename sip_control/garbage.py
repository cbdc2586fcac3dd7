"""Keeping Python's full garbage collection, which stops all sound while it runs, out of a surge."""

import asyncio
import gc
import math
import time
from collections.abc import Callable

SURGE_WAITING, EVERY_S = 100, 0.5
AFTER_S, LONGEST_S = 30, 600


async def put_off_during_surges(count_waiting: Callable[[], int]) -> None:
    """And until the calls that gave up have been taken apart; but not for ever."""
    usual, allowed_at_s, surge_at_s = gc.get_threshold(), time.monotonic(), -math.inf
    try:
        while True:
            await asyncio.sleep(EVERY_S)
            now_s = time.monotonic()
            surge_at_s = now_s if count_waiting() > SURGE_WAITING else surge_at_s
            if now_s - surge_at_s < AFTER_S and now_s - allowed_at_s < LONGEST_S:
                gc.set_threshold(*usual[:2], 10**9)
            else:
                gc.set_threshold(*usual)
                allowed_at_s = now_s
    finally:
        gc.set_threshold(*usual)
