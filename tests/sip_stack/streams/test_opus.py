"""Opus's FEC: asked for, sent when the peer reports loss, and used."""

import numpy as np
import pytest
from aiortp.packet import RtcpReceiverInfo, RtcpRrPacket, RtpPacket
from hypothesis import given
from hypothesis import strategies as st

from sip_stack.streams import codecs
from sip_stack.streams.codecs import OPUS, Decoder, Encoder
from tests.support.inputs.signals import is_tone, level_at, tone
from tests.support.lossy import has_fec
from tests.support.peer import sdp

RTPMAP = "a=rtpmap:111 opus/48000/2\r\na=rtcp-mux\r\n"


def frames(pcm):
    return [pcm[at : at + 640] for at in range(0, len(pcm), 640)]


def encode(pcm, loss_percent):
    encoder = Encoder(OPUS)
    encoder.expect_loss(loss_percent)
    return [encoder.encode(frame) for frame in frames(pcm)]


@pytest.mark.parametrize("loss_percent", [0, 20])
async def test_a_sound_in_a_lost_packet_is_heard_only_with_fec(wire, loss_percent):
    phone = wire.socket()
    assert "fmtp:111 useinbandfec=1" in wire.open(sdp(phone.getsockname()[1], "111", RTPMAP))
    pcm = tone(300, 0.2) + tone(1500, 0.02, amplitude=8000) + tone(300, 0.4)
    for number, payload in enumerate(encode(pcm, loss_percent)):
        if number != 10:
            await wire.talk(phone, [number], payload=payload, payload_type=111)
    heard = b"".join(wire.heard)
    assert len(heard) == len(pcm)
    spectrum = np.abs(np.fft.rfft(np.frombuffer(frames(heard)[10], "<i2")))
    assert (abs(50 * spectrum.argmax() - 1500) <= 50) == bool(loss_percent)


@pytest.mark.parametrize("asked", [True, False])
async def test_fec_is_sent_if_asked_for_while_the_peer_reports_loss(wire, asked):
    phone = wire.socket()
    wish = f"a=fmtp:111 minptime=10; useinbandfec={asked:d}\r\n"
    wire.open(sdp(phone.getsockname()[1], "111", RTPMAP + wish))
    ssrc = RtpPacket.parse(phone.recv(999)).ssrc

    async def sends_fec_after(*fractions_lost):
        for fraction in fractions_lost:
            block = RtcpReceiverInfo(ssrc, fraction, 0, 0, 0, 0, 0)
            await wire.send(phone, bytes(RtcpRrPacket(7, [block])))
        wire.audio.send(tone(300, 0.2) + tone(700, 0.2), 16000)
        return any([has_fec(phone.recv(999)[12:]) for _ in range(20)][5:])

    assert not await sends_fec_after(0)
    assert await sends_fec_after(25) == asked
    assert await sends_fec_after(0) == asked
    assert not await sends_fec_after(*[0] * 15)


@pytest.mark.parametrize("loss_percent", [0, 5, 30])
@pytest.mark.parametrize("pitch_hz", [30, 60])
def test_the_pitches_of_heart_sounds_get_through(pitch_hz, loss_percent):
    heard = b"".join(map(Decoder(OPUS).decode, encode(tone(pitch_hz, 2), loss_percent)))
    assert level_at(heard, pitch_hz, 16000) > 0.8 * level_at(tone(pitch_hz, 2), pitch_hz, 16000)


@given(st.lists(st.tuples(st.integers(0, 5), st.binary(max_size=200)), max_size=8))
def test_any_payloads_are_decoded_or_concealed_in_full(arrivals):
    decoder = Decoder(OPUS)
    last = decoder.decode(encode(tone(300, 0.02), 0)[0])
    for lost, payload in arrivals:
        if lost:
            assert len(decoder.conceal(lost, payload)) == lost * len(last)
        last = decoder.decode(payload) or last


async def test_without_libopus_ffmpeg_does_it_and_no_fec_is_asked_for(wire, monkeypatch):
    monkeypatch.setattr(codecs, "libopus", lambda: None)
    phone = wire.socket()
    assert "useinbandfec" not in wire.open(sdp(phone.getsockname()[1], "111", RTPMAP))
    for number, payload in enumerate(encode(tone(1000), 20)):
        if number != 10:
            await wire.talk(phone, [number], payload=payload, payload_type=111)
    assert len(wire.heard) == 50
    assert is_tone(b"".join(wire.heard), 1000)
