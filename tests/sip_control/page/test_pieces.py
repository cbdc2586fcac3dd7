"""Pictures in pieces, and commands across a new connection, as a page on a poor link sends them."""

import secrets
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.browser import BarePage, link_of, piece
from tests.support.inputs import signals

JPEG = signals.jpeg()


def send(page, name, start, end, jpeg=JPEG, size=None):
    page.socket.send(piece(name, jpeg[start:end], size or len(jpeg), start))
    return page.hear("receipt")


@pytest.fixture
def name():
    return f"{secrets.token_hex(16)}.jpg"


def test_a_picture_goes_on_from_where_it_was_and_is_kept_once(call, name):
    with BarePage(url := link_of(call), paced=True) as page:
        assert send(page.hello(), name, 0, 100)["received"] == 100
    with BarePage(url, page.key, paced=True) as page:
        assert send(page, name, 200, 300)["received"] == 100
        assert send(page, name, 0, 100)["received"] == 100
        assert send(page, name, 100, None)["received"] == len(JPEG)
        assert page.hear("receipt")["outcome"] == "kept"
        assert send(page, name, 100, None)["outcome"] == "kept"
    assert (call.jpeg(name), len(call.get("images"))) == (JPEG, 1)


def test_half_a_picture_is_forgotten_when_the_caller_stops_sharing(call, name):
    with BarePage(link_of(call)) as page:
        send(page.hello(), name, 0, 100)
        page.say(type="hello", sharing="audio")
        assert send(page, name, 100, None)["outcome"] == "refused"
        page.say(type="hello", sharing="pictures")
        assert send(page, name, 100, None)["received"] == 0


def test_what_is_too_large_or_no_picture_is_refused_with_the_cause(call, name):
    with BarePage(link_of(call)) as page:
        assert send(page.hello(), name, 0, 100, size=2**31)["outcome"] == "refused"
        assert call.event("refused: a picture may be .* bytes at most")
        send(page, name, 0, None, b"words")
        assert page.hear("receipt")["outcome"] == "refused"
        assert call.event("refused: not a JPEG")
        page.socket.send(piece("../x.jpg", b"a", 1))
        assert call.event("a piece needs a header, and then its picture's name")
    assert call.get("images") == []


def test_a_command_that_went_down_a_dead_connection_is_sent_again(call):
    with BarePage(url := link_of(call), paced=True) as old, ThreadPoolExecutor() as pool:
        old.hello()
        call.when(lambda seen: seen["device"])
        outcome, lost = pool.submit(call.control, "zoom", 7), old.hear("command")
        with BarePage(url, old.key, paced=True) as new:
            assert new.hear("command") == lost
            new.say(type="result", id=lost["id"], status="applied", value=7)
            assert outcome.result()["status"] == "applied"
