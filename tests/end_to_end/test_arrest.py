"""Simulated patients in cardiac arrest, from a real agent's or softphone's sensors to the alarm."""

import time
from datetime import datetime

import numpy as np
import pytest

from caller_agent.hardware import simulated_rescuer
from tests.support import until
from tests.support.agents import MEASURING_S, altered_agent, connected, settles_on
from tests.support.inputs import breathers, patients, signals
from tests.support.processes import Agent
from tests.support.softphones import Baresip


def count_between(readings, earlier, later):
    """Readings come once a second, but not while the machine stalls."""
    start, end = (datetime.fromisoformat(each["at"]) for each in (earlier, later))
    return sum(start < datetime.fromisoformat(reading["at"]) <= end for reading in readings)


def check_alarm(call):
    def raised():
        return [alarm for alarm in call.get()["alarms"] if alarm["check_patient"]]

    return call.server.when(raised, MEASURING_S)[0]


def test_a_pulse_that_is_lost_under_the_finger_raises_the_alarm(server):
    flags = ("--camera=simulated-arrest", "--share=pictures")
    with altered_agent("skip_stalls", server.sip_port, "builtin", *flags) as agent:
        call = connected(server)
        call.apply("measure", "pulse")
        alarm = check_alarm(call)
        assert alarm["text"].startswith("The pulse signal was lost")
        readings = call.get("vitals")
        last = [reading for reading in readings if reading["value"]][-1]
        assert count_between(readings, last, alarm) <= 10
        assert call.get()["cpr"] is None
        agent.expect("check the patient")
        assert "no pulse" not in f"{call.get('events')}{call.get('vitals')}{agent.output}".lower()


@pytest.mark.parametrize(
    ("movements", "seen_at_s", "text"),
    [
        ([], 10, "No breathing movement"),
        ([breathers.gasps([2, 7, 12, 17, 22, 27], 0.04)], 12, "Gasping"),
    ],
    ids=["still", "gasping"],
)
def test_a_chest_that_never_moves_or_gasps_raises_it(server, tmp_path, movements, seen_at_s, text):
    chest = breathers.chest(30, *movements, bpm=0)
    motion = patients.write_table(tmp_path / "chest.csv", "time,x,y,z", *chest)
    with Agent(server.sip_port, "builtin", f"--motion={motion}", "--share=audio") as agent:
        call = connected(server)
        call.apply("measure", "breathing")
        alarm, readings = check_alarm(call), call.get("vitals")
        assert alarm["text"].startswith(text)
        assert count_between(readings, readings[0], alarm) <= seen_at_s + 10
        assert not any(reading["value"] for reading in readings)
        agent.expect("heck the patient")


def test_the_agent_plays_the_beat_shows_the_words_and_sends_its_motion(server, stack, tmp_path):
    times_s, turn = np.arange(0, 60, 0.01), 2 * np.pi * 84 / 60
    axes = np.random.default_rng(0).normal((0, 0, 9.81), 0.05, (len(times_s), 3))
    axes[:, 2] += 0.025 * turn**2 * np.sin(turn * times_s)
    motion = patients.write_table(tmp_path / "hand.csv", "time,x,y,z", times_s, axes)
    heard = tmp_path / "heard.wav"
    with Agent(server.sip_port, stack, f"--motion={motion}", f"--speaker={heard}") as agent:
        call = connected(server)
        call.post("cpr")
        agent.expect("^CPR: They need CPR now")
        agent.expect("movement, for CPR$")
        reading = call.vital("compressions")
        assert (reading["value"], reading["method"]) == (pytest.approx(84, abs=3), "accelerometer")
        agent.expect("^CPR: Push faster")

        def is_beating():
            gaps_s = np.diff(signals.beeps_s(signals.played(heard)))[-4:]
            return len(gaps_s) == 4 and np.allclose(gaps_s, 60 / 110, atol=0.025)

        until(is_beating, MEASURING_S, pause=lambda: time.sleep(0.3))
        call.when(lambda now: now["device"]["values"]["speaker"])
        call.post("hangup")
        agent.expect("Keep pushing")


def test_a_softphones_plain_video_gives_the_pace(server, tmp_path):
    drawn = (simulated_rescuer.draw(n / 15, 132, (320, 240)) for n in range(750))
    frames = ((n / 15, np.asarray(image)) for n, image in enumerate(drawn))
    scene = signals.write_video(tmp_path / "cpr.mp4", frames, preset="ultrafast").read_bytes()
    with Baresip(tmp_path, account=";regint=0", scene=scene) as phone:
        phone.tell("dial", f"sip:911@127.0.0.1:{server.sip_port}")
        call = server.ringing().answer()
        call.sees()
        call.post("cpr")
        readings = settles_on(call, "compressions", pytest.approx(132, abs=4))
        assert {each["note"] for each in readings if each["value"] >= 128} == {"push slower"}
        assert call.when(lambda now: now["arrest"]["first_compression_at"])
