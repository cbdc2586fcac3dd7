"""PIDF-LO (RFC 4119, RFC 5491): a location as SIP carries it."""

import math
from itertools import islice
from typing import Any
from xml.etree.ElementTree import Element
from xml.sax.saxutils import escape, quoteattr

from pydantic import ValidationError

from control_protocol import geometry, markup
from control_protocol.location import Location, Shape
from control_protocol.markup import name_of, text_of
from control_protocol.messages import first_problem

CONTENT_TYPE = "application/pidf+xml"
MAX_LOCATIONS, MAX_CIVIC_PARTS = 16, 64

_WGS84 = 'srsName="urn:ogc:def:crs:EPSG::4326"'

_AXES = {
    "semiMajorAxis": "semi_major_m",
    "semiMinorAxis": "semi_minor_m",
    "orientation": "orientation_deg",
}
# By element: the kind of Shape, and which field each of its measures fills.
_SHAPES: dict[str, tuple[str | None, dict[str, str]]] = {
    "Point": (None, {}),
    "Circle": (None, {"radius": "radius_m"}),
    "Sphere": ("sphere", {"radius": "radius_m"}),
    "Ellipse": ("ellipse", _AXES),
    "Ellipsoid": ("ellipsoid", _AXES | {"verticalAxis": "vertical_m"}),
    "ArcBand": (
        "arc_band",
        {
            "innerRadius": "inner_radius_m",
            "outerRadius": "outer_radius_m",
            "startAngle": "start_deg",
            "openingAngle": "opening_deg",
        },
    ),
    "Polygon": ("polygon", {}),
    "Prism": ("prism", {"height": "height_m"}),
}
_OPTIONAL = ("orientation", "verticalAxis", "height")
# EPSG's codes for feet, kilometres and radians; metres and degrees need no factor.
_UNITS = {"9002": 0.3048, "9036": 1000, "9101": math.degrees(1), "ft": 0.3048, "km": 1000}


class PidfError(ValueError):
    """The document holds no location that can be trusted."""


def write(location: Location, entity: str) -> bytes:
    info = ""
    if location.lat is not None:
        position = f"<gml:pos>{location.lat:.7f} {location.lon:.7f}</gml:pos>"
        if location.radius_m is None:
            info = f"<gml:Point {_WGS84}>{position}</gml:Point>"
        else:
            radius = f'<gs:radius uom="urn:ogc:def:uom:EPSG::9001">{location.radius_m}</gs:radius>'
            info = f"<gs:Circle {_WGS84}>{position}{radius}</gs:Circle>"
    if location.civic:
        fields = "".join(f"<{key}>{escape(text)}</{key}>" for key, text in location.civic.items())
        namespace = "urn:ietf:params:xml:ns:pidf:geopriv10:civicAddr"
        info += f'<civicAddress xmlns="{namespace}">{fields}</civicAddress>'
    method = f"<gp:method>{escape(location.method)}</gp:method>" if location.method else ""
    return (
        '<?xml version="1.0" encoding="UTF-8"?>'
        '<presence xmlns="urn:ietf:params:xml:ns:pidf"'
        ' xmlns:gp="urn:ietf:params:xml:ns:pidf:geopriv10"'
        ' xmlns:gml="http://www.opengis.net/gml" xmlns:gs="http://www.opengis.net/pidflo/1.0"'
        f' entity={quoteattr(entity)}><tuple id="caller"><status><gp:geopriv>'
        f"<gp:location-info>{info}</gp:location-info><gp:usage-rules/>{method}"
        "</gp:geopriv></status></tuple></presence>"
    ).encode()


def read(document: bytes) -> Location:
    """Read the first sound shape and the first civic address, whatever their namespaces."""
    try:
        root = markup.parse(document)
    except markup.Unreadable as error:
        raise PidfError(str(error)) from error

    fields: dict[str, Any] = {"method": text_of(root.find(".//{*}method")) or None}
    if (address := root.find(".//{*}civicAddress")) is not None:
        parts = {name_of(part): text_of(part) for part in address[:MAX_CIVIC_PARTS]}
        fields["civic"] = {name: text for name, text in parts.items() if text} or None
    problems = []
    for info in islice(root.iterfind(".//{*}location-info"), MAX_LOCATIONS):
        if (shape := next((e for e in info.iter() if name_of(e) in _SHAPES), None)) is not None:
            try:
                return Location(**fields, **_geometry(shape), confidence_percent=_confidence(info))
            except ValidationError as error:
                problems.append(first_problem(error))
            except (ValueError, ArithmeticError) as error:
                problems.append(f"its {name_of(shape)} cannot be read: {error}")
    if fields.get("civic"):
        return Location(**fields)
    raise PidfError(problems[0] if problems else "it holds no shape and no civic address")


def _geometry(element: Element) -> dict[str, Any]:
    kind, names = _SHAPES[name_of(element)]
    measures = {
        field: _measure(found, name)
        for name, field in names.items()
        if (found := element.find("{*}" + name)) is not None or name not in _OPTIONAL
    }
    positions = _positions(element)
    points = [(_degrees(lat), _degrees(lon)) for lat, lon, *_ in positions]
    centre, radius_m = points[0], measures.pop("radius_m", None)
    if len(points) > 1 and points[0] == points[-1]:
        points.pop()  # A ring ends where it began.
    shape = Shape.model_validate({"kind": kind, "points": points, **measures}) if kind else None
    if kind in ("polygon", "prism"):
        if len(points) < 3:
            raise ValueError("it has fewer than three corners")
        centre, radius_m = geometry.around_polygon(points)
    elif kind == "arc_band":
        centre, radius_m = geometry.around_arc_band(centre, *measures.values())
    elif kind in ("ellipse", "ellipsoid"):
        radius_m = max(measures["semi_major_m"], measures["semi_minor_m"])
    altitude_m = _number(positions[0][2]) if len(positions[0]) > 2 else None
    place = {"lat": centre[0], "lon": centre[1], "altitude_m": altitude_m}
    return place | {"radius_m": radius_m, "shape": shape}


def _positions(shape: Element) -> list[list[str]]:
    """Latitude, longitude and perhaps altitude, for each point."""
    within = next(shape.iterfind(".//{*}exterior"), shape)
    if (listed := within.find(".//{*}posList")) is not None:
        numbers = (listed.text or "").split()
        solid = "4979" in shape.get("srsName", "") or listed.get("srsDimension") == "3"
        size = 3 if solid or name_of(shape) == "Prism" else 2
        positions = [numbers[at : at + size] for at in range(0, len(numbers), size)]
    else:
        named = within.findall(".//{*}pos") or within.findall(".//{*}coordinates")
        positions = [text_of(position).replace(",", " ").split() for position in named]
    if not positions or not all(2 <= len(position) <= 3 for position in positions):
        raise ValueError("a position needs a latitude and a longitude")
    return positions


def _measure(element: Element | None, name: str) -> float:
    if element is None or (value := _number(text_of(element))) is None:
        raise ValueError(f"{name} is missing, or is not a number")
    return value * _UNITS.get(element.get("uom", "").rpartition(":")[2], 1)


def _confidence(info: Element) -> float | None:
    """RFC 7459 §4.1, where it may also be "unknown"."""
    percent = _number(text_of(info.find(".//{*}confidence")))
    return percent if percent is not None and 0 <= percent <= 100 else None


def _number(text: str) -> float | None:
    try:
        return float(text) if math.isfinite(float(text)) else None
    except ValueError:
        return None


def _degrees(text: str) -> float:
    """Decimal degrees, or RFC 4119's degrees, minutes and seconds such as 122:25:10W."""
    if text[-1] not in "NSEW":
        return float(text)
    size = sum(float(part) / 60.0**place for place, part in enumerate(text[:-1].split(":")))
    return -size if text[-1] in "SW" else size
