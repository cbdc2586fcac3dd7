"""The one-page handover report for the ambulance crew. `report.html` lays it out."""

import base64
import contextlib
import io
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import jinja2
from PIL import Image, ImageOps

from control_protocol import patient, ranges
from control_protocol.api import Event, Vital
from sip_control.export.contents import Contents

MAX_LINES, MAX_PICTURES = 12, 3
THUMBNAIL = (480, 360)
TREND_WIDTH, TREND_HEIGHT, TREND_DOTS = 160, 36, 120

_SIGNS = ("pulse", "breathing", "heart_sounds", "pressure")
#: What the page has room for is taken in this order, the newest of each first.
_WORTH_TELLING = ("note", "alarm", "calibration", "chat")


@dataclass(frozen=True)
class _Sign:
    name: str
    #: The last reading with a number, and the last of all.
    last: Vital | None = None
    newest: Vital | None = None
    span: str = ""
    normal: ranges.Normal | None = None
    verdict: str | None = None
    dots: tuple[tuple[float, float], ...] = ()


def render(contents: Contents, fingerprint: str) -> str:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__ or "", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters |= {"figure": patient.figure, "qualifier": patient.qualifier, "time": _time}
    told = [event for event in contents.of_kind(*_WORTH_TELLING) if _is_for_the_crew(event)]
    # A line of real-time text is recorded again as it grows.
    told = list({event.data.get("line", -event.id): event for event in told}.values())
    chosen = sorted(told, key=lambda e: (_WORTH_TELLING.index(e.kind), -e.id))[:MAX_LINES]
    return pages.get_template("report.html").render(
        call=contents.call,
        day=contents.call.started_at.astimezone().strftime("%Y-%m-%d, times in %Z (UTC%z)"),
        signs=[_summarise(sign, contents) for sign in _SIGNS],
        lines=sorted(chosen, key=lambda event: event.id),
        lines_left_out=len(told) - len(chosen),
        pictures=list(_thumbnails(list(contents.jpegs.values())[-MAX_PICTURES:])),
        picture_count=len(contents.jpegs),
        problems=contents.problems,
        fingerprint=fingerprint,
        trend=(TREND_WIDTH, TREND_HEIGHT),
    )


def _is_for_the_crew(event: Event) -> bool:
    return event.data.get("what", "raised") == "raised" and event.data.get("by") != "The server"


def _time(at: datetime) -> str:
    return at.astimezone().strftime("%H:%M:%S")


def _summarise(sign: str, contents: Contents) -> _Sign:
    readings = [vital for vital in contents.vitals if vital.sign == sign and ranges.is_shown(vital)]
    numbers = [(vital, vital.value) for vital in readings if vital.value is not None]
    name = "Heart rate, by sound" if sign == "heart_sounds" else ranges.label(sign)
    if not numbers:
        return _Sign(name, newest=readings[-1] if readings else None)
    (last, value), began = numbers[-1], numbers[0][0].at
    low, high = min(value for _, value in numbers), max(value for _, value in numbers)
    normal = ranges.normal(sign, contents.call.patient.age_years)
    # At least 20 units high, so that a steady sign looks steady.
    middle, height = (low + high) / 2, max(20, high - low)
    length_s = max(1, (last.at - began).total_seconds())
    dots = tuple(
        (
            round(3 + (TREND_WIDTH - 6) * (vital.at - began).total_seconds() / length_s, 1),
            round(TREND_HEIGHT / 2 - (TREND_HEIGHT - 6) * (number - middle) / height, 1),
        )
        for vital, number in numbers[:: -(-len(numbers) // TREND_DOTS)]
    )
    verdict = normal.judge(value) if normal and sign != "pressure" else None
    span = f"{low:.0f}–{high:.0f} since {_time(began)}"
    return _Sign(name, last, readings[-1], span, normal, verdict, dots)


def _thumbnails(paths: list[Path]) -> Iterator[str]:
    for path in paths:
        with contextlib.suppress(OSError, ValueError), Image.open(path) as image:
            image.thumbnail(THUMBNAIL)
            ImageOps.exif_transpose(image).convert("RGB").save(small := io.BytesIO(), "JPEG")
            yield base64.b64encode(small.getvalue()).decode()
