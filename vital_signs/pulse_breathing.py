"""Breathing from the pulse trace: each breath sways its baseline, its beats and their timing.

Slow swings of blood pressure sway them too, so this can count breaths but never prove them.
"""

import numpy as np
from scipy import interpolate, signal

from vital_signs.beats import RATE_HZ
from vital_signs.chest import FAST_RATE
from vital_signs.fingertip import FingertipPulse, Found, NotFound
from vital_signs.reading import Reading, Samples, Sign

WINDOW_S = 32.0
MIN_WINDOW_S = 24.0
MIN_LEAD = 0.15  # By how much of the power the best rate must lead any other.
MIN_RATE, MAX_RATE = 5, 60
# A sway smaller than all of these is the sensor's noise.
MIN_SWAY, MIN_INTERVAL_SWAY = 0.015, 0.006

BREATHING = Sign("breathing", "/min", "pulse trace")
UNCLEAR = "breathing does not show in the pulse: keep still, or lay the phone on the chest"

_SERIES_HZ = 4
_PEAK_WIDTH = 4.5  # Breaths a minute.
_RATES = 60 * np.fft.rfftfreq(1024, 1 / _SERIES_HZ)
_ABOVE_PRESSURE_WAVES = signal.butter(1, 8.5 / 60, "highpass", fs=_SERIES_HZ, output="sos")
_BELOW_NOISE = signal.butter(2, 8, fs=RATE_HZ, output="sos")


class PulseBreathing:
    def __init__(self, finger: FingertipPulse, window_s: float = WINDOW_S) -> None:
        self._finger = finger
        self._window_s = window_s

    def read(self, now_s: float) -> Reading:
        found = self._finger.find(now_s, self._window_s, MIN_WINDOW_S)
        if isinstance(found, NotFound):
            return BREATHING.refused(found.reason)
        if len(found.beats.at) < 12:
            return BREATHING.refused(UNCLEAR)
        sways = _sways(found)
        if all(sway.std() < least for sway, least in sways):
            return BREATHING.refused(UNCLEAR)
        # Beats sample the breath, so they cannot follow one that is over half as fast.
        possible = _RATES.clip(MIN_RATE - 1, min(MAX_RATE, 0.5 * found.beats.bpm)) == _RATES
        rate, lead = _agreed_rate(np.array([_spectrum(sway, possible) for sway, _ in sways]))
        quality = 1 - 0.5 ** (lead / MIN_LEAD)
        if lead < MIN_LEAD or rate < MIN_RATE:
            return BREATHING.refused(UNCLEAR, min(quality, 0.49))
        return BREATHING.found(rate, quality)


def _sways(found: Found) -> list[tuple[Samples, float]]:
    """Six slow series, as shares of a beat's height or length, each with the least that counts."""
    trace, at = signal.sosfiltfilt(_BELOW_NOISE, found.trace), found.beats.at
    period, starts = np.median(np.diff(at)), at.astype(int)
    feet = np.array([trace[max(0, i - int(0.3 * period)) : i + 1].min() for i in starts[:-1]])
    peaks = np.array([trace[i : i + int(0.35 * period) + 1].max() for i in starts[:-1]])
    means = np.add.reduceat(trace, starts)[:-1] / np.diff(starts)
    height = np.median(peaks - feet)
    below_beats = signal.butter(4, 0.65 * found.beats.bpm / 60, fs=RATE_HZ, output="sos")
    step = round(RATE_HZ / _SERIES_HZ)
    baseline = signal.detrend(signal.sosfiltfilt(below_beats, trace)[2 * step : -2 * step : step])

    def evenly(by_beat: Samples) -> Samples:
        spline = interpolate.CubicSpline(at[:-1], _clipped(signal.detrend(by_beat), 3))
        return np.asarray(spline(np.arange(at[0], at[-2], step)))

    sizes = [baseline, *map(evenly, (means, feet, peaks, peaks - feet))]
    series = [(size / height, MIN_SWAY) for size in sizes]
    series.append((evenly(np.diff(at)) / period, MIN_INTERVAL_SWAY))
    return [(signal.sosfiltfilt(_ABOVE_PRESSURE_WAVES, sway), least) for sway, least in series]


def _clipped(series: Samples, deviations: float) -> Samples:
    """So that one early beat or one knock does not fill the spectrum."""
    series = series - np.median(series)
    limit = deviations * 1.48 * np.median(np.abs(series))
    return np.asarray(series.clip(-limit, limit))


def _spectrum(sway: Samples, possible: np.typing.NDArray[np.bool_]) -> Samples:
    power = signal.periodogram(_clipped(sway, 2), _SERIES_HZ, ("tukey", 0.3), 1024)[1] * possible
    return np.asarray(power / (power.sum() + 1e-30))


def _agreed_rate(spectra: Samples) -> tuple[float, float]:
    """The rate that the spectra point to, the sharper ones counting for more, and its lead."""
    width = np.ones(round(_PEAK_WIDTH / _RATES[1]))
    shares = np.array([np.convolve(spectrum, width, "same") for spectrum in spectra])
    support = np.sqrt(np.mean(shares**2, axis=0))
    distance = np.abs(_RATES - _RATES[support.argmax()])
    weights = (spectra * shares).sum(axis=0) * (distance <= 2.5) + 1e-30
    rate, rival = float(np.average(_RATES, weights=weights)), support[distance > _PEAK_WIDTH].max()
    if rate > FAST_RATE:  # It may be the second harmonic of an ordinary rate.
        rival = max(rival, 2 * np.interp(rate / 2, _RATES, support))
    return rate, float(support.max() - rival)
