"""A call's vital signs: readings from its phone, from a second phone, and from the server."""

import functools
import os
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from control_protocol import api, media, messages
from control_protocol.controls import Value
from control_protocol.patient import CuffReading, Deflation, Patient
from sip_control.patient.device_clock import MAX_CLOCK_ERROR_MS, DeviceClock
from sip_control.records.record import Record
from vital_signs.face import landmarks
from vital_signs.reasons import Cause, cause_of
from vital_signs.ticker import Ticker

if TYPE_CHECKING:
    from sip_control.patient.analysis import Analysis

ADVICE_EVERY_S = 6.0
MAX_FACES = max(1, (os.cpu_count() or 2) - 1)  # Each takes about half a core.
WORKING = "that is working: keep still"
_UNTIMED = "{} cannot time the pulse against the heart sounds: use a cuff"

_READING_FACES: "set[Vitals]" = set()


class Phone(Protocol):
    label: str
    device: api.Device | None

    def on_change(self) -> None: ...

    async def control(self, name: str, value: Value, by: str) -> messages.Outcome: ...

    def tell(self, message: messages.Message) -> None: ...

    def advise(self, text: str) -> None: ...


class _NoPhone:
    """Takes the place of a phone that has left the call."""

    label = "A phone that has left"
    device: api.Device | None = None

    def on_change(self) -> None: ...

    async def control(self, name: str, value: Value, by: str) -> messages.Outcome:
        return messages.Outcome(status="failed", reason="the phone has left the call")

    def tell(self, message: messages.Message) -> None: ...

    def advise(self, text: str) -> None: ...


class Pair(Protocol):
    """Two phones that measure one patient. `pairing.Pairing` makes and keeps it."""

    first: "Vitals"
    second: "Vitals"

    @property
    def ahead_s(self) -> float | None: ...

    @property
    def clock_error_ms(self) -> float: ...

    def end(self) -> None: ...


class Vitals:
    def __init__(self, record: Record, phone: Phone) -> None:
        self.record, self.phone = record, phone
        self.clock = DeviceClock(phone.tell)
        self.pairing: Pair | None = None
        #: What is being measured, or "off".
        self.what = "off"
        self._ticker: Ticker[list[messages.Reading]] | None = None
        self.is_here = self._compares_breathing = False
        self._advice, self._advised = "", ("", 0.0)
        self._why_deaf: str | None = None

    # What the call-taker does.

    def describe(self, patient: Patient, by: str) -> None:
        self.record.change(patient=patient)
        self.record.log("patient", f"Patient: {patient}", by=by, **patient.model_dump())
        self._submit(lambda analysis: analysis.describe(patient))

    def calibrate(self, reading: CuffReading, by: str) -> None:
        text, at_s = f"Cuff reading {reading.systolic:g}/{reading.diastolic:g}", time.monotonic()
        self.record.log("calibration", f"{text} mmHg, from {by}", by=by, **reading.model_dump())
        self._submit(lambda analysis: analysis.calibrate(reading, at_s))

    def deflate(self, deflation: Deflation, by: str) -> None:
        text, at_s = f"A cuff is letting down from {deflation.start_mmhg:g} mmHg", time.monotonic()
        self.record.log("deflation", text, by=by, **deflation.model_dump())
        self._submit(lambda analysis: analysis.deflate(deflation, at_s))

    def measure_here(self, what: str) -> messages.Outcome:
        """For a phone that cannot, from the media that it sends."""
        if what == "face" and (refusal := self._why_no_face()):
            return refusal
        self._begin(what, here=what != "off")
        self.phone.on_change()
        return messages.Outcome(status="applied", value=what)

    def _why_no_face(self) -> messages.Outcome | None:
        if not landmarks.is_installed():
            return messages.Outcome(status="unsupported", reason=landmarks.NOT_INSTALLED)
        if len(_READING_FACES - {self}) >= MAX_FACES:
            reason = f"the server reads {MAX_FACES} faces at once at most"
            return messages.Outcome(status="failed", reason=reason)
        return None

    def join(self, pairing: Pair | None) -> None:
        self.pairing = pairing
        self._begin(self.what, self.is_here)
        self.phone.on_change()

    def close(self) -> None:
        _READING_FACES.discard(self)
        if self.pairing is not None:
            self.pairing.end()
        if self._ticker is not None:
            self._ticker.stop()
        self.__dict__.pop("_analysis", None)  # With it goes a face tracker's process.
        self.phone = _NoPhone()
        self.clock = DeviceClock(self.phone.tell)

    # What the phone sends.

    def follow_device(self, what: str) -> None:
        if (self.what, what, self.is_here) == ("face", "off", True):
            return
        if what != self.what or self.is_here:
            self._begin(what, here=False)

    def add_reading(self, reading: messages.Reading) -> None:
        if reading.sign == "heart_sounds":
            self._why_deaf = reading.reason if cause_of(reading.reason) is Cause.NO_SOUND else None
        first = self.pairing.first if self.pairing else None
        by_second = first is not None and (first.what, reading.sign) == ("pressure", "heart_sounds")
        if first is not None and by_second and first is not self:
            first.record.add_vital(reading)
        if first is not None and first is not self and first.record is self.record:
            return  # The belly's rate is no second opinion to set beside the chest's.
        replaced = self._compares_breathing and reading.sign == "breathing"
        if not replaced and not (by_second and first is self):
            self.record.add_vital(reading)

    def add_timed(self, message: messages.Samples | messages.Sounds) -> None:
        arrived_s, pairing = time.monotonic(), self.pairing
        if pairing is not None and pairing.second is self:
            pairing.first._add_from_second(message, pairing)
        elif isinstance(message, messages.Sounds):
            if self.what == "pressure" and pairing is None and self._is_timed:
                self._submit(lambda analysis: analysis.add_sounds(message, 0))
        elif self.what == "pressure" or pairing is not None:
            self._submit(lambda analysis: analysis.add_samples(message, arrived_s))

    def add_media(self, frame: media.Audio | media.Video) -> None:
        if self.is_here and isinstance(frame, media.Audio) == (self.what == "heart_sounds"):
            arrived_s = time.monotonic()
            self._submit(lambda analysis: analysis.add_media(frame, arrived_s))

    def _add_from_second(self, message: messages.Samples | messages.Sounds, by: Pair) -> None:
        if (ahead_s := by.ahead_s) is None:
            return
        is_timed = self._is_timed and by.second._is_timed
        is_in_step = is_timed and by.clock_error_ms <= MAX_CLOCK_ERROR_MS
        if isinstance(message, messages.Samples) and message.sensor == "motion":
            self._submit(lambda analysis: analysis.add_belly(message, ahead_s))
        elif isinstance(message, messages.Sounds) and is_in_step:
            self._submit(lambda analysis: analysis.add_sounds(message, ahead_s))

    @property
    def _is_timed(self) -> bool:
        return not ((device := self.phone.device) and device.untimed)

    @property
    def _help(self) -> Pair | None:
        """The pairing, if ours is the phone that is being helped. Read on both threads."""
        pairing = self.pairing
        return pairing if pairing is not None and pairing.first is self else None

    @functools.cached_property
    def _analysis(self) -> "Analysis":
        """Made on the worker thread when first needed, because SciPy takes a second to load."""
        from sip_control.patient.analysis import Analysis

        return Analysis()

    def _begin(self, what: str, here: bool) -> None:
        self.what, self.is_here, self._compares_breathing = what, here, False
        self._why_deaf = None
        (_READING_FACES.add if here and what == "face" else _READING_FACES.discard)(self)
        if self._ticker is not None or here or what == "pressure" or self._help:
            self._submit(lambda analysis: analysis.begin(what, for_softphone=here))
        if what == "pressure":  # The patient may have been described to another phone.
            patient = self.record.call.patient
            self._submit(lambda analysis: analysis.describe(patient))

    def _submit(self, work: "Callable[[Analysis], None]") -> None:
        self._ticker = self._ticker or Ticker(self._read, self._report)
        self._ticker.submit(lambda: work(self._analysis))

    def _read(self) -> list[messages.Reading]:
        pairing = self._help
        error_ms = pairing.clock_error_ms if pairing else None
        return self._analysis.read(error_ms, self._why_no_transit(pairing))

    def _why_no_transit(self, pairing: Pair | None) -> str | None:
        if not self._is_timed:
            return _UNTIMED.format("this browser")
        if pairing is None:
            return self._why_deaf
        return None if pairing.second._is_timed else _UNTIMED.format("the second phone's browser")

    def _report(self, readings: list[messages.Reading]) -> None:
        self._compares_breathing = bool(readings) and self.what == "breathing" and not self.is_here
        if readings and self.what != "off":
            for reading in readings:
                self.record.add_vital(reading)
            if not self._compares_breathing:  # Of which the phone itself tells its caller.
                self._advise(readings[-1].reason or WORKING)

    def _advise(self, advice: str) -> None:
        """Only advice that lasts, and not too often, since a softphone may chime for each."""
        if self.record.call.cpr is not None:
            return
        lasting, self._advice = advice == self._advice, advice
        said, said_at_s = self._advised
        if lasting and advice != said and time.monotonic() - said_at_s > ADVICE_EVERY_S:
            self._advised = (advice, time.monotonic())
            self.phone.advise(advice)
