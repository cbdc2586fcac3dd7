"""Judging a wearer's signs, each against its limits and all of them against the baseline."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from vital_signs.reading import Reading
from vital_signs.wearable.baseline import Baseline

CONFIRM_S = 3.0  # A stream must stay critical for this long; one glitch calls nobody.
UNUSUAL = 4.3  # A distance that four normal signs pass once in a thousand times.
GOOD_QUALITY = 0.75


class Limits(NamedTuple):
    """Critical below the first and above the last; near a limit outside the middle two."""

    critical_low: float
    low: float
    high: float
    critical_high: float


#: For an adult at rest.
LIMITS = {
    "heart_rate": Limits(35, 45, 120, 150),
    "spo2": Limits(85, 92, 100, 100),
    "temperature": Limits(32, 35, 38.5, 40.5),
    "cuff_pressure": Limits(75, 90, 160, 200),
}
NAMES = {
    "heart_rate": "heart rate",
    "spo2": "SpO2",
    "temperature": "temperature",
    "cuff_pressure": "systolic pressure",
}


class Finding(NamedTuple):
    #: What it is about, which stays the same while its figures change.
    topic: str
    is_critical: bool
    text: str


class Judge:
    def __init__(
        self, baseline: Baseline, linger_s: float, limits: Mapping[str, Limits] = LIMITS
    ) -> None:
        self.baseline, self.limits = baseline, limits
        self._linger_s = linger_s
        self._lasted_s: defaultdict[tuple[str, bool], float] = defaultdict(float)
        self._standing: dict[tuple[str, bool], Finding] = {}
        self._has_had_a_heart_rate = False

    def judge(self, readings: list[Reading], for_s: float) -> list[Finding]:
        """All that stands now. `readings` are the current ones, which have held for `for_s`."""
        good = {r.sign: r for r in readings if r.value is not None and r.quality >= GOOD_QUALITY}
        values = {sign: r.value for sign, r in good.items() if r.value is not None}
        now = self._findings(good, values)
        if not now:  # Illness is never learned as usual.
            self.baseline.learn(values, for_s)
        for key in now.keys() | self._lasted_s.keys():
            topic, is_critical = key
            needed_s = CONFIRM_S if is_critical else self._linger_s
            is_spot = topic in good and good[topic].details.get("spot") is True
            # A moment's recovery takes a little off the time, and does not start it again.
            step_s = needed_s if is_spot and is_critical else for_s
            lasted_s = self._lasted_s[key] + (step_s if key in now else -for_s)
            self._lasted_s[key] = min(needed_s, max(0, lasted_s))
            if key in now and (lasted_s >= needed_s or key in self._standing):
                self._standing[key] = now[key]
            elif lasted_s <= 0:
                self._standing.pop(key, None)
        return list(self._standing.values())

    def _findings(
        self, good: dict[str, Reading], values: dict[str, float]
    ) -> dict[tuple[str, bool], Finding]:
        found, said, lows = [], {}, set()
        for sign, value in values.items():
            limits = self.limits[sign]
            said[sign] = f"{NAMES[sign]} {value:.{int(sign == 'temperature')}f} {good[sign].unit}"
            way = "low" if value < limits.low else "high"
            if not limits.low <= value <= limits.high:
                found.append(Finding(sign, False, f"{said[sign]} has stayed {way}"))
                lows |= {sign} if way == "low" else set()
            if not limits.critical_low <= value <= limits.critical_high:
                found.append(Finding(sign, True, f"{said[sign]} is critically {way}"))
        off = [finding.topic for finding in found if not finding.is_critical]
        distance = self.baseline.distance(values)
        is_unusual = distance is not None and distance > UNUSUAL
        # Exercise raises two signs too, but lowers neither the pressure nor the oxygen.
        if len(off) > 1 and lows & {"cuff_pressure", "spo2"} and (is_unusual or distance is None):
            found.append(Finding("together", True, f"{' with '.join(said[s] for s in off)}"))
        elif is_unusual and not off:
            text = f"together, unusual for this wearer: {', '.join(said.values())}"
            found.append(Finding("together", False, text))
        self._has_had_a_heart_rate |= "heart_rate" in values
        if self._has_had_a_heart_rate and "heart_rate" not in values:
            found.append(Finding("unread", False, "the heart rate can no longer be measured"))
        return {(finding.topic, finding.is_critical): finding for finding in found}
