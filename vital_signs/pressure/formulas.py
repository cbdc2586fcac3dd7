"""Chandrasekaran's relations (2010), in kg, cm, years, milliseconds and mmHg."""

from dataclasses import dataclass
from typing import NamedTuple

TRANSIT_INTERCEPT, TRANSIT_SLOPE = 214, 0.425
ADULT_YEARS = 15

# Where the age is not known, a patient who is shorter or lighter than this is taken for a child.
_MIN_ADULT_CM, _MIN_ADULT_KG = 135, 30


class Pressures(NamedTuple):
    systolic: float
    diastolic: float

    @property
    def mean(self) -> float:
        return self.diastolic + (self.systolic - self.diastolic) / 3


@dataclass(frozen=True)
class Child:
    """A patient who is described only in part, but well enough to rule out the adults' formulas."""


@dataclass(frozen=True)
class Body:
    age_years: float
    height_cm: float
    weight_kg: float

    @classmethod
    def if_known(
        cls, age_years: float | None, height_cm: float | None, weight_kg: float | None
    ) -> "Body | Child | None":
        """An adult needs all three figures. Any one of them can show that this is a child."""
        if age_years is not None and height_cm is not None and weight_kg is not None:
            return cls(age_years, height_cm, weight_kg)
        if age_years is not None:
            return Child() if age_years < ADULT_YEARS else None
        is_short = height_cm is not None and height_cm < _MIN_ADULT_CM
        is_light = weight_kg is not None and weight_kg < _MIN_ADULT_KG
        return Child() if is_short or is_light else None

    @property
    def surface_m2(self) -> float:
        return float(0.007184 * self.weight_kg**0.425 * self.height_cm**0.725)


def stroke_volume_ml(body: Body, bpm: float, ejection_ms: float) -> float:
    size = 40.4 * body.surface_m2 - 0.51 * body.age_years
    return -6.6 + 0.25 * (ejection_ms - 35) - 0.62 * bpm + size


def pulse_pressure(body: Body, bpm: float, ejection_ms: float) -> float:
    compliance = 0.013 * body.weight_kg - 0.007 * body.age_years - 0.004 * bpm + 1.307
    return stroke_volume_ml(body, bpm, ejection_ms) / max(compliance, 1e-6)


def systolic_from_transit(transit_ms: float) -> float:
    return TRANSIT_INTERCEPT - TRANSIT_SLOPE * transit_ms


def cardiac_output_l_min(body: Body, bpm: float, ejection_ms: float) -> float:
    return stroke_volume_ml(body, bpm, ejection_ms) * bpm / 1000


def from_resistance(body: Body, bpm: float, ejection_ms: float, resistance: float) -> Pressures:
    """`resistance` is in mmHg·min/L, and belongs to one person."""
    mean = cardiac_output_l_min(body, bpm, ejection_ms) * resistance
    swing = pulse_pressure(body, bpm, ejection_ms)
    return Pressures(mean + 2 * swing / 3, mean - swing / 3)
