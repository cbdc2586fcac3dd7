"""A finger's pulse under a deflating cuff returns at systolic, and is whole again at diastolic."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from vital_signs.ppg.beats import BAND, RATE_HZ
from vital_signs.reading import Samples

MAX_DEFLATION_S = 55
MIN_SILENCE_S, MIN_FULL_S = 1.5, 6.0

WAITING = "the cuff is still letting down: keep the finger still"
NEVER_VANISHED = "the pulse did not vanish under the cuff: pump it higher, on the finger's arm"
UNEVEN = "the pulse came back unevenly: keep the finger still, and pump the cuff again"

_STEP = 12  # Samples between the moments that are tried.


@dataclass(frozen=True)
class Cuff:
    start_mmhg: float
    #: The pressure lost x seconds in is a·x² + b·x + c. These are for Chandrasekaran's cuff.
    curve: tuple[float, float, float] = (-0.064, 5.6, 0.87)

    def pressure(self, after_s: float) -> float:
        return self.start_mmhg - float(np.polyval(self.curve, after_s))

    def is_falling(self, after_s: float) -> bool:
        return 2 * self.curve[0] * after_s + self.curve[1] > 0


def find_return(trace: Samples, bpm: float) -> tuple[float, float] | str:
    """Seconds into the trace at which the pulse returns and is whole, or why that cannot be told.

    A ramp is fitted to the pulse's size, which one weak or strong beat cannot move far.
    """
    period = round(60 * RATE_HZ / bpm)
    power = ndimage.uniform_filter1d(signal.sosfiltfilt(BAND, trace) ** 2, period)
    power = power[::_STEP]
    size = np.sqrt(np.maximum(power - np.percentile(power, 3), 0))
    ticks, per_s = np.arange(len(size)), RATE_HZ / _STEP
    best = (np.inf, 0, 0)
    for start in ticks[:-2]:
        ends = ticks[start + 1 :, None]
        ramps = ((ticks - start) / (ends - start)).clip(0, 1)
        misfits = size @ size - (ramps @ size) ** 2 / (ramps**2).sum(axis=1)
        best = min(best, (misfits.min(), start, start + 1 + misfits.argmin()))
    misfit, start, end = best
    if len(size) - end < MIN_FULL_S * per_s:
        return WAITING
    if start < MIN_SILENCE_S * per_s or np.median(power[:start]) > 0.1 * np.median(power[end:]):
        return NEVER_VANISHED
    if np.sqrt(misfit / len(size)) > 0.2 * np.median(size[end:]):
        return UNEVEN
    return start / per_s, end / per_s
