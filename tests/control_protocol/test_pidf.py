import pytest
from hypothesis import given
from hypothesis import strategies as st

from control_protocol import pidf
from control_protocol.location import Location
from tests.support import shared

CIRCLE = pidf.write(Location(lat=1, lon=2, radius_m=3), "sip:a@b")


def sample(name):
    return shared(f"sip-samples/pidf/{name}.xml").read_bytes()


@given(st.floats(-90, 90), st.floats(-180, 180), st.none() | st.floats(0, 1e6))
def test_a_location_round_trips(lat, lon, radius_m):
    sent = Location(lat=lat, lon=lon, radius_m=radius_m, civic={"RD": "A & <B>"})
    got = pidf.read(pidf.write(sent, 'sip:"a"@b'))
    assert (got.lat, got.lon) == pytest.approx((lat, lon), abs=1e-7)
    assert (got.radius_m, got.civic) == (radius_m, sent.civic)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("RFC5491TupleCircleLocation", (42.5463, -73.2512, 850.24)),
        ("RFC5491TupleSphereLocation", (42.5463, -73.2512, 850.24)),
        ("RFC5491TupleEllipseLocation", (42.5463, -73.2512, 1275)),
        ("RFC5491TuplePointLocation", (37.775, -122.419444, None)),
        ("DeviceAndPerson", (34.247493, -118.791885, 50)),
        ("dec112-circle-altitude", (48.123, 14.456, 24)),
        ("rfc6442-5.1-point", (32.86726, -97.16054, None)),
    ],
)
def test_other_peoples_documents(name, expected):
    got = pidf.read(sample(name))
    assert (got.lat, got.lon, got.radius_m) == pytest.approx(expected)


def test_a_civic_address_reads_as_one():
    address = pidf.read(sample("RFC5491TupleCivicLocation")).address
    assert all(part in address for part in ("123 Broadway", "Suite 75", "New York", "10027-0401"))


def test_an_arc_bands_centre_is_not_passed_off_as_the_caller():
    with pytest.raises(pidf.PidfError, match="holds no point"):
        pidf.read(sample("RFC5491TupleArcBandLocation"))


@pytest.mark.parametrize(
    "document",
    [
        CIRCLE[:-9],
        CIRCLE.replace(b"1.0000000", b"91"),
        CIRCLE.replace(b"1.0000000", b"nan"),
        CIRCLE.replace(b"1.0000000 ", b""),
        CIRCLE.replace(b"UTF-8", b"nonsense"),
        b'<!DOCTYPE x [<!ENTITY e "lol">]><x>&e;</x>',
    ],
)
def test_a_broken_document_gives_no_location(document):
    with pytest.raises(pidf.PidfError):
        pidf.read(document)
