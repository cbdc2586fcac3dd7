from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sip_stack.signalling import message as sip
from sip_stack.signalling.address import NameAddr, split_host_port, user_of
from sip_stack.signalling.body import Part, compose, parts_of
from sip_stack.signalling.dialog import Dialog
from sip_stack.signalling.framing import MAX_MESSAGE_BYTES, PING, Framer, FramingError
from sip_stack.streams.sdp import Negotiator, SdpError
from tests.support.damage import damaged
from tests.support.peer import sdp

INVITE = (
    b"INVITE urn:service:sos SIP/2.0\r\nv: SIP/2.0/UDP 127.0.0.1:5;branch=z9hG4bK1\r\n"
    b'f: "A" <sip:a@b>;tag=1\r\nt: <urn:service:sos>\r\ni: c\r\nCSeq: 1 INVITE\r\nl: 4\r\n\r\nbody'
)


@given(damaged(INVITE))
def test_a_damaged_request_is_malformed_or_can_be_answered(data):
    try:
        request = sip.parse(data)
    except sip.Malformed as error:
        request = error.request
    else:
        assert Dialog.as_callee(request, "t").request("BYE").method == "BYE"
    if request is not None:
        assert bytes(sip.make_response(request, 400, why="a\r\nb")).startswith(b"SIP/2.0 400 ")


@given(st.text(st.characters(exclude_categories=("Cc", "Cs")), min_size=1))
def test_any_display_name_round_trips(name):
    address = NameAddr("urn:service:sos", name, {"tag": "1"})
    assert NameAddr.parse(str(address)) == address


def test_addresses():
    assert NameAddr.parse("sip:a@b;tag=1").tag == "1"
    assert NameAddr.parse('"x;tag=2 <y>" <sip:a@b;tag=3>;tag=1').tag == "1"
    uris = ("sip:911;phone-context=+1@b", "tel:112", "sip:host", "sip:%39%31%31@b")
    assert [user_of(uri) for uri in uris] == ["911", "112", "", "911"]
    assert split_host_port("[::1]:7") == ("::1", 7)


@given(st.lists(st.integers(0, 3 * len(INVITE))))
def test_a_stream_frames_the_same_however_it_is_cut(cuts):
    stream, framer = INVITE + PING + INVITE + b"\r\n" + INVITE, Framer()
    edges = [0, *sorted(cuts), len(stream)]
    frames = [f for a, b in pairwise(edges) for f in framer.feed(stream[a:b])]
    assert frames == [INVITE, PING, INVITE, INVITE]


@pytest.mark.parametrize(
    ("data", "status"),
    [
        (INVITE.replace(b"l: 4", b"l: 999999999"), 513),
        (INVITE.replace(b"l: 4", b"l: -1"), 400),
        (b"x" * (MAX_MESSAGE_BYTES + 1), 513),
    ],
    ids=["long body", "negative length", "endless head"],
)
def test_a_stream_is_refused_before_the_excess_arrives(data, status):
    with pytest.raises(FramingError) as refusal:
        list(Framer().feed(data))
    assert refusal.value.status == status


@given(st.lists(st.binary().map(lambda b: b"<" + b + b">"), min_size=1, max_size=3))
def test_multipart_round_trips(contents):
    parts = [Part("application/x", c, "id" * (len(contents) > 1)) for c in contents]
    kind, body = compose(parts)
    assert parts_of(sip.make_request("INVITE", "x", [("Content-Type", kind)], body)) == parts


def test_nesting_beyond_the_limit_is_left_out():
    part = Part("text/plain", b"deep")
    for _ in range(12):
        part = Part(*compose([part, Part("text/plain", b"x")]))
    request = sip.make_request("INVITE", "x", [("Content-Type", part.content_type)], part.content)
    assert [found.content for found in parts_of(request)] == [b"x"] * 8


def test_an_answer_mirrors_every_stream_and_follows_the_offers_order():
    offer = sdp(
        4000, "96 8 0", "a=rtpmap:96 opus/48000/2\r\na=sendonly\r\nm=video 5 RTP/AVP 97\r\n"
    )
    negotiator = Negotiator("127.0.0.1", 6000)
    answer, agreement = negotiator.answer(offer.encode(), audio_required=True)
    streams = [line for line in answer.decode().splitlines() if line.startswith("m=")]
    assert streams == ["m=audio 6000 RTP/AVP 8", "m=video 0 RTP/AVP 97"]
    assert (agreement.remote, agreement.direction) == (("127.0.0.1", 4000), "recvonly")
    assert negotiator.answer(offer.encode(), audio_required=True)[0] == answer
    later = negotiator.offer()
    assert b"m=video 0" in later
    assert b" 2 IN IP4" in later


@given(damaged(sdp(4000, "0 9", "a=rtpmap:9 G722/8000\r\n").encode()))
def test_a_damaged_offer_is_answered_or_refused_by_name(offer):
    try:
        answer, _ = Negotiator("127.0.0.1", 6000).answer(offer, audio_required=True)
    except SdpError:
        return
    assert b"m=audio 6000" in answer
