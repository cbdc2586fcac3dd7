"""Motion sensors, with a recording or a Linux accelerometer behind them."""

import asyncio
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Protocol

import numpy as np

from control_protocol.messages import DeviceStatus
from vital_signs.files.recording import Recording
from vital_signs.files.source import Block, Blocks, FileError, Sensor

STEP_S = 0.1
POLL_S = 0.02


class MotionSensor(Protocol):
    def blocks(self) -> Blocks:
        """x, y and z by time.monotonic(), blocking for each block. May raise FileError."""


class FileMotion:
    """Loops a table of time, x, y and z in real time."""

    def __init__(self, path: Path) -> None:
        self._recording = Recording(path, [Sensor.MOTION])
        next(self._recording.blocks(Sensor.MOTION))

    def blocks(self) -> Blocks:
        lap_s = time.monotonic()
        while True:
            due_s = lap_s
            for times_s, values in self._pieces():
                due_s = lap_s + times_s[-1]
                while (early_s := due_s - time.monotonic()) > 0:  # A gap must not hide a stop.
                    time.sleep(min(early_s, STEP_S))
                    yield Block(times_s[:0], values[:0])
                yield Block(lap_s + times_s, values)
            lap_s = due_s + POLL_S

    def _pieces(self) -> Iterator[tuple[np.typing.NDArray[np.float64], ...]]:
        for times_s, values, _ in self._recording.blocks(Sensor.MOTION):
            cuts = 1 + np.flatnonzero(np.diff(times_s // STEP_S))
            yield from zip(np.split(times_s, cuts), np.split(values, cuts), strict=True)


class IioMotion:
    """An accelerometer of Linux's industrial I/O, such as /sys/bus/iio/devices/iio:device0."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._scale = self._read("scale")
        next(self.blocks())

    def blocks(self) -> Blocks:
        while True:
            axes = [self._scale * self._read(f"{axis}_raw") for axis in "xyz"]
            yield Block(np.array([time.monotonic()]), np.array([axes]))
            time.sleep(POLL_S)

    def _read(self, name: str) -> float:
        try:
            return float((self._folder / f"in_accel_{name}").read_text())
        except (OSError, ValueError) as error:
            raise FileError(f"its in_accel_{name} cannot be read") from error


def follow(
    motion: MotionSensor | None, take: Callable[[Block], None], send: Callable[[DeviceStatus], None]
) -> Callable[[], None]:
    """Calls `take` on a thread, and `send` on the loop if the sensor fails. Gives how to stop."""
    loop, stopped = asyncio.get_running_loop(), threading.Event()

    def run(sensor: MotionSensor) -> None:
        try:
            for block in sensor.blocks():
                if stopped.is_set():
                    return
                take(block)
        except FileError as error:
            loop.call_soon_threadsafe(send, DeviceStatus(text=f"the motion sensor failed: {error}"))

    if motion is not None:
        threading.Thread(target=run, args=(motion,), name="motion", daemon=True).start()
    return stopped.set


def open_motion(name: str, warn: Callable[[str], None]) -> MotionSensor | None:
    try:
        return IioMotion(Path(name)) if Path(name).is_dir() else FileMotion(Path(name))
    except FileError as error:
        warn(f"cannot use {name} as the motion sensor: {error}")
        return None
