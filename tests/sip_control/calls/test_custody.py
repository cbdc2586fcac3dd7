"""Who has a call, and what a caller hears while nobody does."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from control_protocol import media
from sip_control.centre.statistics import summarise
from sip_control.store.archive import Wait
from tests.support import PATIENCE_S, until
from tests.support.inputs import signals
from tests.support.peer import Peer, sdp
from tests.support.processes import Agent, Server
from tests.support.softphones import Baresip

RINGBACK_HZ, HOLD_HZ, WORDS_HZ = (440, 480), 400, 900


@pytest.fixture(scope="module")
def shared_announcing(tmp_path_factory):
    folder = tmp_path_factory.mktemp("announcing")
    words = signals.write_tone(folder / "words.wav", WORDS_HZ, 44100, seconds=3)
    with Server(folder, config=f'[announcements]\nwaiting = "{words}"') as server:
        yield server


@pytest.fixture
def announcing(shared_announcing):
    yield shared_announcing
    shared_announcing.hang_up_all()


def test_of_answers_that_come_together_exactly_one_wins(server):
    logins = {name: server.log_in(name) for name in ("ann", "bob", "sam")}
    with ThreadPoolExecutor(3) as pool:
        for _ in range(10):
            with Peer(server.sip_port) as peer:
                peer.invite()
                call = server.ringing(sip_call_id=peer.call_id)
                url = f"{call.path}/answer"
                tries = {name: pool.submit(http.post, url) for name, http in logins.items()}
                statuses = {name: attempt.result().status_code for name, attempt in tries.items()}
                assert sorted(statuses.values()) == [200, 409, 409]
                assert statuses[call.get()["answered_by"]] == 200


def test_only_its_owner_or_a_supervisor_controls_a_call(server, peer):
    call = peer.connect(server)
    bob, sam = call.by("bob"), call.by("sam")
    for refused in (
        bob.post("controls", control="locate"),
        bob.post("text", text="hello"),
        bob.post("transfer", target="sip:911@other.invalid"),
        bob.post("dispatch", services=["fire"]),
        bob.post("handover", to="bob"),
        bob.post("alarms/1/acknowledge"),
        bob.put("patient", age_years=3),
        *map(bob.post, ("hold", "resume", "hangup")),
    ):
        assert (refused.status_code, refused.json()["detail"]) == (409, "ann has this call")
    assert peer.silent_on("MESSAGE", 0.05)
    assert sam.post("hold").json()["held_by"] == "sam"
    assert sam.post("hangup").json()["end_reason"] == "sam hung up"


def test_on_hold_the_caller_hears_a_tone_and_not_the_call_taker(server, peer):
    call = peer.connect(server)
    peer.ask("MESSAGE", "I am deaf", "text/plain")
    assert call.post("hold").json()["state"] == "held"
    assert peer.expect("MESSAGE").body.startswith("Please do not hang up")
    heard = bytearray()

    def loudest(pitch_hz):
        tenths = (heard[at : at + 1600] for at in range(0, len(heard), 1600))
        return max(signals.level_at(tenth, pitch_hz, 8000) for tenth in tenths)

    with server.socket(f"{call.path}/media") as socket:
        for _ in range(50):
            socket.send(media.pack(media.Audio(8000, signals.tone(1000, 0.02, 8000))))
            heard += peer.listen()
    until(lambda: loudest(HOLD_HZ) > 1200, pause=lambda: heard.extend(peer.listen()))
    assert loudest(1000) < 200
    peer.ask("UPDATE", sdp(peer.audio_port, more="a=sendonly"))
    assert call.post("resume").json()["state"] == "held"  # By the caller, now.
    peer.ask("UPDATE", sdp(peer.audio_port))
    assert call.get()["state"] == "active"
    call.post("hold")
    peer.ask("BYE")
    assert (call.ended()["follow_up"], call.get()["held_by"]) == ("abandoned", None)


def test_a_handover_is_an_offer_until_it_is_answered(server, peer):
    call = peer.connect(server)
    bob, sam = call.by("bob"), call.by("sam")
    assert "not logged in" in call.post("handover", to="nobody").text
    assert call.post("handover", to="bob").json()["answered_by"] == "ann"
    assert sam.post("answer").status_code == 409
    assert bob.post("handover", to=None).json()["offered_to"] is None
    assert bob.post("answer").status_code == 409
    first_taken = call.post("handover", to="bob").json()["taken_at"]
    assert bob.answer().get()["taken_at"] == first_taken
    assert call.post("hangup").json()["detail"] == "bob has this call"
    assert sam.post("handover", to="sam").json()["answered_by"] == "sam"
    assert call.event("took over")["text"] == "sam took over from bob"


def test_a_console_that_falls_silent_loses_its_call_and_a_program_with_none_does_not(tmp_path):
    with (
        Server(tmp_path, config="console_grace_s = 0.2") as server,
        Peer(server.sip_port) as anns,
        Peer(server.sip_port) as bobs,
        Peer(server.sip_port) as second,
    ):
        kept = anns.connect(server)
        bobs.invite()
        lost = server.ringing().by("bob").answer()
        bobs.acknowledge(bobs.expect(200))
        bobs.hello()
        second.invite()
        helper = server.ringing()
        lost.put("second-phone", call_id=helper.id).raise_for_status()
        second.acknowledge(second.expect(200))
        with server.socket("/api/events?console=true", server.log_in("bob")) as feed:
            json.loads(feed.recv(PATIENCE_S))
            returned = lost.when(lambda call: call["returned_at"])
        assert (returned["state"], returned["answered_by"]) == ("ringing", None)
        assert kept.get()["answered_by"] == "ann"
        bobs.hears(*RINGBACK_HZ)
        assert lost.by("sam").answer().get()["state"] == "active"
        assert helper.get()["answered_by"] == "sam"
        assert bobs.silent_on("BYE", 0.05)


def test_an_announcement_is_early_media_and_the_answer_repeats_its_sdp(announcing):
    with Peer(announcing.sip_port) as peer:
        peer.invite()
        peer.expect(180)
        early = peer.expect(183)
        peer.hears(WORDS_HZ)
        call = announcing.ringing().answer()
        assert peer.acknowledge(peer.expect(200)).body == early.body
        until(lambda: not any(peer.listen()))
        call.post("hangup")
    for awkward in ({"body": ""}, {"body": "v=nonsense"}, {"Require": "100rel"}):
        with Peer(announcing.sip_port) as peer:
            peer.invite(**awkward)
            call = announcing.ringing().answer()
            assert "m=audio" in peer.expect(200).body
            assert peer.silent_on(183, 0)
            call.post("hangup")


def test_the_agent_plays_ringback_or_the_announcement_then_the_call(
    server, announcing, stack, tmp_path
):
    heard = tmp_path / "speaker.wav"
    for centre, pitches_hz in ((server, RINGBACK_HZ), (announcing, [WORDS_HZ])):
        with Agent(centre.sip_port, stack, "--speaker", heard, "--microphone=simulated"):
            call = centre.ringing()
            for pitch_hz in pitches_hz:
                until(lambda hz=pitch_hz: signals.level_at(signals.played(heard), hz) > 1200)
            call.answer().says(700, lambda: signals.has_pitch(signals.played(heard), 700))
            # Within a second of sound, since the tone has longer pauses of its own.
            end = len(signals.played(heard)) + 2 * signals.RATE_HZ
            until(lambda hz=pitch_hz, n=end: signals.level_at(signals.played(heard)[:n], hz) < 200)


def test_baresip_hears_the_announcement_and_is_then_heard_and_seen(announcing, tmp_path):
    with Baresip(tmp_path, account=";regint=0") as phone:
        phone.tell("dial", f"sip:911@127.0.0.1:{announcing.sip_port}")
        until(lambda: phone.hears(WORDS_HZ))
        call = announcing.ringing().answer()
        call.hears(440)
        assert call.sees().shape == (240, 320, 3)


def test_answer_times_count_every_call_that_can_no_longer_be_answered_in_time():
    now = datetime(2026, 1, 1, tzinfo=UTC)

    def wait(ago_s, taken_s=None, ended_s=None):
        began = now - timedelta(seconds=ago_s)
        return Wait(began, *(s and began + timedelta(seconds=s) for s in (taken_s, ended_s)))

    answered = [wait(100, taken_s) for taken_s in (2, 15, 15.1, 20, 21)]
    figures = summarise([*answered, wait(100, None, 3), wait(5), wait(17), wait(40)], now, now, now)
    assert [(t.within_s, t.answered, t.of) for t in figures.targets] == [(15, 2, 8), (20, 4, 7)]
    assert (figures.answered, figures.unanswered, figures.waiting) == (5, 1, 3)
    assert (figures.median_wait_s, figures.longest_wait_s) == (15.1, 40)
    assert [target.share for target in summarise([], now, now, now).targets] == [None, None]
