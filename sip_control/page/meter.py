"""Measuring for a page. From its raw samples this makes the messages that the agent would send."""

import functools
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from control_protocol import messages, page
from sip_control.patient.reports import as_message
from vital_signs.ppg.finger import Colour
from vital_signs.reasons import Cause, Reason
from vital_signs.ticker import Ticker

if TYPE_CHECKING:
    from vital_signs.meter import Meter, Report

FRESH_S = 2.0  # With nothing newer than this, the page's sensors count as stopped.
# Android and iOS keep the microphone for a cellular call, and a page then hears silence.
_NO_SOUND = Reason(
    Cause.NO_SOUND, "no sound: a phone call may have the microphone, so use a second phone"
)

Raw = page.Colours | messages.Samples | page.Sound


class PageMeter:
    """All but `turn_to`, `add` and `stop` runs on a worker thread."""

    def __init__(
        self, what: str, has_motion: bool, send: Callable[[list[messages.Message]], None]
    ) -> None:
        self.what, self.has_motion = what, has_motion
        self._newest_s = self._arrived_s = -math.inf
        self._ticker = Ticker(self._read, lambda due: send(due[1]) if due[0] == self.what else None)

    def turn_to(self, what: str) -> None:
        self.what = what
        self._ticker.submit(lambda: self._meter.turn_to(what))

    def add(self, raw: Raw) -> None:
        self._ticker.submit(functools.partial(self._add, raw, time.monotonic()))

    def stop(self) -> None:
        self._ticker.stop()

    @functools.cached_property
    def _meter(self) -> "Meter":
        """Made when first needed, because SciPy takes a second to load."""
        from vital_signs.meter import Meter

        return Meter(self.what, self.has_motion)

    def _add(self, raw: Raw, arrived_s: float) -> None:
        if isinstance(raw, page.Sound):
            self._meter.hear(raw.start_s, raw.rate_hz, raw.pcm)
            newest_s = raw.start_s + len(raw.pcm) / 2 / raw.rate_hz
        else:
            rows = np.array(raw.rows, float)
            times_s = raw.start_s + rows[:, 0] / 1000
            newest_s = times_s[-1]
            if isinstance(raw, page.Colours):
                for time_s, row in zip(times_s, raw.rows, strict=True):
                    self._meter.finger.add(time_s, Colour(row[1:4], row[4:7], row[7]))
            elif raw.sensor == "motion":
                self._meter.chest.add_samples(times_s, rows[:, 1:])
        self._newest_s, self._arrived_s = max(self._newest_s, newest_s), arrived_s

    def _read(self) -> tuple[str, list[messages.Message]]:
        meter = self._meter
        now_s = self._newest_s if time.monotonic() - self._arrived_s < FRESH_S else math.inf
        reports = meter.read(now_s)
        due: list[messages.Message] = [as_message(_for_a_page(report)) for report in reports]
        if timings := meter.timings(reports, now_s):
            due.append(messages.Sounds(**timings))
        return meter.what, [*due, *messages.Samples.batches(*meter.take_samples(now_s))]


def _for_a_page(report: "Report") -> "Report":
    if report.reading.cause is not Cause.NO_SOUND:
        return report
    return report._replace(reading=replace(report.reading, reason=_NO_SOUND))
