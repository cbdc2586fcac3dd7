"""One live measurement: sensors feed it as they go, and it is read once a second."""

import dataclasses
from typing import Any, Literal, NamedTuple

import av
import numpy as np

from vital_signs.breathing import chest
from vital_signs.breathing.pulse_breathing import PulseBreathing
from vital_signs.face.reader import FaceReader
from vital_signs.heart import heart_sounds
from vital_signs.ppg import fingertip
from vital_signs.reading import Reading, Samples

MAX_SLIP_S = 0.15
BACKLOG_S = 10  # Of samples from before anything had a use for them.


class Report(NamedTuple):
    reading: Reading
    #: The samples since the previous report, within ±1; none where there is no signal.
    waveform: Samples | None = None
    rate_hz: float = 0

    def fields(self) -> dict[str, Any]:
        """As plain data, with the waveform in whole numbers within ±100."""
        fields = dataclasses.asdict(dataclasses.replace(self.reading, events=()))
        if self.waveform is not None and len(self.waveform):
            samples = np.round(100 * self.waveform).clip(-100, 100).astype(int).tolist()
            fields["waveform"] = {"rate_hz": self.rate_hz, "samples": samples}
        return fields


class Meter:
    def __init__(self, what: str, has_motion: bool = False) -> None:
        """`what` is pulse, breathing, heart_sounds, face, or pressure, which needs two of those."""
        self._has_motion = has_motion
        self.turn_to(what)
        self.finger = fingertip.FingertipPulse()
        self.chest = chest.ChestBreathing()
        self.heart = heart_sounds.HeartSounds()
        self._face: FaceReader | None = None
        self._heard_to_s = self._taken_to_s = -np.inf

    def turn_to(self, what: str) -> None:
        """What the sensors have given so far is kept, so a pulse goes on without a break."""
        self.what = what
        self.uses_motion = what == "breathing" and self._has_motion
        self.uses_camera = uses_camera(what, self._has_motion)
        self.uses_sound = what in ("heart_sounds", "pressure")

    def hear(self, about_s: float, rate_hz: float, pcm: bytes) -> None:
        """16-bit sound that began at about that time. Counting samples takes out the jitter."""
        slip_s = about_s - self._heard_to_s
        start_s = self._heard_to_s + 0.02 * slip_s if abs(slip_s) < MAX_SLIP_S else about_s
        sound = np.frombuffer(pcm, "<i2").astype(float)
        self.heart.add_samples(start_s + np.arange(len(sound)) / rate_hz, sound[:, None])
        self._heard_to_s = start_s + len(sound) / rate_hz

    def see(self, time_s: float, frame: av.VideoFrame, turned_deg: float = 0) -> None:
        """A frame of a face, to be turned that far clockwise."""
        self._face = self._face or FaceReader()
        self._face.add_frame(time_s, frame, turned_deg)

    def read(self, now_s: float) -> list[Report]:
        if self.what == "face":
            face = self._face = self._face or FaceReader()
            pulse, blinks = face.read(now_s)
            return [
                Report(blinks),
                Report(pulse, face.pulse.take_waveform(), fingertip.WAVEFORM_RATE_HZ),
            ]
        self._face = None  # Which stops its process.
        sensors = (
            (self.uses_camera, self.finger, fingertip.WAVEFORM_RATE_HZ),
            (self.uses_motion, self.chest, chest.WAVEFORM_RATE_HZ),
            (self.uses_sound, self.heart, heart_sounds.WAVEFORM_RATE_HZ),
        )
        reports = [
            Report(sensor.read(now_s), sensor.take_waveform(), rate_hz)
            for used, sensor, rate_hz in sensors
            if used
        ]
        if self.what == "breathing" and self.uses_camera:
            reports.append(Report(PulseBreathing(self.finger).read(now_s)))
        return reports

    def timings(self, reports: list[Report], now_s: float) -> dict[str, Any] | None:
        """When the heart sounds in the latest reports were, if any were heard."""
        if not self.uses_sound:
            return None
        s1_s, ejection_ms = heart_sounds.timings(reports[-1].reading, now_s)
        rounded_s = [round(at_s, 4) for at_s in s1_s]
        return {"s1_s": rounded_s, "ejection_ms": ejection_ms} if rounded_s else None

    def take_samples(
        self, now_s: float
    ) -> tuple[Literal["finger", "motion"], list[float], list[list[float]]]:
        """What is new, for pressure or for comparing two phones: a sensor, times and rows."""
        if self.what != "pressure" and not self.uses_motion:
            return "finger", [], []
        sensor = self.chest if self.uses_motion else self.finger
        times_s, values = sensor.samples(max(self._taken_to_s, now_s - BACKLOG_S))
        if len(times_s) > 1:  # The newest row is held back: it may still be gathering samples.
            self._taken_to_s = times_s[-2] + 1e-6
        return (
            "motion" if self.uses_motion else "finger",
            times_s[:-1].tolist(),
            values[:-1].tolist(),
        )


def uses_camera(what: str, has_motion: bool) -> bool:
    return what in ("pulse", "pressure", "face") or (what == "breathing" and not has_motion)
