"""The last few seconds of a sensor's samples, in bounded memory."""

import numpy as np

from vital_signs.reading import Samples


class Trace:
    """Samples that share a tick of `rate_hz` are averaged, so a fast sensor costs no more.

    What it holds does not depend on how the samples were cut into blocks.
    """

    def __init__(self, rate_hz: float, keep_s: float, max_gap_s: float) -> None:
        #: When the unbroken run of samples began, and the time of its newest.
        self.began_s, self.last_s = np.inf, -np.inf
        self._rate_hz = rate_hz
        self._keep_s = keep_s
        self._max_gap_s = max_gap_s
        self._blocks: list[Samples] = []
        self._sums = np.empty((0, 0))  # A row a tick: its number, a count, time, and each value.

    def add(self, times_s: Samples, values: Samples) -> None:
        """One row of `values` a time. Rows that go back in time, or hold no number, are dropped."""
        rows = np.column_stack([times_s, values])
        rows = rows[np.isfinite(rows).all(axis=1)]
        latest_s = np.maximum.accumulate(np.append(self.last_s, rows[:, 0]))
        rows = rows[rows[:, 0] >= latest_s[:-1]]
        if not len(rows):
            return
        gaps = np.flatnonzero(np.diff(rows[:, 0], prepend=self.last_s) > self._max_gap_s)
        if len(gaps):
            self.clear()
            rows = rows[gaps[-1] :]
        self.began_s, self.last_s = min(self.began_s, rows[0, 0]), rows[-1, 0]
        self._blocks.append(rows)
        if len(self._blocks) > 64 or len(rows) > 1000:
            self._gather()

    def clear(self) -> None:
        self.began_s, self._blocks, self._sums = np.inf, [], np.empty((0, 0))

    def has_stopped(self, now_s: float) -> bool:
        return now_s - self.last_s > self._max_gap_s

    def since(self, start_s: float) -> tuple[Samples, Samples]:
        """The times, and a row of values for each."""
        self._gather()
        if not len(self._sums):
            return np.empty(0), np.empty((0, 1))
        means = self._sums[:, 2:] / self._sums[:, 1:2]
        means = means[means[:, 0] >= start_s]
        return means[:, 0], means[:, 1:]

    def even(self, start_s: float) -> tuple[Samples, Samples]:
        """The time of each tick, and a row for each channel."""
        times_s, values = self.since(start_s)
        if len(times_s) < 2:
            return np.empty(0), np.empty((values.shape[1], 0))
        grid_s = np.arange(np.ceil(times_s[0] * self._rate_hz), times_s[-1] * self._rate_hz)
        grid_s /= self._rate_hz
        return grid_s, np.array([np.interp(grid_s, times_s, column) for column in values.T])

    def _gather(self) -> None:
        if not self._blocks:
            return
        rows, self._blocks = np.concatenate(self._blocks), []
        ticks = np.floor(rows[:, 0] * self._rate_hz + 0.5 + 1e-6)
        sums = np.column_stack([ticks, np.ones_like(ticks), rows])
        if len(self._sums):
            sums = np.concatenate([self._sums[-1:], sums])
        firsts = np.flatnonzero(np.diff(sums[:, 0], prepend=-np.inf))
        sums = np.column_stack([sums[firsts, 0], np.add.reduceat(sums[:, 1:], firsts)])
        if len(self._sums):
            sums = np.concatenate([self._sums[:-1], sums])
        self._sums = sums[sums[:, 0] >= (self.last_s - self._keep_s) * self._rate_hz - 1]
