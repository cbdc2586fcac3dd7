"""One measurement on the device: it sends readings, and the timings that the server needs."""

import time
from collections.abc import Callable

from caller_agent.hardware import sound
from caller_agent.hardware.camera import Shot
from caller_agent.hardware.motion import MotionSensor, follow
from control_protocol import messages
from vital_signs.files.media import FrameColours
from vital_signs.files.source import Block
from vital_signs.meter import Meter, Report
from vital_signs.ticker import Ticker

MAX_LAG_S = 2.0  # A frame of a face that has waited longer is passed over, to catch up.


class Measurement:
    """Starts at once, and sends once a second until it is stopped."""

    def __init__(
        self, what: str, send: Callable[[messages.Message], None], motion: MotionSensor | None
    ) -> None:
        self.meter = Meter(what, motion is not None)
        self._send = send
        self._colours = FrameColours()
        self._seen_s = 0.0
        self._ticker = Ticker(self._read, self._send_all)
        self._stop_feeling = follow(motion if self.meter.uses_motion else None, self._feel, send)

    def add(self, shot: Shot, turned_deg: float = 0) -> None:
        """Called on the capture thread, with the frame as the sensor gave it."""
        if self.meter.what == "face":
            self._ticker.submit(lambda: self._see(shot, turned_deg))
        elif self.meter.uses_camera:
            colour = self._colours.of(shot.frame)
            self._ticker.submit(lambda: self.meter.finger.add(shot.time_s, colour))

    def hear(self, time_s: float, pcm: bytes) -> None:
        """Called with the sound as the microphone gave it."""
        if self.meter.uses_sound:
            self._ticker.submit(lambda: self.meter.hear(time_s, sound.RATE_HZ, pcm))

    def stop(self) -> None:
        self._stop_feeling()
        self._ticker.stop()

    def _see(self, shot: Shot, turned_deg: float) -> None:
        if time.monotonic() - shot.time_s < MAX_LAG_S:
            self.meter.see(shot.time_s, shot.frame, turned_deg)
            self._seen_s = shot.time_s

    def _send_all(self, due: list[messages.Message]) -> None:
        for message in due:
            self._send(message)

    def _feel(self, block: Block) -> None:
        self._ticker.submit(lambda: self.meter.chest.add_samples(block.times_s, block.values))

    def _read(self) -> list[messages.Message]:
        now_s, meter = time.monotonic(), self.meter
        is_catching_up = meter.what == "face" and now_s - self._seen_s < MAX_LAG_S
        reports = meter.read(self._seen_s if is_catching_up else now_s)
        due: list[messages.Message] = [_fitted(report) for report in reports]
        if timings := meter.timings(reports, now_s):
            due.append(messages.Sounds(**timings))
        return [*due, *messages.Samples.batches(*meter.take_samples(now_s))]


def _fitted(report: Report) -> messages.Reading:
    """Loud noise makes a waveform long; the reading matters more."""
    reading = messages.Reading(**report.fields())
    try:
        messages.encode(reading)
    except messages.MessageError:
        return reading.model_copy(update={"waveform": None})
    return reading
