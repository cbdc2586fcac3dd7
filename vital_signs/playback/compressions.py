"""The compression meter, set up to take blocks from recordings."""

from vital_signs.compressions.meter import CompressionMeter
from vital_signs.files.source import Block, Sensor
from vital_signs.playback.instruments import Design, Instrument

#: Those that it can read, in the order of choice where a recording has several.
SENSORS = [Sensor.MOTION, Sensor.MOTION_TRACE, Sensor.PICTURE]

_READ_EVERY_S = 1.0
_NEEDS_S = 3.0
#: Of the readings, those that must give a rate. The first in a window may be left from before it.
_SHARE_OF_WINDOW, _SHARE_OF_FILE = 0.3, 0.15


def compressions(sensor: Sensor, in_windows: bool = False) -> Design:
    """It is read as often as in a call, and a window's result is the typical reading in it."""

    def make(span_s: float) -> Instrument:
        meter = CompressionMeter()

        def feed(block: Block) -> None:
            if block.colour is not None and block.colour.frame is not None:
                meter.add_frame(float(block.times_s[0]), block.colour.frame)
            elif sensor is Sensor.MOTION:
                meter.add_acceleration(block.times_s, block.values)
            else:
                meter.add_motion(block.times_s, block.values)

        return Instrument([feed], meter.read)

    return Design(
        make, _READ_EVERY_S, 0, _NEEDS_S, _SHARE_OF_WINDOW if in_windows else _SHARE_OF_FILE
    )
