"""Sources that give numbers: an accelerometer, and a trace of motion from another program."""

import numpy as np
from scipy import integrate, interpolate, signal

from vital_signs.compressions import rhythm, shape
from vital_signs.compressions.rhythm import RATE_HZ, SPAN_S, Rhythm
from vital_signs.compressions.source import MAX_GAP_S, Movement, Obstacle, sampled_hz, ticks
from vital_signs.reading import Samples
from vital_signs.trace import Trace

MIN_SAMPLES = 8
GRAVITY_M_S2 = 9.81
UNITS_M_S2 = (GRAVITY_M_S2, 1.0, GRAVITY_M_S2 / 1000, 0.001)  # g, m/s², mg and mm/s².
MIN_DEPTH_M, MAX_DEPTH_M = 0.015, 0.12
MAX_TILT_M_S2 = 1.5
#: Of the power, the share that is as slow as pushing. Noise and a heartbeat are mostly faster.
MIN_SLOW_SHARE = 0.4
RUNNING_PER_MIN = 145
MAX_SWAY, MAX_SURGE = 0.2, 0.2  # See `shape.OffLine`.

_NO_DRIFT = signal.butter(3, 0.35, "highpass", fs=RATE_HZ, output="sos")


class _Sampled:
    def __init__(self) -> None:
        self._trace = Trace(2 * RATE_HZ, SPAN_S, MAX_GAP_S)
        self._even = np.empty((0, 0))

    @property
    def last_s(self) -> float:
        return float(self._trace.last_s)

    def add(self, times_s: Samples, values: Samples) -> None:
        if len(times_s):
            if times_s[-1] < self.last_s - MAX_GAP_S:  # Its clock has been set back.
                self._trace = Trace(2 * RATE_HZ, SPAN_S, MAX_GAP_S)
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
        return Movement(self._speeds(), times_s[-1], sampled_hz(times_s))

    def _speeds(self) -> Samples:
        return np.asarray(self._even - self._even.mean(axis=1, keepdims=True))

    def _is_slow(self, found: Rhythm) -> bool:
        slow = rhythm.in_band(self._even)[:, found.run].var(axis=1).sum()
        steady = signal.detrend(self._even[:, found.run])
        return bool(slow > MIN_SLOW_SHARE * steady.var(axis=1).sum())


class MotionTrace(_Sampled):
    """It has no scale, so any steady rhythm in it counts."""

    method = "motion trace"
    slowest_per_min = 40.0
    gives_speeds = False

    def is_pushing(self, found: Rhythm) -> bool | Obstacle:
        values = self._even[0, found.run]
        is_staircase = abs(values[-1] - values[0]) > np.abs(np.diff(values)).sum() / 2
        return not is_staircase and self._is_slow(found)


class Accelerometer(_Sampled):
    method = "accelerometer"
    slowest_per_min = 30.0
    gives_speeds = True

    def is_pushing(self, found: Rhythm) -> bool | Obstacle:
        speeds, values = self._speeds(), self._even[:, found.run]
        # As if each stroke were a sine wave; in the values' unit times s².
        travel = np.sqrt(2) * found.period_s / np.pi * speeds[:, found.run]
        depth = (found.weights @ travel).std()
        if (unit := _unit(values)) is None:
            fits = any(MIN_DEPTH_M <= depth * unit <= MAX_DEPTH_M for unit in UNITS_M_S2[:3])
            if not fits or not self._is_slow(found):
                return False
        else:
            gravity = values.mean(axis=1)
            upright_m = unit * (gravity @ travel).std() / np.linalg.norm(gravity)
            # A chest that breathes tilts the phone, which feels like a slow push from the side.
            may_be_tilt = unit * np.linalg.norm(values.std(axis=1)) < MAX_TILT_M_S2
            if (upright_m if may_be_tilt else unit * depth) < MIN_DEPTH_M:
                return False
            if upright_m > MAX_DEPTH_M:
                return Obstacle.CARRIED
        sway, surge, _ = shape.off_line(speeds, found.strokes)
        like_steps = surge > MAX_SURGE or found.per_min > RUNNING_PER_MIN
        return Obstacle.CARRIED if sway > (MAX_SWAY / 2 if like_steps else MAX_SWAY) else True

    def _speeds(self) -> Samples:
        """Each push is a jolt down and a jolt up, but one stroke of speed."""
        speeds = integrate.cumulative_trapezoid(super()._speeds(), dx=1 / RATE_HZ, initial=0)
        return np.asarray(signal.sosfiltfilt(_NO_DRIFT, speeds, padtype="even", padlen=RATE_HZ - 1))


def _unit(values: Samples) -> float | None:
    """In m/s², from the size of gravity. None if that has been taken out."""
    gravity = np.linalg.norm(values.mean(axis=1))
    if gravity < 0.5 * np.linalg.norm(values.std(axis=1)):
        return None
    return next((unit for unit in UNITS_M_S2 if 0.7 < gravity * unit / GRAVITY_M_S2 < 1.4), None)
