"""The real console and server, with a hand-written caller."""

import signal

import pytest
from PyQt6.QtCore import Qt, QTimer
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QLabel

from caller_agent.hardware.simulated import SimulatedVoice
from dispatcher_gui.patient.vital_tile import STALE_S
from sip_control.store.archive import Archive
from sip_control.store.database import open_database
from tests.support.console import Seat
from tests.support.peer import Peer
from tests.support.processes import PASSWORD, Server, free_port

PULSE = {"type": "reading", "sign": "pulse", "unit": "/min", "method": "fingertip", "quality": 0.9}


@pytest.fixture
def seat(server):
    with Seat(server.url, SimulatedVoice()) as seat:
        yield seat


def test_a_failed_login_says_why(seat):
    seat.type_login("ann", "wrong")
    seat.until(lambda: "wrong name or password" in seat.window.login.error.text())
    assert seat.log_in().window.currentWidget() is seat.desk
    with Seat(f"http://127.0.0.1:{free_port()}") as lost:
        lost.type_login("ann", PASSWORD)
        lost.until(lambda: "cannot reach" in lost.window.login.error.text())


def test_the_longest_wait_is_first_and_a_second_call_does_not_take_the_headset(server, seat, peer):
    desk = seat.log_in().desk
    with Peer(server.sip_port, user="second") as second:
        peer.invite()
        peer.expect(180)
        second.invite()
        seat.until(lambda: desk.queue.heading.text() == "2 WAITING")
        assert [desk.queue.rows.item(row).text() for row in (0, 1)] == ["caller", "second"]
        seat.until(lambda: desk.header.timer.text() >= "0:01")
        desk.window().activateWindow()
        seat.until(desk.isActiveWindow)
        QTest.keyClick(desk, Qt.Key.Key_F2)
        peer.acknowledge(peer.expect(200))
        seat.until(desk.header.hang_up.isVisible)
        desk.queue.rows.setCurrentRow(1)
        assert (desk.header.name.text(), desk.header.answer.isEnabled()) == ("second", False)
        peer.listen()
        payloads = set()
        seat.until(lambda: payloads.add(peer.audio.recv(999)[12:]) or len(payloads) > 20)


def test_a_callers_text_stays_text_and_cannot_stretch_the_window(server, seat, peer):
    desk = seat.log_in().desk
    width = seat.window.width()
    name = "<h1><img src=x>" + "W" * 200
    peer.local = f'"{name}" {peer.local}'
    peer.connect(server)
    peer.ask("MESSAGE", "<b>help</b>" + "!" * 900, "text/plain")
    seat.until(lambda: any("<b>help</b>" in line for line in seat.timeline()))
    assert desk.header.name.text() == name
    assert {label.textFormat() for label in desk.findChildren(QLabel)} == {Qt.TextFormat.PlainText}
    assert seat.window.grab().width() == width
    assert seat.window.minimumSizeHint().width() <= 1366


def test_controls_show_what_the_phone_confirmed(server, seat, peer):
    desk = seat.log_in().desk
    peer.connect(server)
    seat.until(desk.header.hang_up.isVisible)
    widgets = desk.controls.buttons | desk.controls.sliders
    assert [name for name, widget in widgets.items() if widget.isEnabled()] == ["camera", "locate"]
    peer.hello(
        controls=["zoom", "camera", "torch"], values={"zoom": 1, "torch": False}, sharing="pictures"
    )
    zoom = seat.slide("zoom", 40)
    assert {name for name, widget in widgets.items() if widget.isEnabled()} == {"zoom", "torch"}
    command = peer.hear("command")
    assert zoom.readout.text() == "1.0×"
    peer.say(type="result", id=command["id"], status="applied", value=14)
    seat.until(lambda: (zoom.readout.text(), zoom.slider.value()) == ("2.0×", zoom.notch(14)))
    seat.click(widgets["torch"])
    peer.say(type="result", id=peer.hear("command")["id"], status="failed", reason="too hot")
    seat.until(lambda: desk.notice.text() == "Torch failed: too hot")
    assert (widgets["torch"].text(), widgets["torch"].isChecked()) == ("Torch off", False)


def test_a_pulse_is_shown_only_while_it_is_current(server, seat, peer):
    pulse = seat.log_in().desk.pulse
    peer.connect(server)
    seat.stop_clock()
    peer.say(**PULSE, value=71.6)
    seat.until(lambda: pulse.value.text() == "72")
    peer.say(**PULSE, reason="no finger on the lens")
    seat.until(lambda: pulse.detail.text() == "No reading: no finger on the lens")
    assert pulse.value.text() == "– –"
    peer.say(**PULSE, value=80)
    seat.until(lambda: pulse.value.text() == "80")
    seat.stop_clock(ahead_s=STALE_S)
    seat.until(lambda: pulse.value.text() == "– –")
    assert pulse.earlier.text().startswith("Last reading: 80 /min at")


def test_a_new_console_picks_up_the_call_that_the_old_one_left(tmp_path):
    with Server(tmp_path, config="console_grace_s = 600") as server, Peer(server.sip_port) as peer:
        with Seat(server.url) as first:
            peer.invite()
            first.log_in().click(first.desk.header.answer)
            peer.acknowledge(peer.expect(200))
        assert peer.audio.recv(999)
        with Seat(server.url) as second:
            second.log_in().until(lambda: "Answered by ann" in second.timeline())
            second.click(second.desk.header.hang_up)
            assert peer.expect("BYE")


def test_it_keeps_running_while_the_server_hangs_and_comes_back_after_a_restart(tmp_path):
    port = f"--http-port={free_port()}"
    with Server(tmp_path, port) as server, Seat(server.url) as seat, Peer(server.sip_port) as peer:
        desk, ticks, timer = seat.log_in().desk, [], QTimer()
        peer.connect(server)
        seat.until(desk.header.hang_up.isVisible)
        archive = Archive(open_database(server.data))
        seat.until(lambda: archive.call(desk.call.id))
        server.popen.send_signal(signal.SIGSTOP)
        timer.timeout.connect(lambda: ticks.append(1))
        timer.start(10)
        seat.click(desk.header.hang_up)
        seat.until(lambda: "Reconnecting" in desk.connection.text())
        assert len(ticks) > 50
        server.popen.kill()
        server.wait()
        with Server(tmp_path, port) as again, Peer(again.sip_port, user="next") as caller:
            caller.invite()
            seat.click(desk.header.answer)
            assert caller.expect(200)
            assert desk.header.name.text() == "next"
            seat.until(lambda: desk.queue.rows.count() == 2)
