"""WHIP on our own stack, with aiortc as the publisher."""

import asyncio
import contextlib
import itertools
import re

import pytest
from aiortc import AudioStreamTrack, RTCRtpSender, RTCSessionDescription, VideoStreamTrack
from aiortc.rtp import is_rtcp

from sip_stack.streams import webrtc
from sip_stack.streams.sdp import SdpError
from sip_stack.whip import DEFAULT_PORTS, WhipStream

HOSTS = ("127.0.0.1", "127.0.0.1")
WHIP_OFFER = b"""v=0
o=- 1 1 IN IP4 0.0.0.0
a=group:BUNDLE a v
a=fingerprint:sha-256 AB:CD
m=audio 9 UDP/TLS/RTP/SAVPF 111
a=mid:a
a=ice-ufrag:four
a=rtpmap:111 opus/48000/2
m=video 0 UDP/TLS/RTP/SAVPF 98 96 97
a=mid:v
a=bundle-only
a=extmap:2 http://www.webrtc.org/experiments/rtp-hdrext/abs-send-time
a=rtpmap:98 AV1/90000
a=rtpmap:96 VP8/90000
a=rtcp-fb:96 nack
a=rtpmap:97 rtx/90000
a=fmtp:97 apt=96
"""


@contextlib.asynccontextmanager
async def publishing(connection):
    webrtc.gather_only(connection, HOSTS[0])
    await connection.setLocalDescription(await connection.createOffer())
    frames, offer = asyncio.Queue(), connection.localDescription.sdp.encode()
    with contextlib.closing(WhipStream(offer, HOSTS, DEFAULT_PORTS, frames.put_nowait)) as stream:
        try:
            answer = RTCSessionDescription(stream.answer.decode(), "answer")
            await connection.setRemoteDescription(answer)
            yield stream, frames
        finally:
            await connection.close()


def lose(sender, is_lost):
    """`is_lost` is given each packet's number, and whether it is a repair."""
    send, numbers = sender.transport._send_rtp, iter(range(10**9))

    async def lossy(data):
        is_repair = int.from_bytes(data[8:12]) != sender._ssrc
        if is_rtcp(data) or not is_lost(next(numbers), is_repair):
            await send(data)

    sender.transport._send_rtp = lossy


@pytest.mark.parametrize("codec", ["VP8", "H264"])
async def test_video_is_taken_from_a_bundle_that_has_sound_too(codec):
    connection = webrtc.peer_connection()
    connection.addTransceiver(AudioStreamTrack(), "sendonly")
    video = connection.addTransceiver(VideoStreamTrack(), "sendonly")
    known = RTCRtpSender.getCapabilities("video").codecs
    video.setCodecPreferences([c for c in known if c.name == codec])
    async with publishing(connection) as (stream, frames):
        stream.on_send_time = (sent := []).append
        assert [(await frames.get())[:2] for _ in range(2)] == [(codec, True), (codec, False)]
        assert sent
        stream.request_keyframe()
        while not (await frames.get()).keyframe:
            pass
        stream.limit(678_400)
        while video.sender._RTCRtpSender__encoder.target_bitrate != 678_400:
            await frames.get()


@pytest.mark.parametrize("is_repaired", [True, False])
async def test_a_lost_packet_is_sent_again_or_else_nothing_is_shown_until_a_keyframe(is_repaired):
    connection = webrtc.peer_connection()
    sender = connection.addTransceiver(VideoStreamTrack(), "sendonly").sender
    lose(sender, lambda number, is_repair: number == 10 or (is_repair and not is_repaired))
    async with publishing(connection) as (stream, frames):
        stream.expect_round_trip(1)  # So that a busy machine's repair is waited for.
        seen = [await frames.get() for _ in range(30)]
    after_gaps = [b for a, b in itertools.pairwise(seen) if b[2] - a[2] > 4000]
    assert stream.packets_lost == 1
    assert [frame.keyframe for frame in after_gaps] == [True] * (not is_repaired)


async def test_the_answer_keeps_to_its_ports_and_says_when_none_is_free():
    with contextlib.closing(WhipStream(WHIP_OFFER, HOSTS, DEFAULT_PORTS, print)) as first:
        answer, ports = first.answer.decode(), (first.port, first.port + 1)
        assert re.findall(r"m=(\w+) (\d+) \S+ (.*)\r", answer) == [
            ("audio", str(first.port), "111"),
            ("video", str(first.port), "96 97"),
        ]
        assert {"a=ice-lite", "a=group:BUNDLE a v", "a=inactive"} <= set(answer.splitlines())
        with pytest.raises(OSError, match="is in use"):
            WhipStream(WHIP_OFFER, HOSTS, ports, print)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"m=video", b"m=text", "no video"),
        (b"VP8", b"VP9", "neither VP8 nor H.264"),
        (b"a=fingerprint", b"a=other", "lacks ICE or DTLS"),
    ],
)
async def test_an_offer_that_cannot_be_used_is_refused_with_the_cause(old, new, cause):
    with pytest.raises(SdpError, match=cause):
        WhipStream(WHIP_OFFER.replace(old, new), HOSTS, DEFAULT_PORTS, print)
