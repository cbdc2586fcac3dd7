"""When 20 ms packets arrive, in order, over simulated links; and playing them through a buffer."""

import numpy as np

from caller_agent.hardware.sound import FRAME_BYTES, FRAME_S


def arrivals_s(seconds, jitter_s=0.001, loss=0.0, stall_s=0.0, drift=0.0, seed=0):
    """As over TCP, a packet that is lost comes `stall_s` late and holds up those behind it."""
    random, count = np.random.default_rng(seed), round(seconds / FRAME_S)
    late_s = random.uniform(0, 2 * jitter_s, count) + stall_s * (random.random(count) < loss)
    sent_s = random.uniform(0, FRAME_S) + np.arange(count) * FRAME_S / (1 + drift)
    return np.maximum.accumulate(sent_s + late_s)


def play(buffer, pcm, times_s, watch=lambda now_s, put: None):
    """What a sound card takes from the buffer, until the last packet has arrived."""
    played, put = [], 0
    for now_s in np.arange(0, times_s[-1], FRAME_S):
        while times_s[put] <= now_s:
            buffer.put(pcm[put * FRAME_BYTES : (put + 1) * FRAME_BYTES])
            put += 1
        watch(now_s, put)
        played.append(buffer.take(FRAME_BYTES))
    return np.frombuffer(b"".join(played), "<i2").astype(float)
