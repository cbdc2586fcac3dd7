"""Search, the access log, retention and webhooks."""

import base64

import pytest
from standardwebhooks import Webhook

from sip_control.config import SetupError, load
from tests.sip_control.store.test_store import sql
from tests.support import PATIENCE_S, until
from tests.support.peer import Peer
from tests.support.processes import Call, Server, free_port
from tests.support.web import serving

SECRET = "whsec_" + base64.b64encode(b"a secret for tests, and long enough").decode()


def recorded_call(server, user="caller", then=lambda call, peer: None):
    with Peer(server.sip_port, user=user) as peer:
        call = peer.connect(server)
        peer.talk(500)
        until((server.data / "recordings" / f"{call.id}.rec").exists)
        then(call, peer)
        peer.ask("BYE")
    return call


def test_search_finds_live_and_past_calls_by_what_is_known_of_them(tmp_path, database):
    def found(query):
        return [call["id"] for call in server.calls(q=query)]

    finding = ("zoe", "MÜLL", "0142", "(940) 555-0142", "elm 12", "wasp zoë", "火事", "epipen")
    with (
        Server(tmp_path, database=database) as server,
        Peer(server.sip_port, user="+19405550142") as peer,
    ):
        recorded_call(server)
        peer.local = f'"Zoë Müller" {peer.local}'
        call = peer.connect(server)
        peer.say(type="location", location={"civic": {"HNO": "12", "RD": "Elm"}})
        peer.ask("MESSAGE", "Stung by a wasp. 家が火事です", "text/plain")
        call.post("notes", text="Has an EpiPen")
        assert [found(query) for query in finding] == [[call.id]] * len(finding)
        peer.ask("BYE")
    with Server(tmp_path, database=database) as server:
        assert [found(query) for query in finding] == [[call.id]] * len(finding)
        assert (found(call.id[:9]), len(found("ann"))) == ([call.id], 2)
        assert found("zoe bee") == found("x' OR 'a'='a") == found("z%x") == []
        for refused in ("%", "a b c d e f g h i", "x" * 201):
            assert server.http.get("/api/calls", params={"q": refused}).status_code == 422


def test_every_viewing_and_export_is_logged(server):
    call = recorded_call(server).by("bob")
    parts = ["events", "vitals", "sip", "images", "images/a.jpg", "frame.jpg", "recording"]
    for part in (*parts, "events", "export", "export"):
        call.http.get(f"{call.path}/{part}")
    call.get()
    logged = server.log_in("sam").get("/api/audit", params={"call_id": call.id, "user": "bob"})
    assert [(line["action"], line["detail"]) for line in reversed(logged.json())] == [
        *(("view", part) for part in parts),
        *[("export", "")] * 2,
        ("view", "call"),
    ]
    assert logged.json()[0]["address"] == "127.0.0.1"


def test_nothing_is_deleted_unless_configured_or_while_it_is_held(tmp_path, database):
    def recordings():
        return {path.stem for path in (server.data / "recordings").iterdir()}

    def hold(call, peer):
        call.by("sam").put("legal-hold", reason="Case 7").raise_for_status()

    with Server(tmp_path, database=database) as server:
        old = recorded_call(server, "forgettable", lambda call, peer: peer.reads(70))
        held = recorded_call(server, then=hold)
        dropped = recorded_call(
            server, then=lambda c, peer: peer.ask("BYE", Reason="SIP;cause=503")
        )
    with sql(server.data, database) as raw:
        raw.execute("UPDATE calls SET ended_at = '2001-01-01 00:00:00.000000'")
    with Server(tmp_path, database=database, config="[retention]\ndays = 36500") as server:
        fresh = recorded_call(server)
        assert recordings() == {old.id, held.id, dropped.id, fresh.id}
    with Server(tmp_path, database=database, config="[retention]\nrecording_days = 30") as server:
        until(lambda: recordings() == {held.id, dropped.id, fresh.id})
        until(lambda: Call(server, old.id).get("events")[-1]["kind"] == "retention")
        assert b'"problems": []' in Call(server, old.id).export().read("manifest.json")
    with Server(tmp_path, database=database, config="[retention]\ndays = 30") as server:
        until(lambda: {call["id"] for call in server.calls()} == {held.id, dropped.id, fresh.id})
        sam = server.log_in("sam")
        assert sam.get("/api/audit", params={"call_id": old.id}).json()[0]["action"] == "delete"
        assert sam.delete(f"{held.path}/legal-hold").json()["legal_hold"] is None
    assert not any(b"forgettable" in p.read_bytes() for p in server.data.glob("*.sqlite3*"))
    with Server(tmp_path, database=database, config="[retention]\ndays = 30") as server:
        until(lambda: recordings() == {dropped.id, fresh.id})


def test_recording_can_be_turned_off(tmp_path):
    with Server(tmp_path, config="record_media = false") as server, Peer(server.sip_port) as peer:
        call = peer.connect(server)
        peer.talk(500)
        call.hears(500)
        assert call.http.get(f"{call.path}/recording").status_code == 404


def test_webhooks_are_signed_kept_in_order_and_outlast_refusals_and_a_crash(tmp_path, database):
    port, taken, refusals = free_port(), [], []
    config = f'[[webhooks]]\nurl = "http://127.0.0.1:{port}/cad"\nsecret = "{SECRET}"'

    def receive(path, headers, body):
        message = Webhook(SECRET).verify(body, headers)
        if message["data"]["call"]["caller"]["uri"].startswith("sip:poison") or not refusals:
            refusals.append(headers["webhook-id"])
            return 500, b""
        taken.append(message)
        return 204, b""

    with (
        Server(tmp_path, database=database, config=config) as server,
        Peer(server.sip_port) as peer,
    ):
        recorded_call(server, "poison")
        call = peer.connect(server)
        call.post("dispatch", services=["fire"])
        with sql(server.data, database) as raw:
            waiting = "SELECT 1 FROM deliveries WHERE body LIKE '%call.dispatch%'"
            until(lambda: raw.execute(waiting).fetchall())
        server.popen.kill()
    with serving(receive, port), Server(tmp_path, database=database, config=config) as server:
        until(lambda: taken and taken[-1]["type"] == "call.ended")
        assert [message["data"]["event"] for message in taken] == Call(server, call.id).get(
            "events"
        )
        states = {message["type"]: message["data"]["call"]["state"] for message in taken}
        assert [states[f"call.{kind}"] for kind in ("ringing", "answered")] == ["ringing", "active"]
        with server.socket("/api/events") as feed:
            until(lambda: "is not being told of calls (it answers 500)" in feed.recv(PATIENCE_S))
        until(lambda: max(map(refusals.count, refusals)) >= 5)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("https = true", "needs --certificate"),
        ('[[webhooks]]\nurl = "http://x.invalid"\nsecret = "short"', "openssl rand"),
        (f'[[webhooks]]\nurl = "ftp://x.invalid"\nsecret = "{SECRET}"', "http://"),
        ('[map]\ntile_url = "http://x.invalid/{z}"', "{z}, {x} and {y}"),
        ("[retention]\ndays = 0", "retention.days"),
    ],
)
def test_a_bad_setting_is_named(tmp_path, settings, cause):
    (path := tmp_path / "server.toml").write_text(settings)
    with pytest.raises(SetupError) as refusal:
        load(path, {})
    assert cause in str(refusal.value)
