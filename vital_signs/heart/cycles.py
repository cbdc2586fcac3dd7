"""Telling S1 from S2 in the loudness of a few seconds of heart sounds.

Autocorrelation proposes a few periods. For each, dynamic programming picks the run of loud moments
that best fits "S1, S2 one ejection time later, S1 again one period later". An uneven rhythm has
no period, but its ejection time holds, so a run of pairs at any spacing is tried as well.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from vital_signs.reading import Samples

Indices = np.typing.NDArray[np.int64]

RATE_HZ = 200  # Of the loudness.
MIN_BPM, MAX_BPM = 30, 220

_PROPOSALS = 4
_SKIP_COST = 2.0  # Of each beat that is not heard at all.
_NO_S2_COST = 0.3
_UNEVEN_COST = 3.0  # Of explaining the sounds as an uneven rhythm, which can fit anything.
_UNEVEN_BEAT_COST = 0.4
_EJECTIONS_S = (0.17, 0.45)
_MAX_TWINS_BPM = 310


@dataclass(frozen=True)
class Cycles:
    s1_s: Samples
    s2_s: Samples  # For each S1; NaN where its S2 was not heard.
    period_s: float
    score: float
    #: Whether a sound much like S1 comes halfway through each beat, so the rate may be double.
    may_be_half: bool = False


def usual_ejection_s(period_s: float) -> float:
    """S1 to S2 shortens as the heart speeds up, but by far less than the rest of the beat."""
    return min(max(0.41 - 0.0013 * 60 / period_s, 0.15), 0.36)


def find_cycles(loudness: Samples, pitch: Samples) -> Cycles | None:
    """`loudness` is 1 for the background. `pitch` is any measure that rises with it."""
    level = np.log(np.maximum(loudness, 1))
    peaks, _ = signal.find_peaks(loudness, height=1.2, distance=0.07 * RATE_HZ)
    if len(peaks) < 4:
        return None
    typical = np.percentile(level[peaks], 80)
    level = np.minimum(level / typical, 1.15)  # A knock is worth little more than a beat.
    match = signal.correlate(level - level.mean(), level - level.mean())[len(level) - 1 :]
    gains = 3 * level[peaks] - 0.7
    tones = (pitch[peaks] - np.median(pitch[peaks])).clip(-0.5, 0.5)
    at_s, span_s = peaks / RATE_HZ, len(level) / RATE_HZ
    tried = [_best_run(at_s, gains, tones, *proposal, span_s) for proposal in _proposals(match)]
    tried += [_best_pairs(at_s, gains, ejection_s, span_s) for ejection_s in _ejections_s(match)]
    best = max(filter(None, tried), key=lambda cycles: cycles.score, default=None)
    if best is None or (fast_s := best.period_s / 2) < 60 / _MAX_TWINS_BPM:
        return best
    if (unlike := _twins(best, loudness, pitch, peaks)) is None:
        return best
    if unlike > 0.3:
        return replace(best, may_be_half=True)
    return _best_run(at_s, gains, tones, fast_s, min(usual_ejection_s(fast_s), fast_s / 2), span_s)


def _twins(found: Cycles, loudness: Samples, pitch: Samples, peaks: Indices) -> float | None:
    """Evenly spaced sounds of one pitch may all be S1s, of a heart too fast to show its S2s.

    Gives how far the two sets differ in loudness, as a logarithm; None if there are no such twins.
    """
    s1 = np.round(found.s1_s * RATE_HZ).astype(int)
    halfway = (s1[:-1] + s1[1:]) / 2
    twins = peaks[np.abs(peaks[:, None] - halfway).argmin(axis=0)]
    shares = (twins - halfway) / np.diff(s1)
    louder = abs(np.log(np.median(loudness[s1]) / np.median(loudness[twins])))
    higher = np.median(pitch[twins]) - np.median(pitch[s1])
    is_halfway = abs(np.median(shares)) < 0.02 and np.median(np.abs(shares)) < 0.03
    return float(louder) if is_halfway and abs(higher) < 0.08 and louder < 1.1 else None


def _ejections_s(match: Samples) -> list[float]:
    lags, _ = signal.find_peaks(match[: round(_EJECTIONS_S[1] * RATE_HZ)], height=0)
    lags = lags[lags >= _EJECTIONS_S[0] * RATE_HZ]
    return [float(lag / RATE_HZ) for lag in lags[np.argsort(-match[lags])][:1]]


def _proposals(match: Samples) -> list[tuple[float, float]]:
    lags, _ = signal.find_peaks(match[: min(len(match) // 2, round(60 / MIN_BPM * RATE_HZ) + 9)])
    periods = lags[lags >= 60 / MAX_BPM * RATE_HZ]
    proposals = []
    for period_s in periods[np.argsort(-match[periods])][:_PROPOSALS] / RATE_HZ:
        usual_s = usual_ejection_s(period_s)
        near = lags[np.abs(lags / RATE_HZ - usual_s) < 0.3 * usual_s]
        for ejection_s in near[np.argsort(-match[near])][:2] / RATE_HZ if len(near) else [usual_s]:
            if ejection_s < period_s - 0.1:
                proposals.append((float(period_s), float(ejection_s)))
    return proposals


def _best_run(
    at_s: Samples, gains: Samples, tones: Samples, period_s: float, ejection_s: float, span_s: float
) -> Cycles | None:
    apart_s = at_s[None, :] - at_s[:, None]
    odd = ((ejection_s - usual_ejection_s(period_s)) / 0.06) ** 2 / 2
    # S2 is the higher in pitch, which settles a fast heart whose two gaps are nearly equal.
    as_s2 = gains + 0.5 * (tones[None, :] - tones[:, None]) - odd / 2
    as_s2 -= ((apart_s - ejection_s) / 0.03) ** 2 / 2
    partner, with_s2 = as_s2.argmax(axis=1), as_s2.max(axis=1)
    worth = gains + np.maximum(with_s2, -_NO_S2_COST)
    beats = np.maximum(np.round(apart_s / period_s), 1)
    steps = -np.minimum((np.log(np.maximum(apart_s, 1e-3) / beats / period_s) / 0.16) ** 2 / 2, 5)
    steps -= _SKIP_COST * (beats - 1)
    steps[apart_s < ejection_s + 0.1] = -np.inf

    run, score = _best_path(at_s, worth, steps, period_s, span_s)
    has_s2 = with_s2[run] > -_NO_S2_COST
    if at_s[run[0]] < ejection_s + 0.05 and not has_s2[0] and has_s2.mean() > 0.5:
        run = run[1:]  # It is the S2 of a beat that began before the window did.
    if len(run) < 3:
        return None
    s2_s = np.where(with_s2[run] > -_NO_S2_COST, at_s[partner[run]], np.nan)
    return Cycles(at_s[run], s2_s, period_s, score)


def _best_pairs(at_s: Samples, gains: Samples, ejection_s: float, span_s: float) -> Cycles | None:
    apart_s = at_s[None, :] - at_s[:, None]
    as_s2 = gains - ((apart_s - ejection_s) / 0.03) ** 2 / 2
    partner, with_s2 = as_s2.argmax(axis=1), as_s2.max(axis=1)
    worth = gains + np.maximum(with_s2, -2) - _UNEVEN_BEAT_COST
    steps = np.where(apart_s < ejection_s + 0.07, -np.inf, -_SKIP_COST * (apart_s > 60 / MIN_BPM))
    run, score = _best_path(at_s, worth, steps, 60 / MIN_BPM, span_s)
    if len(run) < 5:
        return None
    s2_s = np.where(with_s2[run] > -_NO_S2_COST, at_s[partner[run]], np.nan)
    period_s = float(np.diff(at_s[run]).mean())
    return Cycles(at_s[run], s2_s, period_s, score - _UNEVEN_COST)


def _best_path(
    at_s: Samples, worth: Samples, steps: Samples, period_s: float, span_s: float
) -> tuple[list[int], float]:
    """`worth` is that of each sound as an S1, and `steps` that of going from one to another."""

    def unheard(stretch_s: Samples) -> Samples:
        return np.asarray(_SKIP_COST * np.maximum(stretch_s / period_s - 1.1, 0))

    best, came_from = worth - unheard(at_s), np.full(len(at_s), -1)
    for now in range(1, len(at_s)):
        before = int((ways := best[:now] + steps[:now, now]).argmax())
        if ways[before] + worth[now] > best[now]:
            best[now], came_from[now] = ways[before] + worth[now], before
    totals = best - unheard(span_s - at_s)
    run = [int(totals.argmax())]
    while came_from[run[0]] >= 0:
        run.insert(0, came_from[run[0]])
    return run, float(totals.max())
