"""Holding back Python's full garbage collection, which stops all sound while it runs.

It takes about half a millisecond for each call in memory, and Python would run it again and again
on a busy server, though only calls that have ended leave it anything to find.
"""

import asyncio
import gc
import math
import time

from sip_control.centre.switchboard import Switchboard

BUSY, SURGE_WAITING, EVERY_S = 20, 100, 0.5
AFTER_SURGE_S, LONGEST_S = 30, 600


async def collect_sparingly(board: Switchboard) -> None:
    """When busy: once as many calls have ended as there are, and not in a surge."""
    usual, surge_at_s = gc.get_threshold(), -math.inf
    collected_at_s, ended = time.monotonic(), 0
    try:
        while True:
            await asyncio.sleep(EVERY_S)
            now_s = time.monotonic()
            surge_at_s = now_s if board.count_waiting() > SURGE_WAITING else surge_at_s
            is_surge = now_s - surge_at_s < AFTER_SURGE_S
            is_busy = is_surge or board.count >= BUSY
            gc.set_threshold(*usual[:2], 10**9 if is_busy else usual[2])
            is_due = not is_surge and board.ended - ended >= board.count
            if is_busy and (is_due or now_s - collected_at_s > LONGEST_S):
                gc.collect()
            elif is_busy:
                continue
            collected_at_s, ended = now_s, board.ended
    finally:
        gc.set_threshold(*usual)
