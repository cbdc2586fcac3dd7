"""The rig itself: what the other tests here take for granted."""

import socket

import pytest

from tests.support import PATIENCE_S, until
from tests.support.links import CELLULAR, CENTRE, WIFI, Link


@pytest.fixture
def ends(network):
    with network.at_phone():
        phone = socket.socket(type=socket.SOCK_DGRAM)
    with phone, socket.socket(type=socket.SOCK_DGRAM) as centre:
        centre.bind((CENTRE, 9000))
        for end in (phone, centre):
            end.settimeout(PATIENCE_S)
        yield phone, centre


def test_a_phone_that_moves_has_another_public_address(network, ends):
    phone, centre = ends
    for _, public in (WIFI, CELLULAR, WIFI):
        phone.sendto(b"where?", centre.getsockname())
        _, seen = centre.recvfrom(99)
        centre.sendto(b"there", seen)
        assert (seen[0], phone.recv(99)) == (public, b"there")
        network.move()


def test_a_link_delays_what_it_can_carry_and_drops_the_rest(network, ends):
    phone, centre = ends
    network.shape(Link(8e3, 1e6, round_trip_s=0.2))
    for _ in range(50):
        phone.sendto(bytes(172), centre.getsockname())
    passed = []
    until(lambda: passed.extend(network.passages()) or len(passed) >= 50)
    delays = [passage.delay_s for passage in passed if passage.port == 9000]
    assert delays[0] == pytest.approx(0.1 + 0.2)
    assert delays.count(None) > 25
