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
from control_protocol.api import Call, Event, Vital
from control_protocol.arrest import Assessment
from control_protocol.messages import previewed_by
from sip_control.export.contents import Contents

MAX_PICTURES = 3
#: The lines of print that a page has for text; the characters in a whole line, and beside a sign.
PAGE_LINES, LINE_CHARS, SIGN_CHARS = 32, 80, 48
THUMBNAIL = (480, 360)
TREND_WIDTH, TREND_HEIGHT, TREND_DOTS = 100, 36, 60

_SIGNS = ("pulse", "breathing", "heart_sounds", "pressure")
_IF_TAKEN = ("compressions", "blinks", "heart_rate", "spo2", "temperature", "cuff_pressure")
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
    signs = [_summarise(sign, contents) for sign in _SIGNS]
    if others := [sign for sign in (_summarise(s, contents) for s in _IF_TAKEN) if sign.newest]:
        signs = [sign for sign in signs if sign.newest] + others
    checks = _checks(contents)
    above = _lines_above(contents.call, signs) + len(checks) + 3 * bool(checks)
    chosen = list(_fitting(told, PAGE_LINES - above))
    jpegs = [j for name, j in contents.jpegs.items() if previewed_by(name) not in contents.jpegs]
    return pages.get_template("report.html").render(
        call=contents.call,
        day=contents.call.started_at.astimezone().strftime("%Y-%m-%d, times in %Z (UTC%z)"),
        checks=checks,
        signs=signs,
        lines=sorted(chosen, key=lambda event: event.id),
        lines_left_out=len(told) - len(chosen),
        pictures=list(_thumbnails(jpegs[-MAX_PICTURES:])),
        picture_count=len(jpegs),
        problems=contents.problems,
        fingerprint=fingerprint,
        trend=(TREND_WIDTH, TREND_HEIGHT),
    )


def _checks(contents: Contents) -> list[tuple[datetime | None, str]]:
    """The last answers to the two questions, and the course of an arrest."""
    call, asked = contents.call, contents.of_kind("assessment")
    answered = [event for event in asked if Assessment(**event.data) != Assessment()]
    lines: list[tuple[datetime | None, str]] = [(e.at, e.text) for e in answered[-1:]]
    if (arrest := call.arrest) is not None:
        times = (arrest.recognised_at, arrest.first_compression_at)
        lines += zip(times, map(str, arrest.milestones(call.started_at)), strict=True)
        if arrest.stopped_at is not None:
            lines.append((arrest.stopped_at, "The call-taker stopped the CPR coaching"))
        elif call.ended_at is not None:
            lines.append((call.ended_at, "CPR was being coached when the call ended"))
    return lines


def _lines_above(call: Call, signs: list[_Sign]) -> int:
    """Rather too many than too few."""
    lines = sum(
        min(len(str(part)), 260) // LINE_CHARS + 1 for part in (call.location, call.dispatch)
    )
    for sign in signs:
        asides = (sign.last and sign.last.note, sign.last and sign.newest and sign.newest.reason)
        lines += 1 + 2 * bool(sign.last) + sum(len(a[:80]) // SIGN_CHARS + 2 for a in asides if a)
    return lines


def _fitting(events: list[Event], room: int) -> Iterator[Event]:
    """Each whole or not at all: the end of a note may be what matters."""
    for event in sorted(events, key=lambda e: (_WORTH_TELLING.index(e.kind), -e.id)):
        if (lines := len(event.text) // LINE_CHARS + 1) <= room:
            room -= lines
            yield event


def _is_for_the_crew(event: Event) -> bool:
    return event.data.get("what", "raised") == "raised" and event.data.get("by") != "The server"


def _time(at: datetime) -> str:
    return at.astimezone().strftime("%H:%M:%S")


def _summarise(sign: str, contents: Contents) -> _Sign:
    readings = [vital for vital in contents.vitals if vital.sign == sign and ranges.is_shown(vital)]
    readings = [patient.as_it_holds_for(contents.call.patient, vital) for vital in readings]
    numbers = [(vital, vital.value) for vital in readings if vital.value is not None]
    name = "Heart rate, by sound" if sign == "heart_sounds" else ranges.label(sign)
    name = "CPR pace" if sign == "compressions" else name
    name += ", from a device" * any(map(ranges.is_worn, readings))
    if not numbers:
        return _Sign(name, newest=readings[-1] if readings else None)
    (last, value), began = numbers[-1], numbers[0][0].at
    if patient.is_uncalibrated(last):  # No one number, no trend and no normal range.
        return _Sign(name, last, readings[-1], f"since {_time(began)}")
    numbers = [pair for pair in numbers if not patient.is_uncalibrated(pair[0])]
    began = numbers[0][0].at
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
    verdict: str | None = normal.judge(value) if normal and sign != "pressure" else None
    verdict = verdict or ("uneven" if ranges.is_uneven(last) else None)
    places = normal.decimals if normal else 0
    span = f"{low:.{places}f}–{high:.{places}f} since {_time(began)}"
    return _Sign(name, last, readings[-1], span, normal, verdict, dots)


def _thumbnails(paths: list[Path]) -> Iterator[str]:
    for path in paths:
        with contextlib.suppress(OSError, ValueError), Image.open(path) as image:
            image.thumbnail(THUMBNAIL)
            ImageOps.exif_transpose(image).convert("RGB").save(small := io.BytesIO(), "JPEG")
            yield base64.b64encode(small.getvalue()).decode()
