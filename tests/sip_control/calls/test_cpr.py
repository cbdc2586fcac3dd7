"""The arrest path through the API: the questions, the beat, the phones, and the record."""

import contextlib
import json
import math
import sqlite3
import time
from datetime import UTC, datetime

import numpy as np
import pytest

from control_protocol import cpr_script, media, messages
from tests.support import PATIENCE_S, ROOT, until
from tests.support.inputs import signals
from tests.support.peer import Peer
from tests.support.processes import Call, Server, run

SCRIPT = (ROOT / "control_protocol/cpr_script.toml").read_text()


@pytest.fixture
def call(server, peer):
    return peer.connect(server)


def start(call):
    """With no body at all."""
    return call.http.post(f"{call.path}/cpr").raise_for_status().json()


def stop(call):
    return call.http.delete(f"{call.path}/cpr").raise_for_status().json()


def turn(call, **to):
    return call.http.patch(f"{call.path}/cpr", json=to)


def told(call, kind="cpr"):
    return [event["text"] for event in call.get("events") if event["kind"] == kind]


def test_two_noes_start_the_beat_and_nothing_less_does(call, peer):
    for conscious, breathing in ((False, None), (False, True), (True, False), (None, False)):
        answered = call.put("assessment", conscious=conscious, breathing_normally=breathing)
        assert answered.json()["cpr"] is None
    peer.hears_silence()
    assert call.put("assessment", conscious="no").status_code == 422
    assert call.put("assessment", conscious=False).json()["cpr"]["age_group"] == "adult"
    peer.hears_the_beat()
    assert stop(call)["cpr"] is None
    peer.hears_silence()
    assert stop(call)["assessment"] == {"conscious": None, "breathing_normally": None}
    assert turn(call, step=1).status_code == 409  # One that comes late must not start it again.
    assert peer.silent_on("MESSAGE", 0.05)


def test_only_whoever_has_the_call_may_start_it(server, peer):
    peer.invite()
    call = server.ringing(sip_call_id=peer.call_id)
    assert call.post("cpr").json() == {"detail": "answer the call first"}
    call.answer()
    assert call.by("bob").post("cpr").status_code == 409
    first = call.post("cpr").json()["cpr"]  # Even before the ACK.
    assert start(call)["cpr"] == first
    peer.acknowledge(peer.final(peer.invitation))
    peer.hears_the_beat()
    assert call.post("hangup").json()["cpr"] is None
    assert call.post("cpr").status_code == 409


def test_the_beat_stays_even_under_a_voice_that_comes_in_bursts(server, call, peer):
    start(call)
    burst = media.pack(media.Audio(8000, signals.tone(400, 0.2, 8000)))
    with server.socket(f"{call.path}/media") as console:

        def wait(attempt):
            return until(attempt, pause=lambda: (console.send(burst), time.sleep(0.2)))

        def is_even_under_a_second_of_voice():
            heard = peer.hears_the_beat(6, wait)
            tenths = [heard[at : at + 1600] for at in range(0, len(heard) - 1600, 1600)]
            return sum(signals.level_at(tenth, 400, 8000) > 3500 for tenth in tenths) >= 10

        until(is_even_under_a_second_of_voice)


def test_the_beat_outlasts_a_hold_and_a_console_that_dies(watchful_server):
    server = watchful_server
    with Peer(server.sip_port) as peer:
        call = peer.connect(server)
        start(call)
        call.post("hold").raise_for_status()
        peer.listen()
        assert not signals.has_pitch(peer.hears_the_beat(), 400, 8000)
        call.post("resume").raise_for_status()
        with server.socket("/api/events?console=true", server.log_in("ann")) as feed:
            feed.recv(PATIENCE_S)
        assert server.when(lambda: call.get()["returned_at"])
        peer.listen()
        peer.hears_the_beat()
        assert call.by("bob").answer().get()["cpr"]["step"] == 0


def test_the_words_follow_the_age_until_a_group_is_chosen(call):
    script = cpr_script.built_in()
    call.put("patient", age_years=5)
    assert start(call)["cpr"]["words"] == script.child[0]
    assert turn(call, step=2).json()["cpr"]["words"] == script.child[2]
    assert call.put("patient", age_years=5, weight_kg=20).json()["cpr"]["step"] == 2
    assert call.put("patient", age_years=0.5).json()["cpr"]["words"] == script.infant[0]
    assert turn(call, step=99).json() == {"detail": "the infant's steps run from 0 to 6"}
    turn(call, age_group="adult")
    assert call.put("patient", age_years=3).json()["cpr"]["words"] == script.adult[0]


def test_a_device_is_told_until_it_has_heard_and_its_hands_are_freed(call, peer):
    values = {"speaker": False, "measure": "pulse"}
    peer.hello(controls=["speaker", "measure"], measurements=["pulse"], values=values)
    start(call)
    coaching, obeyed = None, {}
    while coaching is None or len(obeyed) < 2:
        peer.respond(message := peer.expect("MESSAGE"), 200)
        if (sent := message.json)["type"] == "command":
            obeyed[sent["control"]] = sent["value"]
            peer.say(type="result", id=sent["id"], status="applied", value=sent["value"])
        coaching = sent if sent["type"] == "cpr" else coaching
    assert obeyed == {"speaker": True, "measure": "off"}
    assert (coaching["on"], coaching["per_min"]) == (True, 110)
    stop(call)
    assert peer.hear("cpr", status=503)["on"] is False
    assert peer.hear("cpr")["serial"] > coaching["serial"]
    assert peer.say(**coaching).kind == 400


def test_compressions_are_never_shown_as_the_patients_own_signs(call, peer):
    peer.reads(72)
    start(call)
    for sign in ("pulse", "heart_sounds", "breathing", "pressure", "heart_rate"):
        peer.reads(110, 3, sign, waveform={"rate_hz": 30, "samples": [0, 90, 0]}, note="fine")
    peer.reads(None, reason="lost", details={"pattern": "lost"})
    assert call.get()["alarms"] == []
    stop(call)
    peer.reads(110)  # Its window still holds compressions.
    before, *after = call.get("vitals")
    assert before["value"] == 72
    assert {(v["value"], v["waveform"], v["note"]) for v in after} == {(None, None, None)}
    peer.reads(None, reason="lost", details={"pattern": "lost"})
    assert call.get()["alarms"][0]["check_patient"]


class Rescuer:
    """A simulated phone in a hand that pushes 5 cm; it sends a second of it at a time."""

    def __init__(self, call, peer):
        self._call, self._peer, self._seconds = call, peer, 0
        self._random = np.random.default_rng(0)

    def pushes(self, per_min, seconds):
        for _ in range(seconds):
            times_s, turn = self._seconds + np.arange(30) / 30, 2 * math.pi * per_min / 60
            values = self._random.normal((0, 0, 9.81), 0.03, (30, 3))
            values[:, 2] += 0.025 * turn**2 * np.sin(turn * times_s)
            for batch in messages.Samples.batches("motion", times_s.tolist(), values.tolist()):
                self._peer.say(**json.loads(messages.encode(batch)))
            self._seconds += 1

    def until(self, per_min, condition):
        """Goes on for a second between one reading and the next."""

        def next_if_wanted():
            count = len(self._call.get("vitals"))
            self.pushes(per_min, 1)
            newest = self._call.server.when(lambda: self._call.get("vitals")[count:])[-1]
            return condition(newest) and newest

        return until(next_if_wanted, 2 * PATIENCE_S)

    def settles_at(self, per_min, pace):
        """A reading that was begun among the first of these pushes still holds the last pace."""

        def is_settled(vital):
            is_near = vital["value"] == pytest.approx(per_min, abs=5)
            return is_near and vital["details"]["pace"] == pace

        self.until(per_min, is_settled)


def test_an_accelerometer_gives_the_pace_the_first_compression_and_a_long_pause(call, peer):
    def correction(wanted):
        until(lambda: peer.hear("cpr").get("correction") == wanted)

    peer.hello()
    start(call)
    rescuer = Rescuer(call, peer)
    for per_min, pace in ((80, "slow"), (140, "fast")):
        rescuer.pushes(per_min, 7)
        rescuer.settles_at(per_min, pace)
        correction(pace)
    assert told(call)[2].endswith("into the call (goal 180 s), from accelerometer")
    rescuer.pushes(0, 7)
    rescuer.until(0, lambda _: call.get()["alarms"])
    assert call.get()["alarms"][0]["text"] == "Compressions have paused for over 10 s"
    raised_at = datetime.fromisoformat(call.event("^Alarm: Compressions have paused")["at"])
    *_, cause = (v for v in call.get("vitals") if datetime.fromisoformat(v["at"]) <= raised_at)
    assert (cause["value"], cause["details"]["pause_s"] > 10) == (None, True)
    correction("paused")
    rescuer.pushes(110, 5)
    assert rescuer.until(110, lambda vital: vital["value"])["details"]["pace"] == "good"
    assert call.get()["alarms"] == []


def test_the_times_reach_the_timeline_the_report_and_the_figures(tmp_path, database):
    began = datetime.now(UTC).isoformat()
    with Server(tmp_path, database=database) as server, contextlib.ExitStack() as peers:
        marked, unmarked, slip = (
            peers.enter_context(Peer(server.sip_port)).connect(server) for _ in range(3)
        )
        marked.put("assessment", conscious=False, breathing_normally=False)
        first = marked.post("cpr/first-compression").json()["arrest"]
        assert marked.post("cpr/first-compression").json()["arrest"] == first
        assert [text.split(" s into")[0][:17] for text in told(marked)] == [
            "Arrest recognised",
            "ann started CPR c",
            "First compression",
        ]
        start(unmarked), start(slip), stop(slip)
        assert (
            slip.put("assessment", conscious=True, breathing_normally=True).json()["arrest"] is None
        )
        server.hang_up_all()
    with Server(tmp_path, database=database) as server:
        report = Call(server, marked.id).export().read("report.html").decode()
        for words in ("Conscious: no. Breathing normally: no", "(goal 120 s)", "(goal 180 s)"):
            assert words in report
        report = Call(server, unmarked.id).export().read("report.html").decode()
        assert "First compression not recorded" in report
        assert "ARREST" not in Call(server, slip.id).export().read("report.html").decode()
        figures = server.log_in("sam").get("/api/statistics", params={"since": began}).json()
        goals = [(g["within_s"], g["met"], g["recorded"]) for g in figures["arrest_goals"]]
        assert (figures["arrests"], goals) == (2, [(120, 2, 2), (180, 1, 1)])


def test_the_beat_needs_no_database(tmp_path):
    with Server(tmp_path) as server, Peer(server.sip_port) as peer:
        call = peer.connect(server)
        with contextlib.closing(sqlite3.connect(server.data / "firstminute.sqlite3", 20)) as other:
            other.execute("BEGIN EXCLUSIVE")
            assert start(call)["cpr"]
            peer.hears_the_beat()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_centre_has_its_own_words(tmp_path, encoding):
    own = SCRIPT.replace("They need CPR now", "Il faut <b>réanimer</b>").replace("\n", "\r\n")
    (tmp_path / "ours.toml").write_bytes(own.encode(encoding))
    config = f"cpr_script = '{tmp_path}/ours.toml'"
    with Server(tmp_path, config=config) as server, Peer(server.sip_port) as peer:
        assert start(peer.connect(server))["cpr"]["words"].startswith("Il faut <b>réanimer</b>")
        assert "réanimer" in server.http.get("/api/cpr-script").json()["adult"][0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (SCRIPT.replace("infant = [", "baby = [").encode(), "infant: Field required"),
        (SCRIPT.replace("They need", "x" * 240).encode(), "adult.0: .* at most 240"),
        (SCRIPT.replace("They need", "\\u001b").encode(), "control character"),
        (SCRIPT.replace("version = 1", "version = 2").encode(), "version"),
        (SCRIPT.replace("They", "Thé").encode("cp1252"), "not UTF-8"),
        (b"adult = [", "not valid TOML"),
        (b"a = " + b"[" * 5000, "not valid TOML"),
        (b"#" * 70_000, "over 64 KiB"),
    ],
    ids=range(8),
)
def test_a_faulty_script_is_refused_with_its_cause(content, cause):
    with pytest.raises(ValueError, match=cause):
        cpr_script.parse(content)


def test_a_faulty_script_stops_the_server_from_starting(tmp_path):
    (path := tmp_path / "ours.toml").write_text("version = 1")
    ports = ("--sip-port=0", "--http-port=0", "--ftp-port=0")
    done = run("serve", "--data", tmp_path / "data", *ports, f"--set=cpr_script={path}")
    assert done.returncode == 1
    assert f"the CPR script {path}: source: Field required" in done.stderr


@pytest.mark.parametrize("step", ['"' * 240, "語" * 200, '語"' * 120, "می\u200cکند"])
def test_the_longest_step_fits_a_control_message(step):
    (words,) = cpr_script.CprScript(**cpr_script.built_in().model_dump() | {"adult": [step]}).adult
    longest = {"serial": 10**6, "per_min": 110, "since_s": 86400.123, "correction": "paused"}
    assert len(messages.encode(messages.Coaching(on=True, words=words, **longest))) <= 800
