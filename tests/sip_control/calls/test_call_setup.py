"""The ways in which calls are set up and kept up, on the wire."""

import contextlib
import hashlib
import re
import socket
import ssl

import pytest
from aioice import stun

from tests.support import PATIENCE_S
from tests.support.peer import Peer, rtp, sdp, udp_socket
from tests.support.processes import PASSWORD, Server
from tests.support.relay import write_certificate


def test_tls_with_a_sips_uri_and_a_client_that_speaks_no_tls(tmp_path):
    certificate = write_certificate(tmp_path / "c.pem")
    with Server(tmp_path, "--certificate", certificate, "--tls-port=0") as server:
        with Peer(server.tls_port, "TCP") as plain:
            plain.request("OPTIONS")
        with Peer(server.tls_port, "TLS") as peer:
            trust = ssl.create_default_context(cafile=certificate)
            peer.socket = trust.wrap_socket(peer.socket, server_hostname="127.0.0.1")
            peer.uri = "sips:911@127.0.0.1"
            call = peer.connect(server, Contact="<sips:caller@127.0.0.1>")
            assert peer.ok["Contact"] == f"<sips:127.0.0.1:{server.tls_port}>"
            call.post("hangup")
            assert peer.expect("BYE")["Via"].startswith("SIP/2.0/TLS")


def test_one_server_takes_ipv6_and_ipv4(tmp_path):
    """On `::` it listens everywhere, but everything here is sent to loopback."""
    with Server(tmp_path, "--host=::") as server, Peer(server.sip_port) as four:
        four.connect(server)
        assert "c=IN IP4 127.0.0.1" in four.ok.body
        assert four.audio.recv(999)
        with socket.create_connection(("127.0.0.1", four.hello()["relay"]["port"])) as relay:
            assert relay.recv(99).startswith(b"220")
        with Peer(server.sip_port) as six:
            six.socket.close(), six.audio.close()
            six.socket, six.audio, six.target = (
                udp_socket("::1"),
                udp_socket("::1"),
                ("::1", server.sip_port),
            )
            offer = sdp(six.audio.getsockname()[1]).replace("IP4 127.0.0.1", "IP6 ::1")
            six.connect(server, offer, Via="SIP/2.0/UDP [::1]:9;rport;branch=z9hG4bK6")
            assert six.ok["Contact"] == f"<sip:[::1]:{server.sip_port}>"
            assert six.audio.recv(999)


def test_a_caller_behind_nat_is_answered_where_it_really_is(server, peer):
    """127.9.9.9 stands in for its private address, and it does not even ask for rport."""
    inside = {"Via": "SIP/2.0/UDP 127.9.9.9:9;branch=z9hG4bKnat", "Contact": "<sip:a@127.9.9.9:9>"}
    call = peer.connect(server, sdp(9).replace("127.0.0.1", "127.9.9.9"), **inside)
    peer.audio.sendto(rtp(1, b"\xff" * 160), peer.ok.address_of("audio"))
    assert peer.audio.recv(999)
    call.post("hangup")
    assert peer.expect("BYE").start == "BYE sip:a@127.9.9.9:9 SIP/2.0"


def test_keep_alives_are_answered_and_sent(tmp_path):
    config = 'advertised_host = "127.0.0.7"\nkeep_alive_s = 0.1'
    with Server(tmp_path, config=config) as server, Peer(server.sip_port) as peer:
        peer.send(bytes(stun.Message(stun.Method.BINDING, stun.Class.REQUEST)))
        seen = stun.parse_message(peer.socket.recv(999)).attributes["XOR-MAPPED-ADDRESS"]
        assert seen == ("127.0.0.1", peer.port)
        peer.connect(server, Via="SIP/2.0/UDP 127.9.9.9:9;rport;branch=z9hG4bKnat")
        assert "c=IN IP4 127.0.0.7" in peer.ok.body
        assert peer.ok["Contact"] == f"<sip:127.0.0.7:{server.sip_port}>"
        while peer.socket.recv(9999) != b"\r\n\r\n":
            pass
        with socket.create_connection(("127.0.0.1", server.sip_port)) as tcp:
            tcp.sendall(b"\r\n\r\n")
            assert tcp.recv(9) == b"\r\n"


@pytest.mark.parametrize(
    ("recorded", "target", "routes"),
    [
        ("<sip:p1;lr>, <sip:p2;lr>", "sip:caller@", ["<sip:p1;lr>", "<sip:p2;lr>"]),
        ("<sip:p1>;lr", "sip:caller@", ["<sip:p1;lr>"]),
        ("<sip:strict>", "sip:strict", ["<sip:a@b>"]),
    ],
)
def test_requests_follow_the_record_route(server, peer, recorded, target, routes):
    contact = {"Contact": "<sip:a@b>"} if "strict" in recorded else {}
    peer.connect(server, Record_Route=recorded, **contact).post("hangup")
    bye = peer.expect("BYE")
    assert ", ".join(peer.ok.all("Record-Route")) == recorded
    assert (bye.start.startswith(f"BYE {target}"), bye.all("Route")) == (True, routes)


def test_a_proxy_that_does_not_record_route_leaves_the_path(server, peer):
    with Peer(server.sip_port) as proxy:
        proxy.call_id, proxy.local = peer.call_id, peer.local
        proxy.invite()
        call = server.ringing(sip_call_id=peer.call_id).answer()
        peer.acknowledge(proxy.expect(200))
        call.post("hangup")
        assert peer.expect("BYE")


@pytest.mark.parametrize("offers", [True, False])
def test_a_reliable_180_repeats_until_its_prack(hasty_server, hasty_peer, offers):
    server, peer = hasty_server, hasty_peer
    peer.invite(None if offers else "", Require="100rel")
    ringing, again = peer.expect(180), peer.expect(180)
    assert (ringing.data, ringing["Require"]) == (again.data, "100rel")
    assert bool(ringing.body) != offers
    peer.remote, answer = ringing["To"], "" if offers else sdp(peer.audio_port, "8")
    assert peer.ask("PRACK", RAck="1 1 INVITE").kind == 481
    assert peer.ask("PRACK", answer, RAck=f"{ringing['RSeq']} 1 INVITE").kind == 200
    peer.forget()
    assert peer.silent_on(180, 0.4)
    assert peer.ask("UPDATE").kind == 200
    assert peer.ask("UPDATE", sdp(4)).kind == 500
    server.ringing(sip_call_id=peer.call_id).answer()
    assert bool(peer.acknowledge(peer.final(peer.invitation)).body) == offers
    assert peer.audio.recv(999)[1] & 0x7F == (0 if offers else 8)


@pytest.mark.parametrize("allow", ["UPDATE", "BYE"])
def test_a_proxys_session_timer_is_refreshed_by_us(server, peer, allow):
    peer.connect(server, Session_Expires=1, Allow=allow)
    assert (peer.ok["Session-Expires"], peer.ok.all("Require")) == ("1;refresher=uas", [])
    method, sequences = "UPDATE" if allow == "UPDATE" else "INVITE", set()
    while len(sequences) < 2:
        refresh = peer.expect(method)
        assert refresh["Session-Expires"] == "1;refresher=uac"
        peer.respond(refresh, 200, sdp(peer.audio_port) * (method == "INVITE"))
        sequences.add(refresh["CSeq"])


def test_a_missed_refresh_does_not_end_the_call(server, peer):
    call = peer.connect(server, Session_Expires=1, Supported="timer")
    assert (peer.ok["Session-Expires"], peer.ok["Require"]) == ("1;refresher=uac", "timer")
    assert call.event("did not refresh")
    ok = peer.ask("UPDATE", Session_Expires="90;refresher=uas", Supported="timer")
    assert (ok["Session-Expires"], call.get()["state"]) == ("90;refresher=uas", "active")


@pytest.mark.parametrize("method", ["INVITE", "UPDATE"])
@pytest.mark.parametrize("hold", ["a=sendonly", "a=inactive", "0.0.0.0"])
def test_hold_and_resume(server, peer, method, hold):
    def offer(body):
        ok = peer.ask(method, body)
        return peer.acknowledge(ok) if method == "INVITE" else ok

    call, plain = peer.connect(server), sdp(peer.audio_port)
    ok = offer(
        plain + hold if "=" in hold else plain.replace("c=IN IP4 127.0.0.1", f"c=IN IP4 {hold}")
    )
    assert {"a=sendonly": "a=recvonly", "a=inactive": "a=inactive"}.get(hold, "") in ok.body
    assert call.get()["state"] == "held"
    peer.waiting_audio()
    peer.audio.settimeout(0.2)
    with pytest.raises(TimeoutError):
        [peer.audio.recv(999) for _ in range(99)]
    offer(plain)
    peer.audio.settimeout(PATIENCE_S)
    assert (call.get()["state"], bool(peer.audio.recv(999))) == ("active", True)


def test_a_reinvite_that_is_never_acknowledged_costs_no_call(hasty_server, hasty_peer):
    call = hasty_peer.connect(hasty_server)
    assert hasty_peer.ask("INVITE", sdp(hasty_peer.audio_port)).kind == 200
    assert hasty_peer.silent_on("BYE", 3.6)
    assert call.get()["state"] == "active"


def test_sound_stands_in_for_an_ack_that_went_astray(hasty_server, hasty_peer):
    hasty_peer.invite()
    call = hasty_server.ringing(sip_call_id=hasty_peer.call_id).answer()
    hasty_peer.audio.sendto(rtp(1, b"\xff" * 160), hasty_peer.expect(200).address_of("audio"))
    assert hasty_peer.audio.recv(999)
    assert call.event("No ACK came")
    assert hasty_peer.silent_on("BYE", 3.4)


def test_md5_is_offered_first_and_sha_256_works(server):
    with Peer(server.sip_port, user="alice") as peer:
        account = {"To": "<sip:alice@127.0.0.1>", "Expires": 0}
        challenges = peer.ask("REGISTER", **account).all("WWW-Authenticate")
        assert [re.search(r"algorithm=(\S+)", c)[1] for c in challenges] == ["MD5", "SHA-256"]
        nonce = re.search('nonce="(.*?)"', challenges[1])[1]

        def sha(text):
            return hashlib.sha256(text.encode()).hexdigest()

        def register(password, algorithm):
            proof = sha(f"{sha(f'alice:firstminute:{password}')}:{nonce}:{sha('REGISTER:x')}")
            fields = f'realm="firstminute", nonce="{nonce}", uri="x", response="{proof}"'
            header = f'Digest username="alice", {fields}, algorithm={algorithm}'
            return peer.ask("REGISTER", Authorization=header, **account).kind

        tries = [("guess", "SHA-256"), (PASSWORD, "SHA-1"), (PASSWORD, "SHA-256")]
        assert [register(*attempt) for attempt in tries] == [403, 403, 200]


BROKEN_MULTIPART = {"content_type": "multipart/mixed;boundary=absent"}


@pytest.mark.parametrize(
    ("options", "noted"),
    [
        ({"Contact": None}, "no Contact"),
        ({"Max_Forwards": None}, "no Max-Forwards"),
        ({"From": None}, "From is missing"),
        ({"To": None}, None),
        ({"Require": "precondition"}, "requires precondition"),
        ({"Content_Length": 20}, "Content-Length is 20"),
        ({"Content_Length": 999}, "Content-Length is 999"),
        ({"Content_Type": None}, "not labelled as SDP"),
        (BROKEN_MULTIPART, "multipart around it is broken"),
        ({"Geolocation": "<cid:gone@x>"}, "cid:gone@x, which is not in the body"),
    ],
    ids=str,
)
def test_an_odd_invite_is_answered_with_sound_and_noted(server, peer, options, noted):
    peer.local = "<sip:a@b>" if "From" in options else peer.local
    call = peer.connect(server, **options)
    assert peer.audio.recv(999)
    oddities = [event["text"] for event in call.get("events") if event["kind"] == "oddity"]
    assert any(noted in text for text in oddities) if noted else not oddities


def test_every_m_line_is_mirrored_and_a_damaged_attribute_is_passed_over(server, peer):
    others = (
        "a=rtpmap:x y\r\na=rtpmap:96 H/x\r\na=fmtp:none\r\nm=application 9 UDP/BFCP *\r\n"
        "m=video 5004/2 RTP/AVP 98\r\na=rtpmap:98 H265/90000\r\na=mid:v\r\nm=audio 9 RTP/AVP 0\r\n"
        "m=message 9 TCP/MSRP *\r\nm=text 9 RTP/SAVP 98\r\na=rtpmap:98 t140/1000\r\n"
    )
    call = peer.connect(server, sdp(peer.audio_port, more=others))
    assert re.findall(r"m=(\w+) (0|\d)", peer.ok.body)[1:] == [
        (kind, "0") for kind in ("application", "video", "audio", "message", "text")
    ]
    assert "a=mid:v" in peer.ok.body
    assert peer.audio.recv(999)
    declined = call.event("^Declined")["text"]
    assert "video over RTP/AVP: no codec in common" in declined
    assert "text over RTP/SAVP: no encryption key" in declined


def test_the_ladder_keeps_every_message_but_no_secret(server, peer):
    crypto = f"a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:{'A' * 40}\r\n"
    call = peer.connect(server, sdp(peer.audio_port, more=crypto))
    session = peer.hello()
    peer.ask("BYE")
    call.ended()
    rungs = call.get("sip")
    once = list({rung["text"]: rung for rung in rungs}.values())  # Without retransmissions.
    assert [(rung["sent"], rung["summary"]) for rung in (*once[:5], *once[-2:])] == [
        (False, "INVITE sip:911@127.0.0.1 [sdp]"),
        (True, "100 Trying (INVITE)"),
        (True, "180 Ringing (INVITE)"),
        (True, "200 OK (INVITE) [sdp]"),
        (False, "ACK"),
        (False, "BYE"),
        (True, "200 OK (BYE)"),
    ]
    ours = re.search(r"inline:(\S+)", peer.ok.body)[1]
    for secret in ("A" * 40, ours, session["whip"]["token"], session["relay"]["password"]):
        assert not any(secret in rung["text"] for rung in rungs)


def test_the_test_service_reports_and_is_bounded(tmp_path):
    """On a server of its own, since no call-taker can hang up a test call that is left over."""
    with Server(tmp_path) as server, contextlib.ExitStack() as stack:
        real, *peers = (stack.enter_context(Peer(server.sip_port)) for _ in range(12))
        uris = ["sip:test.sos@x", *["urn:service:test.sos.fire"] * 10]
        for peer, uri in zip(peers, uris, strict=True):
            peer.uri = uri
            peer.ok = peer.final(peer.invite(To="<sip:911@x>"))
        assert [peer.ok.kind for peer in peers] == [200] * 10 + [486]
        assert real.connect(server).get()["state"] == "active"
        for peer in peers[:10]:
            peer.acknowledge(peer.ok)
            assert "no call-taker will answer" in peer.expect("MESSAGE").body
            assert peer.ask("BYE").kind == 200
        assert [call["sip_call_id"] for call in server.calls()] == [real.call_id]
