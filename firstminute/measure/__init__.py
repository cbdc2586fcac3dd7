"""`firstminute measure`: the live estimators, on recordings."""

import json
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tqdm import tqdm

from control_protocol import patient
from control_protocol.messages import Measured
from firstminute.errors import UsageError
from firstminute.measure.jobs import Job, Planner
from firstminute.measure.plot import Plot
from vital_signs.compressions.meter import with_pace
from vital_signs.files.source import Blocks, FileError
from vital_signs.image import blur
from vital_signs.playback import pictures, windows
from vital_signs.playback.windows import Result

MIN_WINDOW_S = 0.5
BAR_AFTER_S = 0.5


def run(args: Namespace) -> int:
    """A file that cannot be read is named on standard error; the others are still measured."""
    if args.window is not None and args.window < MIN_WINDOW_S:
        raise UsageError(f"--window takes {MIN_WINDOW_S} s or more")
    planner, status = Planner(args), 0
    plot = Plot(args.plot, len(planner.files)) if args.plot else None
    for name in planner.files:
        try:
            is_a_file = args.what == "blur" and Path(name).is_file()
            if is_a_file and (grey := pictures.still(Path(name))) is not None:
                result = Result(0, 0, blur.read(grey))
                print(_as_json(name, result) if args.json else _as_text(name, result))
                if plot is not None:
                    plot.add_still(name, grey, result)
                continue
            job = planner.plan(name)
            if plot is not None:
                job.streams[0] = plot.begin(name, job.sensor, job.streams[0])
            for result in _results(job, name, args.window):
                tqdm.write(_as_json(name, result) if args.json else _as_text(name, result))
                if plot is not None:
                    plot.add(result)
        except FileError as error:
            print(f"firstminute: cannot measure {name}: {error}", file=sys.stderr)
            status = 1
        except BrokenPipeError:  # As from `| head`. Python would complain again on its way out.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return status
    if plot is not None:
        plot.save()
    return status


def _results(job: Job, name: str, window_s: float | None) -> Iterator[Result]:
    """The bar is drawn on a terminal only."""
    layout = "{desc} {percentage:3.0f}% {bar} {remaining} left"
    bar = tqdm(desc=name, total=1, bar_format=layout, leave=False, disable=None, delay=BAR_AFTER_S)

    def followed(blocks: Blocks) -> Blocks:
        for block in blocks:
            bar.update(min(job.progress.share, 1) - bar.n)
            yield block

    with bar:
        streams = [followed(job.streams[0]), *job.streams[1:]]
        for result in windows.measure(job.design, streams, window_s):
            if result.reading.sign == "compressions":  # The advice must go with the mean rate.
                result = result._replace(reading=with_pace(result.reading))
            yield result


def _as_json(name: str, result: Result) -> str:
    reading = result.reading
    line: dict[str, Any] = {"file": name, "sign": reading.sign}
    line |= {"start_s": _tidy(result.start_s), "end_s": _tidy(result.end_s)}
    line |= {key: getattr(reading, key) for key in ("value", "unit", "quality", "method", "reason")}
    line |= {"note": reading.note, **reading.details}
    events = [
        {"kind": event.kind, "start_s": _tidy(event.start_s), "end_s": _tidy(event.end_s)}
        for event in reading.events
    ]
    if reading.sign in ("heart_sounds", "breathing", "blinks"):
        line["events"] = [event for event in events if event["kind"] != "closure"]
    if reading.sign == "blinks":
        line["closures"] = [event for event in events if event["kind"] == "closure"]
    return json.dumps(line, allow_nan=False)


def _tidy(time_s: float) -> float:
    return int(time_s) if time_s == int(time_s) else round(time_s, 3)


def _as_text(name: str, result: Result) -> str:
    reading = result.reading
    said = patient.in_words(Measured.model_validate(reading, from_attributes=True))
    if reading.value is not None:
        said += f", quality {reading.quality:.0%}"
        shown = ("ejection_ms", "transit_ms", "audibility", "belly_phase_deg")
        said += "".join(
            f", {key} {reading.details[key]}" for key in shown if key in reading.details
        )
    details = reading.details
    if "perclos" in details:
        said += f"; {details['count']} blinks, eyes closed {details['perclos']:.0%} of the time"
        closures = (event for event in reading.events if event.kind == "closure")
        said += "".join(
            f"; closed at {e.start_s:.1f} s for {e.end_s - e.start_s:.1f} s" for e in closures
        )
    if details.get("blurred"):
        said += ", at {angle_deg}°, from ({left}, {top}) to ({right}, {bottom})".format(**details)
    elif "blurred" in details:
        return f"{name}  {_span(result)}{reading.reason}"
    if details.get("experimental"):
        said += "; this method is experimental"
    return f"{name}  {_span(result)}{reading.sign.replace('_', ' ')} {said}"


def _span(result: Result) -> str:
    """A still picture has none."""
    return f"{round(result.start_s, 1):g}–{round(result.end_s, 1):g} s  " * bool(result.end_s)
