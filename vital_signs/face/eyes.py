"""Whether the eyes are shut, from how their lids and irises look now against how they have."""

from collections import deque

import numpy as np

from vital_signs.face.sight import Sight

MEMORY = 900  # Frames.
SHUT_GAP, NO_IRIS = 0.6, 0.4  # Shares of what is usual.
STAYS_SHUT = 1.25  # Shut eyes must open by this much more, so that a tremor does not end a closure.
#: What is usual is believed only within these, so that eyes that were never open count as shut.
USUAL_GAPS, LEAST_IRIS = (0.24, 0.36), 0.2


class Eyes:
    def __init__(self) -> None:
        self._open: deque[np.typing.NDArray[np.float64]] = deque(maxlen=MEMORY)
        self._are_shut = False

    def are_shut(self, sight: Sight) -> bool:
        """Both of them. The mesh can mistake a rim or a lash for an open lid; the iris cannot."""
        now = np.array([sight.gaps, sight.irises])
        gaps, irises = np.median(self._open or [now], axis=0)
        lenience = STAYS_SHUT if self._are_shut else 1
        is_narrow = sight.gaps < lenience * SHUT_GAP * gaps.clip(*USUAL_GAPS)
        is_blank = (irises > LEAST_IRIS) & (sight.irises < lenience * NO_IRIS * irises)
        if not (shut := is_narrow | is_blank).any():
            self._open.append(now)
        self._are_shut = bool(shut.all())
        return self._are_shut
