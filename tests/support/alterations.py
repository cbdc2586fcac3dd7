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
    """Its clock stands still while the process does, and its camera misses no frame."""
    real, lock = time.monotonic, threading.RLock()
    read_s = now_s = real()

    def monotonic():
        nonlocal read_s, now_s
        with lock:
            before_s, read_s = read_s, real()
            now_s += min(read_s - before_s, LONGEST_STEP_S)
            return now_s

    time.monotonic, camera.BUFFERED_S = monotonic, math.inf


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
