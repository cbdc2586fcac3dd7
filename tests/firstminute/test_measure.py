import json
import os
import pty
import subprocess

import numpy as np
import pytest
from PIL import Image

from firstminute import measure as command
from firstminute.cli import main
from tests.support import shared
from tests.support.inputs import patients, rescuers, signals
from tests.support.processes import COMMAND, run


@pytest.fixture
def measure(capsys):
    def measure(*arguments, status=0):
        assert main(["measure", *map(str, arguments), "--json"]) == status
        out, err = capsys.readouterr()
        return err if status else [json.loads(line) for line in out.splitlines()]

    return measure


@pytest.fixture
def finger(tmp_path):
    return patients.write_table(tmp_path / "finger.csv", "time,R,G,B", *patients.finger(72, 25))


def test_a_line_for_each_window_and_a_bad_file_spoils_no_other(finger, tmp_path):
    flat = patients.write_table(tmp_path / "flat.csv", "time,ppg", np.arange(300) / 30, [5] * 300)
    done = run("measure", "pulse", finger, "missing.csv", flat, "--window", 10, "--json")
    first, second, refused = map(json.loads, done.stdout.splitlines())
    expected = {"file": str(finger), "sign": "pulse", "start_s": 0, "end_s": 10, "unit": "/min"}
    assert first.items() >= (expected | {"method": "fingertip", "reason": None}).items()
    assert (second["start_s"], second["value"]) == (10, pytest.approx(72, abs=1))
    assert (refused["value"], bool(refused["reason"])) == (None, True)
    assert done.stderr == "firstminute: cannot measure missing.csv: No such file or directory\n"
    assert done.returncode == 1


def test_a_swaying_flickering_room_has_no_pulse(measure, tmp_path):
    times_s = np.arange(450) / 30
    sway = np.sin(2 * np.pi * 1.2 * times_s)
    room = signals.busy_chart(0) * (1, 0.6, 0.4)
    frames = (
        (t, (np.roll(room, round(4 * x), 1) * (0.9 + 0.02 * x)).astype(np.uint8))
        for t, x in zip(times_s, sway, strict=True)
    )
    (line,) = measure("pulse", signals.write_video(tmp_path / "room.mp4", frames))
    assert line["reason"].startswith("no finger on the lens")


def test_pressure_from_one_video_with_its_sound(measure, tmp_path):
    finger, (_, sound) = patients.finger_and_sounds(75, 240, 22, rate_hz=16000)
    frames = signals.fingertip_frames(*finger, (160, 120))
    video = signals.write_video(tmp_path / "a.mp4", frames, sound=0.5 * sound)
    (line,) = measure("pressure", video, "--age=23", "--height=176.8", "--weight=63.5")
    assert (line["method"], line["calibrated"]) == ("transit time", False)
    assert line["transit_ms"] == pytest.approx(240, abs=10)
    assert line["diastolic_low"] < line["diastolic"] < line["systolic"] == line["value"]
    assert measure("heart-sounds", video)[0]["events"][0]["kind"] in ("S1", "S2")


def test_pressure_from_two_devices_that_began_apart(measure, tmp_path):
    finger, (_, sound) = patients.finger_and_sounds(75, 240, 25)
    table = patients.write_table(tmp_path / "a.csv", "time,R,G,B", *finger)
    wav = patients.write_wav(tmp_path / "a.wav", sound[4000:], 2000)
    for files in ((wav, table), (table, "--sounds", wav)):
        (line,) = measure("pressure", *files, "--offset", 2 - finger[0][0], "--calibrate=130/85")
        assert line["transit_ms"] == pytest.approx(240, abs=10)
        assert (line["value"], line["diastolic"], line["calibrated"]) == (130, 85, True)


def test_pressure_in_words_is_always_an_estimate(finger, capsys):
    assert main(["measure", "pressure", str(finger)]) == 0
    said = capsys.readouterr().out
    assert all(
        x in said for x in ("estimate, range", "pulse shape, not calibrated", "experimental")
    )


def test_pressure_under_a_cuff(measure, tmp_path):
    finger = patients.finger(72, 45, sway=0.03, size=lambda t: np.interp(t, (14, 27), (0, 1)))
    table = patients.write_table(tmp_path / "a.csv", "time,R,G,B", *finger)
    (line,) = measure("pressure", table, "--cuff=180", "--cuff-at=3", "--cuff-curve", "0,4,0")
    assert line["method"] == "cuff"
    assert (line["systolic"], line["diastolic"]) == pytest.approx((136, 84), abs=4)


def test_a_reader_that_stops_early_is_no_error(finger):
    arguments = ["measure", "pulse", *[finger] * 9, "--window=0.5", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, *arguments], **pipes) as process:
        process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_chest_and_belly(measure, tmp_path):
    upper, lower = (
        patients.write_table(
            tmp_path / f"{depth}.csv", "time,x,y,z", *patients.chest(20, 45, depth)
        )
        for depth in (0.03, -0.03)
    )
    (line,) = measure("breathing", upper, "--belly", lower)
    assert (line["value"], line["paradoxical"]) == (pytest.approx(20, abs=0.5), True)


def test_the_public_recordings_as_they_come(measure):
    data = shared("data")
    files = {
        "pulse": "welltory/subject_05/PPG.csv",
        "breathing": "chest-motion/pos1_accelerometer_data_4sbreathing.txt",
        "heart-sounds": "senssmarttech/csv/1_10-09-54_pcg.csv.gz",
        "pressure": "ppg-bp/100_1.txt",
    }
    for what, name in files.items():
        assert measure(what, data / name, "--rate=1000")[0]["value"] is not None


@pytest.mark.parametrize("what", ["pulse", "pressure"])
def test_a_plot(measure, finger, tmp_path, what):
    finger = finger.rename(tmp_path / "$\\bad{$.csv")
    measure(what, finger, "--window=10", "--plot", tmp_path / "a.png")
    assert np.asarray(Image.open(tmp_path / "a.png").convert("L")).std() > 10


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("pulse --age=40", "goes with `measure pressure`"),
        ("pulse --plot=a.doc", ".png"),
        ("pressure --calibrate=80/120", "10 above"),
        ("pressure --calibrate=high", "such as 120/80"),
        ("pressure --height=1.8", "height_cm"),
        ("pressure --cuff=180 --cuff-curve=1,2", "curve"),
        ("pressure --method=transit", "--sounds"),
        ("heart-sounds", "it holds finger"),
    ],
)
def test_bad_options_are_named(measure, finger, arguments, cause):
    what, *options = arguments.split()
    assert cause in measure(what, finger, *options, status=1)


def test_a_terminal_gets_a_progress_bar(finger, monkeypatch):
    ours, theirs = pty.openpty()
    subprocess.run(["stty", "cols", "200", "rows", "24"], stdin=theirs, check=True)
    monkeypatch.setattr(command, "BAR_AFTER_S", 0)
    with os.fdopen(theirs, "w") as terminal, os.fdopen(ours, "rb", 0) as screen:
        monkeypatch.setattr("sys.stderr", terminal)
        assert main(["measure", "pulse", str(finger)]) == 0
        assert b"finger.csv   0%" in screen.read(4096)


def test_compressions_in_a_motion_trace_an_accelerometer_and_a_video(measure, tmp_path):
    times_s = np.arange(240) / 30
    trace = tmp_path / "trace.csv"
    np.savetxt(trace, rescuers.pushes(90, times_s), header="motion", comments="")
    shaken = rescuers.accelerations(rescuers.pushed(130), 8)
    wrist = patients.write_table(tmp_path / "wrist.csv", "time,x,y,z", *shaken)
    video, scene = tmp_path / "video.mp4", rescuers.rescuer(110)
    signals.write_video(video, ((t, np.asarray(scene(t))) for t in times_s[:150:2]))
    plot = tmp_path / "plot.png"
    lines = measure("compressions", trace, wrist, video, "--rate", 30, "--plot", plot)
    assert [line["value"] for line in lines] == pytest.approx([90, 130, 110], abs=3)
    assert [(line["method"], line["pace"], line["note"]) for line in lines] == [
        ("motion trace", "slow", "push faster"),
        ("accelerometer", "fast", "push slower"),
        ("video", "good", None),
    ]
    assert plot.stat().st_size
    assert "it holds motion trace" in measure("pulse", trace, "--rate", 30, status=1)


def test_compressions_in_unnamed_columns_need_only_the_first_to_be_named(measure, tmp_path):
    rows = "".join(f"{x:.3f},51,9,None,0\n" for x in rescuers.pushes(110, np.arange(240) / 30))
    (path := tmp_path / "flow.csv").write_text(rows)
    assert "one column named motion" in measure("compressions", path, "--rate", 30, status=1)
    path.write_text("motion\n" + rows)
    assert measure("compressions", path, "--rate", 30)[0]["value"] == pytest.approx(110, abs=3)
