"""A video codec's keyframes shift the picture's colour a little, as evenly as any heart beats."""

from collections import deque

import numpy as np

from vital_signs.beats import RATE_HZ, Beats
from vital_signs.finger import Colour, Rgb

MAX_FAINT_SWING = 0.2  # Of 255 levels. A codec can make anything fainter, in any shape.
MIN_LOCK = 0.5  # 1 if every keyframe falls at the same point of a beat.


class Keyframes:
    def __init__(self) -> None:
        self._steps: deque[tuple[float, ...]] = deque(maxlen=256)  # Time; the step in R, G and B.
        self._recent: deque[Rgb] = deque(maxlen=3)

    def add(self, time_s: float, colour: Colour) -> None:
        self._recent.append(colour.mean)
        if colour.keyframe and len(self._recent) == 3:  # The step, less the trend before it.
            self._steps.append((time_s, *np.diff(self._recent, 2, axis=0)[0]))

    def explain(self, beats: Beats, start_s: float, channel: int) -> bool:
        """Whether these beats keep time with the keyframes, and could be of their making."""
        at_s, steps = start_s + beats.at / RATE_HZ, np.reshape(self._steps, (-1, 4))
        steps = steps[(steps[:, 0] > at_s[0] - 0.1) & (steps[:, 0] < at_s[-1] + 0.1)]
        if not max(2, len(at_s) / 3) <= len(steps) <= 2 * len(at_s):
            return False
        phases = np.interp(steps[:, 0], at_s, np.arange(len(at_s)))
        lock, swing = abs(np.exp(2j * np.pi * phases).mean()), beats.wave.std()
        abrupt = np.sqrt(np.mean(steps[:, 1 + channel] ** 2)) > 0.6 * swing
        beats_each = np.median(np.diff(steps[:, 0])) * beats.bpm / 60
        in_time = lock > MIN_LOCK or abs(beats_each / max(1, round(beats_each)) - 1) < 0.04
        return bool(in_time and (abrupt or swing < MAX_FAINT_SWING))
