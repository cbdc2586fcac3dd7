import numpy as np
import pytest

from tests.support import patients, recordings, shared
from vital_signs import heart_sounds, instruments, windows
from vital_signs.files.recording import Recording
from vital_signs.files.source import Sensor
from vital_signs.meter import Meter


def heard(stream, window_s=None):
    return recordings.readings(instruments.heart(), window_s, stream)


@pytest.mark.parametrize(("bpm", "rate_hz"), [(35, 1000), (72, 44100), (110, 8000), (190, 600)])
def test_both_sounds_and_the_time_between_them(bpm, rate_hz):
    s1_s, ejection_s = patients.beats(bpm, 25), max(0.16, 0.41 - 0.0014 * bpm)
    (reading,) = heard(patients.heart(bpm, 25, rate_hz, s1_s=s1_s))
    assert reading.value == pytest.approx(bpm, rel=0.015)
    assert reading.details["ejection_ms"] == pytest.approx(1000 * ejection_s, abs=5)
    found_s = [e.start_s for e in reading.events if e.kind == "S1" and 0.5 < e.start_s < 24.5]
    assert found_s == pytest.approx(s1_s[(s1_s > 0.5) & (s1_s < 24.5)], abs=0.003)


def test_a_fast_heart_with_no_s2_is_not_halved():
    (reading,) = heard(patients.heart(170, 10, s2=0))
    assert reading.value == pytest.approx(170, abs=2)
    assert "ejection_ms" not in reading.details


def test_audibility_rises_as_the_heart_stands_out():
    times_s, sound = patients.heart(70, 10)
    noise = np.random.default_rng(1).normal(0, 1, sound.shape)
    readings = [heard((times_s, level * sound + noise))[0] for level in (0, 2.5, 10)]
    assert [reading.details["audibility"] for reading in readings] == [1, 2, 3]
    assert "move the phone left" in readings[0].reason


@pytest.mark.parametrize("kind", ["white noise", "pink noise", "random walk", "slow drift", "flat"])
def test_noise_is_no_heart(kind):
    assert {r.value for r in heard(patients.nothing(kind, 200, 1000, 1, seed=1), 10)} == {None}


def test_nor_are_hum_and_a_voice_that_swells_evenly():
    times_s = np.arange(80000) / 8000
    for swell in (1, 1.05 + np.sin(2 * np.pi * 1.3 * times_s)):
        assert (
            heard((times_s, (swell * np.sin(2 * np.pi * 120 * times_s))[:, None]))[0].value is None
        )


def test_live_sound_with_jittery_times_keeps_its_own_clock():
    s1_s, meter, waves = patients.beats(80, 12), Meter("heart_sounds"), []
    pcm = (9000 * patients.heart(80, 12, 8000, s1_s=s1_s)[1]).astype("<i2")
    for number, jitter_s in enumerate(np.random.default_rng(0).normal(0, 0.004, 600)):
        meter.hear(number / 50 + jitter_s, 8000, pcm[160 * number :][:160].tobytes())
        if number % 50 == 49:
            (report,) = meter.read((number + 1) / 50)
            waves.append(report.waveform)
    found_s = np.array(heart_sounds.timings(report.reading, 12)[0])
    assert np.abs(found_s[:, None] - s1_s).min(axis=1).max() < 0.003
    assert sum(map(len, waves)) == pytest.approx(1200, abs=2)


def test_real_iphones():
    counts = 0
    for path, marks in recordings.iphone_heart_sounds(shared("data/iphone-heart-sounds")):
        blocks = Recording(path, [Sensor.SOUND]).blocks(Sensor.SOUND)
        (result,) = windows.measure(instruments.heart(), [blocks], None)
        counts += recordings.matched_sounds(result.reading.events, marks)
    assert 2 * counts[0] / (counts[1] + counts[2]) >= 0.9


def test_real_hearts_before_and_after_exercise():
    members = map(recordings.senssmarttech, shared("data/senssmarttech").glob("csv/*_pcg.csv.gz"))
    errors = recordings.errors(members, instruments.heart(), None)
    assert np.isfinite(errors).mean() >= 0.85
    assert (errors <= 5).sum() >= 0.95 * np.isfinite(errors).sum()
