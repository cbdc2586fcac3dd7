"""Which columns of a table hold which sensor, and in what unit its times are."""

import re
from dataclasses import dataclass

from vital_signs.files import cells
from vital_signs.files.source import FileError, Sensor

UNITS_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}

_UNIT_WORDS = {
    "s": ("s", "sec", "secs", "second", "seconds"),
    "ms": ("ms", "msec", "millis", "millisecond", "milliseconds"),
    "us": ("us", "µs", "μs", "usec", "micros", "microseconds"),
    "ns": ("ns", "nsec", "nanos", "nanoseconds"),
    "min": ("min", "mins", "minutes"),
    "h": ("h", "hours"),
}
_UNIT_OF = {word: unit for unit, words in _UNIT_WORDS.items() for word in words}
_TIME_WORDS = {"time", "t", "timestamp", "datetime", "elapsed", "zeit", "temps", "tiempo", "tempo"}
_PULSE_WORDS = {"ppg", "pleth", "bvp"}
_SOUND_WORDS = {"pcg", "sound", "audio"}
_COLOUR_WORDS = ({"r", "red"}, {"g", "green"}, {"b", "blue"})
_AXIS = re.compile(r"(?:a|acc|accel|acceleration|accelerometer|g?f|g)?([xyz])")
_NOT_ACCELERATION = re.compile(r"gyr|mag|rot|orient|user")

EXPECTED = (
    "R,G,B or ppg for a pulse, x,y,z for motion, or pcg for heart sounds; "
    "for compressions, x,y,z or one column named motion"
)


@dataclass(frozen=True)
class Layout:
    sensors: dict[Sensor, list[int]]
    time: int | None = None
    unit: str | None = None  # Of the time, if its heading says.


def from_heading(heading: list[str]) -> Layout | None:
    """None if this row names no sensor, as a title does not."""
    spaced = (re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower() for name in heading)
    names = [name if len(name) < 60 else "" for name in spaced]
    # What is in brackets is a unit: the g of "x (g)" is not green.
    words = [re.findall(r"[^\W\d_]+", re.sub(r"[(\[].*", "", name)) for name in names]

    def column(wanted: set[str]) -> list[int]:
        found = [index for index, parts in enumerate(words) if wanted & set(parts)]
        return sorted(found, key=lambda index: len(words[index]))[:1]

    def axis(letter: str) -> list[int]:
        return [
            index
            for index, parts in enumerate(words)
            if not _NOT_ACCELERATION.search(names[index])
            and any((found := _AXIS.fullmatch(part)) and found[1] == letter for part in parts)
        ][:1]

    sensors = {}
    if len(set(axes := [index for letter in "xyz" for index in axis(letter)])) == 3:
        sensors[Sensor.MOTION] = axes
    colours = [index for wanted in _COLOUR_WORDS for index in column(wanted) if index not in axes]
    if finger := colours if len(set(colours)) == 3 else column(_PULSE_WORDS):
        sensors[Sensor.FINGER] = finger
    elif not sensors and len(colours) == 1 and len(words[colours[0]]) == 1:
        sensors[Sensor.FINGER] = colours
    if sound := column(_SOUND_WORDS):
        sensors[Sensor.SOUND] = sound
    if ["motion"] in words:
        sensors[Sensor.MOTION_TRACE] = [words.index(["motion"])]
    if not sensors:
        return None
    used = {index for indices in sensors.values() for index in indices}
    times = [
        (index, next((_UNIT_OF[w] for w in re.findall(r"[^\W\d_]+", name) if w in _UNIT_OF), None))
        for index, (name, parts) in enumerate(zip(names, words, strict=True))
        if index not in used and (_TIME_WORDS & set(parts) or " ".join(parts) in _UNIT_OF)
    ]
    return Layout(sensors, *min(times, key=lambda time: time[1] is None, default=(None, None)))


def without_heading(rows: list[list[str]], wanted: list[Sensor]) -> Layout:
    """A first column that only rises is the time. The number of other columns says the rest."""
    width = max(index for index, cell in enumerate(rows[0]) if cell) + 1
    first = [row[0] for row in rows if cells.is_number(row[0])]
    comma = cells.uses_decimal_comma(first)
    values = [cells.number(cell, comma) for cell in first]
    rises = len(values) > 1 and values == sorted(values) and values[0] < values[-1]
    timed = width > 1 and (rises or cells.is_clock(rows[0][0]))
    columns = list(range(timed, width))
    if len(columns) == 1 and (single := [s for s in wanted if s is not Sensor.MOTION]):
        return Layout({single[0]: columns}, 0 if timed else None)
    triple = [sensor for sensor in wanted if sensor in (Sensor.FINGER, Sensor.MOTION)]
    if triple and (len(columns) == 3 or (len(columns) == 4 and triple[0] is Sensor.MOTION)):
        return Layout({triple[0]: columns[:3]}, 0 if timed else None)
    raise FileError(f"its {width} columns have no heading; add a row that names {EXPECTED}")
