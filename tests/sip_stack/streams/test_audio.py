import asyncio

import av
import numpy as np
import pytest
from aiortp.packet import RtpPacket
from hypothesis import given
from hypothesis import strategies as st

from sip_stack.streams.codecs import AUDIO_CODECS, Decoder, Encoder
from sip_stack.streams.reorder import Reorderer
from sip_stack.streams.rtp import DEFAULT_PORTS, PACKET_S, AudioStream
from sip_stack.streams.sdp import Agreement
from tests.support.inputs.signals import is_tone, tone
from tests.support.peer import rtp, udp_socket


@pytest.mark.parametrize("codec", AUDIO_CODECS.values(), ids=AUDIO_CODECS)
def test_a_tone_survives_each_codec(codec):
    pcm, size = tone(1000, rate_hz=codec.rate_hz), codec.rate_hz // 25
    encoder, decoder = Encoder(codec), Decoder(codec)
    packets = [encoder.encode(pcm[at : at + size]) for at in range(0, len(pcm), size)]
    assert {len(packet) for packet in packets} == {160}
    assert is_tone(b"".join(map(decoder.decode, packets)), 1000, rate_hz=codec.rate_hz)


@pytest.mark.parametrize(("name", "silence"), [("PCMU", 0xFF), ("PCMA", 0xD5)])
@given(st.lists(st.integers(-32000, 32000), min_size=1, max_size=160))
def test_g711_is_within_its_step_size(name, silence, samples):
    codec, sent = AUDIO_CODECS[name], np.array([0, *samples], "<i2")
    payload = Encoder(codec).encode(sent.tobytes())
    got = np.frombuffer(Decoder(codec).decode(payload), "<i2").astype(int)
    assert payload[0] == silence
    assert (np.abs(got - sent) <= 16 + np.abs(sent) / 16).all()


def test_packets_are_put_in_order_across_the_wrap():
    reorderer, arrivals = Reorderer(), [65534, 0, 65535, 0, 2, 3, 4, 1, 5]
    played = [p.sequence_number for n in arrivals for p in reorderer.add(RtpPacket(0, 0, n))]
    assert (played, reorderer.lost) == ([65534, 65535, 0, 2, 3, 4, 5], 1)


async def test_it_answers_the_real_source_and_ignores_a_stranger(advance):
    heard = asyncio.Queue()
    stream = AudioStream("127.0.0.1", DEFAULT_PORTS, "127.0.0.1", lambda p, _: heard.put_nowait(p))
    ours = ("127.0.0.1", stream.port)
    with udp_socket() as stated, udp_socket() as real, udp_socket("127.0.0.2") as stranger:
        stream.configure(Agreement({0: AUDIO_CODECS["PCMU"]}, stated.getsockname(), "sendrecv"))
        stranger.sendto(rtp(1, b"\x00" * 160), ours)
        real.sendto(b"junk", ours)
        real.sendto(rtp(1, b"\xff" * 160), ours)
        assert await heard.get() == bytes(320)
        stream.start()
        await advance(PACKET_S)
        first, second = [RtpPacket.parse(await asyncio.to_thread(real.recv, 999)) for _ in "12"]
    stream.close()
    assert (first.marker, second.marker, second.timestamp - first.timestamp) == (1, 0, 160)
    assert stream.packets_received == 1


@pytest.mark.parametrize("name", ["PCMU", "PCMA"])
def test_g711_by_table_is_ffmpegs_own(name):
    def ffmpeg(mode):
        context = av.CodecContext.create(AUDIO_CODECS[name].ffmpeg_name, mode)
        context.format, context.layout, context.sample_rate = "s16", "mono", 8000
        return context

    samples = np.random.default_rng(1).integers(-(2**15), 2**15, (1, 8000), np.int16)
    frame = av.AudioFrame.from_ndarray(samples, "s16", "mono")
    frame.sample_rate = 8000
    (packet,) = ffmpeg("w").encode(frame)
    assert Encoder(AUDIO_CODECS[name]).encode(samples.tobytes()) == bytes(packet)
    (decoded,) = ffmpeg("r").decode(packet)
    assert Decoder(AUDIO_CODECS[name]).decode(bytes(packet)) == decoded.to_ndarray().tobytes()
