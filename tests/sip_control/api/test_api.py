import hashlib
import io
import json
import re
import zipfile

import httpx
import pytest
from websockets.exceptions import ConnectionClosedError, InvalidStatus

from control_protocol import media
from control_protocol.controls import CONTROLS
from tests.support import PATIENCE_S
from tests.support.inputs.signals import tone
from tests.support.peer import Peer
from tests.support.processes import PASSWORD, Call


@pytest.fixture
def stranger(server):
    headers = {"Authorization": "Bearer guess"}
    with httpx.Client(
        base_url=server.url, headers=headers, timeout=PATIENCE_S, trust_env=False
    ) as stranger:
        yield stranger


def test_every_route_under_api_needs_a_login(server, stranger):
    paths = stranger.get("/openapi.json").json()["paths"]
    guarded = [(m, p) for p in paths for m in paths[p] if p.startswith("/api")]
    guarded.remove(("post", "/api/login"))
    assert len(guarded) > 30
    assert {stranger.request(*route).status_code for route in guarded} == {401}
    for path in ("/api/events", "/api/calls/x/media"):
        with pytest.raises(InvalidStatus), server.socket(path, stranger):
            pass
    assert stranger.get("/healthz").status_code == 200


@pytest.mark.parametrize(
    ("name", "password"), [("ann", "x"), ("admin", "admin"), ("alice", PASSWORD)]
)
def test_a_wrong_login_is_refused(stranger, name, password):
    assert stranger.post("/api/login", json={"name": name, "password": password}).status_code == 401


def test_no_password_is_stored(server):
    assert not any(
        PASSWORD.encode() in path.read_bytes() for path in server.data.glob("*.sqlite3*")
    )


def test_the_docs_need_no_other_host_and_list_every_control(stranger):
    links = re.findall(r'(?:src|href)="(.*?)"', stranger.get("/docs").text)
    assert links
    assert all(link[0] == "/" and stranger.get(link).is_success for link in links)
    order = stranger.get("/openapi.json").json()["components"]["schemas"]["Order"]
    assert order["properties"]["control"]["enum"] == list(CONTROLS)


@pytest.mark.parametrize(
    ("control", "value", "cause"),
    [
        ("zoom", 41, "from 1 to 40"),
        ("zoom", float("nan"), "from 1 to 40"),
        ("zoom", "12", "from 1 to 40"),
        ("camera", 1, "true or false"),
        ("laser", 1, "no control named"),
    ],
)
def test_a_bad_command_is_422_and_never_reaches_the_phone(server, peer, control, value, cause):
    response = peer.connect(server).post("controls", control=control, value=value)
    assert response.status_code == 422
    assert cause in response.text
    assert peer.silent_on("MESSAGE", 0.05)


def test_what_is_missing_too_large_or_too_early(server, peer):
    for part in ("", "/events", "/vitals", "/images", "/images/a.jpg", "/frame.jpg", "/export"):
        assert server.http.get(f"/api/calls/nope{part}").status_code == 404
    assert server.http.post("/api/login", content=b" " * 100_000).status_code == 413
    peer.invite()
    call = server.ringing(sip_call_id=peer.call_id)
    assert call.post("controls", control="focus").status_code == 409
    assert call.frame() is None


def test_one_call_taker_gets_the_call_and_only_they_are_heard(server, peer):
    call, bob = peer.connect(server), server.log_in("bob")
    assert "ann has already answered" in bob.post(f"{call.path}/answer").text
    with server.socket(f"{call.path}/media", bob) as socket:
        socket.send(media.pack(media.Audio(8000, tone(440, 0.2, 8000))))
        socket.send(b"bad")
        with pytest.raises(ConnectionClosedError, match="6-byte header"):
            socket.recv(PATIENCE_S)
    assert {peer.audio.recv(999)[12:] for _ in range(25)} == {b"\xff" * 160}


def test_calls_are_listed_newest_first_with_filters_and_paging(server):
    ids = []
    for _ in range(3):
        with Peer(server.sip_port) as peer:
            peer.invite()
            ids.insert(0, server.ringing(sip_call_id=peer.call_id).id)
    middle = Call(server, ids[1]).post("hangup").json()

    def listed(**filters):
        return [call["id"] for call in server.calls(**filters)]

    assert listed(limit=3) == ids
    assert listed(limit=2, offset=1) == ids[1:]
    assert listed(state="ringing") == ids[::2]
    assert listed(since=middle["started_at"]) == ids[:2]
    assert listed(before=middle["started_at"], limit=1) == ids[2:]


def test_the_feed_resumes_where_it_left_off(server, peer):
    with server.socket("/api/events") as feed:
        cursor = json.loads(feed.recv(PATIENCE_S))["cursor"]
    call = peer.connect(server)
    missed, events = call.get("events"), []
    with server.socket(f"/api/events?after={cursor}") as feed:
        assert json.loads(feed.recv(PATIENCE_S))["resumed"]
        while len(events) < len(missed):
            if (update := json.loads(feed.recv(PATIENCE_S))).get("call_id") == call.id:
                events.append(update["event"])
    assert events == missed
    with server.socket("/api/events?after=elsewhere.1") as feed:
        sync = json.loads(feed.recv(PATIENCE_S))
    assert not sync["resumed"]
    assert call.id in [live["id"] for live in sync["calls"]]


def test_export(server, peer):
    call = peer.connect(server)
    peer.talk(500)  # Or the timeline would gain a line once the silence had lasted.
    packed = zipfile.ZipFile(io.BytesIO(server.http.get(f"{call.path}/export").content))
    manifest = json.loads(packed.read("manifest.json"))
    assert manifest["version"] == 2
    assert json.loads(packed.read("events.json")) == call.get("events")
    others = set(packed.namelist()) - {"manifest.json"}
    assert manifest["sha256"] == {n: hashlib.sha256(packed.read(n)).hexdigest() for n in others}
