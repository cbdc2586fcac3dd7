"""A table of samples: finding its heading, and giving its rows their times."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from vital_signs.files import cells, columns
from vital_signs.files.columns import UNITS_S, Layout
from vital_signs.files.rows import read_rows
from vital_signs.files.source import Block, Blocks, FileError, Progress, Sensor
from vital_signs.reading import Samples

BLOCK_ROWS = 2048
MAX_TITLE_ROWS = 100
MAX_FOOTER_ROWS = 20
MAX_VALUE = 1e20
MAX_STEP_BACK_S = 1.0  # Sensor apps log a little out of order; more than this is two recordings.
#: Each spans less than a factor of 1000, so only one of s, ms, µs and ns can fit a time column.
RATES_HZ = {Sensor.FINGER: (5, 4500), Sensor.MOTION: (2.5, 2400), Sensor.SOUND: (400, 200_000)}
RATES_HZ[Sensor.MOTION_TRACE] = RATES_HZ[Sensor.MOTION]

_ONLY_MOTION = Layout({Sensor.MOTION_TRACE: [0]})

Row = tuple[int, list[str]]


class Table:
    def __init__(self, path: Path, wanted: list[Sensor], rate_hz: float | None) -> None:
        """`wanted` says what columns without a heading are, the likeliest first."""
        self._path, self._rate_hz = path, rate_hz
        first = list(itertools.islice(self._rows(Progress()), MAX_TITLE_ROWS + 200))
        self._skip = next((n for n in range(len(first)) if _starts_data(first[n : n + 3])), None)
        above = [row for _, row in first[: self._skip][:MAX_TITLE_ROWS]]
        layouts = [layout for row in reversed(above) if (layout := columns.from_heading(row))]
        if self._skip is None:
            raise FileError("it has no rows of numbers" if layouts else _unknown(above[:1]))
        data = [row for _, row in first[self._skip :]]
        width = sum(map(bool, data[0]))
        if width > 2:  # Above these, "Motion" alone may be a title.
            layouts = [x for x in layouts if x != _ONLY_MOTION or Sensor.MOTION_TRACE in wanted]
        self.layout = next((x for x in layouts if width == 1 or x.time is not None), None) or (
            layouts[0] if layouts else self._guess(above, data, width, wanted)
        )

    def blocks(self, sensor: Sensor, progress: Progress) -> Blocks:
        layout, count, full_scale, any_whole = self.layout, 0, None, False
        if layout.time is None and self._rate_hz is None:
            raise FileError("it has no time column; give the samples a second with --rate")
        used = layout.sensors[sensor] + ([] if layout.time is None else [layout.time])
        rows = itertools.islice(self._rows(progress), self._skip, None)
        clock: _Clock | None = None
        for numbers, values, is_clock in _parse(rows, used, layout.time):
            if layout.time is None:
                assert self._rate_hz is not None
                times_s = (count + np.arange(len(values))) / self._rate_hz
                count += len(values)
            else:
                timed = np.isfinite(values[:, -1])
                if not timed.any():
                    continue
                numbers, stamps, values = numbers[timed], values[timed, -1], values[timed, :-1]
                clock = clock or _Clock(stamps, "s" if is_clock else layout.unit, sensor, is_clock)
                times_s = clock.seconds(stamps, numbers)
            whole = np.flatnonzero(np.isfinite(values).all(axis=1))
            order = whole[np.argsort(times_s[whole], kind="stable")]
            if sensor is Sensor.FINGER and values.shape[1] == 3 and len(order):
                full_scale = full_scale or _full_scale(values[order])
                values = values * (255 / full_scale)
            if len(order):
                any_whole = True
                yield Block(times_s[order], values[order])
        if not any_whole:
            names = ", ".join(str(index + 1) for index in sorted(used))
            raise FileError(f"no row has a number in each of columns {names}")

    def _rows(self, progress: Progress) -> Iterator[Row]:
        for number, row in read_rows(self._path, progress):
            if len(row) > 100 and all(map(cells.is_number, row[:100])):  # One series, laid flat.
                yield from ((number, [cell]) for cell in row if cell)
            elif not row[0].startswith("#") or columns.from_heading(row):
                yield number, row

    @staticmethod
    def _guess(
        above: list[list[str]], data: list[list[str]], width: int, wanted: list[Sensor]
    ) -> Layout:
        if above and width > 1 and sum(map(bool, above[-1])) >= width:
            raise FileError(_unknown(above[-1:]))
        try:
            return columns.without_heading(data, wanted)
        except ValueError as error:
            raise FileError(f"its first column has {error}, which is not a number") from error


class _Clock:
    """Turns a time column into seconds from its first row."""

    def __init__(self, stamps: Samples, unit: str | None, sensor: Sensor, wraps: bool) -> None:
        steps = np.diff(stamps)
        if (steps < 0).sum() > (steps > 0).sum():
            raise FileError("its times run backwards; sort the rows oldest first")
        steps = steps[steps >= 0]
        # A mean, because rows may share a time; but one that leaves out the gaps.
        usual = np.median(steps[steps > 0]) if steps.any() else 0
        step = steps[steps <= 10 * usual].mean() if usual else 0
        if len(stamps) > 1 and not step:
            raise FileError("its times never change; remove that column and use --rate")
        low_hz, high_hz = RATES_HZ[sensor]
        units = [unit] if unit else ["s", "ms", "us", "ns"]
        fitting = [u for u in units if not step or low_hz <= 1 / step / UNITS_S[u] <= high_hz]
        if not fitting:
            raise FileError(
                f"its times step by {step:g} {unit or '(no unit fits)'}, "
                f"but {sensor} needs {low_hz:g} to {high_hz:g} samples a second"
            )
        self._unit_s, self._wraps = UNITS_S[fitting[0]], wraps
        if usual * self._unit_s > max(1.5 * step * self._unit_s, 1.01 / low_hz):
            raise FileError(
                f"its times are rounded to {usual * self._unit_s:g} s; "
                "save them with more digits, or remove that column and use --rate"
            )
        self._origin, self._last_s = stamps[0], 0.0

    def seconds(self, stamps: Samples, numbers: Samples) -> Samples:
        times_s = (stamps - self._origin) * self._unit_s
        if self._wraps:
            times_s = np.unwrap(np.append(self._last_s, times_s), period=cells.DAY_S)[1:]
        latest_s = np.maximum.accumulate(np.append(self._last_s, times_s))
        if len(back := np.flatnonzero(times_s < latest_s[:-1] - MAX_STEP_BACK_S)):
            raise FileError(
                f"line {numbers[back[0]]:.0f}: the time goes back by "
                f"{latest_s[back[0]] - times_s[back[0]]:g} s; sort the rows, or split the file"
            )
        self._last_s = latest_s[-1]
        return np.asarray(times_s.round(6))


def _is_data(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    return 2 * sum(cells.is_number(cell) or cells.is_clock(cell) for cell in filled) > len(filled)


def _starts_data(rows: list[Row]) -> bool:
    """A title may be a date or a number too, but the rows after it are not as wide."""
    widths = [len(row) for _, row in rows]
    return all(_is_data(row) for _, row in rows[:2]) and widths.count(widths[0]) > len(rows) / 2


def _unknown(heading: list[list[str]]) -> str:
    names = ", ".join(cell[:20] for row in heading for cell in row[:8] if cell)
    return f"its columns are {names!r}, but it needs {columns.EXPECTED}"


def _full_scale(colours: Samples) -> float:
    highest = np.percentile(np.abs(colours).max(axis=1), 99)
    return (
        1 if 0 < highest <= 1 else 255 if highest <= 256 else float(2 ** np.ceil(np.log2(highest)))
    )


def _parse(
    rows: Iterator[Row], used: list[int], time: int | None
) -> Iterator[tuple[Samples, Samples, bool]]:
    """Blocks of line numbers and values, and whether the time is a clock's.

    Text may follow the last sample, but between samples it means that the file is not as it seems.
    """
    readers: list[Callable[[str], float]] = []
    is_clock, width = False, max(used) + 1
    trouble: list[str] = []
    while chunk := list(itertools.islice(rows, BLOCK_ROWS)):
        if not readers:
            sample = [row for _, row in chunk if len(row) >= width]
            is_clock = time is not None and bool(sample) and cells.is_clock(sample[0][time])
            numeric = used[:-1] if is_clock else used
            comma = cells.uses_decimal_comma([row[index] for row in sample for index in numeric])
            readers = [lambda cell: cells.number(cell, comma)] * len(numeric)  # noqa: B023
            readers += [cells.clock_s] * is_clock
        parsed = []
        for number, row in chunk:
            try:
                values = [read(row[index]) for read, index in zip(readers, used, strict=True)]
            except (ValueError, IndexError):
                if not columns.from_heading(row):  # Joined files repeat their heading.
                    trouble.append(_describe(number, row, used, readers))
                if len(trouble) > MAX_FOOTER_ROWS:
                    raise FileError(trouble[0]) from None
                continue
            if trouble:
                raise FileError(trouble[0])
            parsed.append([number, *values])
        if parsed:
            table = np.array(parsed)
            table[np.abs(table) > MAX_VALUE] = np.nan  # Some loggers mark a gap this way.
            yield table[:, 0], table[:, 1:], is_clock


def _describe(
    number: int, row: list[str], used: list[int], readers: list[Callable[[str], float]]
) -> str:
    for read, index in zip(readers, used, strict=True):
        try:
            read(row[index])
        except ValueError:
            return f"line {number}, column {index + 1}: {row[index][:30]!r} is not a number"
        except IndexError:
            break
    return f"line {number} has {len(row)} of the {max(used) + 1} columns: {row[0][:30]!r}"
