"""Opening a file by what is in it, whatever it is called."""

from pathlib import Path

from vital_signs.files import media, rows
from vital_signs.files.source import Blocks, FileError, Progress, Sensor
from vital_signs.files.table import Table

_NEEDS = {
    Sensor.FINGER: "video, or columns R,G,B or ppg",
    Sensor.MOTION: "columns x,y,z",
    Sensor.MOTION_TRACE: "a column named motion",
    Sensor.SOUND: "sound, or a column pcg",
    Sensor.PICTURE: "video or a picture",
}


class Recording:
    def __init__(self, path: Path, wanted: list[Sensor], rate_hz: float | None = None) -> None:
        """Raises FileError unless it has one of the `wanted` sensors, the most wanted first.

        `rate_hz` is for a table that has no time column.
        """
        self.path = path
        self.progress = Progress()
        if path.exists() and not path.is_file():
            raise FileError("it is a folder" if path.is_dir() else "it is not an ordinary file")
        try:
            if wanted == [Sensor.PICTURE] and rows.is_table(path):
                raise FileError(f"it is a table, but this needs {_NEEDS[Sensor.PICTURE]}")
            self._table = Table(path, wanted, rate_hz) if rows.is_table(path) else None
        except OSError as error:
            raise FileError(error.strerror or str(error)) from error
        present = set(self._table.layout.sensors) if self._table else media.sensors(path)
        #: Those of the wanted sensors that it has, in that order.
        self.sensors = [sensor for sensor in wanted if sensor in present]
        if not self.sensors:
            has = " and ".join(sorted(present - {Sensor.PICTURE})) or "nothing to measure"
            needs = "; or ".join(_NEEDS[sensor] for sensor in wanted)
            if len(wanted) > 1:  # A still picture will do only where nothing else would.
                needs = needs.removesuffix(" or a picture")
            raise FileError(f"it holds {has}, but this needs {needs}")

    def blocks(self, sensor: Sensor) -> Blocks:
        if self._table is not None:
            blocks = self._table.blocks(sensor, self.progress)
        else:
            read = media.sound_blocks if sensor is Sensor.SOUND else media.video_blocks
            blocks = read(self.path, self.progress)
        try:
            if (first := next(blocks, None)) is None:
                raise FileError("it has no samples")
            yield first
            yield from blocks
        except OSError as error:
            raise FileError(error.strerror or str(error)) from error
