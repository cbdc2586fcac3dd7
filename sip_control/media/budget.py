"""The rate that a phone's link can spare: cut when a queue forms, and raised while none does."""

from typing import NamedTuple

FLOOR_BIT_S, TOP_BIT_S = 8e3, 20e6
_FIRST_WINDOW_BITS = 8 * 4380  # What TCP may send in its first round trip (RFC 3390).
_FEW_PACKETS_BIT_S = 40e3  # A lower rate cannot be measured in a second.
_TRICKLE_BIT_S = 20e3  # Going too fast below this makes little queue.
_BLIND_BIT_S = 64e3  # Until a round trip has been timed.

_HEAVY_LOSS, _LIGHT_LOSS = 0.2, 0.1  # A radio loses packets by itself, but seldom this many.
_LONG_QUEUE_S, _SAME_QUEUE_S = 0.1, 0.03
_GENTLE_CUT, _HARD_CUT = 0.8, 0.5
_FUTILE_CUTS = 3
_SHOWS_AFTER_S = 0.6  # For a cut to be obeyed and then seen, beyond the round trip and the queue.
_FAST_GROWTH = 0.25  # In the time that a change takes to show.
_SLOW_GROWTH, _BOLDER_EVERY_S = 0.015, 4.0  # In a second; and how often that doubles.
_IN_USE, _IDLE_BIT_S, _DRAIN_S = 0.7, 2e3, 3.0


class Sighting(NamedTuple):
    """The link at one moment."""

    #: By how much its queue is longer than is allowed; negative if it is shorter.
    excess_s: float
    loss: float
    #: What pictures and video have lately had of it.
    used_bit_s: float
    #: The same over a shorter time, which is more for an upload that has only just begun.
    latest_bit_s: float = 0


class _Cut(NamedTuple):
    at_s: float
    excess_s: float
    from_bit_s: float


class Allotment:
    def __init__(self) -> None:
        self.bit_s = _BLIND_BIT_S
        self.round_trip_s: float | None = None
        #: When the link last proved too narrow.
        self.cut_at_s: float | None = None
        self._safe_bit_s = TOP_BIT_S
        self._cuts: list[_Cut] = []
        self._at_s: float | None = None
        self._used_at_s = self._peak_s = 0.0

    def time_round_trip(self, round_trip_s: float) -> None:
        """A long one is the mark of a slow radio, so it sets where the search starts."""
        self.round_trip_s = min(round_trip_s, self.round_trip_s or round_trip_s)
        if self.cut_at_s is None:
            start_bit_s = _FIRST_WINDOW_BITS / max(self.round_trip_s, 1e-3)
            self.bit_s = min(TOP_BIT_S, max(self.bit_s, start_bit_s))

    def follow(self, seen: Sighting, now_s: float) -> bool:
        """False if a delay has outlasted all that could be done: it is not a queue of ours."""
        passed_s, self._at_s = now_s - (self._at_s or now_s), now_s
        if seen.used_bit_s < _IDLE_BIT_S:  # Whatever is wrong is not the budget's doing.
            return seen.excess_s <= 0 or now_s - self._used_at_s < _DRAIN_S
        self._used_at_s = now_s
        if seen.excess_s > 0 or seen.loss > _HEAVY_LOSS:
            return self._cut(seen, now_s)
        self._cuts.clear()
        if seen.used_bit_s >= _IN_USE * self.bit_s:  # Else nothing shows that more would fit.
            self.bit_s = min(TOP_BIT_S, self.bit_s * (1 + self._growth(now_s) * passed_s))
        return True

    def _growth(self, now_s: float) -> float:
        """Quickly back to what was safe, then slowly, and more boldly the longer that goes well."""
        fastest = _FAST_GROWTH / (_SHOWS_AFTER_S + 2 * (self.round_trip_s or 0))
        if self.cut_at_s is None or self.bit_s < max(self._safe_bit_s, _TRICKLE_BIT_S):
            return fastest
        doublings = min(10, (now_s - self.cut_at_s) / _BOLDER_EVERY_S)
        return float(min(fastest, _SLOW_GROWTH * 2**doublings))

    def _cut(self, seen: Sighting, now_s: float) -> bool:
        if self._cuts:
            last, self._peak_s = self._cuts[-1], max(self._peak_s, seen.excess_s)
            if now_s - last.at_s < _SHOWS_AFTER_S + (self.round_trip_s or 0) + self._peak_s:
                return True
            if seen.excess_s < self._peak_s - _SAME_QUEUE_S:  # The queue is draining.
                self._cuts, self._peak_s = [last._replace(at_s=now_s)], seen.excess_s
                return True
        self._peak_s = seen.excess_s
        futile = [cut for cut in self._cuts if abs(cut.excess_s - seen.excess_s) < _SAME_QUEUE_S]
        if len(futile) >= _FUTILE_CUTS and seen.loss < _LIGHT_LOSS:
            self._safe_bit_s = futile[0].from_bit_s
            self.bit_s, self._cuts = max(self.bit_s, _HARD_CUT * self._safe_bit_s), []
            return False
        carried = min(self.bit_s, max(seen.used_bit_s, seen.latest_bit_s, _FEW_PACKETS_BIT_S))
        self._cuts = [*self._cuts[-_FUTILE_CUTS:], _Cut(now_s, seen.excess_s, carried)]
        is_grave = seen.excess_s > _LONG_QUEUE_S or seen.loss > _HEAVY_LOSS
        self.bit_s = max(FLOOR_BIT_S, carried * (_HARD_CUT if is_grave else _GENTLE_CUT))
        self._safe_bit_s, self.cut_at_s = carried * _GENTLE_CUT, now_s
        return True
