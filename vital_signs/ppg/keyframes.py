"""A video codec's keyframes shift the picture's colour a little, as evenly as any heart beats."""

from collections import deque

import numpy as np
from scipy import signal

from vital_signs.ppg.beats import BAND, RATE_HZ, Beats
from vital_signs.ppg.finger import Colour
from vital_signs.reading import Samples

# Of 255 levels. A codec can make the first in any rhythm, and the second in any shape.
MIN_SWING, FAINT_SWING = 0.12, 0.5
MIN_LOCK = 0.5  # 1 if every keyframe falls at the same point of a beat.
ABRUPT, OVERWHELMING = 0.9, 8  # A keyframe's step over the swing: as a rule, and at its largest.


class Keyframes:
    def __init__(self) -> None:
        self._steps: deque[tuple[float, ...]] = deque(maxlen=256)  # Time; the step in R, G and B.
        self._previous: Colour | None = None

    def add(self, time_s: float, colour: Colour) -> None:
        if colour.keyframe and self._previous is not None:
            self._steps.append((time_s, *np.subtract(colour.mean, self._previous.mean)))
        self._previous = colour

    def explain(self, beats: Beats, start_s: float, channels: Samples) -> bool:
        """Whether these beats keep time with the keyframes, and could be of their making."""
        at_s, rows = start_s + beats.at / RATE_HZ, np.reshape(self._steps, (-1, 4))
        rows = rows[rows[:, 0] >= start_s - 0.1]
        keys_s = rows[:, 0]
        among_s = keys_s[(keys_s > at_s[0]) & (keys_s < at_s[-1])]
        if not max(2, len(at_s) / 3) <= len(keys_s) <= 2 * len(at_s) + 2 or not len(among_s):
            return False
        swings = signal.sosfiltfilt(BAND, channels).std(axis=1)
        swing, steps = swings.max(), rows[:, 1 + swings.argmax()]
        lock = abs(np.exp(2j * np.pi * np.interp(among_s, at_s, np.arange(len(at_s)))).mean())
        beats_each = np.median(np.diff(keys_s)) * beats.bpm / 60
        in_time = lock > MIN_LOCK or abs(beats_each / max(1, round(beats_each)) - 1) < 0.04
        abrupt = np.sqrt(np.mean(steps**2)) > ABRUPT * swing
        drowned = swing < max(MIN_SWING, np.abs(steps).max() / OVERWHELMING)
        return bool(drowned or (in_time and (abrupt or swing < FAINT_SWING)))
