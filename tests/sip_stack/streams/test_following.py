"""A stream follows its peer from address to address, and follows nobody else."""

import re

import pytest
from aioice import stun

from tests.support.peer import CRYPTO, rtp, sdp, srtp

TEXT = "m=text {} RTP/AVP 98\r\na=rtpmap:98 t140/1000\r\n"


def port_of(udp):
    return udp.getsockname()[1]


@pytest.fixture
def places(wire):
    """Where the phone begins, where it moves to, and where a stranger is."""
    return [wire.socket(f"127.0.0.{n}") for n in (1, 3, 9)]


@pytest.mark.parametrize("ssrc", [7, 8], ids=["the same stream", "a new stream"])
@pytest.mark.parametrize("stated", ["127.0.0.1", "phone.invalid"])
async def test_media_follows_the_signalling_and_stays_there(wire, places, stated, ssrc):
    old, new, stranger = places
    wire.open(sdp(port_of(old)).replace("127.0.0.1", stated))
    await wire.talk(old, range(10))
    wire.session.expect("127.0.0.3")
    await wire.talk(old, [10])
    assert await wire.talk(new, range(11, 20), ssrc=ssrc) == 9
    await wire.talk(old, [11, 25])
    assert await wire.listeners(*places) == [new]
    await wire.talk(new, range(20, 150), ssrc=ssrc)
    await wire.talk(old, [12])
    assert await wire.talk(stranger, [150]) == 0
    assert await wire.listeners(*places) == [new]


async def test_a_phone_that_moves_and_sends_nothing_is_sent_to_at_both_places(wire):
    old = wire.socket()
    new = wire.socket("127.0.0.3", port_of(old))
    wire.open(sdp(port_of(old)))
    await wire.talk(old, range(5))
    wire.session.expect("127.0.0.3")
    await wire.advance(30)
    assert await wire.listeners(old, new) == [old, new]


async def test_media_stays_with_its_gateway_when_only_the_signalling_moves(wire):
    gateway = wire.socket()
    proxy = wire.socket("127.0.0.3", port_of(gateway))
    wire.open(sdp(port_of(gateway)))
    await wire.talk(gateway, range(5))
    wire.session.expect("127.0.0.3")
    assert await wire.talk(gateway, range(5, 520)) == 515
    assert await wire.talk(proxy, [1], ssrc=9) == 0
    assert await wire.listeners(gateway, proxy) == [gateway]


async def test_a_straggler_does_not_undo_a_new_address_in_the_sdp(wire):
    old, new = wire.socket(), wire.socket()
    wire.open(sdp(port_of(old)))
    await wire.talk(old, range(5))
    wire.session.renegotiate(sdp(port_of(new)).encode())
    assert await wire.talk(old, [5, 6]) == 2
    assert await wire.listeners(old, new) == [new]


async def test_a_stream_that_goes_on_elsewhere_is_followed_there_and_back(wire, places):
    old, new, _ = places
    wire.open(sdp(port_of(old)))
    await wire.talk(old, range(10))
    assert await wire.talk(new, range(10, 40)) >= 17
    await wire.talk(old, [9, 12])
    assert await wire.listeners(*places) == [new]
    await wire.talk(new, range(40, 100))
    assert await wire.talk(old, range(100, 120)) == 20
    assert await wire.listeners(*places) == [old]


@pytest.mark.parametrize("ssrc", [7, 9], ids=["knowing the stream", "guessing"])
async def test_a_stranger_cannot_displace_a_live_source(wire, places, ssrc):
    phone, _, stranger = places
    wire.open(sdp(port_of(phone)))
    for number in range(200):
        assert await wire.talk(phone, [number]) == 1
        await wire.send(stranger, rtp(number + 1, b"\0" * 160, ssrc=ssrc))
    assert (len(wire.heard), len(set(wire.heard))) == (200, 1)
    assert await wire.listeners(*places) == [phone]


@pytest.mark.parametrize(("first", "ssrc"), [(10, 9), (30000, 7)])
async def test_a_stranger_does_not_get_the_place_of_a_quiet_source(wire, places, first, ssrc):
    phone, _, stranger = places
    wire.open(sdp(port_of(phone)))
    await wire.talk(phone, range(10))
    assert await wire.talk(stranger, range(first, first + 200), ssrc=ssrc) == 0
    assert await wire.listeners(*places) == [phone]


async def test_a_source_that_never_stopped_wins_its_place_back(wire, places):
    phone, _, stranger = places
    wire.open(sdp(port_of(phone)))
    await wire.talk(phone, range(10))
    await wire.advance(0.3)
    for number in range(10, 130):
        await wire.send(stranger, rtp(number + 5, b"\0" * 160))
        await wire.talk(phone, [number])
    assert await wire.listeners(*places) == [phone]


async def test_the_only_stream_is_played_but_not_answered_and_gives_way(wire, places):
    phone, gateway, _ = places
    wire.open(sdp(port_of(phone)))
    assert await wire.talk(gateway, range(45)) == 0
    assert await wire.talk(gateway, range(45, 100)) >= 45
    assert await wire.listeners(*places) == [phone]
    assert await wire.talk(phone, [1], ssrc=8) == 1
    assert await wire.talk(gateway, range(100, 200)) == 0


async def test_rtcp_and_text_follow_the_voice(wire, places):
    old, new, stranger = places
    old_text, new_text, reports = wire.socket(), wire.socket("127.0.0.3"), wire.socket("127.0.0.3")
    wire.open(sdp(port_of(old), more=TEXT.format(port_of(old_text))))
    text, report = wire.session.text, b"\x80\xc9\0\1\0\0\0\7"
    await wire.send(old_text, rtp(1, b"he", 98, ssrc=1), text.port)
    await wire.send(wire.socket(), report, wire.audio.port + 1)
    await wire.talk(old, range(10))
    await wire.talk(new, range(10, 40))
    await wire.send(stranger, rtp(1, b"no", 98, ssrc=3), text.port)
    await wire.send(new_text, rtp(1, b"lp", 98, ssrc=2), text.port)
    assert wire.typed == ["he", "lp"]
    for udp in (reports, stranger):
        await wire.send(udp, report, wire.audio.port + 1)
    assert await wire.listeners(reports, stranger, send=wire.audio._send_rtcp) == [reports]


async def test_a_stranger_gets_no_reports_once_the_peer_is_known(wire, places):
    phone, _, stranger = places
    wire.open(sdp(port_of(phone)).replace("127.0.0.1", "phone.invalid"))
    report = b"\x80\xc9\0\1\0\0\0\x09"
    await wire.send(stranger, report, wire.audio.port + 1)
    await wire.talk(phone, range(10))
    await wire.send(stranger, report, wire.audio.port + 1)
    assert await wire.listeners(stranger, send=wire.audio._send_rtcp) == []


async def test_a_stranger_cannot_type_for_a_caller_who_has_not(wire, places):
    phone, _, stranger = places
    wire.open(sdp(port_of(phone), more=TEXT.format(port_of(wire.socket()))))
    for number in range(50):
        await wire.advance(0.3)
        await wire.send(stranger, rtp(number, b"no", 98), wire.session.text.port)
    assert wire.typed == []
    assert wire.problems[0].startswith(
        "Text is arriving that is not played: it comes from 127.0.0.9"
    )


async def test_an_encrypted_stream_moves_at_once_and_only_forwards(wire, places):
    old, new, stranger = places
    wire.open(sdp(port_of(old), more=CRYPTO))
    protect = srtp().protect
    packets = [protect(rtp(number, b"\x20" * 160)) for number in range(5)]
    for udp, number in ((old, 0), (old, 1), (new, 3), (old, 2), (stranger, 3)):
        await wire.send(udp, packets[number])
    assert (len(wire.heard), await wire.listeners(*places)) == (4, [new])
    await wire.send(old, packets[4])
    assert await wire.listeners(*places) == [old]


async def test_an_ice_restart_that_was_never_signalled_moves_the_stream(wire, places):
    old, new, stranger = places
    ice = "a=ice-ufrag:first\r\na=ice-pwd:0123456789012345678901\r\na=rtcp-mux\r\n"
    answer = wire.open(sdp(port_of(old), more=CRYPTO + ice))
    ufrag, password = (re.search(rf"a=ice-{name}:(\S+)", answer)[1] for name in ("ufrag", "pwd"))

    async def check(udp, theirs, password=password, nominate=False):
        request = stun.Message(stun.Method.BINDING, stun.Class.REQUEST)
        request.attributes["USERNAME"] = f"{ufrag}:{theirs}"
        if nominate:
            request.attributes["USE-CANDIDATE"] = None
        request.add_message_integrity(password.encode())
        await wire.send(udp, bytes(request))
        return await wire.listeners(*places)

    protect = srtp().protect
    await check(old, "first", nominate=True)
    await wire.talk(old, range(5), protect)
    assert await check(new, "first") == [old]
    assert await check(stranger, "second", password="wrong") == [old]
    assert await check(new, "second") == [new]
    await wire.talk(old, [5], protect)
    assert await check(old, "first", nominate=True) == [new]
