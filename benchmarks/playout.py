"""The jitter buffer's delay, and the breaks that it leaves in speech, on simulated arrivals.

Run with `python -m benchmarks.playout`.
"""

import itertools
import time

import numpy as np

from benchmarks.tables import repeated
from caller_agent.hardware.playout import Playout
from caller_agent.hardware.sound import FRAME_S, Cushion
from tests.support.inputs.arrivals import arrivals_s, play
from tests.support.inputs.rooms import RATE_HZ, as_pcm, speech

SECONDS, RUNS = 60, 5
FORMS = {"Mean wait, ms": ".0f", "Breaks a minute": ".0f", "Time in breaks": ".2%", "CPU": ".2%"}
HISS = np.random.default_rng(0).normal(0, 10, SECONDS * RATE_HZ)  # So that no frame is all zeros.
LINKS = {
    "Clean": {},
    "Jitter of ±30 ms": {"jitter_s": 0.03},
    "Jitter of ±60 ms": {"jitter_s": 0.06},
    "TCP, 1% loss, 200 ms stalls": {"jitter_s": 0.005, "loss": 0.01, "stall_s": 0.2},
    "Sender's clock 0.1% slow": {"drift": -0.001},
    "Sender's clock 0.1% fast": {"drift": 0.001},
}


def measure(buffer, times_s):
    """A break is a frame that the buffer could not fill with what was sent, concealed or not."""
    pcm, held_s = as_pcm(speech(SECONDS) + HISS), []

    def watch(now_s, put):
        held_s.append(buffer.held_s)

    began_s = time.thread_time()
    played = play(buffer, pcm, times_s, watch)
    share = (time.thread_time() - began_s) / SECONDS
    held_s = np.array(held_s)
    is_waiting = ~played.reshape(len(held_s), -1).any(axis=1)
    is_broken = ((held_s < FRAME_S - 1 / RATE_HZ) | is_waiting)[10:]
    breaks = np.sum(np.diff(is_broken.astype(int)) > 0) * 60 / SECONDS
    # What is held at a take, less that frame, is what the newest packet has still to wait.
    until_take_s = np.mean(-times_s % FRAME_S)
    wait_s = np.mean(np.maximum(0, held_s - FRAME_S)) + until_take_s
    return 1000 * wait_s, breaks, is_broken.mean(), share


def main():
    seeds = itertools.count()

    def run():
        seed = next(seeds)
        for name, link in LINKS.items():
            times_s = arrivals_s(SECONDS, seed=seed, **link)
            yield f"{name}; baseline, a fixed 60 ms", *measure(Cushion(), times_s)
            yield name, *measure(Playout(), times_s)

    repeated("Playout", FORMS, run, RUNS)


if __name__ == "__main__":
    main()
