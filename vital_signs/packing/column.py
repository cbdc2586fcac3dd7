"""One column of whole numbers, block after block.

A slow signal is stored as runs. A quick one is stored as what is left of each difference after a
linear prediction from the last 16, with odds that are learned for each level of recent activity.
Only the choice of the predictor uses floating point, and it is written down.
"""

import itertools
from collections import deque
from collections.abc import Callable
from operator import mul

import numpy as np

from vital_signs.packing.coder import (
    BITS,
    TOTAL,
    Damaged,
    Reader,
    Unsqueezer,
    unzigzag,
    varint,
    zigzag,
)

RUNS, PREDICTED, PREDICTED_ANEW = range(3)
ORDER, SHIFT, MAX_WEIGHT = 16, 8, 2**12
MAX_STEP = 2**30
FIRST_FIT, FIT_EVERY, FIT_SPAN = 2048, 32_768, 8192  # In samples.
LEVELS, DIRECT, SYMBOLS = 40, 32, 176  # Codes from DIRECT on share a symbol, four to an octave.
MAX_COUNT = 2**16  # Beyond it the counts are halved, so that the odds follow a changing signal.

_ROUNDING = 1 << (SHIFT - 1)


def _span_of(symbol: int) -> tuple[int, int]:
    """The least code that it stands for, and how many bits tell its codes apart."""
    octave, quarter = divmod(symbol - DIRECT, 4)
    return (symbol, 0) if symbol < DIRECT else ((4 + quarter) << (octave + 3), octave + 3)


def _first_counts(level: int) -> list[int]:
    """A bell about as wide as the codes that are usual at this level, worth some 64 samples."""
    usual = 1 + (2 + level % 2) * 2 ** (level // 2) // 48
    spans = map(_span_of, range(SYMBOLS))
    return [(80 * usual**3 << bits) // (usual**2 + least**2) ** 2 for least, bits in spans]


_SPANS = [_span_of(symbol) for symbol in range(SYMBOLS)]
_FIRST_COUNTS = np.array([_first_counts(level) for level in range(LEVELS)], np.int64)


class Column:
    def __init__(self) -> None:
        self._last = self._activity = 0
        self._weights = [0] * ORDER
        self._steps = [0] * ORDER
        self._until_fit = FIRST_FIT
        self._counts = _FIRST_COUNTS.copy()

    def write(self, values: list[int], plain: bytearray, spans: list[tuple[int, int]]) -> None:
        """Adds to the block's plain bytes, and to the symbols that are to be squeezed."""
        steps = [b - a for a, b in itertools.pairwise([self._last, *values])]
        changes, self._last = [place for place, step in enumerate(steps) if step], values[-1]
        if 12 * len(changes) <= len(steps) + 24 or max(map(abs, steps)) >= MAX_STEP:
            plain += bytes([RUNS]) + varint(len(changes))
            for before, place in itertools.pairwise([0, *changes]):
                plain += varint(place - before) + varint(zigzag(steps[place]))
            return
        known = np.array(self._steps + steps, np.int64)
        self._steps, self._until_fit = known[-FIT_SPAN:].tolist(), self._until_fit - len(steps)
        plain.append(PREDICTED_ANEW if self._until_fit <= 0 else PREDICTED)
        if self._until_fit <= 0:
            self._weights, self._until_fit = _fit(known[-FIT_SPAN:]), FIT_EVERY
            plain += b"".join(varint(zigzag(weight)) for weight in self._weights)
        guesses = np.correlate(known[-len(steps) - ORDER : -1], self._weights)
        errors = known[-len(steps) :] - ((guesses + _ROUNDING) >> SHIFT)
        errors[guesses & _ROUNDING != 0] *= -1  # So that the rounding always errs the same way.
        starts_at, learn = self._odds()
        for step, error in zip(steps, errors.tolist(), strict=True):
            code = zigzag(error)
            bits = code.bit_length() - 3 if code >= DIRECT else 0
            symbol = DIRECT + 4 * (bits - 3) + (code >> bits) - 4 if bits else code
            starts = starts_at()
            spans.append((starts[symbol], starts[symbol + 1] - starts[symbol]))
            for done in range(0, bits, BITS):
                count = min(BITS, bits - done)
                spans.append(((code >> done) % 2**count << (BITS - count), TOTAL >> count))
            learn(symbol, abs(step) + abs(error))

    def prepare(self, count: int, plain: Reader) -> Callable[[Unsqueezer], list[int]]:
        """Reads its plain bytes now. What it returns reads the values, once all columns have."""
        if (mode := plain.varint(PREDICTED_ANEW)) == PREDICTED_ANEW:
            self._weights = [unzigzag(plain.varint(2 * MAX_WEIGHT)) for _ in range(ORDER)]
        if mode != RUNS:
            return lambda squeezed: self._sum(self._predict(count, squeezed))
        steps, place = [0] * count, 0
        for _ in range(plain.varint(count)):
            place += plain.varint(count - 1 - place)
            steps[place] = unzigzag(plain.varint())
        return lambda squeezed: self._sum(steps)

    def _predict(self, count: int, squeezed: Unsqueezer) -> list[int]:
        recent, steps = deque(self._steps[-ORDER:], ORDER), []
        starts_at, learn = self._odds()
        for _ in range(count):
            code, bits = _SPANS[symbol := squeezed.symbol(starts_at())]
            for done in range(0, bits, BITS):
                code += squeezed.bits(min(BITS, bits - done)) << done
            error, guess = unzigzag(code), sum(map(mul, recent, self._weights))
            step = ((guess + _ROUNDING) >> SHIFT) + (-error if guess & _ROUNDING else error)
            if abs(step) >= MAX_STEP:
                raise Damaged("a step in a block is too large")
            recent.append(step)
            steps.append(step)
            learn(symbol, abs(step) + abs(error))
        self._steps = list(recent)
        return steps

    def _sum(self, steps: list[int]) -> list[int]:
        values = list(itertools.accumulate(steps, initial=self._last))[1:]
        self._last = values[-1]
        return values

    def _odds(self) -> tuple[Callable[[], list[int]], Callable[[int, int], None]]:
        """How to get the odds for the next sample, and to count it. They hold for one block."""
        self._counts >>= self._counts.sum(axis=1, keepdims=True) > MAX_COUNT
        counts, level = self._counts, 0
        widths = 1 + counts * (TOTAL - SYMBOLS) // counts.sum(axis=1, keepdims=True)
        widths[:, 0] += TOTAL - widths.sum(axis=1)
        tables: list[list[int]] = np.pad(widths.cumsum(axis=1), ((0, 0), (1, 0))).tolist()

        def starts_at() -> list[int]:
            nonlocal level
            level = min(LEVELS - 1, (self._activity**2).bit_length())
            return tables[level]

        def learn(symbol: int, size: int) -> None:
            counts[level, symbol] += 1
            self._activity = (3 * self._activity + 16 * size) >> 2

        return starts_at, learn


def _fit(steps: np.typing.NDArray[np.int64]) -> list[int]:
    """Least squares, weighted so that the many quiet samples count for more than a beat's few."""
    rows = np.lib.stride_tricks.sliding_window_view(steps.astype(float), ORDER + 1)
    scale, trust = np.abs(steps).mean() + 1e-9, np.ones((len(rows), 1))
    for _ in range(3):
        weights = np.linalg.lstsq((rows * trust)[:, :-1], (rows * trust)[:, -1])[0]
        trust = 1 / (scale / 2 + np.abs(rows[:, -1] - rows[:, :-1] @ weights))[:, None]
    return [int(w) for w in (weights * 2**SHIFT).round().clip(-MAX_WEIGHT, MAX_WEIGHT)]
