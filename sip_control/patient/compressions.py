"""The rate of compressions, from whichever of a call's cameras and accelerometers shows it best."""

import math
import time
from collections.abc import Callable

from control_protocol import media, messages
from sip_control.patient.decoding import FRESH_S, MAX_LAG_S, TimedDecoder, unpacked
from vital_signs.reading import Reading
from vital_signs.ticker import Ticker

_FORGOTTEN_S = 10  # A sensor that has sent nothing for this long is no longer reported on.


class _Sensor:
    """One camera or accelerometer, on its own clock."""

    def __init__(self) -> None:
        from vital_signs.compressions.meter import CompressionMeter  # SciPy is slow to load.

        self._meter, self._decoder = CompressionMeter(), TimedDecoder()
        self._newest_s = self.arrived_s = -math.inf

    def add(self, sent: media.Video | messages.Samples, arrived_s: float) -> None:
        if isinstance(sent, messages.Samples):
            times_s, values = unpacked(sent)
            self._meter.add_acceleration(times_s, values)
            self._newest_s, self.arrived_s = max(self._newest_s, times_s[-1]), arrived_s
            return
        for time_s, picture in self._decoder.decode(sent, arrived_s):
            if time.monotonic() - arrived_s < MAX_LAG_S:
                self._meter.add_frame(time_s, picture)
                self._newest_s, self.arrived_s = time_s, arrived_s

    def read(self) -> Reading:
        is_live = time.monotonic() - self.arrived_s < FRESH_S
        return self._meter.read(self._newest_s if is_live else math.inf)


class Movement:
    """Reports once a second while the call has any sensor. The work is done on a thread."""

    def __init__(self, report: Callable[[messages.Reading], None]) -> None:
        self._sensors: dict[tuple[str, type], _Sensor] = {}
        self._ticker = Ticker(self._read, lambda best: report(best) if best else None)

    def add(self, phone_id: str, sent: media.Video | messages.Samples) -> None:
        arrived_s = time.monotonic()

        def add() -> None:
            if (key := (phone_id, type(sent))) not in self._sensors:
                self._sensors[key] = _Sensor()
            self._sensors[key].add(sent, arrived_s)

        self._ticker.submit(add)

    def stop(self) -> None:
        self._ticker.stop()

    def _read(self) -> messages.Reading | None:
        """A rate outweighs a pause, since one phone may have been put down while another films."""
        since_s = time.monotonic() - _FORGOTTEN_S
        readings = [each.read() for each in self._sensors.values() if each.arrived_s > since_s]
        if not readings:
            return None
        best = max(readings, key=_worth)
        return messages.Reading.model_validate(best, from_attributes=True)


def _worth(reading: Reading) -> tuple[bool, float, float]:
    """Of two pauses, the shorter is the one since the last compression that anything saw."""
    pause_s = float(reading.details.get("pause_s", math.inf))
    return reading.value is not None, -pause_s, reading.quality
