"""The server's SIP, on the wire."""

import re
import socket

import pytest

from control_protocol import media, pidf
from control_protocol.location import Location
from sip_stack.signalling.body import SDP, Part, compose
from sip_stack.streams.codecs import AUDIO_CODECS, Decoder, Encoder
from tests.support import PATIENCE_S
from tests.support.inputs.signals import is_tone, tone
from tests.support.peer import Message, Peer, rtp, sdp
from tests.support.processes import Server, free_port


@pytest.mark.parametrize("protocol", ["UDP", "TCP"])
@pytest.mark.parametrize("caller_hangs_up", [True, False])
def test_a_call_rings_is_answered_and_ends_from_either_side(server, protocol, caller_hangs_up):
    with Peer(server.sip_port, protocol) as peer:
        peer.invite()
        ringing = peer.expect(180)
        call = server.ringing(sip_call_id=peer.call_id)
        assert peer.silent_on(200, 0.1)
        assert call.post("answer").json()["state"] == "active"
        assert peer.acknowledge(peer.expect(200))["To"] == ringing["To"]
        if caller_hangs_up:
            assert peer.ask("BYE").kind == 200
        else:
            call.post("hangup")
            bye = peer.expect("BYE")
            assert (bye["From"], bye["To"]) == (peer.remote, peer.local)
            peer.respond(bye, 200)
        reason = call.ended()["end_reason"]
        assert reason == ("the caller hung up" if caller_hangs_up else "ann hung up")
        assert peer.ask("BYE").kind == 481


@pytest.mark.parametrize(
    "uri",
    ["sip:112@x", "tel:911", "urn:service:sos", "urn:service:SOS.fire", "sip:911@x;user=phone"],
)
def test_an_emergency_is_never_challenged(peer, uri):
    peer.uri = uri
    peer.invite(Authorization='Digest username="alice", response="wrong"', Require="100rel")
    assert peer.expect(180)


@pytest.mark.parametrize("uri", ["sip:9110@x", "sip:bob@911", "urn:service:sosa"])
def test_other_numbers_are_not_found_until_acknowledged(hasty_peer, uri):
    peer = hasty_peer
    peer.uri = uri
    invite = peer.invite()
    first, repeat = peer.expect(404), peer.expect(404)
    assert first.data == repeat.data
    assert "911" in first["Warning"]
    peer.request("ACK", sequence=1, Via=invite["Via"], To=first["To"])
    peer.forget()
    assert peer.silent_on(404, 0.5)


def test_a_repeated_or_forked_invite_is_one_call(server, peer):
    peer.send(peer.invite().data)
    assert peer.expect(180).data == peer.expect(180).data
    peer.invite(sequence=1)
    assert peer.expect(482)
    assert len(server.calls(sip_call_id=peer.call_id)) == 1


def test_the_200_repeats_and_no_audio_flows_until_the_ack(hasty_server, hasty_peer):
    server, peer = hasty_server, hasty_peer
    peer.invite()
    call = server.ringing(sip_call_id=peer.call_id).answer()
    with server.socket(f"{call.path}/media") as console:
        console.send(media.pack(media.Audio(8000, tone(440, 0.1, 8000))))
        copies = [peer.expect(200) for _ in range(4)]
    assert len({copy.data for copy in copies}) == 1
    peer.audio.setblocking(False)
    with pytest.raises(BlockingIOError):
        peer.audio.recv(999)
    peer.acknowledge(copies[0])
    peer.audio.settimeout(PATIENCE_S)
    assert peer.audio.recv(999)[12:] == b"\xff" * 160
    peer.forget()
    assert peer.silent_on(200, 0.5)


def test_a_hang_up_waits_for_the_ack(server, peer):
    peer.invite()
    server.ringing(sip_call_id=peer.call_id).answer().post("hangup")
    assert peer.silent_on("BYE", 0.2)
    peer.acknowledge(peer.expect(200))
    assert peer.expect("BYE").data == peer.expect("BYE").data


def test_a_call_with_no_ack_is_ended(hasty_server, hasty_peer):
    hasty_peer.invite()
    call = hasty_server.ringing(sip_call_id=hasty_peer.call_id).answer()
    assert hasty_peer.expect("BYE")
    assert "never confirmed" in call.ended()["end_reason"]


def test_cancel(server, peer):
    invite = peer.invite()
    call = server.ringing(sip_call_id=peer.call_id)
    assert peer.ask("CANCEL", sequence=1).kind == 481  # Another branch.
    assert peer.ask("CANCEL", sequence=1, Via=invite["Via"]).kind == 200
    assert peer.final(invite).kind == 487
    assert call.ended()["answered_at"] is None
    assert call.post("answer").status_code == 409


def test_a_cancel_that_crosses_the_answer_changes_nothing(server, peer):
    call = peer.connect(server)
    assert peer.ask("CANCEL", sequence=1, Via=peer.invitation["Via"]).kind == 200
    assert call.get()["state"] == "active"


def test_reinvite_changes_the_media_and_a_bad_one_changes_nothing(server, peer):
    call = peer.connect(server)
    ok = peer.acknowledge(peer.ask("INVITE", sdp(peer.audio_port, "8")))
    assert "PCMA" in ok.body
    assert ok.audio_port == peer.ok.audio_port
    assert peer.ask("INVITE", sdp(peer.audio_port, "18")).kind == 488
    assert peer.ask("BYE", sequence=0).kind == 500
    assert (call.get()["state"], call.get()["media"]["audio"]["codec"]) == ("active", "PCMA")


def test_a_repeated_message_is_answered_again_but_recorded_once(server, peer):
    call = peer.connect(server)
    message = peer.request("MESSAGE", "help", "text/plain")
    peer.send(message.data)  # While the first may still be being saved.
    first = peer.final(message)
    peer.send(message.data)
    assert peer.final(message).data == first.data
    assert [e["data"] for e in call.get("events") if e["kind"] == "chat"] == [{"text": "help"}]


def test_options_rport_and_unknown_methods(peer):
    ok = peer.ask("OPTIONS", Via="SIP/2.0/UDP phone.invalid:9;rport;branch=z9hG4bKa")
    assert f"rport={peer.port}" in ok["Via"]
    assert "received=127.0.0.1" in ok["Via"]
    assert {"INVITE", "MESSAGE", "REGISTER"} <= set(", ".join(ok.all("Allow")).split(", "))
    assert peer.ask("PUBLISH").kind == 405
    assert peer.ask("MESSAGE", "hi", "text/plain").kind == 403


def test_without_rport_the_response_goes_to_the_port_in_via(server, peer):
    with Peer(server.sip_port) as sender:
        sender.request("OPTIONS", Via=f"SIP/2.0/UDP 127.0.0.1:{peer.port};branch=z9hG4bKb")
    assert peer.expect(200)


@pytest.mark.parametrize("codec", AUDIO_CODECS.values(), ids=AUDIO_CODECS)
def test_audio_runs_both_ways(server, peer, codec):
    call = peer.connect(server, sdp(peer.audio_port, str(codec.payload_type)))
    peer.audio.recv(999)
    pcm, size, encoder = tone(500, 0.3, codec.rate_hz), codec.rate_hz // 25, Encoder(codec)
    with server.socket(f"{call.path}/media") as console:
        console.send(media.pack(media.Audio(16000, tone(900, 0.6))))
        heard, decoder = b"", Decoder(codec)
        while not is_tone(heard, 900, rate_hz=codec.rate_hz):
            assert len(heard) < 2 * PATIENCE_S * codec.rate_hz
            heard += decoder.decode(peer.audio.recv(999)[12:])
        for n in range(15):
            packet = rtp(n, encoder.encode(pcm[n * size :][:size]), codec.payload_type)
            peer.audio.sendto(packet, ("127.0.0.1", peer.ok.audio_port))
        frames = [media.unpack(console.recv(PATIENCE_S)) for _ in range(15)]
    assert is_tone(b"".join(frame.pcm for frame in frames), 500, rate_hz=frames[0].rate_hz)
    assert call.get()["media"] == {
        "audio": {"codec": codec.name, "packets": 15, "lost": 0},
        "video": None,
    }


@pytest.mark.parametrize("body", ["", "v=0\r\nm=audio x y z"], ids=["none", "unreadable"])
def test_without_a_usable_offer_the_server_makes_one(server, peer, body):
    peer.invite(body)
    server.ringing(sip_call_id=peer.call_id).answer()
    ok = peer.expect(200)
    assert re.search(r"m=audio \d+ RTP/AVP 9 0 8", ok.body)
    peer.acknowledge(ok, sdp(peer.audio_port, "8"))
    assert peer.audio.recv(999)[1] & 0x7F == 8


def test_no_common_codec_still_reaches_the_call_taker(server, peer):
    call = peer.connect(server, sdp(peer.audio_port, "18"))
    assert peer.ok.audio_port == 0
    assert call.event("No sound")["kind"] == "warning"


@pytest.mark.parametrize("damage", [0, 30])
def test_a_broken_location_never_costs_the_call(server, peer, damage):
    document = pidf.write(Location(lat=-33.9, lon=151.2, radius_m=9), "sip:a@b")
    parts = [Part(pidf.CONTENT_TYPE, document[damage:]), Part(SDP, sdp(peer.audio_port).encode())]
    kind, body = compose(parts)
    call = peer.connect(server, body.decode(), content_type=kind)
    assert peer.ok.audio_port
    if damage:
        assert call.get()["location"] is None
        assert call.event("location could not be read")
    else:
        assert call.get()["location"]["lat"] == -33.9


def test_bad_sip_gets_a_clear_error_and_disturbs_no_call(server, peer):
    call = peer.connect(server)
    with Peer(server.sip_port) as udp, Peer(server.sip_port, "TCP") as tcp:
        for junk in (b"\0\xff" * 999, b"INVITE", b"SIP/2.0 x\r\n\r\n", b"\r\n\r\n"):
            udp.send(junk)
        udp.request("INVITE", Call_ID=None)
        assert "Call-ID header is missing" in udp.expect(400)["Warning"]
        udp.request("INVITE", CSeq="many INVITE")
        assert "CSeq" in udp.expect(400)["Warning"]
        tcp.request("INVITE", "x" * 300_000)
        assert "131072 bytes at most" in tcp.expect(513)["Warning"]
        with pytest.raises((EOFError, ConnectionError)):
            tcp.expect(200)
    assert peer.ask("OPTIONS").kind == 200
    assert call.get()["state"] == "active"


def test_a_call_outlives_its_tcp_connection(server):
    with socket.create_server(("127.0.0.1", 0)) as listener, Peer(server.sip_port, "TCP") as peer:
        peer.port = listener.getsockname()[1]
        call = peer.connect(server)
        peer.socket.shutdown(socket.SHUT_WR)
        while peer.socket.recv(9999):
            pass  # The 200 may have been repeated before the ACK came.
        assert call.get()["state"] == "active"
        call.post("hangup")
        with listener.accept()[0] as connection:
            assert Message(connection.recv(9999)).kind == "BYE"


def test_with_no_rtp_port_left_the_call_keeps_ringing(tmp_path):
    port = free_port()
    with (
        Server(tmp_path, config=f"rtp_ports = [{port}, {port + 1}]") as server,
        Peer(server.sip_port) as first,
        Peer(server.sip_port) as second,
    ):
        talking = first.connect(server)
        second.invite()
        waiting = server.ringing()
        assert "every RTP port" in waiting.post("answer").json()["detail"]
        talking.post("hangup")
        assert waiting.post("answer").json()["state"] == "active"
