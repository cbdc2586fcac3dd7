"""What the desk shows when the caller's sound stops."""

from dispatcher_gui.panels.queue import status_of
from tests.support.console import Seat
from tests.support.peer import Peer
from tests.support.processes import Server


def test_the_line_loses_its_rating_and_the_desk_says_why(tmp_path):
    with (
        Server(tmp_path, config="no_media_s = 1") as server,
        Peer(server.sip_port) as peer,
        Seat(server.url) as seat,
    ):
        desk = seat.log_in().desk
        peer.connect(server)
        peer.talk(500)
        seat.until(lambda: desk.header.line.text())
        peer.hush()
        seat.until(lambda: desk.call.contact == "no_media" and not desk.header.line.text())
        assert desk.header.alert.text() == "▲ No sound is arriving from the phone"
        seat.until(lambda: desk.header.level.value() == 0)
        assert status_of(desk.call, desk._clock)[0].startswith("▲ No sound")
