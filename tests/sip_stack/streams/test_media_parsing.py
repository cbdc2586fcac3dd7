"""Seeded properties of the readers that media and its SDP pass through."""

import asyncio
import contextlib
import random
import re

import pytest
from aiortp.packet import RtpPacket
from hypothesis import given, settings
from hypothesis import strategies as st

from sip_stack.streams import emodel, ice, text
from sip_stack.streams.codecs import CODECS, OPUS, Decoder, Encoder
from sip_stack.streams.formats import VIDEO_CODECS, Format
from sip_stack.streams.frames import Assembler, Incomplete
from sip_stack.streams.keying import Protection
from sip_stack.streams.media import MediaSession, Sinks
from sip_stack.streams.reception import Reception
from sip_stack.streams.rtp import DEFAULT_PORTS
from sip_stack.streams.sdp import Negotiator, SdpError
from tests.support.damage import damaged
from tests.support.inputs.signals import is_tone, tone
from tests.support.peer import rtp, udp_socket


def negotiator(protection=Protection.NONE):
    made = Negotiator("127.0.0.1", 6000, list(CODECS), lambda kind: 6002)
    made.protection, made.directions["video"] = protection, "sendrecv"
    return made


def without_chance(offer):
    """So that every run damages the same bytes."""
    offer = re.sub(rb"o=- \d+", b"o=- 1", offer)
    secret = rb"(inline:|ice-ufrag:|ice-pwd:|sha-256 )(\S+)"
    return re.sub(secret, lambda found: found[1] + re.sub(rb"[^:]", b"A", found[2]), offer)


OFFERS = [without_chance(negotiator(kind).offer(["video", "text"])) for kind in Protection]


@pytest.mark.parametrize("protection", Protection)
def test_both_ends_settle_on_the_same_and_a_second_round_changes_nothing(protection):
    caller, callee = negotiator(protection), negotiator()
    caller.read_answer(callee.answer(caller.offer(["video", "text"]), audio_required=True)[0])
    first = [(kind, a.security, a.ice) for kind, a in callee.agreements.items()]
    callee.read_answer(caller.answer(callee.offer(), audio_required=True)[0])
    assert [(kind, a.security, a.ice) for kind, a in callee.agreements.items()] == first
    assert (list(caller.agreements), callee.protection) == (["audio", "video", "text"], protection)


def test_an_answer_cannot_strip_the_encryption_that_we_required():
    caller = negotiator(Protection.SDES)
    caller.offer()
    with pytest.raises(SdpError):
        caller.read_answer(negotiator().offer())


@settings(max_examples=400)
@given(st.one_of(map(damaged, OFFERS)))
def test_a_damaged_offer_is_mirrored_or_refused_by_name(offer):
    callee = negotiator()
    with contextlib.suppress(SdpError):
        answer, _ = callee.answer(offer, audio_required=False)
        offered = sum(
            line.strip().startswith("m=") for line in offer.decode(errors="replace").splitlines()
        )
        assert answer.count(b"\r\nm=") == offered
        assert callee.offer(["video"]).count(b"\r\nm=") >= offered


@given(st.lists(st.integers(0, 200), min_size=1, max_size=120), st.integers(0, 65535))
def test_the_counts_are_true_for_any_order_of_arrival(arrivals, first):
    arrivals, seen = [0, *arrivals], Reception()
    for number in arrivals:
        seen.add(RtpPacket(sequence_number=(first + number) % 65536), 0, 8000)
    missing = set(range(max(arrivals))) - set(arrivals)
    assert (seen.received, seen.duplicates) == (len(set(arrivals)), len(arrivals) - seen.received)
    assert (seen.lost, seen.bursts) == (len(missing), sum(n - 1 not in missing for n in missing))


def test_jitter_is_the_mean_change_in_transit_time():
    seen = Reception()
    for number in range(400):
        packet = RtpPacket(sequence_number=number, timestamp=160 * number)
        seen.add(packet, 0.02 * number + 0.008 * (number % 2), 8000)
    assert seen.jitter_s == pytest.approx(0.008)
    assert seen.spacing == [0, 199, 0, 200, 0, 0, 0, 0]


def test_the_e_model_at_g107s_own_points():
    assert emodel.r_factor(0, 0) == 93.2
    assert [round(emodel.mos(r), 2) for r in (93.2, 90, 80, 70, 60, 50)] == pytest.approx(
        [4.41, 4.34, 4.03, 3.60, 3.10, 2.58], abs=0.011
    )
    assert emodel.r_factor(5, 400, 2) < emodel.r_factor(5, 400) < emodel.r_factor(5, 100)


def test_opus_keeps_a_tone_and_survives_rubbish():
    pcm, encoder, decoder = tone(1000), Encoder(OPUS), Decoder(OPUS)
    assert decoder.decode(b"\xff" * 3) == b""
    packets = [encoder.encode(pcm[at : at + 640]) for at in range(0, len(pcm), 640)]
    assert is_tone(b"".join(map(decoder.decode, packets)), 1000)


@given(st.lists(st.binary(max_size=300), min_size=1, max_size=4))
def test_redundancy_round_trips(blocks):
    payload = text.pack_redundant(98, [(99999, block) for block in blocks[:-1]], blocks[-1])
    assert text.unpack_redundant(payload) == blocks


@given(st.lists(st.text("abé🚑 ", max_size=8), max_size=6))
def test_any_run_of_edits_ends_as_the_last_draft(drafts):
    line, shown = text.Line(), ""
    for draft in drafts:
        assert line.type(text.keystrokes(shown, shown := draft)) == []
    assert line.text == shown


@given(st.sampled_from(list(VIDEO_CODECS)), st.lists(st.binary(min_size=1), min_size=1))
def test_any_payloads_make_a_frame_or_are_incomplete(name, payloads):
    assembler = Assembler(Format(name, 90000, "sprop-parameter-sets=,?,Zw"))
    with contextlib.suppress(Incomplete):
        frame = assembler.assemble(0, payloads)
        assert frame is None or frame.data


@given(damaged(bytes.fromhex("0001000c2112a442") + bytes(12) + b"\0\6\0\5ab:cd\0\0\0"))
def test_damaged_stun_is_answered_or_ignored(data):
    if request := ice.binding_request(data):
        assert not ice.Credentials().signed(request)
        assert ice.binding_response(request, ("127.0.0.1", 1))[8:20] == data[8:20]


@pytest.mark.parametrize("offer", OFFERS, ids=list(Protection))
async def test_rubbish_on_every_port_raises_nothing(offer):
    errors, noise = [], random.Random(0)
    asyncio.get_running_loop().set_exception_handler(lambda loop, context: errors.append(context))
    sinks = Sinks(video=lambda frame: None, text=lambda typed: None)
    session = MediaSession(("127.0.0.1",) * 3, DEFAULT_PORTS, list(CODECS), sinks)
    with udp_socket() as udp:
        session.open(
            offer.replace(b" 6000 ", b" %d " % udp.getsockname()[1]).replace(b"c=IN", b"x=")
        )
        session.start()
        for number in range(600):
            payload = noise.randbytes(noise.choice([0, 1, 3, 4, 8, 24, 200]))
            kind = noise.choice([0, 9, 96, 98, 100, 101, 102, 103, 104]) | noise.choice([0, 128])
            rtcp = bytes([128 + noise.randrange(3), noise.randint(200, 206), 0, len(payload) // 4])
            packet = noise.choice([rtp(number, payload, kind), rtcp + payload, b"\x16" + payload])
            for stream in session.streams.values():
                udp.sendto(packet, ("127.0.0.1", stream.port))
            await asyncio.sleep(0)
    session.close()
    assert errors == []
    assert bool(session.audio.packets_received) == (offer == OFFERS[0])
