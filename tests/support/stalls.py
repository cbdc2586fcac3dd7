"""Measuring the machine's stalls, for tests that must not blame them on the product."""

import threading
import time

TICK_S = 0.05


class Stalls:
    """`longest_s` is the most that a thread with nothing else to do has overslept."""

    def __init__(self):
        self.longest_s = 0.0
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopped.set()
        self._thread.join()

    def _run(self):
        woke_s = time.monotonic()
        while not self._stopped.is_set():
            self._stopped.wait(TICK_S)
            slept_at_s, woke_s = woke_s, time.monotonic()
            self.longest_s = max(self.longest_s, woke_s - slept_at_s - TICK_S)
