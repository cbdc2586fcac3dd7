"""Location, additional data and identifiers: by value, by reference, and during the call."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from control_protocol import pidf
from control_protocol.location import Location
from sip_stack.signalling.body import SDP, Part, compose
from tests.support import shared
from tests.support.peer import Peer, sdp
from tests.support.processes import Server

COMMENT = b"<Comment xmlns='x'><Comment>Dog &lt;b&gt;inside</Comment></Comment>"


def at(lat):
    return pidf.write(Location(lat=lat, lon=2, radius_m=3), "sip:a@b")


def facts(call):
    blocks = call["additional_data"]
    return {(b["kind"], f["label"], f["value"]) for b in blocks for f in b["facts"]}


def answer_sample(server, name):
    """The call as the API shows it, the 200, and its oddities."""
    with Peer(server.sip_port, "TCP") as peer:
        peer.send(shared(f"sip-samples/sip/{name}.sip").read_bytes())
        call = server.ringing(sip_call_id=peer.expect(180)["Call-ID"]).answer()
        ok, seen = peer.expect(200), call.get()
        oddities = " ".join(e["text"] for e in call.get("events") if e["kind"] == "oddity")
        # With no ACK no media starts, so nothing is sent to the sample's addresses.
        peer.call_id, peer.local, peer.remote, peer.sequence = (
            ok["Call-ID"],
            ok["From"],
            ok["To"],
            2**31,
        )
        assert peer.ask("BYE").kind == 200
    return seen, ok, oddities


@pytest.mark.parametrize(
    ("name", "place", "odd"),
    [
        ("siplib-sos-additional-data", (34.247493, -118.791885), ""),
        ("tamu-911-from-carrier", (40.716683, -73.990698), "more than one @"),
        ("tamu-sos-at-psap", (40.716683, -73.990698), ";lr outside"),
        ("tamu-sos-multipart-sdp-only", None, ""),
        ("tamu-sos-seven-parts", (50.6199, 26.2516), ""),
        ("tamu-sos-nested-multipart", (50.6199, 26.2516), ""),
    ],
)
def test_carriers_invites_are_answered_with_their_location(server, name, place, odd):
    call, ok, oddities = answer_sample(server, name)
    where = call["location"]
    assert (where and (where["lat"], where["lon"])) == (place and pytest.approx(place))
    assert (call["media"]["audio"]["codec"], ok.audio_port > 0) == ("PCMU", True)
    assert odd in oddities if odd else not oddities
    for kind in ("call", "incident"):
        assert f":uid:{kind}id:" in (identifier := call[f"nena_{kind}_id"])
        assert identifier.endswith(":firstminute.invalid") == (name == "tamu-911-from-carrier")


def test_the_nine_parts_of_siplibs_invite(server):
    call, _, _ = answer_sample(server, "siplib-sos-additional-data")
    assert (call["location"]["radius_m"], call["location"]["civic"]["A3"]) == (50, "Simi Valley")
    kinds = ["Provider", "Service", "Device", "Subscriber", "Comment", "Caller", "Premises"]
    assert [block["kind"] for block in call["additional_data"]] == kinds
    assert facts(call) >= {
        ("Provider", "Name", "Smith Telecom Inc."),
        ("Service", "Service mobility", "Fixed"),
        ("Device", "Model", "Lumia 800"),
        ("Subscriber", "Address", "311 Stonebrook St., Simi Valley, CA, 93065, USA"),
        ("Caller", "Emergency Contact: Name", "Sally Jones"),
    }
    assert not any("geo:" in value for _, _, value in facts(call))


def test_provider_device_subscriber_and_vehicle_data(server):
    assert facts(answer_sample(server, "tamu-sos-seven-parts")[0]) >= {
        ("Provider", "Name", "NG911 Test Provider Corp"),
        ("Device", "Unique device ID", "11122123"),
        ("Subscriber", "Name", "John Doe"),
        ("Vehicle crash", "Airbag deployed", "true"),
        ("Vehicle crash", "Crash pulse change in velocity", "100 MPH"),
        ("Vehicle crash", "Severe injury", "true"),
    }


def test_baresips_invite_gets_h264_with_pli(server):
    call, ok, oddities = answer_sample(server, "baresip-audio-video")
    assert "no emergency number" in oddities
    assert call["streams"] == ["audio", "video"]
    assert f"m=video {ok.address_of('video')[1]} RTP/AVP 96\r\n" in ok.body
    assert "a=fmtp:96 packetization-mode=0" in ok.body
    assert "a=rtcp-fb:96 nack pli" in ok.body


def test_linphones_keyframe_request_and_a_cap_alert_cost_nothing(server, peer):
    alert = shared("sip-samples/other/rfc8876-cap-alert.xml").read_bytes()
    parts = [
        Part(SDP, sdp(peer.audio_port).encode()),
        Part("application/EmergencyCallData.cap+xml", alert),
    ]
    kind, body = compose(parts)
    call = peer.connect(server, body.decode(), content_type=kind)
    assert any(label == "Event" for _, label, _ in facts(call.get()))
    request = shared("sip-samples/other/linphone-picture-fast-update.xml").read_text()
    assert peer.ask("INFO", request, "application/media_control+xml").kind == 200


def test_the_location_is_updated_by_any_request_in_the_call(server, peer):
    call = peer.connect(server)
    for lat, method in enumerate(("UPDATE", "INFO", "MESSAGE", "INVITE"), 1):
        parts = [Part(pidf.CONTENT_TYPE, at(lat), "here")]
        parts += [Part(SDP, sdp(peer.audio_port).encode())] * (method == "INVITE")
        kind, body = compose(parts)
        assert peer.ask(method, body.decode(), kind).kind == 200
        assert call.get()["location"]["lat"] == lat


def test_the_part_that_geolocation_names_wins_and_broken_data_is_only_noted(server, peer):
    entity = b'<!DOCTYPE x [<!ENTITY e "expanded">]><x><y>&e;</y></x>'
    kind, body = compose(
        [
            Part(pidf.CONTENT_TYPE, at(1), "other"),
            Part(pidf.CONTENT_TYPE, at(5), "named"),
            Part("application/EmergencyCallData.Comment+xml", entity),
            Part("application/isup", b"x"),
            Part("text/plain", b"Cannot talk"),
            Part(SDP, sdp(peer.audio_port).encode()),
        ]
    )
    call = peer.connect(server, body.decode(), content_type=kind, Geolocation="<cid:named>")
    assert (call.get()["location"]["lat"], call.get()["additional_data"]) == (5, [])
    for noted in ("has a DTD or entities", "application/isup was not read", "wrote: Cannot talk"):
        assert call.event(noted)


class LocationServer(ThreadingHTTPServer):
    def __init__(self):
        self.requests, self.lat = [], 7
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        super().__exit__()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        asked = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append(f"{self.command} {self.path}")
        document = at(self.server.lat)
        held = b"<locationResponse>" + document.partition(b"?>")[2] + b"</locationResponse>"
        status, body = {
            "POST /held": (200 if b"locationRequest" in asked else 400, held),
            "GET /plain": (200, document),
            "GET /comment": (200, COMMENT),
            "GET /moved": (302, b""),
            "GET /huge": (200, bytes(200_000)),
        }.get(self.server.requests[-1], (405, b""))
        self.send_response(status)
        self.send_header("Location", "/plain")
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_GET

    def log_message(self, *_):
        pass


def test_references_are_followed_to_listed_hosts_only(tmp_path):
    with (
        LocationServer() as listed,
        LocationServer() as unlisted,
        Server(tmp_path, config=f'reference_hosts = ["127.0.0.1:{listed.server_port}"]') as server,
    ):

        def ring(url, **headers):
            with Peer(server.sip_port) as peer:
                peer.invite(Geolocation=f"<{url}>", **headers)
                return server.ringing(sip_call_id=peer.call_id)

        comment = f"<{listed.url}/comment>;purpose=EmergencyCallData.Comment"
        call = ring(f"{listed.url}/plain", Call_Info=comment)
        seen = call.when(lambda call: call["location"] and call["additional_data"])
        assert (seen["location"]["lat"], facts(seen)) == (
            7,
            {("Comment", "Comment", "Dog <b>inside")},
        )
        with Peer(server.sip_port) as peer:
            call = peer.connect(server, Geolocation=f"<{listed.url}/held>")
            call.when(lambda call: call["location"])
            listed.lat = 8
            call.apply("locate")
            assert call.get()["location"]["lat"] == 8
        for url, cause in (
            (f"{unlisted.url}/plain", "is not in reference_hosts"),
            (f"{listed.url}@127.0.0.1:{unlisted.server_port}/plain", "is not in reference_hosts"),
            ("sip:lis@127.0.0.1", "not an http or https URL"),
            (f"{listed.url}/moved", "answered 302"),
            (f"{listed.url}/huge", "more than 131072 bytes"),
        ):
            call = ring(url)
            assert cause in call.event("could not be fetched")["text"]
            assert (call.get()["location"], call.get()["state"]) == (None, "ringing")
        assert unlisted.requests == []
