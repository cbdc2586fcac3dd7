"""An adaptive jitter buffer, for sound that comes in order but not on time.

It holds as much as the last seconds' late arrivals needed. It grows and shrinks by repeating or
leaving out whole periods of the voice, so the pitch stays as it was. Its only clock is the count of
samples taken, so a sound card that drifts, or takes in bursts, is just more jitter.
"""

import threading
from collections import deque

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_Samples = np.typing.NDArray[np.float32]

_MS = 16  # Samples.
_SHORTEST_PERIOD, _LONGEST_PERIOD = 3 * _MS, 15 * _MS
_LEAST, _MOST, _MARGIN = 20 * _MS, 300 * _MS, 10 * _MS
_LEEWAY = 16 * _MS  # More than a period, so that it cannot hunt.
_HURRY, _MOST_HELD = 100 * _MS, 2000 * _MS
_FULL_FOR, _FADED_BY, _JOIN = 20 * _MS, 80 * _MS, 4 * _MS
#: In packets: how many are remembered, and how soon a late one's successors must catch up.
_REMEMBERED, _CATCH_UP = 750, 75
_RECKON_EVERY = 10
_COVERED = 0.995
_QUIET = 60  # A level at which no splice can be heard.
_ALIKE, _LESS_ALIKE_EACH_TRY = 0.9, 0.03
_TAKES_BETWEEN_SPLICES = 4


class Playout:
    """Mono, signed 16-bit PCM at 16 kHz. One thread may put while another takes."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._held: _Samples = np.zeros(0, np.float32)
        self._played: _Samples = np.zeros(2 * _LONGEST_PERIOD, np.float32)
        self._put = self._taken = self._count = 0
        self._transits: deque[int] = deque(maxlen=_REMEMBERED)
        self._recent_transits: deque[int] = deque(maxlen=_CATCH_UP)
        self._target = _LEAST
        self._loop, self._gap = self._played, _FADED_BY
        self._tries = 0

    @property
    def held_s(self) -> float:
        return len(self._held) / _MS / 1000

    @property
    def delay_s(self) -> float:
        """How long sound waits here if it comes on time."""
        with self._lock:
            return (self._target + max(0, min(self._excess(), len(self._held)))) / _MS / 1000

    def put(self, pcm: bytes) -> None:
        samples = np.frombuffer(pcm, "<i2", len(pcm) // 2)
        with self._lock:
            if self._gap >= _FADED_BY and not len(self._held):
                self._recent_transits.clear()  # The sender may have paused.
            for transits in (self._transits, self._recent_transits):
                transits.append(self._taken - self._put)
            self._put += len(samples)
            self._held = np.concatenate((self._held, samples))
            if len(self._held) > _MOST_HELD:
                self._held = self._held[-_MOST:]
            self._count += 1
            if self._count % _RECKON_EVERY == 0:
                self._target = min(max(_LEAST, _lateness(self._transits) + _MARGIN), _MOST)

    def take(self, size: int) -> bytes:
        with self._lock:
            out = self._next(size // 2)
            self._taken += len(out)
            self._played = np.concatenate((self._played, out))[-len(self._played) :]
        return bytes(out.round().astype("<i2").tobytes())

    def _excess(self) -> int:
        """By how much the quickest of the recent packets would wait longer than it needs to."""
        if not self._recent_transits:
            return 0
        added = self._taken + len(self._held) - self._put
        return added - min(self._recent_transits) - self._target

    def _next(self, count: int) -> _Samples:
        if self._gap >= _FADED_BY and self._excess() < 0:
            return np.zeros(count, np.float32)
        if not self._gap:
            self._stretch(count)
        out, self._held = self._held[:count], self._held[count:]
        if self._gap and len(out):
            join = min(_JOIN, len(out))
            out = np.concatenate((_blend(self._conceal(join), out[:join]), out[join:]))
            self._gap = 0
        if (missing := count - len(out)) and not self._gap:
            last = np.concatenate((self._played, out))[-len(self._played) :]
            period = _period(last[::-1])[0]
            # The loop ends as the sound before it did, so that it joins up with its own start.
            self._loop = _blend(last[-period:], last[-2 * period : -period])
            self._loop += (last[-1] - self._loop[-1]) * np.linspace(1, 0, period, dtype="f4") ** 8
        return np.concatenate((out, self._conceal(missing))).clip(-32768, 32767)

    def _conceal(self, count: int) -> _Samples:
        """The last period again and again, dying away."""
        at = self._gap + np.arange(count)
        self._gap += count
        gain = np.interp(at, (_FULL_FOR, _FADED_BY), (1, 0))
        return np.asarray(self._loop[at % len(self._loop)] * gain, np.float32)

    def _stretch(self, count: int) -> None:
        """Waits for a place where the splice will not be heard, but less fussily as time passes."""
        excess, held = self._excess(), self._held
        if 0 <= excess <= _LEEWAY or len(held) < count:
            return
        self._tries += 1
        if (tries := self._tries - (0 if excess > _HURRY else _TAKES_BETWEEN_SPLICES)) < 0:
            return
        ahead = held[: 2 * _LONGEST_PERIOD]
        if excess < 0:
            period, likeness = _period(np.concatenate((self._played, held[:count]))[::-1])
        else:
            period, likeness = _period(ahead, len(held) - count)
        is_quiet = np.abs(ahead).max() < _QUIET
        if not period or not (is_quiet or likeness > _ALIKE - _LESS_ALIKE_EACH_TRY * tries):
            return
        self._tries = 0
        if excess < 0:
            self._held = np.concatenate((_blend(held[:period], self._played[-period:]), held))
        else:
            splice = _blend(held[:period], held[period : 2 * period])
            self._held = np.concatenate((splice, held[2 * period :]))


def _lateness(transits: deque[int]) -> int:
    """How late packets come, seen from those that follow. Nothing catches up after a pause."""
    padded = np.pad(np.array(transits), (0, _CATCH_UP - 1), "edge")
    late = padded[: len(transits)] - sliding_window_view(padded, _CATCH_UP).min(axis=1)
    return int(np.sort(late)[int(len(late) * _COVERED)])


def _period(samples: _Samples, at_most: int = _LONGEST_PERIOD) -> tuple[int, float]:
    """The shift at which the start best matches what follows, and how well, up to 1."""
    longest = min(at_most, _LONGEST_PERIOD, len(samples) // 2)
    if longest < _SHORTEST_PERIOD:
        return 0, 0.0
    start, shifted = samples[:longest], sliding_window_view(samples[: 2 * longest], longest)
    shifted = shifted[_SHORTEST_PERIOD:]
    energies = np.einsum("ij,ij->i", shifted, shifted) * (start @ start)
    likeness = np.einsum("ij,j->i", shifted, start) / (np.sqrt(energies) + 1)
    best = len(likeness) - 1 - int(likeness[::-1].argmax())
    return _SHORTEST_PERIOD + best, float(likeness[best])


def _blend(old: _Samples, new: _Samples) -> _Samples:
    return np.asarray(old + (new - old) * np.linspace(0, 1, len(old)), np.float32)
