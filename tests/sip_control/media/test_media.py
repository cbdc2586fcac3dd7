"""Keys, text, encryption and SIP video, against hand-made packets and other people's libraries."""

import asyncio
import base64
import json
import re
import struct
from concurrent.futures import ThreadPoolExecutor

import av
import pylibsrtp
import pytest
from aiortc import AudioStreamTrack, RTCSessionDescription, VideoStreamTrack
from aiortp.packet import RtcpPacket, RtcpPsfbPacket, RtcpRtpfbPacket

from control_protocol import media
from sip_stack.streams import webrtc
from tests.support import PATIENCE_S, until
from tests.support.inputs import signals
from tests.support.peer import Peer, rtp, sdp, udp_socket

MARKER = 0x80
RED = "a=rtpmap:98 t140/1000\r\na=rtpmap:100 red/1000\r\na=fmtp:100 98/98/98\r\n"


def texts(call, kind):
    return [event["text"] for event in call.get("events") if event["kind"] == kind]


def test_keys_at_any_payload_number_and_by_info(server, peer):
    rates = "a=rtpmap:120 telephone-event/48000\r\na=rtpmap:97 telephone-event/8000\r\n"
    call = peer.connect(server, sdp(peer.audio_port, "0 120 97", rates))
    assert "RTP/AVP 0 97\r\n" in peer.ok.body
    presses = [(97, 1, 800)] * 3 + [(97, 1, 2400)] * 2 + [(120, 11, 4000)]
    for number, (payload_type, event, began) in enumerate(presses):
        packet = rtp(number, bytes([event, 0x8A, 1, 0]), payload_type, timestamp=began)
        peer.audio.sendto(packet, peer.ok.address_of("audio"))
    call.event("pressed #")
    assert peer.ask("INFO", "Signal=10\r\nDuration=160\r\n", "application/dtmf-relay").kind == 200
    assert [text[-1] for text in texts(call, "dtmf")] == list("11#*")


@pytest.mark.parametrize(
    ("profile", "suite", "size", "mki"),
    [
        ("RTP/SAVP", "AES_CM_128_HMAC_SHA1_80", 30, b""),
        ("RTP/AVP", "AES_CM_128_HMAC_SHA1_32", 30, b""),
        ("RTP/SAVP", "AES_CM_128_HMAC_SHA1_80", 30, b"\0\0\0\1"),
        ("RTP/SAVPF", "AEAD_AES_256_GCM", 44, b""),
    ],
)
def test_sdes(server, peer, profile, suite, size, mki):
    def session(key, direction):
        name = "SRTP_PROFILE_" + suite.replace("AES_CM_128_HMAC", "AES128_CM")
        kinds = (getattr(pylibsrtp.Policy, x) for x in (f"SSRC_ANY_{direction}", name))
        return pylibsrtp.Session(pylibsrtp.Policy(key, next(kinds), srtp_profile=next(kinds)))

    key = bytes(range(size))
    crypto = "a=crypto:1 F8_128_HMAC_SHA1_80 inline:AAAA\r\n"
    crypto += f"a=crypto:2 {suite} inline:{base64.b64encode(key).decode()}|2^31{'|1:4' * bool(mki)}"
    offer = sdp(peer.audio_port, more=crypto).replace("RTP/AVP", profile)
    call = peer.connect(server, offer)
    theirs = re.search(rf"{profile} 0\r\n(?s:.*)a=crypto:2 {suite} inline:(\S+)", peer.ok.body)[1]
    inbound, outbound = session(base64.b64decode(theirs), "INBOUND"), session(key, "OUTBOUND")
    assert inbound.unprotect(peer.audio.recv(999))[12:] == b"\xff" * 160
    assert theirs in peer.acknowledge(peer.ask("INVITE", offer)).body
    with server.socket(f"{call.path}/media") as console:
        protected = outbound.protect(rtp(2, b"\xff" * 160))
        for packet in (rtp(1, b"\0" * 160), protected[:172] + mki + protected[172:]):
            peer.audio.sendto(packet, peer.ok.address_of("audio"))
        assert media.unpack(console.recv(PATIENCE_S)).pcm == bytes(320)
    assert call.get()["quality"]["audio"]["packets"] == 1


@pytest.mark.parametrize("honest", [True, False])
async def test_a_webrtc_phone_with_dtls_and_full_ice(server, peer, honest):
    phone, heard = webrtc.peer_connection(), asyncio.get_running_loop().create_future()
    phone.on("track", lambda track: track.kind == "audio" and heard.set_result(track))
    phone.addTrack(AudioStreamTrack())
    phone.addTrack(VideoStreamTrack())
    webrtc.gather_only(phone, "127.0.0.1")
    await phone.setLocalDescription(await phone.createOffer())
    offer = phone.localDescription.sdp
    if not honest:
        offer = re.sub(r"(a=fingerprint:\S+ )\w\w:\w\w", r"\g<1>00:00", offer)
    try:
        call = await asyncio.to_thread(peer.connect, server, offer)
        await phone.setRemoteDescription(RTCSessionDescription(peer.ok.body, "answer"))
        if honest:
            assert (await (await heard).recv()).samples
            assert (await asyncio.to_thread(call.sees)).shape == (480, 640, 3)
        else:
            await asyncio.to_thread(call.event, "No sound: the DTLS certificate is not the one")
        assert bool(call.get()["media"]["audio"]["packets"]) == honest
    finally:
        await phone.close()


def redundant(*blocks):
    older = b"".join(struct.pack("!I", 0xE2 << 24 | 300 << 10 | len(b)) for b in blocks[:-1])
    return older + b"\x62" + b"".join(blocks)


def test_real_time_text_both_ways_through_loss(server, peer):
    with udp_socket() as udp, server.socket("/api/events") as feed:
        offer = f"m=text {udp.getsockname()[1]} RTP/AVP 100 98\r\n{RED}"
        call = peer.connect(server, sdp(peer.audio_port, more=offer))
        assert "a=fmtp:100 98/98/98" in peer.ok.body
        typed = ["", "", "\ufeffhe", "lq", "\bp ", "mé", "\u2028", "a", "b", "c", "d", "e"]
        for number in (0, 3, 2, 4, 8, 9):  # Two lost in a row are recovered; three are not.
            blocks = [text.encode() for text in typed[number : number + 3]]
            udp.sendto(rtp(number, redundant(*blocks), 100), peer.ok.address_of("text"))
        while json.loads(feed.recv(PATIENCE_S)).get("text") != "\ufffdbcde":
            pass
        assert call.event("bcde")["data"] == {"text": "\ufffdbcde", "line": 2}
        assert texts(call, "chat")[0] == "Caller wrote: help mé"

        server.http.put(f"{call.path}/typing", json={"text": "Whi"}).raise_for_status()
        assert call.post("text", text="Where?").json()["value"] == "rtt"
        primaries, everything = b"", b""
        while everything.count("\u2028".encode()) < 3:
            payload = udp.recv(999)[12:]
            sizes = [int.from_bytes(payload[at : at + 4]) & 0x3FF for at in (0, 4)]
            primaries, everything = primaries + payload[9 + sum(sizes) :], everything + payload[9:]
        assert primaries.decode() == "\ufeffWhi\bere?\u2028"


def test_text_by_message_inside_and_outside_the_dialog(server, peer):
    call = peer.connect(server)
    assert server.http.put(f"{call.path}/typing", json={"text": "x"}).status_code == 409
    with ThreadPoolExecutor() as pool:
        outcome = pool.submit(call.post, "text", text="¿Dónde?\x1b")
        peer.respond(peer.expect("MESSAGE"), 405)
        outside = peer.receive(lambda m: m.kind == "MESSAGE" and m["Call-ID"] != peer.call_id)
        peer.respond(outside, 200)
    assert (outside.body, outcome.result().json()["status"]) == ("¿Dónde? ", "applied")
    apart = {"To": "<sip:911@x>", "Call_ID": "apart"}
    latin = peer.build("MESSAGE", "aqu?", "text/plain;charset=ISO-8859-1", **apart)
    peer.send(latin.replace(b"aqu?", b"aqu\xed"))
    assert call.event("Caller wrote: aquí")
    assert peer.ask("MESSAGE", "{}", "application/control", **apart).kind == 415
    with Peer(server.sip_port, user="stranger") as stranger:
        assert stranger.ask("MESSAGE", "hi", "text/plain").kind == 403


def packetize(codec, options, flags=""):
    """A second of video, as FFmpeg's own RTP muxer sends it, and the fmtp that goes with it."""
    packets = []

    class Wire:
        def write(self, data):
            packets.append(bytes(data))
            return len(data)

    muxing = {"rtpflags": f"skip_rtcp{flags}", "payload_type": "96", "seq": "65500"}
    with av.open(Wire(), "w", "rtp", options=muxing | {"packetsize": "1200"}) as container:
        stream = container.add_stream(codec, 15, options | {"g": "15"})
        stream.width, stream.height, stream.pix_fmt = (
            320,
            240,
            options.get("pixel_format", "yuv420p"),
        )
        stream.codec_context.flags |= av.codec.context.Flags.global_header
        for number in range(30):
            frame = av.VideoFrame.from_ndarray(signals.busy_chart(number), "rgb24")
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
        sets = (stream.codec_context.extradata or b"").split(b"\0\0\1")[1:3]
    sprop = ",".join(base64.b64encode(unit.rstrip(b"\0")).decode() for unit in sets)
    return packets, sprop and f"sprop-parameter-sets={sprop}"


def video_call(server, peer, udp, name, fmtp="", more=""):
    port = udp.getsockname()[1]
    line = f"m=video {port} RTP/AVP 96\r\na=rtpmap:96 {name}/90000\r\na=fmtp:96 {fmtp}\r\n"
    return peer.connect(server, sdp(peer.audio_port, more=f"{line}a=rtcp-mux\r\n{more}"))


@pytest.mark.parametrize(
    ("name", "codec", "options", "mode"),
    [
        ("H264", "libx264", {"profile": "baseline", "x264-params": "slice-max-size=1000"}, 0),
        ("H264", "libx264", {"profile": "high", "bf": "3"}, 1),
        ("H264", "libx264", {"profile": "high444", "pixel_format": "yuv444p"}, 1),
        ("VP8", "libvpx", {}, None),
        ("H263-1998", "h263p", {"b": "500000"}, None),
    ],
    ids=["h264 baseline mode 0", "h264 high with b-frames", "h264 4:4:4", "vp8", "h263+"],
)
def test_ffmpegs_video_is_forwarded_and_decoded(server, peer, name, codec, options, mode):
    packets, sprop = packetize(codec, options, "+h264_mode0" * (mode == 0))
    fmtp = "" if mode is None else f"packetization-mode={mode};{sprop}"
    with udp_socket() as udp:
        call = video_call(server, peer, udp, name, fmtp)
        with server.socket(f"{call.path}/media") as console:
            frames = []
            for packet in packets:
                udp.sendto(packet, peer.ok.address_of("video"))
                if packet[1] & MARKER:
                    frames.append(media.unpack(console.recv(PATIENCE_S)))
    assert len(frames) == 30
    assert (frames[0].keyframe, frames[1].keyframe) == (True, False)
    assert abs(signals.square_width(call.sees()) - 40) <= 2
    # A console that joins at a later keyframe needs nothing from before it.
    late = [frame for frame in frames if frame.keyframe][1]
    decoder = av.CodecContext.create(late.codec.lower(), "r")
    assert decoder.decode(av.Packet(late.data)) + decoder.decode()


def vp8(number, keyframe=False):
    return rtp(number, bytes([0x10, not keyframe, 0, 0]), 96 | MARKER)


def feedback(udp, kind):
    while True:
        for packet in RtcpPacket.parse(udp.recv(999)):
            if isinstance(packet, kind):
                return packet


@pytest.mark.parametrize(("offered", "fmt"), [("nack pli", 1), ("ccm fir", 4)])
def test_a_late_console_asks_by_what_the_phone_offered_then_by_info(server, peer, offered, fmt):
    with udp_socket() as udp:
        call = video_call(server, peer, udp, "VP8", more=f"a=rtcp-fb:* {offered}\r\n")
        udp.sendto(vp8(1, keyframe=True), peer.ok.address_of("video"))
        call.event("Video started")
        with server.socket(f"{call.path}/media") as console:
            assert feedback(udp, RtcpPsfbPacket).fmt == fmt
            assert "<picture_fast_update" in peer.expect("INFO").body
            for packet in (vp8(2), vp8(3, keyframe=True)):
                udp.sendto(packet, peer.ok.address_of("video"))
            assert media.unpack(console.recv(PATIENCE_S)).timestamp == 3 * 160


def test_a_lost_packet_is_asked_for_again_and_failing_that_the_picture_waits(server, peer):
    with udp_socket() as udp:
        more = "a=rtcp-fb:96 nack\r\na=rtcp-fb:96 nack pli\r\n"
        call, to = video_call(server, peer, udp, "VP8", more=more), peer.ok.address_of("video")
        with server.socket(f"{call.path}/media") as console:
            # The repair follows unasked, because the server waits only 150 ms for it.
            for packet in (vp8(1, keyframe=True), vp8(3), vp8(2)):
                udp.sendto(packet, to)
            assert feedback(udp, RtcpRtpfbPacket).lost == [2]
            for packet in (vp8(5), vp8(6)):
                udp.sendto(packet, to)
            assert feedback(udp, RtcpPsfbPacket).media_ssrc == 7
            udp.sendto(vp8(7, keyframe=True), to)
            shown = [media.unpack(console.recv(PATIENCE_S)).timestamp // 160 for _ in range(4)]
    assert (shown, call.get()["media"]["video"]["frames"]) == ([1, 2, 3, 7], 6)


@pytest.mark.parametrize("says_to_controls", [415, 200, None])
def test_camera_on_offers_video_to_a_plain_phone_which_may_decline(server, peer, says_to_controls):
    call = peer.connect(server)

    def camera(video_port):
        with ThreadPoolExecutor() as pool:
            outcome = pool.submit(call.control, "camera", True)
            while (
                offer := peer.receive(lambda m: m.kind in ("MESSAGE", "INVITE"))
            ).kind != "INVITE":
                if says_to_controls:
                    peer.respond(offer, says_to_controls)
            assert peer.ask("UPDATE", sdp(peer.audio_port)).kind == 491
            number = re.search(r"rtpmap:(\d+) VP8", offer.body)[1]
            line = f"m=video {video_port} RTP/AVP {number}\r\na=rtpmap:{number} VP8/90000\r\n"
            peer.respond(offer, 200, sdp(peer.audio_port, more=line + "a=sendonly\r\n"))
            peer.expect("ACK")
        peer.forget()
        return offer, outcome.result()["status"]

    assert camera(0)[1] == "denied"
    with udp_socket() as udp:
        offer, status = camera(udp.getsockname()[1])
    assert (status, call.get()["streams"]) == ("applied", ["audio", "video"])
    assert re.findall(r"m=(\w+)", offer.body) == ["audio", "video"]
    assert all(part in offer.body for part in ("a=recvonly", "H264/", "H263-1998/", "ccm fir"))
    assert call.control("snapshot")["status"] == "failed"
    assert call.get()["state"] == "active"


def test_quality_is_unrated_without_sound_and_comes_on_the_feed(server, peer):
    call = peer.connect(server)
    audio = call.get()["quality"]["audio"]
    assert [audio[name] for name in ("mos", "r_factor", "loss_percent", "jitter_ms")] == [None] * 4
    with server.socket("/api/events") as feed:
        for number in range(100):
            if number % 20 != 10:
                peer.audio.sendto(rtp(number, b"\xff" * 160), peer.ok.address_of("audio"))
        peer.say(type="usage", cpu_percent=12, sent_kbps=80, received_kbps=64)

        def next_if_complete():
            update = json.loads(feed.recv(PATIENCE_S))
            quality = update["type"] == "quality" and update["quality"]
            return quality and quality["device"] and quality["audio"]["packets"] >= 95 and update

        update = until(next_if_complete, pause=lambda: None)
    audio = update["quality"]["audio"]
    assert (audio["lost"], audio["loss_percent"]) == (5, 5)
    assert sum(entry["packets"] for entry in audio["spacing"]) == 94
    assert audio["r_factor"] == pytest.approx(93.2 - 95 * 5 / 30.1, abs=0.3)
    assert update["quality"]["device"]["cpu_percent"] == 12
    peer.ask("BYE")
    assert call.ended()["quality"]["audio"]["lost"] == 5
