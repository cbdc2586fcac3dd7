import numpy as np
import pytest

from tests.support import shared
from tests.support.inputs import patients, recordings
from vital_signs.breathing import chest
from vital_signs.files.source import Sensor
from vital_signs.playback import instruments

CHEST, FINGER = instruments.breathing(Sensor.MOTION), instruments.breathing(Sensor.FINGER)


def whole(design, *streams):
    return recordings.readings(design, None, *streams)[0]


@pytest.mark.parametrize(
    ("rate", "depth_g", "pattern"),
    [
        (3, 0.1, "slow deep"),
        (7, 0.02, "slow"),
        (15, 0.02, "normal"),
        (15, 0.1, "deep"),
        (34, 0.01, "fast shallow"),
        (60, 0.04, "fast"),
    ],
)
def test_the_chest_gives_rate_and_pattern(rate, depth_g, pattern):
    reading = whole(CHEST, patients.chest(rate, 130, depth_g))
    assert reading.value == pytest.approx(rate, abs=0.3)
    assert reading.details["pattern"] == pattern


@pytest.mark.parametrize("unit", [9.81, 1000])
def test_the_unit_of_acceleration_is_told_from_gravity(unit):
    times_s, tilt = patients.chest(15, 40)
    assert whole(CHEST, (times_s, unit * tilt)) == whole(CHEST, (times_s, tilt))


def test_a_pause_is_said_in_words_and_is_never_a_rate_of_zero():
    stream = patients.chest(15, 120.5, still=(40, 64))
    during = recordings.readings(CHEST, 5, stream)[11]
    assert (during.value, during.details["pattern"]) == (None, "none")
    assert during.reason.startswith("no breathing movement for 20 s")
    (pause,) = (reading := whole(CHEST, stream)).events
    assert (pause.start_s, pause.end_s) == pytest.approx((40, 64), abs=1)
    assert "a pause of 2" in reading.note
    assert whole(CHEST, patients.chest(15, 120, still=(40, 52))).events == ()


def test_a_heartbeat_alone_is_not_taken_for_fast_breathing():
    assert whole(CHEST, patients.chest(15, 60, depth_g=0)).details["pattern"] == "none"


def test_a_phone_in_the_hand_is_told_to_be_laid_down():
    times_s, tilt = patients.chest(15, 60.5)
    tilt[times_s > 59.5] = (0.7, 0, 0.7)
    assert recordings.readings(CHEST, 30, (times_s, tilt))[1].reason == chest.HANDLED


@pytest.mark.parametrize(
    "kind", ["white noise", "pink noise", "slow drift", "stepped drift", "flat"]
)
def test_no_sign_of_life_gives_no_breathing(kind):
    times_s, wave = patients.nothing(kind, 600, 25, 3, seed=1)
    for design, values in ((CHEST, np.add(0.01 * wave, (0, 0, 1))), (FINGER, wave[:, :1])):
        assert {r.value for r in recordings.readings(design, 32, (times_s, values))} == {None}


@pytest.mark.parametrize(("belly_g", "paradoxical"), [(0.02, False), (-0.02, True), (0, None)])
def test_chest_against_belly(belly_g, paradoxical):
    both = instruments.breathing(Sensor.MOTION, with_belly=True)
    reading = whole(both, patients.chest(18, 60), patients.chest(18, 60, belly_g, seed=1))
    assert reading.details.get("paradoxical") is paradoxical
    assert (reading.note == chest.PARADOXICAL) is bool(paradoxical)


@pytest.mark.parametrize(("bpm", "rate"), [(60, 8), (75, 16), (120, 36)])
def test_the_pulse_gives_the_rate(bpm, rate):
    reading = whole(FINGER, patients.finger(bpm, 70, breaths=rate))
    assert (reading.value, reading.method) == (pytest.approx(rate, abs=0.5), "pulse trace")


def test_a_pulse_that_no_breath_sways_gives_no_rate():
    steady = patients.finger(70, 200, peaks_s=patients.beats(70, 200, unevenness=0), sway=0)
    assert {r.value for r in recordings.readings(FINGER, 32, steady)} == {None}


def test_real_chests():
    members = map(recordings.chest_motion, shared("data/chest-motion").glob("*.txt"))
    assert (recordings.errors(members, CHEST, None) <= 1).sum() == 8


def test_real_pulses():
    errors = recordings.errors(
        map(recordings.bidmc, shared("data/bidmc").glob("*.npz")), FINGER, 32
    )
    assert np.isfinite(errors).mean() >= 0.65
    assert np.nanmean(errors) <= 1.2
