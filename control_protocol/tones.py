"""The tones that callers and call-takers hear, each one cycle long; and playing one in a loop."""

import asyncio
import functools
from collections.abc import Callable, Iterator

import numpy as np

from control_protocol.arrest import BEAT_PER_MIN

RATE_HZ = 16000
FRAME_S = 0.02
FRAME_BYTES = round(2 * RATE_HZ * FRAME_S)
CPR_BEAT_HZ = 880

_EDGE_S = 0.005  # A tone that starts at full strength clicks.


def _beep(length_s: float, amplitude: int, *pitches_hz: int) -> bytes:
    time_s = np.arange(round(length_s * RATE_HZ)) / RATE_HZ
    wave = np.sin(2 * np.pi * np.outer(time_s, pitches_hz)).sum(axis=1)
    edges = np.minimum(1, np.minimum(time_s, length_s - time_s) / _EDGE_S)
    return bytes((amplitude * wave * edges).astype("<i2").tobytes())


def pause(length_s: float) -> bytes:
    return bytes(2 * round(length_s * RATE_HZ))


@functools.cache
def ringback() -> bytes:
    """As North American callers know it."""
    return _beep(2, 1800, 440, 480) + pause(4)


@functools.cache
def on_hold() -> bytes:
    return (_beep(0.2, 2000, 400) + pause(0.2)) * 2 + pause(3.2)


@functools.cache
def call_waiting() -> bytes:
    return _beep(0.2, 3000, 700) + _beep(0.3, 3000, 560) + pause(2.5)


@functools.cache
def alarm() -> bytes:
    """Short, so that the caller can be heard through it."""
    return (_beep(0.12, 4000, 960) + pause(0.08)) * 3 + pause(2.4)


@functools.cache
def cpr_beat() -> bytes:
    """Six seconds, which hold a whole number of both beats and frames."""
    pip, sound = _beep(0.06, 7000, CPR_BEAT_HZ), bytearray(pause(6))
    for beat in range(6 * BEAT_PER_MIN // 60):
        start = 2 * round(beat * RATE_HZ * 60 / BEAT_PER_MIN)
        sound[start : start + len(pip)] = pip
    return bytes(sound)


def looped(pcm: bytes) -> Iterator[bytes]:
    while True:
        for start in range(0, len(pcm), FRAME_BYTES):
            yield pcm[start : start + FRAME_BYTES].ljust(FRAME_BYTES, b"\0")


async def play(pcm: bytes, write: Callable[[bytes], object]) -> None:
    """In real time, again and again, until it is cancelled."""
    loop = asyncio.get_running_loop()
    due_s = loop.time()
    for frame in looped(pcm):
        write(frame)
        due_s = max(due_s + FRAME_S, loop.time() - 5 * FRAME_S)
        await asyncio.sleep(due_s - loop.time())
