"""A simulated sound card behind the real device classes, so that their buffers are measured too.

Its microphone hears a click at every half second of the monotonic clock, which all processes share.
"""

import threading
import time

import numpy as np

from caller_agent.hardware import sound

PERIOD_S, CLICK_S, CLICK_HZ = 0.5, 0.03, 1000
LOUD = 3000
SAMPLES = sound.FRAME_BYTES // 2


class Card:
    latency = 0.0

    def __init__(self, kind, name, callback):
        #: How long after it was made each click was played.
        self.ages_s = []
        self._exchange = self._record if kind == "microphone" else self._play
        self._callback, self._last_s, self._closed = callback, 0.0, threading.Event()
        threading.Thread(target=self._run, daemon=True).start()

    def _run(self):
        due_s = time.monotonic()
        while not self._closed.wait(max(0, due_s - time.monotonic())):
            self._exchange(due_s + np.arange(SAMPLES) / sound.RATE_HZ)
            due_s += sound.FRAME_S

    def _record(self, times_s):
        times_s = times_s - sound.FRAME_S
        wave = 9000 * np.sin(2 * np.pi * CLICK_HZ * times_s) * (times_s % PERIOD_S < CLICK_S)
        self._callback(wave.astype("<i2").tobytes())

    def _play(self, times_s):
        self._callback(buffer := bytearray(sound.FRAME_BYTES))
        loud = times_s[np.abs(np.frombuffer(buffer, "<i2")) > LOUD]
        if len(loud) and loud[0] - self._last_s > PERIOD_S / 2:
            self._last_s = loud[0]
            self.ages_s.append(loud[0] % PERIOD_S)

    def close(self):
        self._closed.set()


def plug_in():
    sound._open_stream = Card
