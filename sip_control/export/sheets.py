"""The record as CSV, in which a caller's text stays text when a spreadsheet opens it."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime

from control_protocol import patient
from control_protocol.api import Strip
from sip_control.export.contents import Contents
from sip_control.export.strips import samples_of

# Where a spreadsheet may take a cell to start, whichever separator it expects; then a formula.
_FORMULA = re.compile(r"""(^|[;,\t\r\n])(?=[ "]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")

_NUMBER = re.compile(r"[-+]?[0-9.]+([eE][-+]?[0-9]+)?")

_ONLY_A_RANGE = "not calibrated, so only its range is given"

_Row = Sequence[object]


class _Number(str):
    """Kept as it was written, minus sign and all."""


def as_text(text: str) -> str:
    """An apostrophe goes before anything that could be read as a formula."""
    return _FORMULA.sub(r"\1'", text.replace("\0", " "))


def of(contents: Contents) -> Iterator[tuple[str, bytes]]:
    for sheet in (_call, _events, _vitals, _waveforms, _access):
        yield f"{sheet.__name__[1:]}.csv", _csv(sheet(contents))
    if contents.strips:
        yield "monitor.csv", of_monitor(contents.strips, contents.problems)


def of_monitor(strips: list[Strip], problems: list[str]) -> bytes:
    """A damaged line has its time, and empty cells."""
    rows = (
        (at, *(_Number(cell) if _NUMBER.fullmatch(cell) else cell for cell in cells))
        for at, cells in samples_of(strips, problems)
    )
    return _csv(itertools.chain([("at", "ecg", "temperature", "pressure")], rows))


def _csv(rows: Iterable[_Row]) -> bytes:
    sheet = io.StringIO()
    csv.writer(sheet).writerows([_cell(value) for value in row] for row in rows)
    return sheet.getvalue().encode("utf-8-sig")  # Without the mark, Excel takes it for Latin-1.


def _cell(value: object) -> object:
    if isinstance(value, datetime):
        return value.isoformat(timespec="milliseconds")
    return as_text(value) if isinstance(value, str) and not isinstance(value, _Number) else value


def _since_s(contents: Contents, at: datetime) -> float:
    return round((at - contents.call.started_at).total_seconds(), 3)


def _call(contents: Contents) -> Iterator[_Row]:
    call, where = contents.call, contents.call.location
    columns = {
        "id": call.id,
        "caller": call.caller.label,
        "uri": call.caller.uri,
        "address": where and where.address,
        **{name: getattr(where, name, None) for name in ("lat", "lon", "radius_m")},
        **{name: getattr(call, name) for name in ("started_at", "taken_at", "ended_at")},
        "answered_by": call.answered_by,
        "end_reason": call.end_reason,
        "dispatch": call.dispatch and str(call.dispatch),
        "simulated": bool(call.device and call.device.simulated),
    }
    yield from (list(columns), list(columns.values()))


def _events(contents: Contents) -> Iterator[_Row]:
    yield "id", "at", "time_s", "kind", "by", "status", "text", "message"
    for e in contents.events:
        by, status, message = (e.data.get(key) for key in ("by", "status", "text"))
        yield e.id, e.at, _since_s(contents, e.at), e.kind, by, status, e.text, message


def _vitals(contents: Contents) -> Iterator[_Row]:
    """Where there is no number, the cell is empty and `reason` says why."""
    fields = ("sign", "value", "unit", "quality", "method", "reason", "note")
    details = ("diastolic", "systolic_low", "systolic_high", "calibrated", "experimental", "device")
    later = ("diastolic_low", "diastolic_high", "irregular", "pattern")
    yield "at", "time_s", *fields, *details, *later
    for vital in (patient.as_it_holds_for(contents.call.patient, v) for v in contents.vitals):
        cells = {name: getattr(vital, name) for name in fields}
        cells |= {name: vital.details.get(name) for name in (*details, *later)}
        if patient.is_uncalibrated(vital):
            cells |= {"value": None, "diastolic": None, "reason": _ONLY_A_RANGE}
        yield vital.at, _since_s(contents, vital.at), *cells.values()


def _waveforms(contents: Contents) -> Iterator[_Row]:
    yield "time_s", "sign", "sample"
    for vital in contents.vitals:
        if (wave := vital.waveform) is not None:
            end_s, last = _since_s(contents, vital.at), len(wave.samples) - 1
            for place, sample in enumerate(wave.samples):
                yield round(end_s - (last - place) / wave.rate_hz, 4), vital.sign, sample


def _access(contents: Contents) -> Iterator[_Row]:
    yield "at", "user", "address", "action", "detail"
    for access in reversed(contents.accesses):
        yield access.at, access.user, access.address, access.action, access.detail
