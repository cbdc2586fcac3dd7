"""Each vital sign through a live call. The patients are simulated."""

import numpy as np
import pytest

from caller_agent.hardware import simulated
from control_protocol import media
from tests.support import PATIENCE_S
from tests.support.agents import MEASURING_S, altered_agent, connected, settles_on
from tests.support.console import Seat
from tests.support.inputs import patients, signals
from tests.support.processes import Agent
from tests.support.softphones import Baresip

pytestmark = pytest.mark.timeout(300)


def transit_ms(vital):
    return vital["details"].get("transit_ms")


def test_two_phones_whose_clocks_are_two_seconds_apart(server):
    filming = ("--camera=simulated", "--share=pictures")
    listening = ("--microphone=simulated", "--share=audio", "--name=Bystander")
    with Seat(server.url) as seat, Agent(server.sip_port, "builtin", *filming) as first:
        desk, call = seat.log_in().desk, connected(server)
        tile, setup = desk.vitals.pressure, desk.pressure_setup
        seat.click(tile.measure)
        with altered_agent("set_clock_ahead", server.sip_port, "builtin", *listening) as second:
            seat.until(lambda: "no heart sounds" in tile.detail.text(), MEASURING_S)
            first.expect("Measuring: no heart sounds")
            seat.click(tile.set_up)
            seat.until(setup.second.count)
            setup.second.setCurrentIndex(0)
            seat.click(setup.pair)
            second.expect("Press the microphone on the bare chest")
            seat.until(lambda: tile.value.text()[0].isdigit(), MEASURING_S)
            assert "–" in tile.value.text()  # Only its range, until it is calibrated.
            assert desk.selected == call.id
            assert tile.detail.text().endswith("two phones, not calibrated")
            heart = desk.vitals.tiles["heart_sounds"]
            seat.until(lambda: heart.value.text() in ("87", "88", "89"))
            truth_ms = 1000 * simulated.TRANSIT_S
            settles_on(call, "pressure", pytest.approx(truth_ms, abs=10), transit_ms)

            seat.stop_clock()
            shown = seat.watch_vitals(lambda: (tile.value.text(), tile.detail.text()))
            for name, text in (("systolic", "150"), ("diastolic", "95")):
                setup.fields[name].setText(text)
            setup.fields["diastolic"].returnPressed.emit()
            calibrated = seat.until(lambda: [s for s in shown if "≈" in s[0]], MEASURING_S)[0]
            detail = "Estimate, range 130–170 / 80–110, two phones, calibrated"
            assert calibrated == ("≈150/95", detail)
            assert not tile.others.text()
            assert not any("pulse shape" in line for line in seat.timeline())
            setup.experimental.setChecked(True)
            seat.until(lambda: "pulse shape" in tile.others.text(), MEASURING_S)
        assert call.when(lambda seen: not seen["second_phone"])["state"] == "active"


def test_one_phone_playing_a_video_with_its_sound(server, stack, tmp_path):
    finger, (_, sound) = patients.finger_and_sounds(100, 260, 30, rate_hz=16000)
    frames = signals.fingertip_frames(*finger, (160, 120))
    video = signals.write_video(tmp_path / "a.mp4", frames, sound=0.5 * sound)
    with Agent(server.sip_port, stack, f"--camera={video}", f"--microphone={video}"):
        call = connected(server)
        call.put("patient", age_years=40, height_cm=180, weight_kg=80).raise_for_status()
        call.apply("measure", "pressure")
        reading = settles_on(call, "pressure", pytest.approx(260, abs=10), transit_ms)[-1]
    assert reading["details"]["diastolic"] < reading["value"]


@pytest.mark.parametrize(("stack", "codec"), [("pjsua2", "G722"), ("builtin", "OPUS")])
def test_heart_sounds_are_measured_and_heard_unfiltered(server, stack, codec, tmp_path):
    def is_drawn(vital):
        return vital["waveform"] and max(map(abs, vital["waveform"]["samples"])) > 50

    wav = patients.write_wav(tmp_path / "a.wav", patients.heart(75, 24, 16000)[1], 16000)
    flags = (f"--microphone={wav}", "--share=audio", f"--codec={codec}")
    with Agent(server.sip_port, stack, *flags) as agent:
        call, heard = connected(server), b""
        call.apply("measure", "heart_sounds")
        with server.socket(f"{call.path}/media") as socket:
            while len(heard) < 4 * 32000:
                heard += media.unpack(socket.recv(PATIENCE_S)).pcm
        settles_on(call, "heart_sounds", pytest.approx(75, abs=2))
        call.vital("heart_sounds", lambda vital: vital["value"] and is_drawn(vital))
        agent.expect("The heart can be heard")
        call.apply("microphone", False)
        server.when(lambda: "no sound" in str(call.get("vitals")[-1]["reason"]))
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
            reading = call.vital(
                "breathing",
                lambda vital: "belly_phase_deg" in vital["details"] and vital["waveform"],
                MEASURING_S,
            )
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
        readings = settles_on(call, "pulse", pytest.approx(78, abs=3))
        # A server that is slow to load its estimators has a number by its first reading.
        phone.expect("Measuring: keep the finger still|that is working: keep still")
        assert call.get()["measuring"] == "pulse"
    assert all(reading["details"]["by_server"] for reading in readings)
