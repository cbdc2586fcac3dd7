import pytest

from control_protocol.patient import Patient
from dispatcher_gui.patient.vital_tile import STALE_S
from tests.dispatcher_gui.test_console import PULSE
from tests.support.console import Seat


@pytest.fixture
def seat(server):
    with Seat(server.url) as seat:
        yield seat.log_in()


def test_notes_pauses_and_pressures_are_shown_for_what_they_are(server, seat, peer):
    tiles = seat.desk.vitals.tiles
    peer.connect(server)
    seat.stop_clock()
    pressure = PULSE | {"sign": "pressure", "unit": "mmHg", "method": "pulse shape"}
    peer.say(**pressure, value=70, details={"experimental": True})
    peer.say(**PULSE | {"sign": "breathing"}, reason="<b>still</b>", details={"pattern": "none"})
    peer.say(**PULSE, value=120, note="irregular rhythm")
    seat.until(lambda: tiles["pulse"].earlier.text() == "▲ Irregular rhythm")
    assert tiles["breathing"].detail.text() == "No reading: <b>still</b>"
    assert [tiles[sign].value.text() for sign in ("breathing", "pressure")] == ["– –"] * 2
    peer.say(**pressure | {"method": "wrist"}, value=70)
    seat.until(lambda: tiles["pressure"].value.text() == "≈70")
    assert tiles["pressure"].detail.text() == "Estimate, range unknown, wrist, not calibrated"
    assert not tiles["pressure"].value.property("tone")
    seat.stop_clock(ahead_s=STALE_S)
    seat.until(lambda: tiles["pressure"].value.text() == "– –")
    assert "ago (estimate, range unknown" in tiles["pressure"].earlier.text()


def test_the_patient_is_entered_checked_and_never_carried_to_another_call(server, seat, peer):
    desk, call = seat.desk, peer.connect(server)
    setup = desk.pressure_setup
    seat.click(desk.vitals.pressure.set_up)
    for name, text in (("age_years", "70"), ("height_cm", "1,8")):
        setup.fields[name].setText(text)
    seat.click(setup.buttons[Patient])
    assert setup.problem.text().startswith("Height, cm:")
    setup.fields["height_cm"].setText("180,5")
    seat.click(setup.buttons[Patient])
    seat.until(lambda: any("Patient: 70 years, 180.5 cm" in line for line in seat.timeline()))
    call.post("hangup")
    seat.until(setup.isHidden)
    desk.select(None)
    assert {field.text() for field in setup.fields.values()} == {""}
