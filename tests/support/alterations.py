"""The command line, with changes that make an agent's results independent of the machine's speed.

The first argument names the functions here to apply, with commas. The rest are the command's own.
"""

import math
import sys
import threading
import time

from caller_agent import agent, measuring
from caller_agent.hardware import camera
from firstminute.cli import main
from vital_signs.meter import Meter

LONGEST_STEP_S = 0.1
MAX_UNREAD_FRAMES = 20


def await_registration():
    agent.REGISTRATION_WAIT_S = 60


def set_clock_ahead():
    real = time.monotonic
    time.monotonic = lambda: real() + 2


def skip_stalls():
    """Its clock waits for a stalled process and for a film that lags, and no frame is missed."""
    real, paced, lock = time.monotonic, camera.paced, threading.RLock()
    read_s = now_s = real()
    limit_s = math.inf

    def monotonic():
        nonlocal read_s, now_s
        with lock:
            before_s, read_s = read_s, real()
            now_s = max(now_s, min(now_s + min(read_s - before_s, LONGEST_STEP_S), limit_s))
            return now_s

    def setting_the_pace(frames):
        nonlocal limit_s
        try:
            for shot in paced(frames):
                limit_s = shot.time_s + LONGEST_STEP_S
                yield shot
        finally:
            limit_s = math.inf

    time.monotonic, camera.paced, camera.BUFFERED_S = monotonic, setting_the_pace, math.inf


def read_every_face():
    """The film waits for the face tracker, so that each reading covers about a second of it."""
    add, see = measuring.Measurement.add, Meter.see
    room = threading.Semaphore(MAX_UNREAD_FRAMES)

    def add_when_there_is_room(*arguments):
        room.acquire()
        add(*arguments)

    def see_and_make_room(*arguments):
        see(*arguments)
        room.release()

    measuring.Measurement.add, Meter.see = add_when_there_is_room, see_and_make_room
    camera.BUFFERED_S = measuring.MAX_LAG_S = math.inf


if __name__ == "__main__":
    for name in sys.argv[1].split(","):
        globals()[name]()
    sys.exit(main(sys.argv[2:]))
