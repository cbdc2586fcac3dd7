"""Breathing from the pulse trace: each breath sways its baseline, its beats and their timing.

Slow swings of blood pressure sway them too, so this can count breaths but never prove them.
"""

import numpy as np
from scipy import interpolate, signal

from vital_signs.breathing.chest import FAST_RATE
from vital_signs.ppg.beats import RATE_HZ
from vital_signs.ppg.fingertip import FingertipPulse, Found, NotFound
from vital_signs.reading import Reading, Samples, Sign

WINDOW_S = 32.0
MIN_WINDOW_S = 24.0
MIN_LEAD = 0.15  # By how much of the power the best rate must lead any other.
MIN_RATE, MAX_RATE = 5, 90
# A sway smaller than all of these is the sensor's noise.
MIN_SWAY, MIN_INTERVAL_SWAY = 0.015, 0.006

BREATHING = Sign("breathing", "/min", "pulse trace")
UNCLEAR = "breathing does not show in the pulse: keep still, or lay the phone on the chest"

_FAINT_LEAD = 0.07
_SERIES_HZ = 4
# In breaths a minute: a rhythm's width, that of a steady line, and how far off a rival must be.
_PEAK_WIDTH, _LINE_WIDTH, _APART = 3.5, 2.0, 4.5
# For each series of `_sways`. The beats' means, feet and peaks say much the same, so count less.
_WEIGHTS = np.array([1, 0.7, 0.7, 0.7, 1, 1.2])
_PRESSURE_WAVES_UP_TO = 8  # A minute.
_NORMAL_FROM = 11.5
# How much a line counts against a rate, when it lies at a half and at one and a half of it.
_HALF_WEIGHT, _THREE_HALVES_WEIGHT = 4, 2
_MAX_FOLDED = 6  # Times the power that the rate itself explains.
_MIN_SPREAD = 0.46  # The median deviation over the standard one, scaled to be 1 for noise.
_CLIP_DEVIATIONS = 1.3
_RATES = 60 * np.fft.rfftfreq(1024, 1 / _SERIES_HZ)
_ABOVE_PRESSURE_WAVES = signal.butter(1, 8.5 / 60, "highpass", fs=_SERIES_HZ, output="sos")
_GASP_BAND = signal.butter(2, (0.07, 1.5), "bandpass", fs=RATE_HZ / 2, output="sos")
_BELOW_NOISE = signal.butter(2, 8, fs=RATE_HZ, output="sos")


class PulseBreathing:
    def __init__(self, finger: FingertipPulse, window_s: float = WINDOW_S) -> None:
        self._finger = finger
        self._window_s = window_s

    def read(self, now_s: float) -> Reading:
        found = self._finger.find(now_s, self._window_s, MIN_WINDOW_S)
        if isinstance(found, NotFound):
            return BREATHING.refused(found.reason)
        rate, lead = _estimate(found)
        if _FAINT_LEAD <= lead < MIN_LEAD and self._is_borne_out(now_s, rate):
            lead = MIN_LEAD
        quality = 1 - 0.5 ** (max(0, lead) / MIN_LEAD)
        if lead < MIN_LEAD or rate < MIN_RATE:
            return BREATHING.refused(UNCLEAR, min(quality, 0.49))
        if _is_folded(found, rate) or _is_spiky(found):
            return BREATHING.refused(UNCLEAR)
        return BREATHING.found(rate, quality)

    def _is_borne_out(self, now_s: float, rate: float) -> bool:
        """A rate too faint to prove in one window is believed if a longer one proves it."""
        longer = self._finger.find(now_s, 2 * self._window_s, 1.5 * self._window_s)
        if isinstance(longer, NotFound):
            return False
        longer_rate, lead = _estimate(longer)
        return lead >= MIN_LEAD and abs(longer_rate - rate) < 1


def _estimate(found: Found) -> tuple[float, float]:
    """The likeliest rate, and its lead over any other."""
    if len(found.beats.at) < 12:
        return 0, 0
    sways = _sways(found)
    if all(sway.std() < least for sway, least in sways):
        return 0, 0
    # Beats sample the breath, so they cannot follow one that is over half as fast.
    possible = _RATES.clip(MIN_RATE - 1, min(MAX_RATE, 0.5 * found.beats.bpm)) == _RATES
    return _agreed_rate(np.array([_spectrum(sway, possible) for sway, _ in sways]))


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
    clipped = _clipped(sway, _CLIP_DEVIATIONS)
    power = signal.periodogram(clipped, _SERIES_HZ, ("tukey", 0.3), 1024)[1] * possible
    return np.asarray(power / (power.sum() + 1e-30))


def _agreed_rate(spectra: Samples) -> tuple[float, float]:
    """The rate that the spectra point to, the sharper ones counting for more, and its lead."""
    shares = _shares(spectra, _PEAK_WIDTH)
    support = _pooled(shares)
    distance = np.abs(_RATES - _RATES[support.argmax()])
    weights = (spectra * shares).sum(axis=0) * (distance <= 2.5) + 1e-30
    rate, rivals = float(np.average(_RATES, weights=weights)), support * (distance > _APART)
    if rate > _PRESSURE_WAVES_UP_TO and abs(_RATES[rivals.argmax()] - 2 * rate) < 1:
        rivals[np.abs(_RATES - 2 * rate) <= _APART] = 0  # Its own harmonic is no rival.
    rival = rivals.max()
    if rate > FAST_RATE:  # It may be the second harmonic of an ordinary rate.
        rival = max(rival, 2 * np.interp(rate / 2, _RATES, support))
    if rate > _NORMAL_FROM:
        rival = max(rival, _support_for_half(spectra, rate))
    return rate, float(support.max() - rival)


def _support_for_half(spectra: Samples, rate: float) -> float:
    """A slow breath is a short push and a long rest, so its second harmonic is often the largest.

    Its odd harmonics give it away: they are narrow lines, where pressure waves make a broad hump.
    """
    support = _pooled(_shares(spectra, _LINE_WIDTH))
    half, three_halves = (
        np.interp(at + np.array([-2.5, 0, 2.5]), _RATES, support) for at in (rate / 2, 1.5 * rate)
    )
    return float(
        _HALF_WEIGHT * (half[1] - half[::2].mean())
        + _THREE_HALVES_WEIGHT * max(0, three_halves[1] - three_halves[::2].max())
    )


def _shares(spectra: Samples, width: float) -> Samples:
    """For each series and each rate, the share of the power within a band that wide."""
    box = np.ones(round(width / _RATES[1]))
    return np.array([np.convolve(spectrum, box, "same") for spectrum in spectra])


def _pooled(shares: Samples) -> Samples:
    return np.asarray(np.sqrt(np.average(shares**2, axis=0, weights=_WEIGHTS)))


def _is_folded(found: Found, rate: float) -> bool:
    """Breaths too fast for the beats to sample show in them as the difference of the two rates.

    The trace itself is sampled faster, so it has a line at the true rate.
    """
    at_hz, power = signal.periodogram(signal.detrend(found.trace), RATE_HZ, "hann")
    rates = (rate, found.beats.bpm - rate, found.beats.bpm + rate)
    own, *beside = (power[np.abs(60 * at_hz - each) < 2.5].sum() for each in rates)
    return bool(max(beside) > _MAX_FOLDED * max(own, min(beside)))


def _is_spiky(found: Found) -> bool:
    """Gasps jolt the trace and leave it level between, and must not be counted as breaths."""
    at = found.beats.at
    within = np.arange(int(at[0]) + 1, int(at[-1]), 2)
    angles = 2 * np.pi * np.outer(np.interp(within, at, np.arange(len(at))), range(1, 6))
    beat, trace = np.hstack([np.sin(angles), np.cos(angles)]), signal.detrend(found.trace[within])
    rest = signal.sosfiltfilt(_GASP_BAND, trace - beat @ np.linalg.lstsq(beat, trace)[0])
    return bool(1.48 * np.median(np.abs(rest - np.median(rest))) < _MIN_SPREAD * rest.std())
