"""What every estimator gives back."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.float64]


@dataclass(frozen=True)
class Reading:
    """Either `value` is a number, or `reason` says why there is none and what to do about it."""

    sign: str
    value: float | None
    unit: str
    quality: float
    method: str
    reason: str | None = None
