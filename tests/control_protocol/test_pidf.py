import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from control_protocol import geometry, pidf
from control_protocol.location import Location
from tests.support import shared
from tests.support.damage import damaged

CIRCLE = pidf.write(Location(lat=1, lon=2, radius_m=3), "sip:a@b")
CENTRE = (42.5463, -73.2512)


def sample(name):
    return shared(f"sip-samples/pidf/{name}.xml").read_bytes()


def document(shape):
    return f"<presence><location-info>{shape}</location-info></presence>".encode()


def arc_band(inner, outer, start, opening, unit=""):
    return document(
        f"<ArcBand><pos>10 179.99</pos><innerRadius>{inner}</innerRadius>"
        f"<outerRadius>{outer}</outerRadius><startAngle uom='{unit}'>{start}</startAngle>"
        f"<openingAngle uom='{unit}'>{opening}</openingAngle></ArcBand>"
    )


def polygon(numbers):
    return document(f"<Polygon><exterior><posList>{numbers}</posList></exterior></Polygon>")


@given(st.floats(-90, 90), st.floats(-180, 180), st.none() | st.floats(0, 1e6))
def test_a_location_round_trips(lat, lon, radius_m):
    sent = Location(lat=lat, lon=lon, radius_m=radius_m, civic={"RD": "A & <B>"})
    got = pidf.read(pidf.write(sent, 'sip:"a"@b'))
    assert (got.lat, got.lon) == pytest.approx((lat, lon), abs=1e-7)
    assert (got.radius_m, got.civic) == (radius_m, sent.civic)


@pytest.mark.parametrize(
    ("name", "expected", "altitude_m", "confidence"),
    [
        ("RFC5491TupleCircleLocation", (*CENTRE, 850.24), None, None),
        ("RFC5491TupleSphereLocation", (*CENTRE, 850.24), 26.3, None),
        ("RFC5491TupleEllipseLocation", (*CENTRE, 1275), None, None),
        ("RFC5491TupleEllipsoidLocation", (*CENTRE, 7.7156), 26.3, None),
        ("RFC5491TuplePointLocation", (37.775, -122.419444, None), None, None),
        ("DeviceAndPerson", (34.247493, -118.791885, 50), None, None),
        ("DeviceCircleWithConfidence", (41.760537, -88.261914, 50), None, 95),
        ("dec112-wifi-circle", (48.197457, 14.482596, 270), None, 85),
        ("dec112-circle-altitude", (48.123, 14.456, 24), 20.7, None),
        ("rfc6442-5.1-point", (32.86726, -97.16054, None), None, None),
        ("rfc6442-5.2-point-and-civic", (32.86726, -97.16054, None), None, None),
    ],
)
def test_other_peoples_documents(name, expected, altitude_m, confidence):
    got = pidf.read(sample(name))
    assert (got.lat, got.lon, got.radius_m) == pytest.approx(expected)
    assert (got.altitude_m, got.confidence_percent) == (altitude_m, confidence)


@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("RFC5491TupleCivicLocation", ("123 Broadway", "Suite 75", "New York", "10027-0401")),
        ("DeviceAndPerson", ("311 Stonebrook Street", "Simi Valley")),
        ("rfc6442-5.2-point-and-civic", ("3913 Treemont Circle", "Colleyville", "floor 1")),
    ],
)
def test_a_civic_address_reads_as_one(name, parts):
    address = pidf.read(sample(name)).address
    assert all(part in address for part in parts)


def test_ellipses_keep_their_axes():
    flat, solid = (pidf.read(sample(f"RFC5491TupleEllips{x}Location")).shape for x in ("e", "oid"))
    assert (flat.semi_major_m, flat.semi_minor_m, flat.orientation_deg) == (1275, 670, 43.2)
    assert (solid.semi_major_m, solid.semi_minor_m) == (7.7156, 3.31)
    assert (solid.vertical_m, solid.orientation_deg) == (28.7, 90)


def test_an_arc_bands_centre_is_not_passed_off_as_the_caller():
    got = pidf.read(sample("RFC5491TupleArcBandLocation"))
    band, (origin,) = got.shape, got.shape.points
    assert origin == (-43.5723, 153.2176)
    assert (band.inner_radius_m, band.outer_radius_m) == (3594, 4148)
    assert (band.start_deg, band.start_deg + band.opening_deg) == (20, 40)
    assert geometry.distance_m((got.lat, got.lon), geometry.travel(origin, 30, 3871)) < 30
    assert (got.lat > origin[0], got.lon > origin[1], got.radius_m < 800) == (True, True, True)


@given(st.integers(0, 9000), st.integers(1, 9000), st.integers(0, 360), st.integers(0, 360))
def test_the_circle_holds_the_whole_arc_band(inner_m, width_m, start, opening):
    got = pidf.read(arc_band(inner_m, inner_m + width_m, start, opening))
    for step in range(9):
        for range_m in (inner_m, inner_m + width_m):
            point = geometry.travel((10, 179.99), start + opening * step / 8, range_m)
            assert geometry.distance_m(point, (got.lat, got.lon)) <= got.radius_m + 0.1


def test_angles_may_be_in_radians():
    got = pidf.read(arc_band(1, 2, 3.14159265, 1.57079633, "urn:ogc:def:uom:EPSG::9101")).shape
    assert (got.start_deg, got.opening_deg) == pytest.approx((180, 90))


def test_both_forms_of_a_polygon_are_one_hexagon():
    got, compact = (pidf.read(sample(f"RFC5491TuplePolygon{x}Location")) for x in ("", "Compact"))
    lats, lons = zip(*got.shape.points, strict=True)
    assert got == compact
    assert (len(lats), min(lats), max(lats)) == (6, 43.111, 43.411)
    assert (min(lons), max(lons), got.lon) == pytest.approx((-73.422, -73.122, -73.272))
    assert got.lat == pytest.approx(43.2693, abs=1e-4)


def test_a_prism_has_a_base_and_a_height():
    got = pidf.read(sample("RFC5491TuplePrismLocation"))
    assert (got.shape.points[0], got.altitude_m) == ((42.556844, -73.248157), 36.6)
    assert (got.shape.height_m, len(got.shape.points)) == (2.4, 4)
    assert (got.lat, got.lon) == pytest.approx((42.606844, -73.298157))


def test_a_polygon_across_the_date_line_stays_there():
    got = pidf.read(polygon("0 179.9 0 -179.9 0.2 -179.9 0.2 179.9 0 179.9"))
    assert (got.lat, abs(got.lon)) == pytest.approx((0.1, 180))
    assert got.radius_m == pytest.approx(15725, rel=0.01)


@pytest.mark.parametrize(
    "broken",
    [
        CIRCLE[:-9],
        CIRCLE.replace(b"1.0000000", b"91"),
        CIRCLE.replace(b"1.0000000", b"nan"),
        CIRCLE.replace(b"1.0000000 ", b""),
        CIRCLE.replace(b"UTF-8", b"nonsense"),
        b'<!DOCTYPE x [<!ENTITY e "lol">]><x>&e;</x>',
        arc_band(0, 0, 0, 10),
        arc_band(1, 2, 0, 400),
        polygon("1 2 3 4 5"),
        polygon("1 2 3 4 1 2"),
        polygon("1 2 " * 300),
    ],
    ids=range(11),
)
def test_a_broken_document_gives_no_location(broken):
    with pytest.raises(pidf.PidfError):
        pidf.read(broken)


@given(st.one_of(map(damaged, (CIRCLE, arc_band(5, 9, 0, 90), polygon("0 0 0 1 1 1 0 0")))))
def test_a_damaged_document_gives_a_place_on_earth_or_a_named_error(data):
    with contextlib.suppress(pidf.PidfError):
        got = pidf.read(data)
        assert Location.model_validate_json(got.model_dump_json()) == got
