"""One live measurement: sensors feed it as they go, and it is read once a second."""

from typing import NamedTuple

from vital_signs import chest, fingertip, heart_sounds
from vital_signs.pulse_breathing import PulseBreathing
from vital_signs.reading import Reading, Samples


class Report(NamedTuple):
    reading: Reading
    #: The samples since the previous report, within ±1; none where there is no signal.
    waveform: Samples | None = None
    rate_hz: float = 0


class Meter:
    def __init__(self, what: str, has_motion: bool = False) -> None:
        """`what` is pulse, breathing, heart_sounds, or pressure, which needs the first and third."""
        self.what = what
        self.uses_motion = what == "breathing" and has_motion
        self.uses_camera = what != "heart_sounds" and not self.uses_motion
        self.uses_sound = what in ("heart_sounds", "pressure")
        self.finger = fingertip.FingertipPulse()
        self.chest = chest.ChestBreathing()
        self.heart = heart_sounds.HeartSounds()

    def read(self, now_s: float) -> list[Report]:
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
