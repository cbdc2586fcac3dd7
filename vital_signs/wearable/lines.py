"""A sensor's lines of `ECG,temperature,pressure`, and the readings that they give."""

import math
import re
import statistics
from collections import deque

from vital_signs.meter import Report
from vital_signs.reading import Reading, Sign
from vital_signs.wearable import ecg

MAX_LINE_BYTES = 80
#: What stands in a damaged line's place, so that every later one keeps its time.
MISSING = b",,\n"
MAX_MISSING = 0.1  # The share of the last seconds' lines, for a heart rate.
MAX_RATE_ERROR, RATE_SPAN_S = 0.1, 5.0

TEMPERATURE, PRESSURE = Sign("temperature", "°C", "sensor"), Sign("cuff_pressure", "mmHg", "sensor")
#: Outside these, a sensor is not on a living body, or is in another unit.
PLAUSIBLE = {TEMPERATURE: (28, 44), PRESSURE: (30, 300)}
NO_SAMPLES = "the sensor is sending nothing"
DAMAGED = "too many of the sensor's lines are damaged"
WRONG_RATE = "the sensor sends {:.0f} lines a second, not {:g}: give its --rate"
IMPLAUSIBLE = "the sensor reads {:g}: check that it is on the body"

_NUMBER = rb"[ \t]*([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?)[ \t]*"
_LINE = re.compile(b",".join([_NUMBER] * 3))
_HEADING = re.compile(rb"(\xef\xbb\xbf)?\W*ecg\b[^,]*,[^,]*,[^,]*|#.*", re.IGNORECASE)


class Lines:
    """Bytes in, whole lines out. It holds no more than one line."""

    def __init__(self) -> None:
        self.damaged = 0
        self._rest = b""

    def take(self, data: bytes) -> list[bytes]:
        *whole, rest = re.split(rb"[\r\n]", self._rest + data)
        self._rest = rest[: MAX_LINE_BYTES + 1]
        lines = []
        for line in whole:
            if len(line) <= MAX_LINE_BYTES and (numbers := _LINE.fullmatch(line)):
                lines.append(b",".join(numbers.groups()) + b"\n")
            elif line.strip() and not _HEADING.fullmatch(line):
                self.damaged += 1
                lines.append(MISSING)
        return lines

    def break_off(self) -> None:
        """The link has dropped; half a line must not be joined to what comes next."""
        self.damaged += bool(self._rest)
        self._rest = b""


class Sensor:
    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._ecg, self._level = ecg.Ecg(rate_hz), 0.0
        self._missing: deque[bool] = deque(maxlen=round(ecg.RATE_WINDOW_S * rate_hz))
        self._slow: list[list[float]] = []
        self._counted = 0
        self._counting_since_s: float | None = None
        self._rates_hz: deque[float] = deque(maxlen=2)

    def start_over(self) -> None:
        """After a break in the lines, across which no beat can be timed."""
        self._ecg = ecg.Ecg(self._rate_hz)

    def add(self, lines: list[bytes]) -> None:
        levels = []
        for line in lines:
            if line != MISSING:
                self._level, *slow = map(float, line.split(b","))
                self._slow.append(slow)
            levels.append(self._level)
        self._ecg.add(levels)
        self._missing.extend(line == MISSING for line in lines)
        self._counted += len(lines)

    def read(self, now_s: float) -> list[Report]:
        """Of the lines since the last time."""
        slow, self._slow = self._slow, []
        if not slow:
            why = DAMAGED if self._missing and self._missing[-1] and self._counted else NO_SAMPLES
            self._counted = 0
            self._counting_since_s = None
            return [Report(sign.refused(why)) for sign in (ecg.HEART_RATE, *PLAUSIBLE)]
        heart = Report(self._heart_rate(now_s), self._ecg.take_waveform(), ecg.WAVEFORM_RATE_HZ)
        levels = map(statistics.median, zip(*slow, strict=True))
        return [heart, *(Report(plausible(*pair)) for pair in zip(PLAUSIBLE, levels, strict=True))]

    def _heart_rate(self, now_s: float) -> Reading:
        """A wrong rate of lines would make a wrong rate of beats, so the lines are counted."""
        since_s = self._counting_since_s
        if since_s is None or now_s - since_s >= RATE_SPAN_S:
            self._rates_hz.extend([] if since_s is None else [self._counted / (now_s - since_s)])
            self._counted, self._counting_since_s = 0, now_s
        errors = [math.log((rate_hz + 1e-9) / self._rate_hz) for rate_hz in self._rates_hz]
        if errors and (min(errors) > MAX_RATE_ERROR or max(errors) < -MAX_RATE_ERROR):
            return ecg.HEART_RATE.refused(WRONG_RATE.format(self._rates_hz[-1], self._rate_hz))
        if not errors:
            return ecg.HEART_RATE.refused(ecg.SETTLING)
        if sum(self._missing) > MAX_MISSING * len(self._missing):
            return ecg.HEART_RATE.refused(DAMAGED)
        return self._ecg.read()


def plausible(sign: Sign, value: float) -> Reading:
    low, high = PLAUSIBLE[sign]
    return sign.found(value, 1) if low <= value <= high else sign.refused(IMPLAUSIBLE.format(value))
