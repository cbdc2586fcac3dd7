"""What a call-taker enters for the estimates of pressure, and how a reading is put in words."""

from typing import Annotated, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, model_validator

from control_protocol import ranges
from control_protocol.messages import Measured

_M = TypeVar("_M", bound=Measured)


class _Entered(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, frozen=True)


class Patient(_Entered):
    age_years: Annotated[float, Field(ge=0, le=120)] | None = None
    height_cm: Annotated[float, Field(ge=30, le=250)] | None = None
    weight_kg: Annotated[float, Field(ge=1, le=400)] | None = None

    def __str__(self) -> str:
        age: tuple[float | None, str] = (self.age_years, "years")
        if self.age_years is not None and self.age_years < 2:
            age = (round(12 * self.age_years, 1), "months")
        figures = (age, (self.height_cm, "cm"), (self.weight_kg, "kg"))
        return ", ".join(f"{x:g} {unit}" for x, unit in figures if x is not None) or "not described"


class CuffReading(_Entered):
    """From a real cuff, just now."""

    systolic: Annotated[float, Field(ge=50, le=260)]
    diastolic: Annotated[float, Field(ge=25, le=180)]

    @model_validator(mode="after")
    def _is_the_right_way_round(self) -> Self:
        if self.systolic < self.diastolic + 10:
            raise ValueError("the systolic must be at least 10 above the diastolic")
        return self


class Deflation(_Entered):
    """A cuff on the finger's arm starts to let down now."""

    start_mmhg: Annotated[float, Field(ge=80, le=300)]
    curve: tuple[float, float, float] | None = Field(
        default=None, description="a, b and c: it has lost a·x² + b·x + c mmHg after x seconds"
    )


def is_uncalibrated(reading: Measured) -> bool:
    """An estimate of pressure that no cuff reading anchors. Only its range may be shown."""
    is_estimate = reading.sign == "pressure" and reading.value is not None
    return is_estimate and reading.details.get("calibrated") is not True


def as_it_holds_for(patient: Patient, reading: _M) -> _M:
    """A formula may have given a pressure before the patient was known to be a child."""
    is_by_formula = reading.sign == "pressure" and reading.method != "cuff"
    if not is_by_formula or reading.value is None or ranges.normal("pressure", patient.age_years):
        return reading
    reason = "withdrawn, as the formulas hold only for adults"
    details = {k: v for k, v in reading.details.items() if k == "experimental"}
    return reading.model_copy(
        update={"value": None, "reason": reason, "note": None, "details": details}
    )


def span(reading: Measured, name: str = "systolic") -> tuple[float, float] | None:
    """The range of an estimate's systolic or diastolic, if it came with one."""
    low, high = (reading.details.get(f"{name}_{end}") for end in ("low", "high"))
    if isinstance(low, int | float) and isinstance(high, int | float) and low < high:
        return float(low), float(high)
    return None


def figure(reading: Measured) -> str:
    """The number as it is said, without its unit; if uncalibrated, the systolic's range."""
    if is_uncalibrated(reading) and (ends := span(reading)):
        return f"{ends[0]:.0f}–{ends[1]:.0f}"
    diastolic = reading.details.get("diastolic")
    return f"{reading.value:.{int(reading.sign == 'temperature')}f}" + (
        "" if diastolic is None else f"/{diastolic}"
    )


def qualifier(reading: Measured) -> str:
    """What must always be said beside a pressure."""
    spans = [
        f"{reading.details[f'{name}_low']}–{reading.details[f'{name}_high']}"
        for name in ("systolic", "diastolic")
        if {f"{name}_low", f"{name}_high"} <= reading.details.keys()
    ]
    calibrated = "calibrated" if reading.details.get("calibrated") is True else "not calibrated"
    return f"estimate, range {' / '.join(spans) or 'unknown'}, {reading.method}, {calibrated}"


def in_words(reading: Measured) -> str:
    if reading.value is None:
        remark = f" ({reading.note})" if reading.note else ""
        return f"could not be measured: {reading.reason}{remark}"
    source = "from a device" if reading.details.get("device") is True else None
    asides = (qualifier(reading) if reading.sign == "pressure" else source, reading.note)
    aside = "; ".join(filter(None, asides))
    return f"{figure(reading)} {reading.unit}" + (f" ({aside})" if aside else "")
