"""What every estimator gives back."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from vital_signs.reasons import Cause, cause_of

Samples = NDArray[np.float64]
Detail = bool | int | float | str


@dataclass(frozen=True)
class Event:
    """A heart sound, or a pause in breathing."""

    kind: str
    start_s: float
    end_s: float


@dataclass(frozen=True)
class Reading:
    """Either `value` is a number, or `reason` says why there is none and what to do about it."""

    sign: str
    value: float | None
    unit: str
    quality: float
    method: str
    reason: str | None = None
    #: What the call-taker should know beside the number, such as an irregular rhythm.
    note: str | None = None
    details: dict[str, Detail] = field(default_factory=dict, hash=False)
    events: tuple[Event, ...] = ()

    @property
    def cause(self) -> Cause | None:
        """The state behind `reason`, where it has a name. Programs go by this, not the wording."""
        return cause_of(self.reason)


@dataclass(frozen=True)
class Sign:
    """One way of measuring one thing; makes its readings."""

    name: str
    unit: str
    method: str

    def found(
        self, value: float, quality: float, note: str | None = None, **details: Detail
    ) -> Reading:
        value, quality = round(float(value), 1), round(float(quality), 2)
        return Reading(self.name, value, self.unit, quality, self.method, None, note, details)

    def refused(self, reason: str, quality: float = 0, **details: Detail) -> Reading:
        quality = round(float(quality), 2)
        return Reading(self.name, None, self.unit, quality, self.method, reason, None, details)
