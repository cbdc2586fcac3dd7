"""What arrives is played, in order and once; what is not played is reported."""

import pytest

from sip_stack.streams.codecs import CODECS, Encoder
from tests.support.inputs.signals import is_tone, tone
from tests.support.peer import CRYPTO, rtp, sdp, srtp

OPUS = "a=rtpmap:96 opus/48000/2\r\n"
VP8 = "a=rtpmap:96 VP8/90000\r\n"
DTLS = "a=fingerprint:sha-256 00:11\r\na=setup:active\r\n"


@pytest.fixture
def phone(wire):
    return wire.socket()


def offer(phone, formats="0", more=""):
    return sdp(phone.getsockname()[1], formats, more)


@pytest.mark.parametrize("secure", [False, True], ids=["plain", "srtp"])
@pytest.mark.parametrize("same_clock", [True, False], ids=["timestamps too", "numbers only"])
@pytest.mark.parametrize("jump", [-8, -50, -199, -400, -1500, -20000, 150, 2500, 20000, 33000])
async def test_numbers_that_start_afresh_are_played(wire, phone, jump, same_clock, secure):
    wire.open(offer(phone, more=CRYPTO * secure))
    await wire.talk(phone, range(25000, 25200), srtp().protect if secure else bytes)
    protect, before = srtp().protect if secure else bytes, len(wire.heard)
    for step in range(40):
        number = 25200 + jump + step
        timestamp = 160 * (number if same_clock else 25200 + step)
        await wire.talk(phone, [number], protect, timestamp=timestamp)
    assert 40 - 4 * same_clock - 3 * secure <= len(wire.heard) - before <= 40
    assert (wire.audio.packets_lost, wire.problems) == (0, [])


async def test_an_encrypted_restart_after_the_numbers_have_wrapped(wire, phone):
    wire.open(offer(phone, more=CRYPTO))
    await wire.talk(phone, [n % 2**16 for n in range(65500, 65600)], srtp().protect)
    assert await wire.talk(phone, range(5000, 5040), srtp().protect) >= 37


@pytest.mark.parametrize("secure", [False, True], ids=["plain", "srtp"])
@pytest.mark.parametrize("lag", [0, 3, 150])
async def test_copies_are_dropped_and_reported_once(wire, phone, lag, secure):
    wire.open(offer(phone, more=CRYPTO * secure))
    protect = srtp().protect if secure else bytes
    packets = [protect(rtp(number, b"\x20" * 160)) for number in range(300)]
    for number, packet in enumerate(packets):
        await wire.advance(0.02)
        for copy in (packet, packets[max(0, number - lag)]):
            await wire.send(phone, copy)
    for packet in packets[100:160]:
        await wire.send(phone, packet)
    assert len(wire.heard) == 300
    assert wire.problems == [
        "Sound is arriving that is not played: its packets repeat earlier ones"
    ]


async def test_a_stranger_cannot_replay_encrypted_sound(wire, phone):
    wire.open(offer(phone, more=CRYPTO))
    await wire.talk(phone, range(50), srtp().protect)
    assert await wire.talk(wire.socket(), range(50), srtp().protect) == 0


async def test_an_outage_is_loss_whether_or_not_the_numbers_show_it(wire, phone):
    wire.open(offer(phone))
    await wire.talk(phone, range(10))
    await wire.advance(4)
    await wire.talk(phone, range(210, 220))
    await wire.advance(3)
    await wire.talk(phone, range(10), ssrc=8)
    assert (wire.audio.packets_lost, wire.audio.packets_missed) == (200, 151)


async def test_video_that_is_sent_again_seconds_later_is_no_restart(wire, phone):
    wire.open(offer(phone, more=f"m=video {wire.socket().getsockname()[1]} RTP/AVP 96\r\n") + VP8)
    video, camera = wire.session.video, wire.socket()

    async def send(numbers):
        for number in numbers:
            await wire.send(camera, rtp(number, b"\x10\0\0\0", 96 | 0x80), video.port)

    await send([*range(100), *range(120, 900)])
    for number in range(90, 120):
        await wire.advance(0.1)
        await send([number])
    await send([900])
    assert [frame.timestamp // 160 for frame in wire.frames] == [*range(100), *range(120, 901)]
    assert (video.reception.starts, wire.problems) == (1, [])


@pytest.mark.parametrize("agreed", [True, False], ids=["another codec agreed", "no answer"])
@pytest.mark.parametrize("name", ["PCMU", "PCMA", "G722"])
async def test_static_types_need_no_sdp(wire, phone, name, agreed):
    if agreed:
        wire.open(offer(phone, "96", OPUS))
    else:
        wire.session.open(None)
        wire.session.take_answer(b"rubbish")
    codec = CODECS[name]
    encoder, pcm = Encoder(codec), tone(500, 0.02, codec.rate_hz)
    for number in range(50):
        payload = encoder.encode(pcm)
        await wire.talk(phone, [number], payload=payload, payload_type=codec.payload_type)
    assert is_tone(b"".join(wire.heard), 500, rate_hz=codec.rate_hz)


@pytest.mark.parametrize(
    ("more", "sent", "reason"),
    [
        ("", {"payload_type": 18}, "its payload type, 18, is not one"),
        ("", {"payload_type": 96, "payload": b"\xff" * 3}, "cannot be decoded as OPUS"),
        (CRYPTO, {}, "and fails decryption"),
        (DTLS, {}, "no encryption key has been agreed"),
    ],
)
async def test_sound_that_cannot_be_played_is_reported_once(wire, phone, more, sent, reason):
    profile = "RTP/SAVP" if more else "RTP/AVP"
    wire.open(offer(phone, "0 96", OPUS + more).replace("RTP/AVP", profile))
    assert await wire.talk(phone, range(100), **sent) == 0
    (warning,) = wire.problems
    assert reason in warning
    assert wire.audio.played_at_s is None


async def test_comfort_noise_and_keep_alives_are_no_fault(wire, phone):
    wire.open(offer(phone))
    await wire.talk(phone, range(30), payload=b"", payload_type=20)
    assert wire.audio.played_at_s is None
    await wire.talk(phone, range(30, 60), payload=b"\x40", payload_type=13)
    assert (wire.audio.silent_s, wire.problems) == (0, [])


async def test_refused_sound_is_reported_with_whose_it_is_a_few_times(wire, phone):
    wire.open(offer(phone))
    await wire.talk(phone, [0])
    strangers = [wire.socket("127.0.0.9") for _ in range(8)]
    for stranger in strangers:
        await wire.talk(stranger, range(20), ssrc=9)
    assert len(wire.problems) == 3
    assert "it comes from {}:{}, which".format(*strangers[0].getsockname()) in wire.problems[0]


def overtaken(numbers, by):
    """Every tenth packet comes `by` places late."""
    return sorted(numbers, key=lambda number: number + (by + 0.5) * (number % 10 == 1))


async def test_the_wait_grows_on_a_link_that_reorders_and_shrinks_again(wire, phone):
    wire.open(offer(phone))
    await wire.talk(phone, overtaken(range(300), by=6))
    assert wire.audio.packets_late == 1
    await wire.talk(phone, range(300, 310))
    await wire.advance(60)
    await wire.talk(phone, [310, 312])
    before = len(wire.heard)
    await wire.advance(0.021)
    assert len(wire.heard) == before + 2


async def test_packets_too_late_to_wait_for_are_reported(wire, phone):
    wire.open(offer(phone))
    await wire.talk(phone, overtaken(range(300), by=15))
    assert wire.problems == ["Sound is arriving that is not played: its packets come too late"]
    assert wire.audio.reception.starts == 1
