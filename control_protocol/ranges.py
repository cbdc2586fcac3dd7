"""The normal range of each vital sign, by age."""

import math
from typing import Literal, NamedTuple

from control_protocol.messages import Measured

#: A reading of lower quality is shown, but raises no alarm and ends none.
GOOD_QUALITY = 0.75

_ADULT_YEARS = 15
_SYSTOLIC = (90, 120)
_BY_CUFF = (90, 139)  # It raises alarms, so "raised" counts as normal.
# Under this age in years: its name, then pulse and breathing a minute.
_RATES = (
    (1 / 12, "newborn", (100, 160), (30, 50)),
    (0.5, "0–5 months", (90, 150), (25, 40)),
    (1, "6–12 months", (80, 140), (20, 30)),
    (3, "1–3 years", (80, 130), (20, 30)),
    (6, "3–5 years", (80, 120), (20, 30)),
    (11, "6–10 years", (70, 110), (15, 30)),
    (_ADULT_YEARS, "11–14 years", (60, 105), (12, 20)),
    (math.inf, "adult", (60, 100), (12, 20)),
)


class Normal(NamedTuple):
    low: float
    high: float
    #: Whom it is normal for.
    group: str
    decimals: int = 0

    def judge(self, value: float) -> Literal["low", "high"] | None:
        """By the number as it is shown, so that 100 is never called over 100."""
        shown = round(value, self.decimals)
        return "low" if shown < self.low else "high" if shown > self.high else None

    def __str__(self) -> str:
        return f"{self.low}–{self.high}, {self.group}"


_AT_ANY_AGE = {"temperature": Normal(35.5, 37.9, "any age", 1), "spo2": Normal(95, 100, "any age")}


def normal(sign: str, age_years: float | None) -> Normal | None:
    """For pressure, the systolic; there is none for a child."""
    age = _ADULT_YEARS if age_years is None else age_years
    _, group, pulse, breathing = next(row for row in _RATES if age < row[0])
    systolic = _SYSTOLIC if age >= _ADULT_YEARS else None
    spans = {"pulse": pulse, "heart_sounds": pulse, "breathing": breathing, "pressure": systolic}
    spans |= {"heart_rate": pulse, "cuff_pressure": systolic and _BY_CUFF}
    span = spans.get(sign)
    return _AT_ANY_AGE.get(sign) or (
        span and Normal(*span, "if an adult" if age_years is None else group)
    )


def is_shown(reading: Measured) -> bool:
    """Experimental methods are kept in the record, but stay out of what people act on."""
    return reading.details.get("experimental") is not True


def is_pause(reading: Measured) -> bool:
    return reading.value is None and reading.details.get("pattern") == "none"


def are_eyes_closed(reading: Measured) -> bool:
    return reading.sign == "blinks" and reading.details.get("eyes") == "closed"


def is_worn(reading: Measured) -> bool:
    return reading.details.get("device") is True


def is_spot(reading: Measured) -> bool:
    """Taken once, as by a cuff, where the others come every second."""
    return reading.details.get("spot") is True


def label(sign: str) -> str:
    return "SpO2" if sign == "spo2" else sign.replace("_", " ").capitalize()
