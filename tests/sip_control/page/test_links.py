"""Making, sending and ending links, and what the server makes of a page's messages."""

import contextlib
import json
import re
import struct
from urllib.parse import parse_qs

import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from control_protocol import messages, page
from dispatcher_gui.windows.invitation import Invitation
from sip_control.page import cues, site
from sip_control.page.links import MAX_PAGES, MAX_SENDINGS
from tests.support import PATIENCE_S, ROOT, until, web
from tests.support.browser import BarePage, link_of
from tests.support.console import Seat
from tests.support.inputs import signals
from tests.support.peer import Peer
from tests.support.processes import Server, run

HERE = {"lat": 33.2, "lon": -97.1}


def fetch(url, method="GET", **how):
    return httpx.request(method, url, timeout=PATIENCE_S, trust_env=False, **how)


def test_a_link_goes_by_sip_and_stays_out_of_the_record(server, peer, call):
    url = link_of(call)
    assert re.fullmatch(rf"{server.url}/c/[A-Za-z0-9]{{22}}", url)
    assert peer.silent_on("MESSAGE", 0.1)
    with Seat(server.url) as seat:
        seat.log_in().shows(call)
        seat.click(seat.desk.header.invite)
        dialog = seat.opened(Invitation)
        assert (dialog.url.text(), dialog.by_sms.isEnabled()) == (url, False)
        assert "only on the server's own machine" in dialog.warning.text()
        seat.click(dialog.by_sip)
        peer.respond(message := peer.expect("MESSAGE"), 200)
        seat.until(lambda: dialog.outcome.text() == "The link was sent")
    assert message.body.endswith(f" {url}")
    kept = json.dumps([call.get(), call.get("events"), call.get("sip")])
    assert "/c/(hidden)" in kept
    assert url[-22:] not in kept
    assert call.by("bob").post("link").status_code == 409
    assert call.post("link", send="sms", to="+15550100").status_code == 409


@pytest.mark.parametrize("form", [False, True])
def test_a_link_goes_through_the_sms_gateway(tmp_path, form):
    posted, statuses = [], [200, 503]

    def gateway(path, headers, body):
        fields = {k: v[0] for k, v in parse_qs(body.decode()).items()} if form else json.loads(body)
        posted.append((headers["Authorization"], fields))
        return (statuses.pop(0) if statuses else 200), b""

    with web.serving(gateway) as hook:
        config = f"""[page]
            public_url = "https://help.example/"
            message = "Tap {{url}}"
            [page.sms]
            url = "{hook}/send"
            headers = {{ Authorization = "Bearer sesame" }}
            format = "{"form" if form else "json"}"
            fields = {{ From = "911", To = "{{to}}", Body = "{{text}}" }}"""
        with Server(tmp_path, config=config) as server, Peer(server.sip_port) as peer:
            call = peer.connect(server, P_Asserted_Identity="<tel:+1-940-555-0100>")
            made = call.post("link", send="sms").json()
            assert (made["sent"]["status"], made["warning"]) == ("applied", None)
            assert made["url"].startswith("https://help.example/c/")
            wanted = {"From": "911", "To": "+19405550100", "Body": f"Tap {made['url']}"}
            assert posted == [("Bearer sesame", wanted)]
            failed = call.post("link", send="sms", to="(940) 555-0199").json()["sent"]
            assert failed["reason"] == "the SMS gateway answered 503"
            call.event(r"by SMS to 9405550199 \(not delivered")
            assert call.post("link", send="sms", to="{text}").status_code == 422
            answers = [call.post("link", send="sms").status_code for _ in range(MAX_SENDINGS - 1)]
            assert answers == [200] * (MAX_SENDINGS - 2) + [409]


def test_a_preview_uses_nothing_up_and_a_link_is_for_one_call(server, call):
    url, before = link_of(call), call.get("events")
    for method in ["HEAD", "GET"] * MAX_PAGES:
        assert fetch(url, method, headers={"User-Agent": "WhatsApp/2"}).status_code == 200
    assert "Compartir video" in fetch(url, headers={"Accept-Language": "fr, es-MX;q=0.8"}).text
    assert call.get("events") == before
    with Peer(server.sip_port) as other, BarePage(url) as joined:
        second = other.connect(server)
        assert link_of(second) != url == link_of(call)
        joined.hello()
        assert call.when(lambda seen: seen["device"])["steered"] == "page-1"
        assert second.get()["phones"] == []
        call.http.delete(f"{call.path}/link")
        assert joined.hear("goodbye")["why"] == "revoked"
        assert (fetch(url).status_code, call.get()["device"]) == (410, None)
        with BarePage(url, joined.key) as again:
            assert again.hear("goodbye")["why"] == "expired"
        assert fetch(renewed := link_of(call)).status_code == 200
        call.post("hangup")
        assert "This link has expired" in fetch(renewed).text
    assert fetch(f"{server.url}/c/call").status_code == 410  # The operator has not allowed calls.
    with BarePage(f"{server.url}/c/call") as uninvited:
        assert uninvited.hear("goodbye")["why"] == "expired"


def test_an_old_link_admits_nobody_new_and_puts_nobody_out(tmp_path):
    with (
        Server(tmp_path, config="[page]\nlink_lifetime_s = 3") as server,
        Peer(server.sip_port) as peer,
        BarePage(url := link_of(peer.connect(server))) as early,
    ):
        early.hello()
        until(lambda: fetch(url).status_code == 410)
        with BarePage(url) as late, BarePage(url, early.key) as reloaded:
            assert late.hear("goodbye", "welcome")["why"] == "expired"
            assert reloaded.hear("goodbye", "welcome")["type"] == "welcome"
            assert early.hear("goodbye")["why"] == "replaced"


def test_a_page_that_has_gone_gives_up_its_place_and_its_measurement(call):
    url = link_of(call)
    with contextlib.ExitStack() as stack:
        first = stack.enter_context(BarePage(url)).hello(values={"measure": "pulse"})
        assert "no frames" in call.vital("pulse", lambda vital: True)["reason"]
        for _ in range(MAX_PAGES - 1):
            stack.enter_context(BarePage(url)).hello()
        assert stack.enter_context(BarePage(url)).hear("goodbye")["why"] == "full"
        assert call.put("steered", phone="page-2").json()["measuring"] == "pulse"
        assert call.put("steered", phone="page-9").status_code == 409
        first.socket.close()
        call.event("Browser 1 has lost its connection")
        assert call.apply("measure", "off") == call.get()["measuring"] == "off"
        with BarePage(url, first.key) as back:
            assert back.hear("command")["value"] == "off"
        call.when(lambda seen: not seen["phones"][1]["connected"])
        stack.enter_context(BarePage(url)).hello()
        assert "page-1" not in [phone["id"] for phone in call.get()["phones"]]


def test_a_vague_or_a_bystanders_location_does_not_move_the_call(peer, call):
    peer.say(type="location", location=HERE | {"radius_m": 300, "civic": {"RD": "Elm"}})
    with BarePage(link_of(call)) as caller, BarePage(link_of(call)) as bystander:
        caller.hello().say(type="location", location={"lat": 34, "lon": -97, "radius_m": 9000})
        call.event("Browser 1 is at 34.00000")
        bystander.hello().say(type="location", location={"lat": 35, "lon": -97, "radius_m": 5})
        call.event("Browser 2 is at 35.00000")
        assert call.get()["location"]["radius_m"] == 300
        caller.say(type="location", location=HERE | {"radius_m": 8})
        seen = call.when(lambda seen: seen["location"]["radius_m"] == 8)
        assert seen["location"]["civic"] == {"RD": "Elm"}
        moved = call.put("steered", phone="page-2").json()["location"]
        assert (moved["lat"], moved["civic"]) == (35, None)


def test_pictures_pass_the_same_checks(call):
    with BarePage(link_of(call)) as joined:

        def put(content, name="a" * 32, key=joined.key):
            url, login = f"{joined.base}/pictures/{name}.jpg", {"Authorization": f"Bearer {key}"}
            return fetch(url, "PUT", content=content, headers=login).status_code

        whole = signals.jpeg(size=(640, 480))
        joined.hello("audio")
        call.when(lambda seen: seen["device"])
        assert put(whole) == 403
        joined.say(type="hello", sharing="pictures")
        call.when(lambda seen: seen["device"]["sharing"] == "pictures")
        refused = [put(whole, key="b" * 32), put(whole, "short"), put(whole[:-900]), put(b"<svg>")]
        assert refused == [401, 422, 422, 422]
        assert put(whole + bytes(16 * 2**20)) == 413
        assert [put(whole), put(whole), put(signals.jpeg())] == [204, 204, 422]
        assert call.jpeg("a" * 32 + ".jpg") == whole
        assert len(call.get("images")) == 1


def test_bad_messages_are_named_and_the_page_stays_on(server, call):
    with BarePage(link_of(call)) as joined:
        joined.hello(values={"measure": "heart_sounds"})
        reading = {"sign": "pulse", "value": 70, "unit": "/min", "method": "made up"}
        for sent, cause in (
            ("[" * 9000, "not JSON"),
            (json.dumps({"type": "reading", **reading}), "the server makes the readings"),
            (json.dumps({"type": "status", "text": "x" * 2000}), "the limit is 1300"),
            (struct.pack("<df", float("nan"), 4000) + bytes(800), "needs a time"),
            (json.dumps({"type": "chat", "id": "1", "text": "x" * 501}), "at most 500"),
        ):
            joined.socket.send(sent)
            call.event(f"page was refused.*{cause}")
        for kind in ("hangup", "from the future"):
            joined.say(type=kind)
        for _ in range(2):
            joined.say(type="chat", id="1", text="still here", by="call-taker")
            assert joined.hear("chat")["by"] == "caller"
        assert sum("still here" in event["text"] for event in call.get("events")) == 1
        assert call.get()["state"] == "active"
    with (
        BarePage(link_of(call), key="short") as keyless,
        pytest.raises(ConnectionClosed, match="key"),
    ):
        keyless.hear("welcome")
    with pytest.raises(InvalidStatus):
        connect(f"ws{server.url[4:]}/c/socket", origin="https://elsewhere.example", proxy=None)


def test_calls_from_the_page_are_limited_and_need_no_sound(tmp_path):
    with Server(tmp_path, config="[page]\nallow_calls = true\nmax_calls = 1") as server:
        url = f"{server.url}/c/call"
        with BarePage(url, offer="not SDP") as first:
            call = server.ringing().answer()
            first.hello()
            with BarePage(url) as second, BarePage(url, again=True) as stale:
                assert [p.hear("goodbye")["why"] for p in (second, stale)] == ["full", "ended"]
            assert call.post("text", text="Where are you?").json()["status"] == "applied"
            assert first.hear("chat")["text"] == "Where are you?"
            first.say(type="hangup")
            call.ended()
        with BarePage(url) as later:
            assert later.hear("standing")["state"] == "ringing"


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ('turn = ["turn:127.0.0.1"]', "needs `turn_secret`"),
        ("relay_only = true", "needs a server"),
        ('message = "no link"', "page.message"),
        ('sms = { url = "http://127.0.0.1", fields = { to = "{to}" } }', "{text}"),
    ],
)
def test_incomplete_settings_are_refused(tmp_path, config, cause):
    (tmp_path / "a.toml").write_text(f"[page]\n{config}")
    assert cause in run("serve", "--data", tmp_path, "--config", tmp_path / "a.toml").stderr


def test_every_language_has_every_word_that_is_used():
    english, spanish = site.words().values()
    assert all(spanish[name] not in ("", english[name]) for name in english.keys() - {"no"})
    scripts = "".join(path.read_text() for path in ROOT.glob("sip_control/page/static/*.js"))
    named = set(re.findall(r'"((?:ask|camera|location|microphone|picture)_\w+)"', scripts))
    assert len(named) > 10
    assert named | {f"cue_{cue}" for cue in (*cues._CAUSES, "working", "still")} <= english.keys()


@given(
    st.binary(max_size=40)
    | st.text(max_size=40)
    | st.sampled_from(["join", "colours", "chat"]).map(
        lambda kind: json.dumps({"type": kind, "rows": [[1]]})
    )
)
def test_anything_decodes_or_is_refused(message):
    with contextlib.suppress(messages.MessageError):
        decoded = page.decode(message)
        assert isinstance(decoded, page.Sound)
        assert page.MIN_RATE_HZ <= decoded.rate_hz <= page.MAX_RATE_HZ
