"""Cardiac arrest at the real console, with a plain SIP phone at the other end."""

import pytest
from PyQt6.QtCore import Qt
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QAbstractButton

from control_protocol import cpr_script
from dispatcher_gui.window import SMALLEST
from dispatcher_gui.windows.dispatch import DispatchDialog
from tests.support.console import Seat
from tests.support.inputs import signals
from tests.support.peer import Peer

SCRIPT = cpr_script.built_in()
LOST = {"quality": 0, "reason": "the signal was lost", "details": {"pattern": "lost"}}


class Voice:
    def read(self):
        return signals.tone(400, 0.02)


@pytest.fixture
def seat(server):
    with Seat(server.url, microphone=Voice()) as seat:
        seat.window.resize(SMALLEST)
        yield seat.log_in()


@pytest.fixture
def call(server, seat, peer):
    """Answered with the key."""
    peer.invite()
    call = seat.shows(server.ringing(sip_call_id=peer.call_id), "ringing")
    seat.press("F2")
    peer.ok = peer.acknowledge(peer.final(peer.invitation))
    return seat.shows(call)


def in_front(seat, widget):
    """Whether the pointer would reach it."""
    middle = widget.mapTo(seat.window, widget.rect().center())
    return seat.window.childAt(middle) is widget


def test_a_plain_voice_call_hears_the_beat_two_keys_after_answering(seat, call, peer):
    desk, cpr = seat.desk, seat.desk.arrest.cpr
    assert desk.arrest.words == SCRIPT.questions.conscious
    assert not in_front(seat, desk.pulse.measure)
    desk.details.note.setFocus()
    seat.press("PgDown")
    seat.press("PgDown")  # Before the server has replied to the first.
    seat.press("PgDown")  # One too many does no harm.
    peer.hears_the_beat(wait=seat.until)
    peer.hears(400, wait=seat.until)
    seat.until(cpr.isVisible)
    assert cpr.words.text() == SCRIPT.adult[0]
    assert not desk.pulse.isVisible()
    seat.until(lambda: cpr.time.text() >= "0:02")
    seat.logged("Arrest recognised")
    assert desk.details.note.text() == ""


def test_coaching_by_keys_alone_even_from_the_dispatch_window(seat, call, peer):
    cpr = seat.desk.arrest.cpr
    seat.press("F12")
    seat.until(cpr.dispatch.isVisible)
    seat.press("F10")
    dialog = seat.opened(DispatchDialog)
    seat.press("F11", dialog)
    seat.press("F11", dialog)
    seat.until(lambda: cpr.words.text() == SCRIPT.adult[2])
    seat.press("Return", dialog)
    seat.until(lambda: not cpr.dispatch.isVisible())
    seat.closed(DispatchDialog)
    assert call.get()["dispatch"]["services"] == ["ambulance"]
    seat.press("Alt+J")
    seat.until(lambda: cpr.milestones[1].text().startswith("First compression at"))
    for words in (SCRIPT.child[0], SCRIPT.infant[0]):
        seat.press("Shift+F6")
        seat.until(lambda words=words: cpr.words.text() == words)
    seat.press("Alt+X")
    peer.respond(text := peer.expect("MESSAGE"), 200)
    assert text.body == SCRIPT.infant[0]
    seat.press("Alt+Z")
    seat.until(seat.desk.arrest.questions.isVisible)
    assert call.get()["cpr"] is None


def test_the_key_starts_cpr_on_ones_own_call_while_another_is_in_view(server, seat, call):
    with Peer(server.sip_port) as other:
        other.invite()
        waiting = server.ringing(sip_call_id=other.call_id)
        seat.until(lambda: waiting.id in seat.desk.calls)
        seat.desk.select(waiting.id)
        seat.press("F12")
        seat.until(seat.desk.arrest.cpr.isVisible)
        assert seat.desk.selected == call.id
        assert waiting.get()["state"] == "ringing"


def test_the_questions_block_nothing_and_an_alarm_brings_them_back(seat, call, peer):
    desk, questions = seat.desk, seat.desk.arrest.questions
    peer.hello(controls=["measure"], measurements=["pulse"])
    seat.logged("Phone has 1 controls")
    seat.press("F5")
    peer.say(type="result", id=peer.hear("command")["id"], status="applied", value="pulse")
    seat.until(lambda: in_front(seat, desk.pulse.measure))
    peer.reads(None, **LOST)
    seat.until(questions.isVisible)
    assert "check the patient" in questions.heading.text()
    seat.press("Esc")
    assert not questions.isVisible()
    seat.press("Alt+H")
    seat.press("PgDown")
    seat.press("PgUp")
    assert "dispatch (F10) before you measure" in desk.notice.text()
    seat.until(lambda: not questions.isVisible() and not desk.bar.alarm.text())
    assert call.get()["assessment"] == {"conscious": False, "breathing_normally": True}
    assert call.get()["cpr"] is None


def test_no_double_click_undoes_what_the_first_click_did(seat, call):
    def areas(panel):
        shown = (each for each in panel.findChildren(QAbstractButton) if each.isVisible())
        return {
            each: each.rect().translated(each.mapTo(seat.window, each.rect().topLeft()))
            for each in shown
        }

    questions, cpr = seat.desk.arrest.questions, seat.desk.arrest.cpr
    asking = areas(questions)
    for name in ("conscious", "breathing_normally"):
        QTest.mouseClick(questions.answers[name, False], Qt.MouseButton.LeftButton)
    seat.until(lambda: in_front(seat, cpr.stop))
    assert not any(areas(cpr)[cpr.stop].intersects(area) for area in asking.values())
    assert not seat.desk.header.cpr.isEnabled()
    assert seat.window.size() == SMALLEST


def test_the_pace_is_shown_with_the_words_that_put_it_right(seat, call, peer):
    def reads(value, **details):
        peer.reads(
            value,
            sign="compressions",
            method="video",
            reason=None if value else "still",
            details=details,
        )

    cpr = seat.desk.arrest.cpr
    seat.press("F12")
    seat.until(lambda: "count out loud" in cpr.advice.text())
    seat.stop_clock()
    for pace, per_min, verdict in (("slow", 84, "▲ FASTER"), ("fast", 135, "▼ SLOWER")):
        reads(per_min, pace=pace)
        seat.until(lambda verdict=verdict: cpr.verdict.text() == verdict)
        assert cpr.advice.text() == f"Say: {getattr(SCRIPT.corrections, pace)}"
    reads(None, pause_s=11)
    seat.until(lambda: cpr.verdict.text() == "PAUSED 11 S")
    assert cpr.rate.text() == "– –"
    seat.until(lambda: "paused for over 10 s" in seat.desk.bar.alarm.text())


def test_neither_an_uneven_pulse_nor_a_guess_at_pressure_looks_normal(seat, call, peer):
    pulse, pressure = seat.desk.pulse, seat.desk.vitals.pressure
    seat.stop_clock()
    peer.reads(80, details={"irregular": True}, note="irregular: the heart may be faster")
    seat.until(lambda: pulse.verdict.text() == "▲ UNEVEN")
    assert (pulse.value.property("tone"), pulse.gauge.value) == ("caution", None)
    guess = {"calibrated": False, "systolic_low": 80, "systolic_high": 160}
    peer.reads(118, sign="pressure", unit="mmHg", method="transit time", details=guess)
    seat.until(lambda: pressure.value.text() == "80–160")
    assert "Normal" not in pressure.gauge.caption
    assert not pressure.trend.values
    report = call.export().read("report.html").decode()
    assert "UNEVEN" in report
    assert ">80–160<" in report
    assert "Normal 90–120" not in report
    call.put("patient", age_years=0.5)
    seat.until(lambda: seat.desk.call.patient.age_years)
    assert (pressure.value.text(), pressure.earlier.text()) == ("– –", "")
    assert "80–160" not in call.export().read("report.html").decode()
