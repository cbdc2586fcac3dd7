"""Fails when aiortc changes the internals that sip_stack.streams.webrtc reaches into."""

import asyncio
import re
from types import SimpleNamespace

import pytest
from aiortc import RTCRtpSender, VideoStreamTrack

from sip_stack.streams import webrtc
from tests.sip_stack.test_whip import publishing


@pytest.mark.parametrize("codec", ["VP8", "H264"])
async def test_encoded_frames_over_loopback_with_keyframes_on_demand(codec):
    sender, receiver, frames = webrtc.peer_connection(), webrtc.peer_connection(), asyncio.Queue()
    sending = sender.addTransceiver(VideoStreamTrack(), "sendonly")
    known = RTCRtpSender.getCapabilities("video").codecs
    sending.setCodecPreferences([c for c in known if c.name == codec])
    webrtc.gather_only(sender, "127.0.0.1")
    await sender.setLocalDescription(await sender.createOffer())
    await receiver.setRemoteDescription(sender.localDescription)
    webrtc.gather_only(receiver, "127.0.0.1")
    (receiving,) = receiver.getReceivers()
    tap = webrtc.EncodedFrames(
        receiving, lambda name, _, data: frames.put_nowait((name, webrtc.is_keyframe(name, data)))
    )
    await receiver.setLocalDescription(await receiver.createAnswer())
    await sender.setRemoteDescription(receiver.localDescription)
    try:
        for side in (sender, receiver):
            hosts = re.findall(r"a=candidate:(?:\S+ ){4}(\S+)", side.localDescription.sdp)
            assert hosts == ["127.0.0.1"]
        assert [await frames.get() for _ in range(2)] == [(codec, True), (codec, False)]
        await tap.request_keyframe()
        assert (codec, True) in [await frames.get() for _ in range(10)]
        webrtc.force_keyframe(sending.sender)
        assert (codec, True) in [await frames.get() for _ in range(10)]
        with pytest.raises(TimeoutError):  # Nothing was decoded.
            await asyncio.wait_for(receiving.track.recv(), 0.1)
    finally:
        await asyncio.gather(sender.close(), receiver.close())


async def test_a_sender_rests_after_each_packet_and_passes_on_a_request_for_a_keyframe():
    sender, wanted, sizes, rests = webrtc.peer_connection(), asyncio.Event(), [], asyncio.Queue()
    sending = sender.addTransceiver(VideoStreamTrack(), "sendonly").sender
    webrtc.on_keyframe_wanted(sending, wanted.set)
    pacer = SimpleNamespace(is_behind=False, spend=sizes.append, rest=lambda: rests.put(sizes[-1]))
    webrtc.pace(sending, pacer)
    async with publishing(sender) as (stream, frames):
        first = await frames.get()
        assert len(first.data) < await rests.get() < len(first.data) + 100
        stream.request_keyframe()
        await wanted.wait()


def test_candidates_beyond_loopback_and_names_are_dropped():
    hosts = ("127.0.0.1", "192.0.2.1", "x.local")
    lines = [f"a=candidate:1 1 udp 1 {host} 9 typ host" for host in hosts]
    assert webrtc.reachable_candidates("\r\n".join(lines), "127.0.0.1") == lines[0] + "\r\n"
