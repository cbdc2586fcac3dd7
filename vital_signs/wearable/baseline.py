"""What is usual for one wearer, and how far their signs together are from it."""

import json
import math
from typing import Self

import numpy as np

VERSION = 1
#: Each sign, with the least spread that it is taken to have: a calm ten minutes shows too little.
SPREADS = {"heart_rate": 8.0, "temperature": 0.3, "cuff_pressure": 8.0, "spo2": 1.2}
MEMORY_S = 7 * 86_400

_FLOOR = np.diag(np.square(list(SPREADS.values())))


class Baseline:
    """Means and covariances, each pair's from the times when both were known."""

    def __init__(self, learn_s: float) -> None:
        self._learn_s = learn_s
        #: For each pair: the seconds, the sum of the first, and the sum of their products.
        self._sums = np.zeros((3, len(SPREADS), len(SPREADS)))

    @property
    def means(self) -> dict[str, float]:
        """Of the signs that have been learned."""
        seconds, sums = np.diagonal(self._sums[:2], axis1=1, axis2=2)
        known = zip(SPREADS, seconds, sums, strict=True)
        return {sign: float(total / s) for sign, s, total in known if s >= self._learn_s}

    def learn(self, values: dict[str, float], for_s: float) -> None:
        known = np.array([sign in values for sign in SPREADS], float)
        vector = np.array([values.get(sign, 0) for sign in SPREADS])
        new = (np.outer(known, known), np.outer(vector, known), np.outer(vector, vector))
        self._sums = self._sums * math.exp(-for_s / MEMORY_S) + for_s * np.array(new)

    def distance(self, values: dict[str, float]) -> float | None:
        """Mahalanobis's, over the signs that are both given and learned; None with none."""
        means = self.means
        places = [place for place, sign in enumerate(SPREADS) if sign in values and sign in means]
        if not places:
            return None
        seconds, sums, products = (each[np.ix_(places, places)] for each in self._sums)
        seconds = seconds + 1e-9
        sizes, axes = np.linalg.eigh(products / seconds - sums * sums.T / seconds**2)
        spread = axes * sizes.clip(0) @ axes.T + _FLOOR[np.ix_(places, places)]
        off = np.array(
            [values[sign] - means[sign] for sign in SPREADS if sign in values.keys() & means]
        )
        return math.sqrt(off @ np.linalg.solve(spread, off))

    def dump(self) -> str:
        return json.dumps({"version": VERSION, "signs": list(SPREADS), "sums": self._sums.tolist()})

    @classmethod
    def load(cls, text: str, learn_s: float) -> Self:
        """Raises ValueError."""
        kept, baseline = json.loads(text), cls(learn_s)
        if not isinstance(kept, dict) or kept.get("version") != VERSION:
            raise ValueError(f"it is not a baseline of version {VERSION}")
        try:
            sums = np.array(kept["sums"], float)
        except (KeyError, TypeError) as error:
            raise ValueError("it is damaged") from error
        if sums.shape != baseline._sums.shape or not np.isfinite(sums).all():
            raise ValueError("it is damaged")
        baseline._sums = sums
        return baseline
