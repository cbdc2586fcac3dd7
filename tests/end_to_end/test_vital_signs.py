"""Each vital sign through a live call. The patients are simulated."""

import sys

import numpy as np
import pytest

from caller_agent.hardware import simulated
from control_protocol import media
from tests.support.console import Seat
from tests.support.inputs import patients, signals
from tests.support.processes import Agent
from tests.support.softphones import Baresip

CLOCK_AHEAD = [
    sys.executable,
    "-c",
    "import sys, time; real = time.monotonic; time.monotonic = lambda: real() + 2;"
    "from firstminute.cli import main; sys.exit(main())",
]


def connected(server):
    call = server.ringing().answer()
    call.when(lambda seen: seen["device"])
    return call


def test_two_phones_whose_clocks_are_two_seconds_apart(server):
    filming = ("--camera=simulated", "--share=pictures")
    listening = ("--microphone=simulated", "--share=audio", "--name=Bystander")
    with Seat(server.url) as seat, Agent(server.sip_port, "builtin", *filming) as first:
        desk, call = seat.log_in().desk, connected(server)
        tile, setup = desk.vitals.pressure, desk.pressure_setup
        seat.click(tile.measure)
        with Agent(server.sip_port, "builtin", *listening, command=CLOCK_AHEAD) as second:
            seat.until(lambda: "no heart sounds" in tile.detail.text())
            first.expect("Measuring: no heart sounds")
            seat.click(tile.set_up)
            seat.until(setup.second.count)
            setup.second.setCurrentIndex(0)
            seat.click(setup.pair)
            second.expect("Press the microphone on the bare chest")
            seat.until(lambda: tile.value.text()[0].isdigit(), 40)
            assert "–" in tile.value.text()  # Only its range, until it is calibrated.
            assert desk.selected == call.id
            assert tile.detail.text().endswith("two phones, not calibrated")
            assert desk.vitals.tiles["heart_sounds"].value.text() in ("87", "88", "89")
            details = call.vital("pressure", lambda v: "transit_ms" in v["details"])["details"]
            assert details["transit_ms"] == pytest.approx(1000 * simulated.TRANSIT_S, abs=10)

            for name, text in (("systolic", "150"), ("diastolic", "95")):
                setup.fields[name].setText(text)
            setup.fields["diastolic"].returnPressed.emit()
            seat.until(lambda: tile.value.text() == "≈150/95")
            assert tile.detail.text() == "Estimate, range 130–170 / 80–110, two phones, calibrated"
            assert not tile.others.text()
            assert not any("pulse shape" in line for line in seat.timeline())
            setup.experimental.setChecked(True)
            seat.until(lambda: "pulse shape" in tile.others.text())
        assert call.when(lambda seen: not seen["second_phone"])["state"] == "active"


def test_one_phone_playing_a_video_with_its_sound(server, stack, tmp_path):
    finger, (_, sound) = patients.finger_and_sounds(100, 260, 30, rate_hz=16000)
    frames = signals.fingertip_frames(*finger, (160, 120))
    video = signals.write_video(tmp_path / "a.mp4", frames, sound=0.5 * sound)
    with Agent(server.sip_port, stack, f"--camera={video}", f"--microphone={video}"):
        call = connected(server)
        call.put("patient", age_years=40, height_cm=180, weight_kg=80).raise_for_status()
        call.apply("measure", "pressure")
        reading = call.vital("pressure", lambda vital: "transit_ms" in vital["details"])
    assert reading["details"]["transit_ms"] == pytest.approx(260, abs=10)
    assert reading["details"]["diastolic"] < reading["value"]


@pytest.mark.parametrize(("stack", "codec"), [("pjsua2", "G722"), ("builtin", "OPUS")])
def test_heart_sounds_are_measured_and_heard_unfiltered(server, stack, codec, tmp_path):
    wav = patients.write_wav(tmp_path / "a.wav", patients.heart(75, 24, 16000)[1], 16000)
    flags = (f"--microphone={wav}", "--share=audio", f"--codec={codec}")
    with Agent(server.sip_port, stack, *flags) as agent:
        call, heard = connected(server), b""
        call.apply("measure", "heart_sounds")
        with server.socket(f"{call.path}/media") as socket:
            while len(heard) < 4 * 32000:
                heard += media.unpack(socket.recv(5)).pcm
        reading = call.vital("heart_sounds")
        agent.expect("The heart can be heard")
        call.apply("microphone", False)
        call.vital("heart_sounds", lambda vital: "no sound" in str(vital["reason"]))
    assert reading["value"] == pytest.approx(75, abs=2)
    assert max(map(abs, reading["waveform"]["samples"])) > 50
    assert np.abs(np.frombuffer(heard, "<i2")).max() == pytest.approx(12000, rel=0.15)


def test_breathing_from_the_chest_and_the_belly(server, tmp_path):
    upper = patients.write_table(tmp_path / "a.csv", "time,x,y,z", *patients.chest(30, 60))
    with Agent(server.sip_port, "builtin", f"--motion={upper}", "--share=audio") as agent:
        call = connected(server)
        assert call.get()["device"]["measurements"] == ["breathing"]
        with Agent(server.sip_port, "builtin", f"--motion={upper}"):
            call.put("second-phone", call_id=server.ringing().id).raise_for_status()
            call.apply("measure", "breathing")
            agent.expect("Lay the phone flat")
            reading = call.vital("breathing", lambda vital: "belly_phase_deg" in vital["details"])
    assert (reading["value"], reading["method"]) == (pytest.approx(30, abs=1), "chest motion")
    assert reading["waveform"]["samples"]


def test_the_server_reads_a_pulse_from_a_softphones_video(server, tmp_path):
    times_s, colours = patients.finger(78, 40)
    even_s = np.arange(600) / 15
    colours = np.column_stack([np.interp(even_s, times_s, column) for column in colours.T])
    scene = signals.write_video(tmp_path / "a.mp4", signals.fingertip_frames(even_s, colours))
    with Baresip(tmp_path, account=";regint=0", scene=scene.read_bytes()) as phone:
        phone.tell("dial", f"sip:911@127.0.0.1:{server.sip_port}")
        call = server.ringing().answer()
        call.sees()
        call.apply("measure", "pulse")
        reading = call.vital("pulse")
        phone.expect("Measuring: keep the finger still")
        assert call.get()["measuring"] == "pulse"
    assert reading["value"] == pytest.approx(78, abs=3)
    assert reading["details"]["by_server"]
