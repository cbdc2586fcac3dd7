"""The normal range of each vital sign, by age."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from control_protocol.messages import Measured

#: A reading of lower quality is shown, but raises no alarm and ends none.
GOOD_QUALITY = 0.75

_ADULT_YEARS = 15
_SYSTOLIC = (90, 120)
_BY_CUFF = (90, 139)  # It raises alarms, so "raised" counts as normal.
# Under this age in years: the group's name, and its range.
_PULSE = (
    (1 / 12, "newborn", (100, 160)),
    (0.5, "0–5 months", (90, 150)),
    (1, "6–12 months", (80, 140)),
    (3, "1–3 years", (80, 130)),
    (6, "3–5 years", (80, 120)),
    (11, "6–10 years", (70, 110)),
    (_ADULT_YEARS, "11–14 years", (60, 105)),
    (math.inf, "adult", (60, 100)),
)
# Children's are those of PALS, as tabulated by Fleming and others (Lancet 2011;377:1011).
_BREATHING = (
    (1, "under 1 year", (30, 60)),
    (4, "1–3 years", (24, 40)),
    (6, "4–5 years", (22, 34)),
    (13, "6–12 years", (18, 30)),
    (_ADULT_YEARS, "13–14 years", (12, 20)),
    (math.inf, "adult", (12, 20)),
)
_BY_AGE: dict[str, Sequence[tuple[float, str, tuple[int, int] | None]]] = {
    **dict.fromkeys(("pulse", "heart_sounds", "heart_rate"), _PULSE),
    "breathing": _BREATHING,
    "pressure": ((_ADULT_YEARS, "child", None), (math.inf, "adult", _SYSTOLIC)),
    "cuff_pressure": ((_ADULT_YEARS, "child", None), (math.inf, "adult", _BY_CUFF)),
}
# A reading with one of these patterns has no number, and may mean cardiac arrest.
_DANGERS = {
    ("breathing", "none"): "No breathing movement is felt",
    ("breathing", "gasping"): "Gasping is not normal breathing",
    ("breathing", "brief"): "Short breaths may be gasps",
    ("pulse", "lost"): "The pulse signal was lost",
    ("pulse", "unfound"): "The finger gives no clear signal",
}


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
    if sign not in _BY_AGE:
        return _AT_ANY_AGE.get(sign)
    _, group, span = next(row for row in _BY_AGE[sign] if age < row[0])
    return span and Normal(*span, "if an adult" if age_years is None else group)


def is_shown(reading: Measured) -> bool:
    """Experimental methods are kept in the record, but stay out of what people act on."""
    return reading.details.get("experimental") is not True


def danger(reading: Measured) -> str | None:
    """What was seen, if it is a reason to check the patient for cardiac arrest."""
    return _DANGERS.get((reading.sign, str(reading.details.get("pattern"))))


def is_uneven(reading: Measured) -> bool:
    """Weak beats may be missing from such a rate, so it is never called normal."""
    return reading.details.get("irregular") is True


def are_eyes_closed(reading: Measured) -> bool:
    return reading.sign == "blinks" and reading.details.get("eyes") == "closed"


def is_worn(reading: Measured) -> bool:
    return reading.details.get("device") is True


def is_spot(reading: Measured) -> bool:
    """Taken once, as by a cuff, where the others come every second."""
    return reading.details.get("spot") is True


def label(sign: str) -> str:
    return "SpO2" if sign == "spo2" else sign.replace("_", " ").capitalize()
