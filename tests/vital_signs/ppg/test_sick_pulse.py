"""Pulses that are fast, uneven, lost or absent. They are simulated unless a data set is named."""

import numpy as np
import pytest

from control_protocol.ranges import GOOD_QUALITY
from tests.support import shared
from tests.support.inputs import arrhythmias, patients, recordings
from tests.support.inputs.arrhythmias import arrest, each_second, flicker, on_camera, simulated
from vital_signs.meter import Meter
from vital_signs.playback import instruments
from vital_signs.ppg import fingertip
from vital_signs.ppg.finger import Colour


def by_window(times_s, values):
    return recordings.readings(instruments.pulse(), 10, (times_s, values))


def patterns(times_s, values):
    return {round(at_s): r.details.get("pattern") for at_s, r in each_second(times_s, values)}


def live(times_s, colours, spread_at=lambda time_s: 10):
    meter, readings = Meter("pulse"), {}
    for time_s, colour in zip(times_s, colours, strict=True):
        meter.finger.add(time_s, Colour(tuple(colour), (spread_at(time_s),) * 3))
        if time_s >= len(readings) + 1:
            readings[len(readings) + 1] = meter.read(time_s)[0].reading
    return readings


@pytest.mark.parametrize("shape", arrhythmias.SHAPES)
@pytest.mark.parametrize("alternans", [0, 0.5])
@pytest.mark.parametrize(("bpm", "rate_hz"), [(180, 30), (255, 30), (300, 30), (280, 250)])
def test_a_racing_pulse_is_not_halved(bpm, rate_hz, alternans, shape):
    times_s, wave, _ = simulated(bpm, 10.1, rate_hz, shape, alternans)
    (reading,) = by_window(times_s, on_camera(wave, 0.05))
    assert reading.value == pytest.approx(bpm, rel=0.03)


@pytest.mark.parametrize("shape", arrhythmias.SHAPES)
@pytest.mark.parametrize(("bpm", "rate_hz"), [(255, 15), (300, 15), (360, 30)])
def test_a_pulse_too_fast_to_show_is_not_read_low(bpm, rate_hz, shape):
    times_s, wave, _ = simulated(bpm, 10.1, rate_hz, shape, 0.3)
    (reading,) = by_window(times_s, on_camera(wave))
    assert reading.value is None or reading.value > 0.9 * bpm


@pytest.mark.parametrize("bpm", [31, 40])
def test_a_slow_pulse_is_read_between_its_beats_too(bpm):
    times_s, wave, _ = simulated(bpm, 20)
    values = [r.value for at_s, r in each_second(times_s, on_camera(wave), 0.5) if at_s > 12]
    assert values == pytest.approx([bpm] * len(values), abs=1)


def test_weak_early_beats_are_noted_and_never_make_a_good_normal_reading():
    times_s, wave = np.arange(1830) / 30, 0
    intervals_s = np.random.default_rng(0).uniform(0.3, 0.65, 140)
    for at_s, filling_s in zip(np.cumsum(intervals_s), intervals_s, strict=True):
        wave += (filling_s - 0.28) / 0.3 * arrhythmias.SHAPES["steep"]((times_s - at_s) / 0.8)
    answers = [r for r in by_window(times_s, on_camera(wave)) if r.value]
    assert len(answers) >= 3
    assert all(r.details["irregular"] and "may be faster" in r.note for r in answers)
    assert all(r.value > 100 or r.quality < GOOD_QUALITY for r in answers)


@pytest.mark.parametrize("aftermath", arrhythmias.AFTERMATHS)
@pytest.mark.parametrize(("bpm", "rate_hz"), [(45, 30), (130, 125)])
def test_a_pulse_that_stops_is_soon_withdrawn_and_then_lost(bpm, rate_hz, aftermath):
    times_s, values, last_s = arrest(bpm, aftermath, rate_hz, seconds=21)
    readings = dict(each_second(times_s, values))
    assert readings[11].value == pytest.approx(bpm, abs=2)
    assert {r.value for at_s, r in readings.items() if at_s > last_s + 3} == {None}
    for at_s, reading in readings.items():
        if at_s > last_s + 6:
            assert (reading.reason, reading.details["pattern"]) == (fingertip.LOST, "lost")
            assert reading.details["lost_s"] == pytest.approx(at_s - last_s - 0.5, abs=0.7)
    assert by_window(times_s, values)[1].reason == fingertip.LOST


def test_a_lost_pulse_stays_lost_through_a_jolt_and_a_gap_until_the_beats_return():
    times_s, wave, _ = simulated(75, 42)
    wave[(times_s > 12) & (times_s < 30)] = 0
    wave += 8 * np.exp(-(((times_s - 20) / 0.2) ** 2))
    kept = (times_s < 23.1) | (times_s > 23.9)
    readings = live(times_s[kept], on_camera(wave)[kept])
    assert {readings[at_s].reason for at_s in range(17, 31)} == {fingertip.LOST}
    assert readings[34].reason != fingertip.LOST
    assert readings[41].value == pytest.approx(75, abs=2)


@pytest.mark.parametrize("scene", [(150, 140, 130), (3, 1, 1), (255, 255, 255), (200, 160, 110)])
def test_a_lifted_finger_is_not_a_lost_pulse_and_a_wall_is_no_finger(scene):
    times_s, wave, _ = simulated(75, 27)
    colours = on_camera(wave)
    colours[times_s > 11] = scene
    assert set(patterns(times_s, colours).values()) == {None}


def test_a_red_scene_and_stopped_frames_raise_nothing():
    times_s, colours, _ = arrest(75, "flat", seconds=27)
    readings = live(times_s, colours, lambda time_s: 70 if time_s > 12 else 10)
    assert not any("pattern" in reading.details for reading in readings.values())
    finger = fingertip.FingertipPulse()
    finger.add_samples(times_s[:330], colours[:330])
    assert finger.read(11).value
    assert finger.read(20).reason == fingertip.NO_FRAMES


@pytest.mark.parametrize("seed", range(3))
def test_movement_and_a_harder_press_are_not_a_lost_pulse(seed):
    times_s, wave, _ = simulated(75, 32, seed=seed)
    shaking = patients.nothing("pink noise", 32, 30, 1, seed)[1][:, 0]
    wave = np.where(times_s < 22, wave, 0.25 * wave) + 3 * shaking * (np.abs(times_s - 15) < 4)
    assert set(patterns(times_s, on_camera(wave)).values()) == {None}


@pytest.mark.parametrize("kind", ["flat", "white noise", "slow drift"])
def test_a_still_finger_with_no_beats_is_named_after_ten_seconds(kind):
    times_s, wave = patients.nothing(kind, 16, 30, 3)
    readings = live(times_s, 0.3 * wave + (220, 40, 15))
    assert [r.details.get("pattern") for r in readings.values()] == [None] * 11 + ["unfound"] * 4
    assert readings[15].reason == fingertip.UNFOUND


def test_a_finger_that_keeps_moving_is_only_told_to_keep_still():
    times_s, wave = patients.nothing("pink noise", 16, 30, 1)
    assert set(patterns(times_s, 10 * wave + (200, 40, 15)).values()) == {None}


@pytest.mark.parametrize(
    ("rate_hz", "ripple_hz"), [(250, 125), (250, 50), (125, 60), (100, 50), (1000, 55), (64, 50)]
)
def test_ripple_is_no_pulse_and_hides_none(rate_hz, ripple_hz):
    times_s, wave, _ = simulated(75, 20.1, rate_hz)
    ripple = np.cos(2 * np.pi * ripple_hz * times_s)
    assert {r.value for r in by_window(times_s, (8 * ripple).round()[:, None])} == {None}
    assert by_window(times_s, (wave + ripple / 2)[:, None])[1].value == pytest.approx(75, abs=1)


@pytest.mark.parametrize("kind", arrhythmias.FLICKERS)
def test_flicker_is_no_pulse_and_leaves_the_true_one_in_another_colour(kind):
    times_s, wave, _ = simulated(84, 20.1)
    steps = flicker(kind, np.arange(len(times_s)) / 30)[:, None]
    assert {r.value for r in by_window(times_s, on_camera(0 * wave) + steps)} == {None}
    values = [r.value for r in by_window(times_s, on_camera(wave) + steps * (0, 0, 1))]
    assert values == pytest.approx([84, 84], abs=1.5)


@pytest.mark.parametrize("shape", arrhythmias.SHAPES)
def test_a_true_pulse_of_sixty_is_no_flicker(shape):
    times_s, wave, _ = simulated(60, 20.1, shape=shape)
    values = [r.value for r in by_window(times_s, on_camera(wave))]
    assert values == pytest.approx([60, 60], abs=1)


def test_cinc_fast_hearts_read_fast_and_hardly_ever_reassure():
    records = map(arrhythmias.alarm, sorted(shared("data/cinc2015-alarms").glob("t*.npz")))
    judged = (pair for record in records for pair in record.judged(instruments.pulse(), 10))
    readings = [result.reading for result, bpm in judged if bpm >= 120]
    values = np.array([reading.value for reading in readings], float)
    good = np.array([reading.quality >= GOOD_QUALITY for reading in readings])
    assert np.mean(good & (values <= 100)) <= 0.03
    assert np.mean(values > 100) >= 0.5


def test_cinc_asystole_gives_no_late_number_and_is_lost():
    record = arrhythmias.alarm(shared("data/cinc2015-alarms") / "a161l.npz")
    part = (record.times_s > 280) & (record.times_s < 310)
    readings = dict(each_second(record.times_s[part], record.values[part], 0.5))
    assert readings[294].value == pytest.approx(57, abs=4)
    assert {r.value for at_s, r in readings.items() if at_s >= 297.5} == {None}
    assert {r.reason for at_s, r in readings.items() if at_s >= 300} == {fingertip.LOST}


def test_liu_fibrillation_is_noted_and_sinus_rhythm_is_not():
    plain = {"Sinus rhythm": [], "Atrial fibrillation": []}
    for _, rhythm, stream in arrhythmias.liu(shared("data/liu-arrhythmias")):
        if rhythm in plain:
            (reading,) = by_window(*stream)
            plain[rhythm].append(np.nan if reading.note else reading.value)
    sinus, fibrillation = (np.array(values, float) for values in plain.values())
    assert np.isfinite(sinus).mean() >= 0.95
    assert np.mean((fibrillation >= 60) & (fibrillation <= 100)) <= 0.15
