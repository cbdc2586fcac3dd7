"""Feeding camera frames to the pulse estimator, and reporting once a second."""

import asyncio
import dataclasses
import queue
import time
from collections.abc import Callable

from av.video.reformatter import VideoReformatter

from caller_agent.camera import Shot
from control_protocol import messages
from vital_signs.finger import Colour
from vital_signs.fingertip import WAVEFORM_RATE_HZ, FingertipPulse

INTERVAL_S = 1.0
SAMPLE_SIZE = (160, 120)


class PulseMeter:
    def __init__(self, report: Callable[[messages.Reading], None]) -> None:
        self._estimator = FingertipPulse()
        self._reformatter = VideoReformatter()
        self._colours: queue.SimpleQueue[tuple[float, Colour]] = queue.SimpleQueue()
        self._reporting = asyncio.create_task(self._report_forever(report))

    def add(self, shot: Shot) -> None:
        """Called on the capture thread, with the frame as the sensor gave it."""
        small = self._reformatter.reformat(shot.frame, *SAMPLE_SIZE, "rgb24", interpolation="POINT")
        self._colours.put((shot.time_s, Colour.of(small.to_ndarray().astype("uint8", copy=False))))

    def stop(self) -> None:
        self._reporting.cancel()

    async def _report_forever(self, report: Callable[[messages.Reading], None]) -> None:
        due_s = time.monotonic()
        while True:
            due_s = max(due_s + INTERVAL_S, time.monotonic())
            await asyncio.sleep(due_s - time.monotonic())
            report(await asyncio.to_thread(self._read))

    def _read(self) -> messages.Reading:
        now_s = time.monotonic()
        while not self._colours.empty():
            self._estimator.add(*self._colours.get())
        reading = self._estimator.read(now_s)
        samples = [round(100 * sample) for sample in self._estimator.take_waveform()]
        waveform = messages.Waveform(rate_hz=WAVEFORM_RATE_HZ, samples=samples) if samples else None
        return messages.Reading(**dataclasses.asdict(reading), waveform=waveform)
