"""Text, follow-up, transfer, call data, quality and the ladder, in the real console."""

import pytest
from PyQt6.QtCore import Qt
from PyQt6.QtTest import QTest

from dispatcher_gui.panels.queue import status_of
from sip_stack.signalling.body import SDP, Part, compose
from tests.sip_control.calls.test_follow_up import abandon
from tests.support import PATIENCE_S
from tests.support.console import Seat
from tests.support.peer import sdp
from tests.support.processes import Agent
from tests.support.softphones import Baresip


@pytest.fixture
def seat(server):
    with Seat(server.url) as seat:
        yield seat.log_in()


def test_real_time_text_shows_key_by_key_and_stays_text(server, seat):
    chat = seat.desk.chat
    with Agent(server.sip_port, "builtin", "--rtt") as agent:
        seat.click(seat.desk.header.answer)
        agent.expect("^Connected")
        agent.press("m<b>he is herx")
        seat.until(lambda: chat.lines.toPlainText() == "Caller: <b>he is herx▏")
        agent.press("\x7fe\n")
        seat.until(lambda: chat.lines.toPlainText() == "Caller: <b>he is here")
        QTest.keyClicks(chat.entry, "Lock the dooor")
        for key in (Qt.Key.Key_Left, Qt.Key.Key_Backspace, Qt.Key.Key_Return):
            QTest.keyClick(chat.entry, key)
        seat.until(lambda: chat.lines.toPlainText().endswith("\nann: Lock the door"))
        agent.expect("^Call-taker wrote: Lock the door$")
        # A stall counts against the line for the next ten seconds.
        seat.until(lambda: seat.desk.header.line.text().startswith("Line good"), 3 * PATIENCE_S)
        quality = seat.desk.details.quality
        seat.until(lambda: "% CPU" in quality.device.text())
        assert [cell.text() for cell in quality.cells["Lost"]] == ["0 (0.0%)", "–"]


def test_an_abandoned_call_is_called_back_with_one_click_or_dismissed(server, peer):
    first = abandon(server, peer)
    with Seat(server.url) as seat:  # It was abandoned before this console was open.
        desk = seat.log_in().desk
        seat.until(lambda: "1 TO FOLLOW UP" in desk.queue.heading.text())
        assert first.id in desk.calls
        desk.queue.rows.setCurrentRow(0)
        assert desk.header.alert.text().startswith("▲ Abandoned")
        seat.click(desk.header.call_back)
        seat.until(lambda: status_of(desk.call, desk._clock)[0] == "Calling back")
        peer.accept()
        seat.until(lambda: desk.queue.heading.text() == "NONE WAITING")
        peer.ask("BYE", Reason="Q.850;cause=41")
        seat.click(desk.header.dismiss)
        seat.reply("Crew sent")
        seat.until(lambda: "Dealt with by ann: Crew sent" in seat.timeline())
        seat.until(lambda: not desk.header.alert.isVisible())


def test_data_ladder_hold_and_transfer(server, seat, peer):
    comment = b"<Comment><Comment>Gate code &lt;i&gt;4</Comment></Comment>"
    block = Part("application/EmergencyCallData.Comment+xml", comment)
    kind, body = compose([Part(SDP, sdp(peer.audio_port).encode()), block])
    desk, call = seat.desk, peer.connect(server, body.decode(), content_type=kind)
    seat.until(lambda: desk.selected == call.id and desk.call.state == "active")
    seat.click(desk.details.tabs["Data"])
    assert desk.details.facts.isVisible()
    assert desk.details.facts.sections[0] == ("Comment", [("Comment", "Gate code <i>4")])
    seat.click(desk.details.sip)
    seat.until(desk.ladder.isVisible)
    assert desk.ladder.rungs.item(2).text() == "180 Ringing (INVITE)"
    assert peer.call_id in desk.ladder.text.toPlainText()
    assert not desk.ladder.grab().isNull()
    peer.ask("UPDATE", sdp(peer.audio_port, more="a=sendonly"))
    seat.until(lambda: "on hold" in desk.header.alert.text())
    seat.click(desk.header.transfer)
    seat.reply("sip:911@other.invalid")
    peer.respond(peer.expect("REFER"), 603)
    seat.until(lambda: desk.notice.text().startswith("Not transferred"))


def test_a_softphones_video_is_shown_to_a_console_that_joins_late(server, tmp_path):
    with Baresip(tmp_path, account=";regint=0") as phone:
        phone.tell("dial", f"sip:911@127.0.0.1:{server.sip_port}")
        server.ringing().answer().sees()
        with Seat(server.url) as seat:
            assert seat.log_in().sees().shape == (240, 320, 3)
            assert not seat.desk.controls.sliders["zoom"].isEnabled()
            seat.click(seat.desk.controls.buttons["snapshot"])
            seat.until(lambda: seat.desk.pictures.view.image)
            seat.click(seat.desk.controls.buttons["camera"])
            seat.until(lambda: seat.desk.video.view.image is None)
