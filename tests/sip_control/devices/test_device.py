"""The server's end of the control protocol, against a hand-written device."""

import ftplib
import hashlib
import io
import secrets
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from tests.support import PATIENCE_S, until
from tests.support.inputs.signals import jpeg
from tests.support.peer import CONTROL, Peer
from tests.support.processes import Server

PULSE = {"type": "reading", "sign": "pulse", "unit": "/min", "method": "fingertip", "quality": 0.9}


@pytest.fixture
def pool():
    with ThreadPoolExecutor(8) as pool:
        yield pool


def log_in(relay):
    ftp = ftplib.FTP(timeout=PATIENCE_S)
    ftp.connect(relay["host"], relay["port"])
    ftp.login(relay["user"], relay["password"])
    return ftp


def send_picture(peer, relay, data, **wrong):
    name = f"{secrets.token_hex(16)}.jpg"
    with log_in(relay) as ftp:
        ftp.storbinary(f"STOR {name}", io.BytesIO(data))
    fields = {"name": name, "size": len(data), "sha256": hashlib.sha256(data).hexdigest()}
    for _ in range(2):
        assert peer.say(type="image", **fields | wrong).kind == 200
    return name


def test_the_outcome_is_what_the_device_confirmed(server, peer, pool):
    call = peer.connect(server)
    peer.hello()
    outcome = pool.submit(call.control, "zoom", 12)
    command = peer.hear("command")
    assert command == {"type": "command", "id": command["id"], "control": "zoom", "value": 12}
    peer.say(type="result", id=command["id"] + 9, status="applied", value=1)
    peer.say(type="result", id=command["id"], status="applied", value=10)
    assert outcome.result() == {"status": "applied", "value": 10, "reason": None}
    assert call.get()["device"]["values"] == {"zoom": 10}
    assert call.event("^Zoom")["data"]["by"] == "ann"


def test_silence_is_a_timeout_and_a_late_result_is_still_recorded(tmp_path, pool):
    config = "command_timeout_s = 0.3"
    with Server(tmp_path, config=config) as server, Peer(server.sip_port) as peer:
        call = peer.connect(server)
        peer.hello()
        outcome = pool.submit(call.control, "zoom", 40)
        command = peer.hear("command")
        assert outcome.result()["status"] == "timeout"
        peer.say(type="result", id=command["id"], status="applied", value=40)
        assert call.event("Zoom 4.0×: applied")
        assert call.get()["device"]["values"] == {"zoom": 40}


def test_a_command_that_was_overtaken_is_sent_again_with_its_id(server, peer, pool):
    call = peer.connect(server)
    outcome = pool.submit(call.control, "locate")
    assert peer.hear("command", status=500) == peer.hear("command")
    peer.ask("BYE")
    assert outcome.result() == {"status": "failed", "value": None, "reason": "the call ended"}


def test_a_late_hello_does_not_undo_a_newer_one(server, peer):
    call = peer.connect(server)
    peer.hello(sequence=9, sharing="audio")
    assert peer.say(sequence=8, type="hello", sharing="video").kind == 200
    assert call.get()["device"]["sharing"] == "audio"


def test_bad_messages_are_refused_by_name(server, peer):
    call = peer.connect(server)
    assert "not JSON" in peer.ask("MESSAGE", "{", CONTROL)["Warning"]
    assert "never 0" in peer.say(**PULSE, value=0)["Warning"]
    assert "only the server" in peer.say(type="command", id=1, control="zoom")["Warning"]
    assert peer.ask("MESSAGE", "x", "image/png").kind == 415
    assert peer.ask("MESSAGE", "x" * 5000, "text/plain").kind == 513
    assert peer.say(type="from-the-future").kind == 200
    assert (call.get("vitals"), call.get()["state"]) == ([], "active")


def test_a_flood_of_messages_is_slowed_and_the_call_stays(server, peer):
    call = peer.connect(server)
    statuses = []
    for _ in range(10):  # In bursts: one at a time, a slow disk would keep them within the limit.
        burst = [peer.request("MESSAGE", "x", "text/plain") for _ in range(40)]
        statuses += [peer.final(request).kind for request in burst]
    assert set(statuses[:200]) == {200}
    assert 503 in statuses
    assert call.get()["state"] == "active"


def test_readings_and_pictures_are_kept_after_the_call(server, peer):
    call = peer.connect(server)
    relay = peer.hello()["relay"]
    peer.say(**PULSE, reason="no finger")
    peer.say(**PULSE, value=72.4, waveform={"rate_hz": 30, "samples": [1, -2]})
    name = send_picture(peer, relay, jpeg())
    assert call.jpeg(name) == jpeg()
    until(lambda: not (server.data / "relay" / relay["user"] / name).stat().st_size)
    live = [call.get(part) for part in ("vitals", "images")]
    assert [(v["value"], v["reason"]) for v in live[0]] == [(None, "no finger"), (72.4, None)]
    assert len(live[1]) == 1
    peer.ask("BYE")
    until((server.data / "relay" / relay["user"] / "closed").exists)
    with pytest.raises(ftplib.error_perm):
        log_in(relay)

    def is_archived():
        with server.socket("/api/events") as feed:
            return call.id not in feed.recv()

    until(is_archived)
    assert [call.get(part) for part in ("vitals", "images")] == live
    assert call.jpeg(name) == jpeg()


def test_a_picture_that_is_not_the_one_announced_is_refused(server, peer):
    call = peer.connect(server)
    send_picture(peer, peer.hello()["relay"], jpeg(), sha256="0" * 64)
    assert call.event("refused: it does not have the size and SHA-256")
    assert call.get("images") == []


def test_a_preview_needs_the_token_the_callers_leave_and_its_own_name(server, peer):
    call = peer.connect(server)
    whip, stem = peer.hello()["whip"], "a" * 22

    def put(name, token=whip["token"]):
        how = {"headers": {"Authorization": f"Bearer {token}"}, "trust_env": False}
        url = f"{whip['url']}/previews/{name}"
        return httpx.put(url, content=jpeg(), timeout=PATIENCE_S, **how).status_code

    assert put(f"{stem}-preview.jpg", "guess") == 401
    assert put(f"{stem}.jpg") == 422
    assert [put(f"{stem}-preview.jpg") for _ in range(2)] == [204, 204]
    assert call.event("Preview received")
    peer.say(type="hello", sharing="audio")
    assert put(f"{stem}b-preview.jpg") == 403
    assert len(call.get("images")) == 1


def test_whip_takes_only_this_calls_token_and_a_real_offer(server, peer):
    call = peer.connect(server)
    whip = peer.hello()["whip"]

    def post(token, kind="application/sdp"):
        headers = {"Authorization": f"Bearer {token}", "Content-Type": kind}
        how = {"headers": headers, "timeout": PATIENCE_S, "trust_env": False}
        return httpx.post(whip["url"], content="v=0", **how).status_code

    assert post("guess") == 401
    assert post(whip["token"], "text/plain") == 415
    assert post(whip["token"]) == 400
    assert call.get()["state"] == "active"
    call.post("hangup")
    assert post(whip["token"]) == 404
