"""Data-only emergency calls (RFC 8876), and a monitor's held readings."""

import time
from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from control_protocol import cap
from tests.support.peer import Peer
from tests.support.processes import Call, Server

ALERT = """<alert xmlns="urn:oasis:names:tc:emergency:cap:1.1">
  <identifier>S-1</identifier><sender>sip:sensor@example.com</sender>
  <sent>2026-01-04T20:57:35Z</sent><status>Actual</status><msgType>Alert</msgType>
  <info><event>&lt;b&gt;Fall</event><severity>Severe</severity><senderName>Hall</senderName>
    <parameter><valueName>Room</valueName><value>4</value></parameter></info>
</alert>"""


def test_an_alert_is_queued_once_even_across_a_restart_and_is_no_unanswered_call(tmp_path):
    for _ in range(2):
        with Server(tmp_path) as server, Peer(server.sip_port, "TCP") as peer:
            assert [peer.ask("MESSAGE", ALERT, cap.CONTENT_TYPE).kind for _ in "12"] == [200] * 2
            (alert,) = server.calls(needs_attention=True)
            assert alert["alert"] == {"headline": "<b>Fall", "severity": "Severe"}
            assert {"label": "Room", "value": "4"} in alert["additional_data"][0]["facts"]
    with Server(tmp_path) as server:
        assert server.log_in("sam").get("/api/statistics").json()["calls"] == 0
        assert Call(server, alert["id"]).post("dismiss").json()["dealt_with_by"] == "ann"


@pytest.mark.parametrize(
    ("body", "kind", "code"),
    [(ALERT[:99], cap.CONTENT_TYPE, 103), ("<alert/>", cap.CONTENT_TYPE, 102), ("x", "a/b", 101)],
)
def test_a_bad_alert_gets_425(peer, body, kind, code):
    refusal = peer.ask("MESSAGE", body, kind, Call_Info=f"<cid:a@b>;purpose={cap.PURPOSE}")
    assert (refusal.kind, refusal["AlertMsg-Error"][:3]) == (425, str(code))


@given(st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1, max_size=60))
def test_what_we_write_we_read(text):
    alert = cap.Alert(
        "1", "sip:a@b", "2026-01-01T00:00:00-00:00", text, incidents="1", parameters={text: text}
    )
    assert cap.read(cap.write(alert)) == alert


def test_a_held_reading_is_kept_once_at_its_own_time_and_raises_no_alarm(server, peer):
    call, began_s = peer.connect(server), time.time()
    slow_s = began_s - 3600
    reading = {"sign": "spo2", "value": 70, "unit": "%", "quality": 1, "method": "oximeter"}
    for number in (1, 2, 3, 3):
        peer.say(
            type="worn", id=f"a:{number}", at=slow_s - 60 * number, now=slow_s, reading=reading
        )
    for vital, age_s in zip(call.get("vitals"), (180, 120, 60), strict=True):
        sent_s = datetime.fromisoformat(vital["at"]).timestamp() + age_s
        assert began_s - 3 < sent_s < time.time() + 3
    assert call.get()["alarms"] == []
    cuff = reading | {
        "sign": "cuff_pressure",
        "unit": "mmHg",
        "details": {"spot": True, "diastolic": 40},
    }
    peer.say(type="worn", id="a:4", at=slow_s - 60, now=slow_s, reading=cuff)
    assert call.event("Alarm: Cuff pressure low: 70/40 mmHg")
    peer.say(type="strip", id="a:5", at=slow_s, now=slow_s, rate_hz=200, block="AAAA")
    assert "cannot be read" in call.export().read("manifest.json").decode()
