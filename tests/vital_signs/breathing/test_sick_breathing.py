import numpy as np
import pytest

from tests.support import shared
from tests.support.inputs import breathers, patients, recordings
from vital_signs.breathing import chest
from vital_signs.files.recording import Recording
from vital_signs.files.source import Sensor
from vital_signs.playback import instruments, windows

CHEST, FINGER = instruments.breathing(Sensor.MOTION), instruments.breathing(Sensor.FINGER)


def patterns(readings):
    return [reading.details.get("pattern") for reading in readings]


def values(design, stream, window_s=32):
    return [reading.value for reading in recordings.readings(design, window_s, stream)]


@pytest.mark.parametrize(
    ("every_s", "depth_g", "shape"),
    [(4, 0.03, "bell"), (5, 0.01, "snatch"), (8, 0.7, "bell"), (20, 0.05, "rebound")],
)
def test_gasping_shows_by_the_third_gasp_and_stays(every_s, depth_g, shape):
    at_s = 30 + every_s * np.array([0, 1.1, 2, 3.2])
    movements = breathers.breaths(14, 0.015, end_s=24), breathers.gasps(at_s, depth_g, shape)
    stream = breathers.chest(int(at_s[-1]) + every_s, *movements, bpm=0)
    readings = list(breathers.live(*stream, from_s=int(at_s[2]) + 3).values())
    assert set(patterns(readings)) == {"gasping"}
    last = readings[-1]
    assert (last.value, last.reason, last.note) == (None, chest.GASPING, chest.GASPING)
    assert last.details["gasps_per_min"] == pytest.approx(60 / every_s, rel=0.15)


def test_gasping_gives_way_to_stillness_or_to_breaths():
    gasps = breathers.gasps(range(3, 30, 6), 0.05)
    for after, pattern in (((), "none"), ((breathers.breaths(15, 0.02, start_s=32),), "normal")):
        readings = recordings.readings(CHEST, 30, breathers.chest(60, gasps, *after))
        assert patterns(readings) == ["gasping", pattern]


def test_breaths_nearly_as_brief_as_gasps_get_no_rate():
    stream = breathers.chest(32, breathers.gasps(range(2, 32, 5), 0.05, length_s=2))
    (reading,) = recordings.readings(CHEST, 32, stream)
    assert (reading.value, reading.reason) == (None, chest.BRIEF)


@pytest.mark.parametrize(
    "movements",
    [
        [breathers.breaths(6, 0.03, moving=0.4, unevenness=0.1)],
        [breathers.breaths(13, 0.006), breathers.gasps([15, 30, 45], 0.06, length_s=3.5)],
        [breathers.breaths(13, 0.005), breathers.gasps([20, 26, 32, 40], 0.08, length_s=0.5)],
    ],
    ids=["slow", "sighs", "coughs"],
)
def test_a_breathing_chest_raises_no_alarm(movements):
    readings = breathers.live(*breathers.chest(55, *movements)).values()
    assert not {"gasping", "none"} & set(patterns(readings))


def test_a_chest_that_never_moves_is_told_in_ten_seconds():
    reading = breathers.live(*breathers.chest(11))[11]
    assert reading.details == {"pattern": "none", "pause_s": 11}
    assert "check the patient" in reading.reason


@pytest.mark.parametrize("beat_g", [0.003, 0.01, 0.03])
@pytest.mark.parametrize("bpm", [60, 75, 90])
def test_a_heartbeat_without_breaths_is_still(bpm, beat_g):
    readings = recordings.readings(CHEST, 20, breathers.chest(60, bpm=bpm, beat_g=beat_g))
    assert patterns(readings) == ["none"] * 3


@pytest.mark.parametrize(("rate", "bpm"), [(50, 180), (70, 120), (70, 140), (80, 150), (90, 170)])
def test_an_infant_s_fast_shallow_breaths(rate, bpm):
    stream = breathers.chest(64, breathers.breaths(rate, 0.01), bpm=bpm)
    assert values(CHEST, stream) == pytest.approx([rate] * 2, rel=0.05)


def test_no_word_assumes_an_adult():
    slow, usual = (recordings.readings(CHEST, 32, patients.chest(r, 33))[0] for r in (16, 40))
    assert (slow.details["pattern"], slow.note) == ("normal", None)
    assert usual.note == "fast breaths for an adult"


@pytest.mark.parametrize("second", [0.8, 1.2, 1.8])
def test_a_slow_breath_with_two_peaks_is_not_doubled(second):
    stream = breathers.chest(64, lambda t: 0.01 * (np.sin(0.84 * t) + second * np.sin(1.68 * t)))
    assert all(value is None or value < 9 for value in values(CHEST, stream))


@pytest.mark.parametrize(
    "table",
    [(0.0005,), (0.006,), (0.001, 0.01, 0.003), (0.001, 0, 0.01, 3.3), (0.0005, 0.01, 0.005, 1.1)],
)
def test_a_phone_on_a_table_gives_no_rate(table):
    assert set(values(CHEST, breathers.table(200, *table), 20)) == {None}


def test_a_slow_sensor_does_not_fold_the_heartbeat_into_a_rate():
    times_s, tilt = breathers.chest(200, bpm=58, beat_g=0.01)
    assert set(values(CHEST, (times_s[::10], tilt[::10]), 20)) == {None}


@pytest.mark.parametrize(
    ("bpm", "rate", "expected"), [(170, 70, 70), (190, 85, 85), (120, 90, None), (70, 55, None)]
)
def test_the_pulse_follows_fast_breaths_or_refuses(bpm, rate, expected):
    assert values(FINGER, patients.finger(bpm, 33, breaths=rate)) == [
        pytest.approx(expected, abs=2)
    ]


@pytest.mark.parametrize(("bpm", "shape"), [(50, "bell"), (80, "snatch")])
def test_the_pulse_does_not_count_gasps(bpm, shape):
    stream = breathers.finger(bpm, 65, breathers.gasps(range(1, 65, 5), 0.3, shape))
    assert values(FINGER, stream) == [None, None]


def test_real_quiet_chests():
    members = map(breathers.mscardio, shared("data/mscardio").glob("*.npz"))
    readings = [r for member in members for r in recordings.readings(CHEST, 32, member.stream)]
    assert np.mean([reading.value is not None for reading in readings]) >= 0.5
    assert patterns(readings).count("none") <= 0.03 * len(readings)
    assert "gasping" not in patterns(readings)


def test_real_slow_breaths_are_seldom_doubled_from_the_pulse():
    members = map(breathers.capnobase, shared("data/capnobase").glob("*.npz"))
    slow = (member for member in members if (member.reference(0, 64) or 0) < 14)
    pairs = [(r.reading.value, truth) for m in slow for r, truth in m.judged(FINGER, 32)]
    answers = [(value, truth) for value, truth in pairs if value and 7 <= round(truth) <= 11]
    assert len(answers) >= 100
    assert np.mean([value >= max(12, 1.5 * truth) for value, truth in answers]) <= 0.05


def test_real_compressions_are_not_counted_as_breaths():
    for path in sorted(shared("data/cpr-accelerometer").glob("*.csv")):
        blocks = Recording(path, [Sensor.MOTION]).blocks(Sensor.MOTION)
        results = list(windows.measure(instruments.breathing(Sensor.MOTION), [blocks], 20))
        assert {result.reading.value for result in results} == {None}
