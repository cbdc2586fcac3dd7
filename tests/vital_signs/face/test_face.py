"""Real faces, with closures drawn on and a pulse added; see tests/support/inputs/faces.py."""

import json

import numpy as np
import pytest

from tests.support.inputs import faces, signals
from tests.support.processes import run
from vital_signs.face.blinks import TOO_SLOW, Blinks
from vital_signs.face.reader import FaceReader

CLOSURES = [(1.0, 1.2), (3.0, 3.25), (4.5, 6.0)]


def watched(frames):
    reader = FaceReader()
    for time_s, pixels in frames:
        reader.add(time_s, pixels)
    reader.close()
    return reader, time_s


def spans(reading):
    return np.array([(event.start_s, event.end_s) for event in reading.events])


def blinking(closures, seconds, rate=15, away=(0, 0)):
    blinks = Blinks()
    for time_s in np.arange(seconds * rate) / rate:
        is_shut = any(a <= time_s < b for a, b in closures)
        blinks.add(time_s, None if away[0] <= time_s < away[1] else is_shut)
    return blinks.read(seconds)


def test_blinks_a_closure_and_a_pulse_behind_glasses_at_15_frames_a_second():
    reader, now_s = watched(faces.film("glasses", 10, closures=CLOSURES, bpm=84))
    blinks = reader.blinks.over(now_s)
    assert [event.kind for event in blinks.events] == ["blink", "blink", "closure"]
    assert spans(blinks) == pytest.approx(np.array(CLOSURES), abs=0.1)
    assert blinks.details["perclos"] == pytest.approx(0.195, abs=0.03)
    assert reader.read(now_s)[0].value == pytest.approx(84, abs=3)


def test_footage_keeps_its_two_real_blinks_and_is_too_lively_for_a_pulse():
    """The real ones, in frames 42 and 92, are model-labelled."""
    reader, now_s = watched(faces.film("footage", 4, 30, closures=[(2.0, 2.2)], bpm=70))
    assert spans(reader.blinks.over(now_s)).mean(axis=1) == pytest.approx(
        [1.42, 2.1, 3.08], abs=0.08
    )
    assert "too much movement" in reader.read(now_s)[0].reason


def test_no_face_is_not_closed_eyes_but_eyes_that_never_opened_are():
    reader, now_s = watched(faces.film("astronaut", 3, away=(0.8, 9)))
    assert [r.reason[:15] for r in reader.read(now_s)] == ["no face in view"] * 2
    assert reader.blinks.over(now_s).details["perclos"] == 0
    reader, now_s = watched(faces.film("astronaut", 1.6, closures=[(-1, 9)]))
    assert reader.read(now_s)[1].details["eyes"] == "closed"


def test_a_flickering_lamp_is_no_pulse_a_wink_is_no_blink_and_the_dark_is_refused():
    lamp = {"light": lambda time_s: 0.9 + 0.03 * np.sin(8 * time_s)}
    reader, now_s = watched(faces.film("astronaut", 9, closures=CLOSURES, eyes=[0], **lamp))
    assert (reader.read(now_s)[0].value, reader.blinks.over(now_s).events) == (None, ())
    reader, now_s = watched(faces.film("astronaut", 1.5, bpm=70, light=lambda time_s: 0.16))
    assert "too dark" in reader.read(now_s)[0].reason


def test_infrared_is_read_by_its_pupils():
    reader, now_s = watched(faces.infrared(8, CLOSURES, away=(6.5, 7.6)))
    blinks = reader.blinks.over(now_s)
    assert blinks.method == "infrared pupils"
    assert spans(blinks) == pytest.approx(np.array(CLOSURES), abs=0.1)


def test_the_rules_of_counting():
    def every(step_s, length_s=0.2):
        return [(at_s, at_s + length_s) for at_s in np.arange(1, 119, step_s)]

    alert, drowsy = blinking(every(5), 120), blinking(every(2), 120)
    assert (alert.value, alert.details["drowsy"]) == (pytest.approx(12, abs=0.5), False)
    assert (drowsy.value, drowsy.note) == (pytest.approx(30, abs=1), "signs of drowsiness")
    assert blinking(every(5, 0.9), 120).details["drowsy"]
    doubled = [*every(5), (6.5, 6.7), (41.4, 41.6), (41.8, 42.0)]
    assert blinking(doubled, 120).details["count"] == len(every(5)) - 1
    assert blinking(every(5), 120, away=(30, 60)).value == pytest.approx(12, abs=0.7)
    assert "too slow" in blinking(every(5), 120, rate=5).reason
    shut = blinking([(50, 99)], 60)
    assert (shut.value, shut.reason) == (None, "eyes closed for 10 s")


def test_the_commands(tmp_path):
    film = faces.film("astronaut", 10, closures=CLOSURES, bpm=66, depth=0.012)
    video = signals.write_video(tmp_path / "a.mp4", film, crf="12", preset="ultrafast")
    blinks = json.loads(run("measure", "blinks", video, "--json").stdout)
    assert [round(event["start_s"]) for event in blinks["events"]] == [1, 3]
    assert (len(blinks["closures"]), blinks["end_s"]) == (1, pytest.approx(10, abs=0.1))
    pulse = run("measure", "face-pulse", video, "--json", "--plot", tmp_path / "a.png")
    assert json.loads(pulse.stdout)["value"] == pytest.approx(66, abs=3)
    (tmp_path / "a.csv").write_text("R,G,B\n1,2,3\n")
    assert "needs video" in run("measure", "blinks", tmp_path / "a.csv").stderr


def test_a_stuttering_camera_gives_no_blink_rate_rather_than_a_low_one():
    def rate(is_lost):
        counter = Blinks()
        for time_s in np.arange(0, 30, 1 / 30):
            if not is_lost(time_s):
                counter.add(time_s, 0.1 < time_s % 2.7 < 0.3)
        return counter.read(30)

    assert rate(lambda time_s: False).value == pytest.approx(60 / 2.7, abs=1)
    stuttering = rate(lambda time_s: time_s % 0.8 < 0.4)  # Which is still 15 frames a second.
    assert (stuttering.value, stuttering.reason) == (None, TOO_SLOW)
