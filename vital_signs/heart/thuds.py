"""The thuds in one band of a few seconds of sound, and how much they are like a heart's."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal

from vital_signs.heart import cycles
from vital_signs.heart.cycles import Cycles, Indices
from vital_signs.reading import Samples

RATE_HZ = 1000

_STEP = RATE_HZ // cycles.RATE_HZ
_SMOOTHING = signal.windows.gaussian(113, 14) / (14 * np.sqrt(2 * np.pi))
# From one interval to the next. Less than the second can come from where a long sound peaks.
_UNEVEN_LOG_CHANGE, _UNEVEN_CHANGE_S = 0.15, 0.08
_MAX_EJECTION_SLIP_S = 0.03
_MIN_PAIRS, _MIN_REPEATS = 6, 8
_CHANCE_REPETITION = 0.8  # What random knocks reach: autocorrelation times the root of the seconds.
# A racing heart keeps time far better than a slow one, so it takes less to tell it from a machine.
_RACING_BPM, _RACING_JITTER_S, _JITTER_S = 140, 0.0004, 0.002


def power(squares: Samples) -> Samples:
    """Smoothed, at the rate of the loudness."""
    padded = np.pad(squares, len(_SMOOTHING) // 2, "symmetric")
    return np.asarray(sliding_window_view(padded, len(_SMOOTHING))[::_STEP] @ _SMOOTHING + 1e-30)


@dataclass(frozen=True)
class Thuds:
    sound: Samples
    #: Relative to the background nearby, so a noisy second spoils only itself.
    loudness: Samples
    pitch: Samples

    @classmethod
    def of(cls, sound: Samples) -> "Thuds":
        size = np.sqrt(power(sound**2))
        pitch = np.log(np.sqrt(power(np.gradient(sound) ** 2)) / size)
        background = ndimage.percentile_filter(size, 35, round(1.5 * cycles.RATE_HZ))
        return cls(sound, size / np.maximum(background, 0.03 * np.percentile(size, 98)), pitch)

    def centres_s(self, at_s: Samples) -> Samples:
        """A sound often has two humps; the middle of its loud part is steadier than its peak."""
        centres_s = at_s.copy()
        for index in np.flatnonzero(np.isfinite(at_s)):
            peak = round(at_s[index] * cycles.RATE_HZ)
            near = np.arange(max(0, peak - 10), min(len(self.loudness), peak + 11))
            weights = np.maximum(self.loudness[near] - 0.6 * self.loudness[peak], 0)
            centres_s[index] = np.average(near, weights=weights) / cycles.RATE_HZ
        return centres_s


class Run:
    """The thuds that were chosen as S1s and S2s."""

    def __init__(self, thuds: Thuds, found: Cycles) -> None:
        self.thuds, self.found = thuds, found
        self._loudness = loudness = thuds.loudness
        self._paired = np.isfinite(found.s2_s)
        self.s1, self.s2 = (_places(at_s) for at_s in (found.s1_s, found.s2_s[self._paired]))
        has_loud_s2 = len(self.s2) > 1 and np.median(loudness[self.s2]) > np.median(
            loudness[self.s1]
        )
        #: The S1s or the S2s, depending on where the microphone is.
        self.louder = self.s2 if has_loud_s2 else self.s1
        between = np.ones(len(loudness), bool)
        between[np.concatenate([self.s1, self.s2])] = False
        between = ndimage.minimum_filter1d(between, round(0.13 * cycles.RATE_HZ))
        self._rest = float(np.percentile(loudness[between], 90)) if between.any() else 1.0
        self.contrast = float(np.median(loudness[self.louder])) / self._rest
        self._clear = self._clear_pairs()
        self.is_irregular = self._is_irregular()
        #: In an even rhythm, a long interval holds a beat that was not heard, and is left out.
        self.intervals_s = np.diff(found.s1_s)
        if not self.is_irregular:
            odd = np.abs(np.log(self.intervals_s / found.period_s))
            self.intervals_s = self.intervals_s[odd < 0.5]

    @classmethod
    def among(cls, thuds: Thuds) -> "Run | None":
        found = cycles.find_cycles(thuds.loudness, thuds.pitch)
        return None if found is None else cls(thuds, found)

    @property
    def bpm(self) -> float:
        return 60 / float(self.intervals_s.mean())

    def width_s(self) -> float:
        return float(np.median(signal.peak_widths(self._loudness, self.s1)[0])) / cycles.RATE_HZ

    def distinct(self) -> Indices:
        """The sounds that are much like the others in loudness, and so are not background."""
        floor = np.percentile(self._loudness[self.louder], 75) ** 0.7
        sounds = np.concatenate([self.s1, self.s2])
        return np.sort(sounds[self._loudness[sounds] > floor])

    def is_a_machine(self) -> bool:
        """It keeps perfect time, as a paced heart does too, but has no short and long gap."""
        intervals_s = np.diff(self.thuds.centres_s(self.louder / cycles.RATE_HZ))
        if len(intervals_s) < 3:
            return False
        # Two apart, so that a tick is compared with a tick and a tock with a tock.
        jitter_s = np.median(np.abs(intervals_s[2:] - intervals_s[:-2]))
        if jitter_s > (_RACING_JITTER_S if self.bpm > _RACING_BPM else _JITTER_S):
            return False
        if self._paired.mean() < 0.7:
            return True
        share = np.nanmedian(self.found.s2_s - self.found.s1_s) / np.median(intervals_s)
        return bool(abs(share - 0.5) < 0.02)

    def evidence(self) -> float:
        """Roughly how many standard deviations better than the best run that noise offers."""
        span_s = len(self._loudness) / cycles.RATE_HZ
        unfilled = max(0, 1 - (self.intervals_s.sum() + 1.5 * self.found.period_s) / span_s)
        has_s2s = len(self.s2) >= max(3, 0.8 * len(self.s1))
        kinds = (self.s1, self.s2) if has_s2s else (self.s1,)
        by_rhythm = max(self._sameness(at) for at in kinds) + self._steady_ejection()
        return float(max(by_rhythm, self._pairing()) - 3 * unfilled)

    def repetition(self) -> float:
        """Further evidence, from how far the whole of each beat repeats, murmur and all."""
        level = np.log(np.maximum(self._loudness, 1))
        level -= level.mean()
        lag = round(self.found.period_s * cycles.RATE_HZ)
        match = level[lag:] @ level[:-lag] / (level @ level)
        beyond_chance = match * np.sqrt(len(level) / cycles.RATE_HZ) - _CHANCE_REPETITION
        return float(np.clip(4 * beyond_chance, 0, 2)) if len(self.s1) >= _MIN_REPEATS else 0

    def _clear_pairs(self) -> np.typing.NDArray[np.bool_]:
        """For each beat, whether both of its sounds stand out, the usual time apart."""
        clear = self._paired.copy()
        if clear.any():
            ejections_s = (self.found.s2_s - self.found.s1_s)[clear]
            softer = np.minimum(self._loudness[self.s1[clear]], self._loudness[self.s2])
            is_usual = np.abs(ejections_s - np.median(ejections_s)) <= _MAX_EJECTION_SLIP_S
            clear[self._paired] = is_usual & (softer > 1.2 * self._rest)
        return clear

    def _is_irregular(self) -> bool:
        intervals_s = np.diff(self.found.s1_s)
        uneven = np.abs(np.diff(np.log(intervals_s))) > _UNEVEN_LOG_CHANGE
        uneven &= np.abs(np.diff(intervals_s)) > _UNEVEN_CHANGE_S
        return bool(uneven.sum() >= max(3, len(uneven) / 4))

    def _pairing(self) -> float:
        """Chance seldom brings thuds in pairs that are all one time apart."""
        if (clear := self._clear.sum()) < _MIN_PAIRS:
            return -np.inf
        return float(0.75 * (clear - (~self._clear).sum()) / np.sqrt(len(self._clear)))

    def _sameness(self, at: Indices) -> float:
        """How even the sounds are in time. Changes in loudness or waveform count against it."""
        changes = np.abs(np.diff(np.log(np.diff(at).clip(min=1)))).clip(max=0.3)
        sounds = np.pad(self.thuds.sound, 60)[_STEP * at[:, None] + np.arange(120)]
        sounds /= np.linalg.norm(sounds, axis=1, keepdims=True) + 1e-30
        alike = np.median([np.correlate(a, b, "same").max() for a, b in pairwise(sounds)])
        unsteady = np.median(np.abs(np.diff(np.log(self._loudness[at]))))
        even = (0.15 - changes).sum() / 0.12 / np.sqrt(len(changes))
        return float(even - unsteady - 5 * max(0, 0.6 - alike))

    def _steady_ejection(self) -> float:
        """Likewise for the time from S1 to S2, which holds even when the rhythm does not."""
        changes_s = np.abs(np.diff((self.found.s2_s - self.found.s1_s)[self._paired]))
        return max(0, float((0.027 - changes_s).sum() / 0.035 / np.sqrt(max(1, len(changes_s)))))


def _places(at_s: Samples) -> Indices:
    return np.round(at_s * cycles.RATE_HZ).astype(np.int64)
