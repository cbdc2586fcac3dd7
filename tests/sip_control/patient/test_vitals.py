"""Pressure and pairing at the server, against hand-written devices."""

import contextlib
import time

import numpy as np
import pytest

from control_protocol import messages
from control_protocol.patient import Deflation
from sip_control.patient import analysis
from tests.support.inputs import patients
from tests.support.peer import Peer
from tests.support.processes import Call


def test_what_the_call_taker_enters_is_checked_and_recorded(server, peer):
    call = peer.connect(server)
    assert call.put("patient", height_cm=1.8).status_code == 422
    assert call.post("calibration", systolic=80, diastolic=120).status_code == 422
    assert "start measuring" in call.post("deflation", start_mmhg=180).json()["detail"]
    assert call.put("patient", age_years=61).json()["patient"]["age_years"] == 61
    assert call.post("calibration", systolic=120, diastolic=80).status_code == 204
    assert call.event("Cuff reading 120/80")["data"]["by"] == "ann"
    with contextlib.closing(server.log_in("bob")) as bob:
        assert bob.put(f"{call.path}/patient", json={}).status_code == 409


def test_a_voice_call_has_nothing_to_read_a_pulse_from(server, peer):
    assert "turn its camera on" in peer.connect(server).control("measure", "pulse")["reason"]


def test_pairing_has_rules_and_ends_with_either_call(server, peer):
    call = peer.connect(server)
    with Peer(server.sip_port, user="bystander") as other:
        other.invite()
        second = server.ringing()
        assert "no controls" in call.put("second-phone", call_id=second.id).json()["detail"]
        peer.hello()
        assert "its own" in call.put("second-phone", call_id=call.id).json()["detail"]
        assert call.put("second-phone", call_id="nonesuch").status_code == 404
        assert call.put("second-phone", call_id=second.id).json()["second_phone"] == second.id
        assert (second.get()["second_phone_of"], second.get()["answered_by"]) == (call.id, "ann")
        assert "already" in call.put("second-phone", call_id=second.id).json()["detail"]
        call.post("hangup")
        assert (second.get()["second_phone_of"], second.get()["state"]) == (None, "active")


def test_odd_samples_harm_nothing(server, peer):
    call = peer.connect(server)
    peer.hello(controls=["measure"], measurements=["pressure"], values={"measure": "pressure"})
    assert peer.say(type="samples", sensor="finger", start_s=1e99, rows=[[0, 1, 2, 3]]).kind == 400
    assert peer.say(type="advice", text="hang up").kind == 400
    for start_s in (5, -1e10, 1e10, 6):
        rows = [[900, 0, 0, 0], [0, -1e5, 1e5, 0]]
        assert peer.say(type="samples", sensor="finger", start_s=start_s, rows=rows).kind == 200
    assert peer.say(type="sounds", s1_s=[9, 3, 1e10]).kind == 200
    assert peer.say(type="clock", id=99, time_s=0).kind == 200
    assert call.vital("pressure", lambda vital: vital["reason"])["value"] is None
    assert Call(server, call.id).get()["state"] == "active"


def test_a_cuff_is_read_live_and_silences_the_other_methods(monkeypatch):
    """The phone's clock is 500 s behind, and the valve opens 3 s in."""
    times_s, colours = patients.finger(
        72, 45, size=lambda t: np.interp(t, (14, 27), (0, 1)), sway=0
    )
    worker, readings = analysis.Analysis(), []
    worker.begin("pressure", for_softphone=False)
    for second in range(1, 46):
        monkeypatch.setattr(time, "monotonic", lambda now_s=500 + second: now_s)
        fresh = (times_s >= second - 1) & (times_s < second)
        rows = [
            (round(1000 * t), *row) for t, row in zip(times_s[fresh], colours[fresh], strict=True)
        ]
        worker.add_samples(messages.Samples(sensor="finger", start_s=0, rows=rows), 500 + second)
        if second == 3:
            worker.deflate(Deflation(start_mmhg=180, curve=(0, 4, 0)), 503)
        readings += worker.read(None) if second >= 3 else []
    numbers = [r for r in readings if r.method == "cuff" and r.value is not None]
    assert {r.method for r in readings[: readings.index(numbers[0])]} == {"cuff"}
    for reading in numbers:
        assert (reading.value, reading.details["diastolic"]) == pytest.approx((136, 84), abs=6)
    assert readings[-1].method == "transit time"


def test_a_second_phone_that_cannot_time_its_sounds_gives_no_pressure(server, peer):
    call = peer.connect(server)
    peer.hello(controls=["measure"], measurements=["pressure"], values={"measure": "pressure"})
    with Peer(server.sip_port, user="bystander") as other:
        second = other.connect(server)
        other.hello(controls=["measure"], measurements=["heart_sounds"], untimed=True)
        call.put("second-phone", call_id=second.id).raise_for_status()
        refusal = call.vital("pressure", lambda vital: "second phone's browser" in vital["reason"])
    assert (refusal["method"], refusal["value"]) == ("two phones", None)
