"""One measurement on the device: it sends readings, and the timings that the server needs."""

import asyncio
import threading
import time
from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np

from caller_agent import sound
from caller_agent.camera import Shot
from caller_agent.motion import MotionSensor
from control_protocol import messages
from vital_signs import heart_sounds
from vital_signs.files.media import FrameColours
from vital_signs.files.source import Block, FileError
from vital_signs.meter import Meter, Report
from vital_signs.reading import Samples
from vital_signs.ticker import Ticker

BACKLOG_S = 10  # Of samples from before the server had a use for them.


class Measurement:
    """Starts at once, and sends once a second until it is stopped."""

    def __init__(
        self, what: str, send: Callable[[messages.Message], None], motion: MotionSensor | None
    ) -> None:
        self.meter = Meter(what, motion is not None)
        self._send = send
        self._colours = FrameColours()
        self._sent_to_s = -np.inf
        self._stopped = threading.Event()
        self._ticker = Ticker(self._read, self._send_all)
        if motion is not None and self.meter.uses_motion:
            work = (motion, asyncio.get_running_loop())
            threading.Thread(target=self._feel, args=work, name="motion", daemon=True).start()

    def add(self, shot: Shot) -> None:
        """Called on the capture thread, with the frame as the sensor gave it."""
        if self.meter.uses_camera:
            colour = self._colours.of(shot.frame)
            self._ticker.submit(lambda: self.meter.finger.add(shot.time_s, colour))

    def hear(self, time_s: float, pcm: bytes) -> None:
        """Called with the sound as the microphone gave it."""
        if self.meter.uses_sound:
            self._ticker.submit(lambda: self.meter.hear(time_s, sound.RATE_HZ, pcm))

    def stop(self) -> None:
        self._stopped.set()
        self._ticker.stop()

    def _send_all(self, due: list[messages.Message]) -> None:
        for message in due:
            self._send(message)

    def _feel(self, motion: MotionSensor, loop: asyncio.AbstractEventLoop) -> None:
        def submit(block: Block) -> None:
            self._ticker.submit(lambda: self.meter.chest.add_samples(block.times_s, block.values))

        try:
            for block in motion.blocks():
                if self._stopped.is_set():
                    return
                submit(block)
        except FileError as error:
            status = messages.DeviceStatus(text=f"the motion sensor failed: {error}")
            loop.call_soon_threadsafe(self._send, status)

    def _read(self) -> list[messages.Message]:
        now_s, meter = time.monotonic(), self.meter
        reports = meter.read(now_s)
        due: list[messages.Message] = [_fitted(report) for report in reports]
        if meter.uses_sound and (heard := heart_sounds.timings(reports[-1].reading, now_s))[0]:
            s1_s = [round(at_s, 4) for at_s in heard[0]]
            due.append(messages.Sounds(s1_s=s1_s, ejection_ms=heard[1]))
        self._sent_to_s = max(self._sent_to_s, now_s - BACKLOG_S)
        if meter.what == "pressure":
            due += self._samples("finger", *meter.finger.samples(self._sent_to_s), digits=2)
        elif meter.uses_motion:
            due += self._samples("motion", *meter.chest.samples(self._sent_to_s), digits=4)
        return due

    def _samples(
        self, sensor: Literal["finger", "motion"], times_s: Samples, values: Samples, digits: int
    ) -> Iterator[messages.Samples]:
        """The newest row is held back, because it may still be gathering samples."""
        for first in range(0, len(times_s) - 1, messages.MAX_SENT_ROWS):
            last = min(first + messages.MAX_SENT_ROWS, len(times_s) - 1)
            start_s, self._sent_to_s = round(times_s[first], 4), times_s[last - 1] + 1e-6
            rows = [
                (round(1000 * (time_s - start_s)), *row.round(digits).tolist())
                for time_s, row in zip(times_s[first:last], values[first:last], strict=True)
            ]
            yield messages.Samples(sensor=sensor, start_s=start_s, rows=rows)


def _fitted(report: Report) -> messages.Reading:
    """Loud noise makes a waveform long; the reading matters more."""
    reading = messages.Reading(**report.fields())
    try:
        messages.encode(reading)
    except messages.MessageError:
        return reading.model_copy(update={"waveform": None})
    return reading
