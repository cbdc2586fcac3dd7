import numpy as np
import pytest

from tests.support import shared
from tests.support.inputs import murmurs, patients, recordings
from vital_signs.files.recording import Recording
from vital_signs.files.source import Sensor
from vital_signs.heart import heart_sounds
from vital_signs.meter import Meter
from vital_signs.playback import instruments, windows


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


@pytest.mark.parametrize("kind", patients.NOTHINGS)
def test_noise_is_no_heart(kind):
    assert {r.value for r in heard(patients.nothing(kind, 200, 1000, 1, seed=1), 10)} == {None}


def test_nor_are_hum_and_a_voice_that_swells_evenly():
    times_s = np.arange(80000) / 8000
    for swell in (1, 1.05 + np.sin(2 * np.pi * 1.3 * times_s)):
        assert (
            heard((times_s, (swell * np.sin(2 * np.pi * 120 * times_s))[:, None]))[0].value is None
        )


def test_clocks_metronomes_and_clicks_are_no_heart():
    assert {heard(stream)[0].value for stream in murmurs.machines(25, seed=1000)} == {None}


def test_nor_is_a_deep_thump_that_keeps_perfect_time():
    (reading,) = heard(murmurs.ticking(110, 60, 0.08, "knock"))
    assert (reading.value, "ticking" in reading.reason) == (None, True)


@pytest.mark.parametrize("echo_s", [0, 0.6])
@pytest.mark.parametrize("kind", ["pip", "gated"])
def test_the_cpr_beat_is_no_heart_even_when_the_network_jostles_it(kind, echo_s):
    times_s, sound = murmurs.ticking(110, 880, 0.05, kind, echo_s, noise=0.0003)
    slips = (160 * np.random.default_rng(0).integers(0, 2, 20)).repeat(len(sound) // 20)
    jostled = times_s, sound[np.arange(len(sound)) - slips]
    for stream in (jostled, *(murmurs.through_codec(jostled, c) for c in murmurs.CODECS.values())):
        assert heard(stream)[0].value is None


@pytest.mark.parametrize("codec", murmurs.CODECS.values())
def test_a_heart_is_heard_through_a_phone_and_the_cpr_beat_never_takes_its_place(codec):
    times_s, sound = murmurs.through_microphone(patients.heart(72, 10))
    beat = murmurs.ticking(110, 880, 0.05, echo_s=0.3, noise=0)[1]
    alone, drowned = (
        heard(murmurs.through_codec((times_s, mix), codec))[0] for mix in (sound, sound + beat)
    )
    assert alone.value == pytest.approx(72, abs=2)
    assert drowned.value in (None, pytest.approx(72, abs=2))


@pytest.mark.parametrize("bpm", [60, 90, 140])
def test_an_uneven_rhythm_gets_its_mean_rate_and_a_note(bpm):
    s1_s = murmurs.fibrillating(bpm, 10, seed=bpm)
    (uneven,), (even,) = heard(patients.heart(bpm, 10, s1_s=s1_s)), heard(patients.heart(bpm, 10))
    assert uneven.value == pytest.approx(recordings.mean_rate(s1_s)(0, 10), rel=0.07)
    assert (uneven.details["irregular"], uneven.note) == (True, "irregular rhythm")
    assert (even.details["irregular"], even.note) == (False, None)


@pytest.mark.parametrize("bpm", [156, 180, 236, 290])
@pytest.mark.parametrize("softer", [1, 0.7, 0.5])
def test_a_fast_heart_whose_beats_alternate_is_not_halved(bpm, softer):
    (reading,) = heard(murmurs.alternating(bpm, softer, s2=0))
    assert reading.value is None or reading.value == pytest.approx(bpm, rel=0.03)


def test_a_slow_heart_is_right_wherever_the_window_starts():
    times_s, sound = patients.heart(35, 12)
    for first in range(0, 4000, 400):
        (reading,) = heard((times_s[:20000], sound[first:][:20000]))
        assert reading.value == pytest.approx(35, abs=0.8)


@pytest.mark.parametrize("bpm", [35, 70, 150])
def test_no_rate_is_given_three_seconds_after_the_last_sound(bpm):
    s1_s, sounds = patients.beats(bpm, 12), heart_sounds.HeartSounds()
    s1_s = s1_s[s1_s < 12]
    times_s, sound = patients.heart(bpm, 20, s1_s=s1_s)
    sound += np.random.default_rng(1).normal(0, 0.2, sound.shape)
    answered_s = []
    for piece in np.split(np.arange(len(sound)), 40):
        sounds.add_samples(times_s[piece], sound[piece])
        now_s = times_s[piece[-1]]
        if now_s > 11 and sounds.read(now_s).value is not None:
            answered_s.append(now_s)
    assert 0 < max(answered_s) - s1_s[-1] < 3.3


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


def test_real_patients():
    errors = []
    for path, s1_s in murmurs.cinc2016(shared("data/cinc2016-heart-sounds")):
        (reading,) = heard(murmurs.sound(path))
        if reading.value is not None:
            errors.append(abs(reading.value * np.diff(s1_s).mean() / 60 - 1))
    assert len(errors) >= 0.8 * 115
    assert np.mean(np.array(errors) <= 0.1) >= 0.98


def test_real_clocks_dogs_babies_and_handling():
    paths = sorted(shared("data/not-hearts").glob("*/*"))[1::2]  # The benchmark has them all.
    assert {heard(murmurs.sound(path))[0].value for path in paths} == {None}


def test_real_hearts_before_and_after_exercise():
    members = map(recordings.senssmarttech, shared("data/senssmarttech").glob("csv/*_pcg.csv.gz"))
    errors = recordings.errors(members, instruments.heart(), None)
    assert np.isfinite(errors).mean() >= 0.85
    assert (errors <= 5).sum() >= 0.95 * np.isfinite(errors).sum()
