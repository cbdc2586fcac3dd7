"""How far another device's clock is ahead of ours, from exchanges of timestamps."""

from collections import deque

EXCHANGES = 24  # Only recent ones count, because clocks drift apart by a few ms a minute.


class RemoteClock:
    """The quickest exchange is believed: it had the least room to be lopsided."""

    def __init__(self) -> None:
        self._exchanges: deque[tuple[float, float]] = deque(maxlen=EXCHANGES)

    def add(self, sent_s: float, remote_s: float, returned_s: float) -> None:
        """We asked at `sent_s`, the device read its clock, and the answer came at `returned_s`."""
        round_trip_s = returned_s - sent_s
        self._exchanges.append((round_trip_s, remote_s - round_trip_s / 2 - sent_s))

    @property
    def ahead_s(self) -> float | None:
        return min(self._exchanges)[1] if self._exchanges else None

    @property
    def worst_error_s(self) -> float | None:
        """Reached only if the whole round trip was spent going one way."""
        return min(self._exchanges)[0] / 2 if self._exchanges else None
