"""Finding the latest run of even strokes in a movement."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, signal

from vital_signs.compressions import shape
from vital_signs.reading import Samples

RATE_HZ = 30
SPAN_S = 7.0
SLOWEST_PER_MIN, FASTEST_PER_MIN = 28, 220
#: Faster than this, every other stroke is more likely a rebound than a push.
FASTEST_RESCUER_PER_MIN = 185
MIN_CYCLES = 3
#: The cycles' likeness as Fisher's z, times the root of their number. Noise can pass for a few
#: cycles, so a new rhythm needs more evidence than one that was read a moment ago.
MIN_EVIDENCE, MIN_EVIDENCE_AGAIN = 3.2, 1.6
MIN_LIKENESS = 0.55
#: Weak pushes between strong ones are at least this like them.
MIN_HALFWAY_LIKENESS = 0.3
MAX_UNEVENNESS = 0.3  # Of one interval, as a share of the period.
MIN_HEIGHT, MAX_HEIGHT = 0.25, 3.0  # Of one stroke, as a share of the usual one.
RATE_OVER_S = 4.0
#: Depths, as shares of the push before. Between the first two, a stroke could be either.
MAX_REBOUND, MIN_WEAK_PUSH, MAX_FAST_REBOUND = 0.22, 0.36, 0.7

_SPANS_S = (4.0, SPAN_S, 2.5)  # Slow pushes need the second, and those just begun the third.
_BAND = signal.butter(2, (0.35, 5), "bandpass", fs=RATE_HZ, output="sos")


@dataclass(frozen=True)
class Rhythm:
    per_min: float
    likeness: float
    #: The samples at which the run's strokes peak.
    strokes: Samples
    #: How much of each channel makes up the movement, as a unit vector; and a stroke's height.
    weights: Samples
    height: float

    @property
    def period_s(self) -> float:
        return 60 / self.per_min

    @property
    def run(self) -> slice:
        return slice(round(self.strokes[0]), round(self.strokes[-1]) + 1)


def in_band(channels: Samples) -> Samples:
    padding = min(RATE_HZ, channels.shape[-1] - 1)
    return np.asarray(signal.sosfiltfilt(_BAND, channels, padtype="even", padlen=padding))


def find(channels: Samples, are_speeds: bool, recent_per_min: float | None = None) -> Rhythm | None:
    """The last run of strokes in rows that are sampled at RATE_HZ. It may be over already."""
    if not len(channels) or channels.shape[1] < 1.5 * RATE_HZ:
        return None
    banded = in_band(channels)
    for span_s in _SPANS_S:
        latest = banded[:, -round(span_s * RATE_HZ) :]
        weights = _weights(latest)
        if (period := _period(weights @ latest)) is None:
            continue
        movement = weights @ channels
        found = _run(movement, period, weights)
        if found is not None and _are_rebounds(found, channels, are_speeds):
            found = _run(movement, 2 * period, weights)
        if found is None:
            continue
        again = recent_per_min is not None and abs(found.per_min / recent_per_min - 1) < 0.25
        if _convinces(found, MIN_EVIDENCE_AGAIN if again else MIN_EVIDENCE):
            upright = found.weights @ channels
            is_speed = are_speeds or (not again and shape.looks_like_speed(upright, found.strokes))
            return found if _is_plain(found, upright, is_speed) else None
    return None


def strokes_of(movement: Samples, height: float) -> Samples:
    """The samples at which strokes of about that height peak, however unevenly they come."""
    apart = 60 * RATE_HZ / FASTEST_PER_MIN
    peaks, _ = signal.find_peaks(_smooth(movement), prominence=0.4 * height, distance=apart)
    return peaks.astype(float)


def _are_rebounds(found: Rhythm, channels: Samples, are_speeds: bool) -> bool:
    """Whether every other stroke is one."""
    second = shape.depths(found.weights @ channels, found.strokes, are_speeds)[1]
    too_fast = found.per_min > FASTEST_RESCUER_PER_MIN
    return bool(second < (MAX_FAST_REBOUND if too_fast else MAX_REBOUND))


def _is_plain(found: Rhythm, movement: Samples, is_speed: bool) -> bool:
    """False if a stroke could be a weak push or a large rebound, so that the rate is in doubt."""
    _, second, third = shape.depths(movement, found.strokes, is_speed)
    could_be_double = 2 * found.per_min <= FASTEST_RESCUER_PER_MIN and third > MAX_REBOUND
    return bool(
        second >= MIN_WEAK_PUSH and not could_be_double and found.per_min <= FASTEST_PER_MIN
    )


def _convinces(found: Rhythm, min_evidence: float) -> bool:
    evidence = np.arctanh(min(found.likeness, 0.97)) * np.sqrt(len(found.strokes) - 1)
    return bool(evidence >= min_evidence and found.likeness >= MIN_LIKENESS)


def _likeness(rows: Samples) -> Samples:
    """Of each row to itself at each lag: McLeod's normalised square difference, from -1 to 1."""
    count = rows.shape[-1]
    size = fft.next_fast_len(2 * count, real=True)
    products = fft.irfft(np.abs(fft.rfft(rows, size)) ** 2, size)[..., :count]
    early, late = (np.cumsum(way**2, axis=-1)[..., ::-1] for way in (rows, rows[..., ::-1]))
    return np.asarray(2 * products / (early + late + 1e-12 * early[..., :1] + 1e-300))


def _weights(rows: Samples) -> Samples:
    """The main direction of those channels that repeat together, whatever the others do."""
    if len(rows) == 1:
        return np.ones(1)
    likeness = _likeness(rows)[:, : rows.shape[1] * 3 // 5]
    likeness[np.minimum.accumulate(likeness, axis=1) > 0] = 0  # Drift is like itself too.
    votes = (likeness - 0.3).clip(0) ** 2
    trust = votes[:, (np.sqrt(rows.std(axis=1)) @ votes).argmax()] + 1e-6
    weights = trust * np.linalg.svd(rows * trust[:, None], full_matrices=False)[0][:, 0]
    return np.asarray(weights / np.linalg.norm(weights))


def _period(movement: Samples) -> float | None:
    """In samples. The shortest that fits, so that every other push is not taken for the rhythm."""
    limit = 2 * np.percentile(np.abs(movement), 75)  # Leaning in is far larger than a push.
    clipped = movement.clip(-limit, limit)
    likeness = _likeness(clipped - clipped.mean())[: len(movement) * 3 // 5]
    lags, _ = signal.find_peaks(likeness, MIN_HALFWAY_LIKENESS, prominence=0.3)
    if not len(lags):
        return None
    best = lags[likeness[lags].argmax()]
    lag = next(lag for lag in lags if abs(best / lag - round(best / lag)) < 0.25)
    return float(lag) if SLOWEST_PER_MIN <= 60 * RATE_HZ / lag <= 2 * FASTEST_PER_MIN else None


def _run(movement: Samples, period: float, weights: Samples) -> Rhythm | None:
    movement = _smooth(movement)
    level = movement - ndimage.uniform_filter1d(movement, round(period), mode="reflect")
    runs = {way: _even_strokes(movement, way * level, period) for way in (1, -1)}
    way = max((1, -1), key=lambda way: (len(runs[way][0]), runs[way][0][-1:].sum()))
    strokes, height = runs[way]
    if len(strokes) <= MIN_CYCLES:
        return None
    cycles = max(MIN_CYCLES, round(RATE_OVER_S * RATE_HZ / period))
    latest = strokes[-cycles - 1 :]
    period = float(np.polyfit(np.arange(len(latest)), latest, 1)[0])
    within = level[max(0, round(strokes[0] - period / 4)) : round(strokes[-1] + period / 4)]
    likeness = _likeness(within)
    lags = [period, 2 * period] if len(strokes) > 4 else [period]
    best = max(likeness[round(0.9 * lag) : round(1.1 * lag) + 1].max() for lag in lags)
    return Rhythm(60 * RATE_HZ / period, float(best), strokes, way * weights, height)


def _even_strokes(movement: Samples, level: Samples, period: float) -> tuple[Samples, float]:
    """The last run of peaks that are alike in spacing and height, and their usual height."""
    wave = ndimage.gaussian_filter1d(level, period / 6, mode="constant")
    peaks, _ = signal.find_peaks(wave, 0, distance=max(1, 0.6 * period))
    peaks = peaks[(peaks > period / 5) & (peaks < len(wave) - 1 - period / 5)]
    if len(peaks) <= MIN_CYCLES:
        return np.empty(0), 0
    before, at, after = wave[peaks - 1], wave[peaks], wave[peaks + 1]
    times = peaks + (before - after) / (2 * (before - 2 * at + after) - 1e-300)
    reach = round(period / 2)
    heights = np.array([np.ptp(movement[max(0, p - reach) : p + reach + 1]) for p in peaks])
    usual = float(np.percentile(heights[-8:], 65))
    fits = (heights > MIN_HEIGHT * usual) & (heights < MAX_HEIGHT * usual)
    fits &= at > MIN_HEIGHT * np.percentile(at[-8:], 65)
    linked = fits[:-1] & fits[1:] & (np.abs(np.diff(times) / period - 1) < MAX_UNEVENNESS)
    edges = np.flatnonzero(np.diff(linked, prepend=False, append=False)).reshape(-1, 2)
    for first, last in edges[::-1]:
        if last - first >= MIN_CYCLES:
            return times[first : last + 1], usual
    return np.empty(0), 0


def _smooth(movement: Samples) -> Samples:
    return np.asarray(ndimage.gaussian_filter1d(movement, 0.035 * RATE_HZ, mode="nearest"))
