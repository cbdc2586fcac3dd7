"""Sources that give numbers: an accelerometer, and a trace of motion from another program."""

import numpy as np
from scipy import integrate, interpolate, signal

from vital_signs.compressions import rhythm
from vital_signs.compressions.rhythm import RATE_HZ, SPAN_S, Rhythm
from vital_signs.compressions.source import MAX_GAP_S, Movement, Obstacle, ticks
from vital_signs.reading import Samples
from vital_signs.trace import Trace

MIN_SAMPLES = 8
GRAVITY_M_S2 = 9.81
UNITS_M_S2 = (GRAVITY_M_S2, 1.0, GRAVITY_M_S2 / 1000, 0.001)  # g, m/s², mg and mm/s².
MIN_DEPTH_M, MAX_DEPTH_M = 0.008, 0.12
#: Of the power, the share that is as slow as pushing. Noise and a heartbeat are mostly faster.
MIN_SLOW_SHARE = 0.4
#: Sideways speed at half the rate, over the speed of the strokes. A walker sways once in two steps.
MAX_SWAY = 0.25


class _Sampled:
    def __init__(self) -> None:
        self._trace = Trace(2 * RATE_HZ, SPAN_S, MAX_GAP_S)
        self._even = np.empty((0, 0))

    @property
    def last_s(self) -> float:
        return float(self._trace.last_s)

    def add(self, times_s: Samples, values: Samples) -> None:
        if len(times_s):
            self._trace.add(times_s, values)

    def has_turned_since(self, time_s: float) -> bool:
        return bool(self._trace.began_s > time_s)

    def movement(self) -> Movement | None:
        times_s, values = self._trace.since(self.last_s - SPAN_S)
        if len(times_s) < MIN_SAMPLES or np.ptp(times_s) < 1:
            return None
        curve = interpolate.Akima1DInterpolator(times_s, values, method="makima", extrapolate=True)
        even_s = ticks(times_s[0], times_s[-1])
        self._even = (curve(even_s) + curve(np.maximum(even_s - 0.5 / RATE_HZ, times_s[0]))).T / 2
        return Movement(self._speeds(), times_s[-1], (len(times_s) - 1) / np.ptp(times_s))

    def _speeds(self) -> Samples:
        return self._even - self._even.mean(axis=1, keepdims=True)

    def _is_slow(self, found: Rhythm) -> bool:
        slow = rhythm.in_band(self._even)[:, found.run].var(axis=1).sum()
        steady = signal.detrend(self._even[:, found.run])
        return bool(slow > MIN_SLOW_SHARE * steady.var(axis=1).sum())


class MotionTrace(_Sampled):
    """It has no scale, so any steady rhythm in it counts."""

    method = "motion trace"
    slowest_per_min = 40.0

    def is_pushing(self, found: Rhythm) -> bool | Obstacle:
        return self._is_slow(found)


class Accelerometer(_Sampled):
    method = "accelerometer"
    slowest_per_min = 30.0

    def is_pushing(self, found: Rhythm) -> bool | Obstacle:
        speeds = self._speeds()[:, found.run]
        stroke = found.weights @ speeds
        depth = np.sqrt(2) * stroke.std() * found.period_s / np.pi
        if (unit := self._unit(found)) is None:
            fits = any(MIN_DEPTH_M <= depth * unit <= MAX_DEPTH_M for unit in UNITS_M_S2)
            if not fits or not self._is_slow(found):
                return False
        elif depth * unit < MIN_DEPTH_M:
            return False
        return True

    def _speeds(self) -> Samples:
        """A push and its rebound are two jolts, but one stroke of speed."""
        steady = rhythm.in_band(super()._speeds())
        return rhythm.in_band(integrate.cumulative_trapezoid(steady, dx=1 / RATE_HZ, initial=0))

    def _unit(self, found: Rhythm) -> float | None:
        """In m/s², from the size of gravity. None if that has been taken out."""
        values = self._even[:, found.run]
        gravity = np.linalg.norm(values.mean(axis=1))
        if gravity < 0.5 * np.linalg.norm(values.std(axis=1)):
            return None
        return next((u for u in UNITS_M_S2 if 0.7 < gravity * u / GRAVITY_M_S2 < 1.4), None)
