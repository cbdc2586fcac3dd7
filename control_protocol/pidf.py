"""PIDF-LO (RFC 4119, RFC 5491): a location as SIP carries it."""

from typing import Any
from xml.etree.ElementTree import Element, ParseError
from xml.sax.saxutils import escape, quoteattr

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring
from pydantic import ValidationError

from control_protocol.location import Location
from control_protocol.messages import first_problem

CONTENT_TYPE = "application/pidf+xml"
MAX_FIELD_CHARS = 200

_WGS84 = 'srsName="urn:ogc:def:crs:EPSG::4326"'

# Shapes whose centre is the best guess, and the elements that bound the distance from it.
_CENTRED_SHAPES = {
    "Point": (),
    "Circle": ("radius",),
    "Sphere": ("radius",),
    "Ellipse": ("semiMajorAxis", "semiMinorAxis"),
    "Ellipsoid": ("semiMajorAxis", "semiMinorAxis"),
}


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
    """Read the first shape and the first civic address, whatever their namespace prefixes."""
    try:
        root = fromstring(document.strip(), forbid_dtd=True)
    except (ParseError, DefusedXmlException, LookupError, ValueError) as error:
        raise PidfError(f"the XML cannot be read: {error}") from error

    fields: dict[str, Any] = {"method": _text(root.find(".//{*}method")) or None}
    if (address := root.find(".//{*}civicAddress")) is not None:
        fields["civic"] = {_name(part): _text(part) for part in address if _text(part)} or None
    problem = "it holds no point, circle, sphere, ellipse or civic address"
    shapes = (e for info in root.iterfind(".//{*}location-info") for e in info.iter())
    if (shape := next((e for e in shapes if _name(e) in _CENTRED_SHAPES), None)) is not None:
        try:
            return Location(**fields, **_geometry(shape))
        except ValidationError as error:
            problem = first_problem(error)
        except ValueError as error:
            problem = f"its {_name(shape)} cannot be read: {error}"
    if fields.get("civic"):
        return Location(**fields)
    raise PidfError(problem)


def _geometry(shape: Element) -> dict[str, Any]:
    position = _text(shape.find("{*}pos")) or _text(shape.find("{*}coordinates"))
    lat, lon = position.replace(",", " ").split()[:2]
    extents = [float(_text(shape.find("{*}" + name))) for name in _CENTRED_SHAPES[_name(shape)]]
    return {"lat": _degrees(lat), "lon": _degrees(lon), "radius_m": max(extents, default=None)}


def _degrees(text: str) -> float:
    """Decimal degrees, or RFC 4119's degrees, minutes and seconds such as 122:25:10W."""
    if text[-1] not in "NSEW":
        return float(text)
    size = sum(float(part) / 60.0**place for place, part in enumerate(text[:-1].split(":")))
    return -size if text[-1] in "SW" else size


def _name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _text(element: Element | None) -> str:
    return "" if element is None else " ".join((element.text or "").split())[:MAX_FIELD_CHARS]
