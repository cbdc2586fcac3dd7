"""What each kind of source tells the meter."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol

import numpy as np

from vital_signs.compressions.rhythm import RATE_HZ, Rhythm
from vital_signs.reading import Samples

MAX_GAP_S = 1.5
LATELY_S = 2.0


class Obstacle(StrEnum):
    """Why a source cannot tell whether anyone is pushing."""

    STOPPED = "stopped"
    SPARSE = "sparse"
    BLANK = "blank"
    CARRIED = "carried"
    TURNED = "turned"
    FLASHING = "flashing"


@dataclass(frozen=True)
class Movement:
    """The last few seconds: a row for each speed, sampled evenly up to `end_s`."""

    speeds: Samples
    end_s: float
    #: How many samples a second the source really gave.
    sampled_hz: float
    obstacle: Obstacle | None = None

    def time_s(self, sample: float) -> float:
        return float(self.end_s - (self.speeds.shape[1] - 1 - sample) / RATE_HZ)


class Source(Protocol):
    method: str
    slowest_per_min: float
    gives_speeds: bool  # False if its rows may as well be positions.

    @property
    def last_s(self) -> float:
        """The time of the newest sample."""

    def movement(self) -> Movement | None:
        """None until there is enough of it."""

    def is_pushing(self, rhythm: Rhythm) -> bool | Obstacle:
        """Whether a rhythm in the latest movement is of the size and kind of compressions."""

    def has_turned_since(self, time_s: float) -> bool:
        """Whether it may have lost sight of the place where the compressions were then."""


def sampled_hz(times_s: Samples) -> float:
    """Lately, since a link can slow down at any moment."""
    lately_s = times_s[max(0, int(np.searchsorted(times_s, times_s[-1] - LATELY_S)) - 1) :]
    return float((len(lately_s) - 1) / np.ptp(lately_s))


def ticks(first_s: float, last_s: float) -> Samples:
    """Even times that end at the last."""
    return last_s - np.arange(int((last_s - first_s) * RATE_HZ) + 1)[::-1] / RATE_HZ
