"""Several real consoles on one server."""

import contextlib
import resource
import ssl

import pytest

from caller_agent.hardware.simulated import SimulatedVoice
from dispatcher_gui.panels.queue import status_of
from tests.support import START_S, until
from tests.support.console import Ear, Seat
from tests.support.inputs import signals
from tests.support.peer import Peer
from tests.support.processes import PASSWORD, Agent, Call, Process, Server
from tests.support.relay import write_certificate

CALLER_HZ, ANN_HZ, BOB_HZ = 500, 700, 1100


@pytest.fixture
def ann(server):
    with Seat(server.url, SimulatedVoice(ANN_HZ), Ear()) as seat:
        yield seat.log_in("ann")


@pytest.fixture
def bob(server):
    with Seat(server.url, SimulatedVoice(BOB_HZ), Ear()) as seat:
        yield seat.log_in("bob")


def answered(seat, server, peer):
    peer.invite()
    call = seat.shows(server.ringing(sip_call_id=peer.call_id), "ringing")
    seat.press("F2")
    peer.ok = peer.acknowledge(peer.expect(200))
    return seat.shows(call)


def test_two_consoles_race_for_one_call(server, ann, bob, peer):
    peer.invite()
    call = server.ringing()
    for seat in (ann, bob):
        seat.shows(call, "ringing")
    for seat in (ann, bob):  # Neither hears of the other's click before its own.
        seat.desk.header.answer.click()
    peer.acknowledge(peer.expect(200))
    winner, loser = (ann, bob) if call.get()["answered_by"] == "ann" else (bob, ann)
    told = f"{winner.desk.user} has already answered this call".capitalize()
    loser.until(lambda: loser.desk.notice.text() == told)
    for seat in (winner, loser):
        seat.shows(call)
        desk = seat.desk
        usable = [
            w.isEnabled()
            for w in (
                desk.header.hang_up,
                desk.controls.buttons["locate"],
                desk.chat.entry,
                desk.pulse.measure,
            )
        ]
        assert usable == [seat is winner] * 4
    ours, theirs = (ANN_HZ, BOB_HZ) if winner is ann else (BOB_HZ, ANN_HZ)
    heard = bytearray()

    def hears_the_winner():
        heard.extend(peer.listen())
        return len(heard) > 16000 and signals.level_at(heard, ours, 8000) > 1200

    winner.until(hears_the_winner)
    assert signals.level_at(heard, theirs, 8000) < 100
    assert [event["kind"] for event in call.get("events")].count("answered") == 1


def test_a_killed_consoles_call_heads_the_queue_with_its_caller_connected(watchful_server):
    server = watchful_server
    flags = ("--server", server.url, "--user=bob", "--microphone=none", "--speaker=none")
    env = {"QT_QPA_PLATFORM": "offscreen", "FIRSTMINUTE_PASSWORD": PASSWORD}
    with (
        Seat(server.url, SimulatedVoice(ANN_HZ), Ear()) as ann,
        Process("console", *flags, env=env) as bobs,
        Peer(server.sip_port, user="older") as older,
        Peer(server.sip_port) as peer,
    ):
        ann.log_in("ann")
        until(lambda: server.http.get("/api/users").json()[1]["at_console"], START_S)
        older.invite()
        older.expect(180)
        peer.invite()
        call = server.ringing(sip_call_id=peer.call_id).by("bob").answer()
        peer.acknowledge(peer.expect(200))
        bobs.popen.kill()
        ann.until(
            lambda: (
                ann.desk.queue.heading.text() == "2 WAITING" and ann.desk.calls[call.id].returned_at
            )
        )
        assert [ann.desk.queue.rows.item(row).text() for row in (0, 1)] == ["caller", "older"]
        assert status_of(ann.desk.calls[call.id], ann.desk._clock)[0].startswith("▲ Returned")
        peer.hears(440, 480, wait=ann.until)
        ann.press("F2")
        ann.shows(call)
        peer.hears(ANN_HZ, wait=ann.until)
        ann.logged("Back in the queue: bob's console has gone")
        assert peer.silent_on("BYE", 0.01)


def test_hold_frees_the_call_taker_for_another_call(server, ann, peer):
    header, call = ann.desk.header, answered(ann, server, peer)
    ann.press("F3")
    ann.shows(call, "held")
    peer.hears(400, wait=ann.until)
    with Peer(server.sip_port, user="second") as second:
        second.invite()
        ann.until(lambda: ann.desk.shift.waiting)
        ann.press("F2")
        second.acknowledge(second.expect(200))
        second.hears(ANN_HZ, wait=ann.until)
        ann.desk.select(call.id)
        ann.until(lambda: (header.hold.text(), header.hold.isEnabled()) == ("Resume", False))
        second.ask("BYE")
    ann.click(header.hold)
    peer.hears(ANN_HZ, wait=ann.until)


def test_a_handover_leaves_the_caller_with_someone_throughout(server, ann, bob, peer):
    call = answered(ann, server, peer)
    ann.press("F4")
    ann.reply("bob")
    bob.until(lambda: bob.desk.header.alert.text() == "ann is handing over to bob")
    peer.listen()
    peer.hears(ANN_HZ, wait=ann.until)
    bob.press("F2")
    peer.hears(BOB_HZ, wait=bob.until)
    ann.until(lambda: ann.desk.notice.text() == "Your call is now with bob")
    assert (call.get()["answered_by"], ann.desk.header.hang_up.isEnabled()) == ("bob", False)


def test_a_supervisor_listens_to_both_unheard_but_not_unseen_and_takes_over(server, ann, peer):
    answered(ann, server, peer)
    peer.talk(CALLER_HZ)
    with Seat(server.url, SimulatedVoice(BOB_HZ), ear := Ear()) as sam:
        sam.log_in("sam").click(sam.desk.header.listen)
        sam.until(lambda: min(signals.level_at(ear.pcm, hz) for hz in (CALLER_HZ, ANN_HZ)) > 1500)
        ann.until(lambda: ann.desk.header.alert.text() == "sam is listening in")
        heard = peer.listen()
        assert signals.level_at(heard, BOB_HZ, 8000, len(heard) / 16000) < 100
        sam.press("Shift+F2")
        peer.hears(BOB_HZ, wait=sam.until)
        ann.logged("sam stopped listening in")
    assert not ann.desk.bar.supervise.isVisible()


def test_a_supervisor_sees_the_answer_times_and_revokes_a_login(tmp_path):
    with (
        Server(tmp_path) as server,
        Seat(server.url) as bob,
        Seat(server.url) as sam,
        Peer(server.sip_port) as peer,
        Peer(server.sip_port) as impatient,
    ):
        window = sam.log_in("sam").desk.doings.supervision
        sam.press("Alt+V")
        sam.until(lambda: window.verdicts[15].text().startswith("No calls yet"))
        assert window.shares[15].text() == "– –"
        call = answered(bob.log_in("bob"), server, peer)
        impatient.invite()
        server.ringing().post("hangup")
        sam.until(lambda: window.verdicts[20].text() == "▲ Missed: 1 of 2; the standard is 95%")
        assert window.shares[15].text() == "50%"
        window.people.setCurrentItem(window.people.topLevelItem(1))
        sam.click(window.revoke)
        sam.reply()
        bob.until(lambda: "revoked" in bob.window.login.error.text())
        assert (bob.window.currentWidget(), bob.desk.calls) == (bob.window.login, {})
        call.when(lambda now: now["state"] == "ringing")
        assert peer.silent_on("BYE", 0.01)


def test_over_https_a_login_expires_only_once_the_call_is_over(tmp_path):
    certificate = write_certificate(tmp_path / "centre.pem")
    trust = ssl.create_default_context(cafile=certificate)
    flags = ("--https", "--certificate", certificate, "--tls-port=0")
    config = "login_lifetime_s = 3\nconsole_grace_s = 600"
    with Server(tmp_path, *flags, config=config, trust=trust) as server:
        with Seat(server.url) as wary:
            wary.type_login("ann", PASSWORD)
            wary.until(lambda: "certificate is not trusted" in wary.window.login.error.text())
        with (
            Seat(server.url, SimulatedVoice(ANN_HZ), trust=trust) as seat,
            Peer(server.sip_port) as peer,
        ):
            cuts = []
            seat.window.link.disconnected.connect(cuts.append)
            seat.stop_clock()  # Else the login might expire before there is a call.
            peer.invite()
            seat.log_in().click(seat.desk.header.answer)
            peer.acknowledge(peer.expect(200))
            seat.until(seat.desk.header.hang_up.isVisible)
            seat.start_clock()
            seat.until(lambda: seat.desk.header.timer.text() >= "0:04")
            seat.until(lambda: cuts and "Connected" in seat.desk.connection.text())
            peer.listen()
            peer.hears(ANN_HZ, wait=seat.until)
            seat.click(seat.desk.header.hang_up)
            seat.until(lambda: seat.window.login.error.text() == "Your login has expired")
            for _ in range(6):
                seat.type_login("ann", "wrong")
                seat.until(seat.window.login.submit.isEnabled)
            assert "too many wrong passwords; try again in" in seat.window.login.error.text()


def test_logging_out_leaves_nothing_for_the_next_one(server, bob, peer):
    answered(bob, server, peer)
    assert not bob.desk.bar.log_out.isEnabled()
    peer.ask("BYE")
    bob.click(bob.desk.bar.log_out)
    assert (bob.window.currentWidget(), bob.desk.queue.rows.count()) == (bob.window.login, 0)
    assert bob.log_in("sam").desk.bar.supervise.isVisible()


def test_a_disk_that_takes_nothing_raises_an_alarm_drops_no_call_and_loses_nothing(tmp_path):
    with Server(tmp_path) as server, Seat(server.url, SimulatedVoice(ANN_HZ)) as seat:
        faults, pid = seat.log_in().desk.faults, server.popen.pid
        _, most = limits = resource.prlimit(pid, resource.RLIMIT_FSIZE)
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (1000, most))  # No file can pass this size.
        with Peer(server.sip_port) as peer:
            call = answered(seat, server, peer)
            peer.talk(CALLER_HZ)
            seat.until(
                lambda: (
                    "Calls are not being saved" in faults.text()
                    and "Sound and video" in faults.text()
                )
            )
            assert faults.isVisible()
            assert server.http.get("/healthz").json() == {"status": "ready", "store": "failing"}
            assert server.http.get(f"{call.path}/export").status_code == 507
            peer.hears(ANN_HZ, wait=seat.until)
            peer.ask("BYE")
        events = call.get("events")
        resource.prlimit(pid, resource.RLIMIT_FSIZE, limits)
        seat.until(faults.isHidden)
    with Server(tmp_path, config="min_free_mb = 1000000000") as server, Seat(server.url) as seat:
        call = Call(server, call.id)
        assert call.get("events") == events
        assert b'"problems": []' in call.export().read("manifest.json")
        seat.log_in().until(lambda: "disk has under" in seat.desk.faults.text())


def test_with_fifty_calls_waiting_ones_own_stays_in_view_and_can_be_steered(
    server, ann, chart_file
):
    with Agent(server.sip_port, "builtin", "--camera", chart_file), contextlib.ExitStack() as crowd:
        ann.click(ann.desk.header.answer)
        ann.sees()
        for number in range(50):
            crowd.enter_context(Peer(server.sip_port, user=f"caller{number}")).invite()
        ann.until(lambda: ann.desk.queue.heading.text() == "50 WAITING")
        assert ann.desk.queue.rows.currentRow() == 0
        ann.slide("zoom", 14)
        ann.sees(lambda frame: abs(signals.square_width(frame) - 2 * signals.SQUARE_PIXELS) <= 4)
