"""The measuring that the server does itself. Everything here runs on a worker thread.

It reads pressure from what devices send, compares two phones, and measures for a phone that
cannot. Times are on the first phone's clock, or on ours for a plain softphone.
"""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from control_protocol import media, messages
from control_protocol.patient import CuffReading, Deflation, Patient
from sip_control.patient.decoding import FRESH_S, MAX_LAG_S, TimedDecoder, unpacked
from sip_control.patient.device_clock import MAX_CLOCK_ERROR_MS
from sip_control.patient.reports import as_message
from vital_signs.breathing import chest
from vital_signs.files.media import FrameColours
from vital_signs.meter import Meter, Report
from vital_signs.pressure import estimator
from vital_signs.pressure.cuff import Cuff
from vital_signs.pressure.formulas import Body, Pressures
from vital_signs.reading import Reading
from vital_signs.reasons import Cause, Reason

CUFF_SHOWN_S = 8.0
NO_FINGER_SAMPLES = Reason(Cause.NO_FINGER, "no fingertip is in view: cover the lens with one")
CLOCKS_APART = "the two phones' clocks are not in step: wait, or move to a better signal"
_NO_FACE_VIDEO = "no video is arriving: turn the camera on"
NO_VIDEO = f"{_NO_FACE_VIDEO}, and cover it with a fingertip"


class Analysis:
    def __init__(self) -> None:
        self._pressure = estimator.PressureEstimator()
        self._colours = FrameColours()
        self._awaiting_clock: list[Callable[[float], None]] = []
        self._cuff_until_s = -np.inf
        self.begin("off", for_softphone=False)

    def begin(self, what: str, for_softphone: bool) -> None:
        self._what, self._for_softphone = what, for_softphone
        self._meter, self._belly = Meter(what, not for_softphone), chest.ChestBreathing()
        self._meter.uses_sound = what == "heart_sounds"  # A softphone's is not in step with video.
        self._pressure.start_over(self._meter.finger)
        self._decoder = TimedDecoder()
        self._newest: tuple[float, float] | None = None  # Its time, and when it came.
        self._behind_s = 0.0 if for_softphone else np.inf

    def describe(self, patient: Patient) -> None:
        self._pressure.describe(Body.if_known(**patient.model_dump()))

    def calibrate(self, reading: CuffReading, at_s: float) -> None:
        pressures = Pressures(reading.systolic, reading.diastolic)
        self._awaiting_clock.append(lambda lag_s: self._pressure.calibrate(pressures, at_s - lag_s))

    def deflate(self, deflation: Deflation, at_s: float) -> None:
        cuff = Cuff(deflation.start_mmhg, deflation.curve or Cuff.curve)
        self._awaiting_clock.append(lambda lag_s: self._pressure.deflate(cuff, at_s - lag_s))
        self._cuff_until_s = at_s + estimator.CUFF_WAIT_S + CUFF_SHOWN_S

    def add_samples(self, samples: messages.Samples, arrived_s: float) -> None:
        times_s, values = unpacked(samples)
        taker = self._meter.finger if samples.sensor == "finger" else self._meter.chest
        taker.add_samples(times_s, values)
        self._newest = (times_s[-1], arrived_s)
        self._behind_s = min(self._behind_s, arrived_s - times_s[-1])

    def add_belly(self, samples: messages.Samples, ahead_s: float) -> None:
        times_s, values = unpacked(samples)
        self._belly.add_samples(times_s - ahead_s, values)

    def add_sounds(self, sounds: messages.Sounds, ahead_s: float) -> None:
        self._pressure.add_sounds((at_s - ahead_s for at_s in sounds.s1_s), sounds.ejection_ms)

    def add_media(self, frame: media.Audio | media.Video, arrived_s: float) -> None:
        if isinstance(frame, media.Audio):
            self._meter.hear(arrived_s, frame.rate_hz, frame.pcm)
            self._newest = (arrived_s, arrived_s)
            return
        for time_s, picture in self._decoder.decode(frame, arrived_s):
            if self._what != "face":
                self._meter.finger.add(time_s, self._colours.of(picture))
            elif time.monotonic() - arrived_s < MAX_LAG_S:
                self._meter.see(time_s, picture)
            else:
                continue
            self._newest = (time_s, arrived_s)

    def read(
        self, clock_error_ms: float | None, no_transit: str | None = None
    ) -> list[messages.Reading]:
        """`clock_error_ms` is None unless a second phone is in use.

        `no_transit` says why the phones cannot give a transit time, if they cannot.
        """
        now_s = time.monotonic()
        while self._awaiting_clock and np.isfinite(self._behind_s):
            self._awaiting_clock.pop(0)(self._behind_s)
        fresh = self._newest is not None and now_s - self._newest[1] < FRESH_S
        sensor_s = self._newest[0] if self._newest and fresh else np.inf
        reports = self._meter.read(sensor_s) if self._for_softphone else []
        if self._what == "pressure":
            reports += map(Report, self._pressures(sensor_s, now_s, clock_error_ms, no_transit))
        elif self._what == "breathing" and clock_error_ms is not None and fresh:
            (own,) = self._meter.read(sensor_s)
            both = chest.against_belly(own.reading, self._meter.chest, self._belly)
            reports.append(own._replace(reading=both))
        return [self._as_message(report) for report in reports]

    def _pressures(
        self, sensor_s: float, now_s: float, error_ms: float | None, no_transit: str | None
    ) -> list[Reading]:
        """The method to be shown comes last."""
        if now_s < self._cuff_until_s:
            reading = self._pressure.read(sensor_s, estimator.CUFF)  # No other holds under a cuff.
            if reading.value is not None:
                self._cuff_until_s = min(self._cuff_until_s, now_s + CUFF_SHOWN_S)
            return [reading]
        method = estimator.TRANSIT if error_ms is None else estimator.TWO_PHONES
        *others, shown = self._pressure.read_each(sensor_s, [*estimator.EXPERIMENTAL, method])
        if self._for_softphone:
            shown = estimator.refusal(estimator.CUFF, estimator.NEEDS_CUFF)
        elif no_transit is not None:
            shown = estimator.refusal(method, no_transit)
        elif error_ms is not None and error_ms > MAX_CLOCK_ERROR_MS:
            shown = estimator.refusal(method, CLOCKS_APART)
        elif error_ms is not None:
            shown = replace(shown, details=shown.details | {"clock_error_ms": round(error_ms, 1)})
        return [*(reading for reading in others if reading.value is not None), shown]

    def _as_message(self, report: Report) -> messages.Reading:
        reading = report.reading
        if reading.cause is Cause.NO_FRAMES:
            no_video = _NO_FACE_VIDEO if self._what == "face" else NO_VIDEO
            reading = replace(
                reading, reason=no_video if self._for_softphone else NO_FINGER_SAMPLES
            )
        if self._for_softphone:
            reading = replace(reading, details=reading.details | {"by_server": True})
        return as_message(report._replace(reading=reading))
