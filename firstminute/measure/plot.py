"""A picture of each recording: its first seconds of signal, and every result."""

import importlib.util
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from control_protocol import patient
from control_protocol.messages import Measured
from firstminute.errors import UsageError
from vital_signs.files.source import Blocks, Sensor
from vital_signs.image.blur import Grey
from vital_signs.playback.windows import Result
from vital_signs.reading import Reading
from vital_signs.trace import Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_FILES = 24
_SIDES = ("left", "top", "right", "bottom")
FORMATS = (".png", ".svg", ".pdf", ".jpg")
#: How many seconds of each sensor are drawn, and at what rate.
SHOWN = {Sensor.FINGER: (30, 60), Sensor.MOTION: (120, 10), Sensor.SOUND: (10, 1000)}
SHOWN[Sensor.PICTURE] = SHOWN[Sensor.MOTION_TRACE] = SHOWN[Sensor.FINGER]
_COLOURS = {"S1": "tab:red", "S2": "tab:green", "pause": "tab:orange"}
_COLOURS |= {"blink": "tab:purple", "closure": "tab:orange"}


@dataclass
class _Row:
    name: str
    sensor: Sensor
    trace: Trace
    results: list[Result] = field(default_factory=list)
    still: Grey | None = None


class Plot:
    def __init__(self, path: Path, files: int) -> None:
        """Refuses at once what would otherwise fail only after all the measuring."""
        if importlib.util.find_spec("matplotlib") is None:
            raise UsageError("--plot needs matplotlib; install firstminute[plots]")
        if path.suffix.lower() not in FORMATS:
            raise UsageError(f"--plot takes a name that ends in {', '.join(FORMATS)}")
        if not path.absolute().parent.is_dir():
            raise UsageError(f"cannot save {path}: its folder does not exist")
        if files > MAX_FILES:
            raise UsageError(f"--plot draws {MAX_FILES} files at most")
        self._path = path
        self._rows: list[_Row] = []

    def begin(self, name: str, sensor: Sensor, blocks: Blocks) -> Blocks:
        shown_s, rate_hz = SHOWN[sensor]
        trace = Trace(rate_hz, shown_s, np.inf)
        self._rows.append(_Row(name, sensor, trace))
        for block in blocks:
            early = block.times_s < shown_s
            trace.add(block.times_s[early], block.values[early])
            yield block

    def add(self, result: Result) -> None:
        self._rows[-1].results.append(result)

    def add_still(self, name: str, grey: Grey, result: Result) -> None:
        self._rows.append(_Row(name, Sensor.PICTURE, Trace(1, 1, 1), [result], grey))

    def save(self) -> None:
        from matplotlib.figure import Figure

        if not (rows := [row for row in self._rows if row.results]):
            return
        figure = Figure(figsize=(13, 3.2 * len(rows)), layout="constrained")
        grid = figure.subplots(len(rows), 2, squeeze=False, width_ratios=(3, 2))
        for row, (left, right) in zip(rows, grid, strict=True):
            if row.still is not None:
                _draw_still(left, row.name, row.still, row.results[0].reading)
                right.remove()
                continue
            _draw_signal(left, row)
            _draw_results(right, row.results)
        try:
            figure.savefig(self._path, dpi=100)
        except OSError as error:
            raise UsageError(f"cannot save {self._path}: {error.strerror}") from error


def _draw_still(axes: "Axes", name: str, grey: Grey, reading: Reading) -> None:
    axes.imshow(grey, cmap="gray", vmin=0, vmax=255)
    if reading.value is not None:
        left, top, right, bottom = (int(reading.details[side]) for side in _SIDES)
        axes.plot([left, right, right, left, left], [top, top, bottom, bottom, top], "tab:orange")
    said = reading.reason or f"{reading.value:.0f} px at {reading.details['angle_deg']:.0f}°"
    axes.set_title(f"{name}: {said}", parse_math=False)


def _draw_signal(axes: "Axes", row: _Row) -> None:
    times_s, values = row.trace.since(-np.inf)
    names = {Sensor.FINGER: "RGB", Sensor.PICTURE: "RGB", Sensor.MOTION: "xyz"}.get(row.sensor, "")
    colours = ("tab:red", "tab:green", "tab:blue") if values.shape[1] == 3 else ("0.25",)
    for column, colour, name in zip(values.T, colours, names or " ", strict=False):
        label = name if len(colours) == 3 else None
        axes.plot(times_s, column - np.median(column), colour, linewidth=0.8, label=label)
    marked = set()
    for event in (event for result in row.results for event in result.reading.events):
        if len(times_s) and event.start_s < times_s[-1]:
            label = None if event.kind in marked else event.kind
            span_s = (event.start_s - 0.02, min(event.end_s, times_s[-1]) + 0.02)
            axes.axvspan(*span_s, color=_COLOURS[event.kind], alpha=0.3, linewidth=0, label=label)
            marked.add(event.kind)
    if marked or len(colours) == 3:
        axes.legend(loc="upper right", ncols=4)
    axes.set_title(row.name, parse_math=False)
    axes.set(xlabel="seconds", ylabel=f"{row.sensor}, less its median")


def _draw_results(axes: "Axes", results: list[Result]) -> None:
    last = results[-1].reading
    for start_s, end_s, reading in results:
        if reading.value is None:  # A gap, never a zero.
            axes.axvspan(start_s, end_s, color="0.88", linewidth=0)
            continue
        details = reading.details
        is_a_range = patient.is_uncalibrated(Measured.model_validate(reading, from_attributes=True))
        for name, colour in (("systolic", "tab:blue"), ("diastolic", "tab:purple")):
            if name in details:
                low, high = float(details[f"{name}_low"]), float(details[f"{name}_high"])
                axes.fill_between((start_s, end_s), low, high, color=colour, alpha=0.15, lw=0)
                if not is_a_range:
                    axes.hlines(float(details[name]), start_s, end_s, colour)
        if not is_a_range:
            axes.hlines(reading.value, start_s, end_s, "tab:blue", linewidth=2)
    answered = [result.reading for result in results if result.reading.value is not None]
    title = f"{len(answered)} of {len(results)} measured; grey could not be"
    if not answered:
        title = str(last.reason)
        axes.set_yticks([])
    elif last.sign == "pressure":
        title = patient.qualifier(Measured.model_validate(answered[-1], from_attributes=True))
    else:
        low, high = axes.get_ylim()
        axes.set_ylim(max(0, low - 5), high + 5)
    axes.set_title(title, fontsize=10, wrap=True)
    axes.set(xlabel="seconds", ylabel=f"{last.sign.replace('_', ' ')}, {last.unit}")
