import numpy as np
import pytest

from tests.support import shared
from tests.support.inputs import patients, recordings
from tests.support.inputs.signals import fingertip_frames, simulated_pulse
from vital_signs.playback import instruments
from vital_signs.ppg import fingertip
from vital_signs.ppg.finger import Colour, Contact, contact
from vital_signs.ppg.fingertip import FingertipPulse


def by_window(times_s, values):
    return recordings.readings(instruments.pulse(), 10, (times_s, values))


def each_second(times_s, colours, spread=(10, 5, 5)):
    estimator, readings = FingertipPulse(), []
    for time_s, colour in zip(times_s, colours, strict=True):
        estimator.add(time_s, Colour(tuple(colour), spread))
        if time_s >= len(readings) + 1:
            readings.append(estimator.read(time_s))
    return readings


@pytest.mark.parametrize(
    ("mean", "spread", "expected"),
    [  # Kurylyak's worked values.
        ((244.72, 26.51, 6.00), (16.65, 4.54, 9.52), Contact.COVERED),
        ((144.35, 0.27, 0.25), (27.37, 0.46, 0.46), Contact.COVERED),
        ((167.53, 49.14, 11.03), (50.08, 29.64, 15.79), Contact.UNSURE),
        ((242.34, 166.09, 114.41), (27.18, 47.01, 35.98), Contact.UNSURE),
        ((207.04, 205.01, 184.03), (90.07, 89.02, 97.12), Contact.NONE),
        ((134.04, 109.25, 77.11), (90.38, 80.13, 74.22), Contact.NONE),
        ((2, 1, 1), (1, 1, 1), Contact.DARK),
    ],
)
def test_contact(mean, spread, expected):
    assert contact(Colour(mean, spread)) is expected


@pytest.mark.parametrize("bpm", [32, 45, 60, 88, 130, 180, 235])
@pytest.mark.parametrize("second_wave", [0, 0.6])
def test_simulated_rates_are_neither_halved_nor_doubled(bpm, second_wave):
    readings = each_second(*simulated_pulse(bpm, 14, bpm, second_wave))
    assert readings[9].value is not None
    assert all(abs(r.value - bpm) < 2 for r in readings if r.value is not None)


def test_it_says_why_until_it_has_a_number():
    readings = each_second(*simulated_pulse(70, 10))
    assert {(r.value, r.reason) for r in readings[:7]} == {(None, fingertip.SETTLING)}
    assert readings[8].reason is None


@pytest.mark.parametrize("drifts", [False, True])
def test_noise_never_gives_a_number(drifts):
    noise = np.random.default_rng(5).normal(0, 0.2, (3600, 3))
    colours = (200, 40, 15) + (noise.cumsum(axis=0) / 4 if drifts else noise)
    assert {r.value for r in each_second(np.arange(3600) / 30, colours)} == {None}


def test_a_scene_that_flickers_evenly_is_no_pulse():
    times_s, colours = simulated_pulse(70, 12)
    for readings in (
        each_second(times_s, colours, (70, 70, 70)),
        each_second(times_s, colours[:, [0] * 3]),
    ):
        assert {(r.value, r.reason) for r in readings} == {(None, fingertip.NO_FINGER)}


def test_a_finger_that_the_cameras_gains_turn_grey_is_still_read():
    times_s, colours = simulated_pulse(70, 12)
    grey = 90 + (colours[:, :1] - 220) * (0.4, 1, 0.6)
    assert each_second(times_s, grey)[-1].value == pytest.approx(70, abs=1)


def test_the_number_goes_soon_after_the_beats_do():
    times_s, colours = simulated_pulse(80, 20)
    colours[times_s > 12] = colours[times_s <= 12][-1]
    readings = each_second(times_s, colours)
    assert readings[11].value == pytest.approx(80, abs=1)
    assert {r.value for r in readings[14:]} == {None}


def test_a_stalled_or_slow_camera_is_named():
    times_s, colours = simulated_pulse(80, 12)
    assert each_second(times_s[::5], colours[::5])[-1].reason == fingertip.TOO_SLOW
    assert FingertipPulse().read(0).reason == fingertip.NO_FRAMES


def test_waveform_pieces_join_up_and_a_dead_signal_draws_no_flat_line():
    live, dead, pieces = FingertipPulse(), FingertipPulse(), []
    for frame, (time_s, colour) in enumerate(zip(*simulated_pulse(60, 12), strict=True)):
        live.add(time_s, Colour(tuple(colour)))
        dead.add(time_s, Colour((200, 30, 10)))
        if frame % 30 == 29:
            pieces.append(live.take_waveform())
            assert len(dead.take_waveform()) == 0
    wave = np.concatenate(pieces[2:])
    assert np.abs(wave).max() <= 1
    assert np.abs(np.fft.rfft(wave)).argmax() * 30 / len(wave) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("kind", patients.NOTHINGS)
@pytest.mark.parametrize("columns", [1, 3])
def test_no_sign_of_life_gives_no_number(kind, columns):
    times_s, wave = patients.nothing(kind, 300, 30, columns, seed=1)
    assert {r.value for r in by_window(times_s, wave + np.array([180, 60, 30])[:columns])} == {None}


@pytest.mark.parametrize(
    "gains", [(1, 0, 0), (0.55, 0.01, 0.01), (9, 1, 1)], ids=["dead", "no torch", "saturated"]
)
def test_one_live_channel_is_enough(gains):
    times_s, colours = patients.finger(66, 20)
    readings = by_window(times_s, (colours * gains).clip(0, 255))
    assert [r.value for r in readings] == pytest.approx([66] * len(readings), abs=1.5)


@pytest.mark.parametrize("scale", [1e-5, -1, 4000])
def test_a_plain_trace_may_be_in_any_unit_and_either_way_up(scale):
    times_s, colours = patients.finger(95, 12)
    assert by_window(times_s, scale * colours[:, :1])[0].value == pytest.approx(95, abs=1.5)


def test_a_sine_wave_is_read_though_it_has_no_upstroke():
    times_s = np.arange(600) / 30
    assert by_window(times_s, np.sin(2 * np.pi * 1.2 * times_s)[:, None])[1].value == 72


@pytest.mark.parametrize("bpm", [60, 110])
def test_an_irregular_rhythm_is_counted_and_noted(bpm):
    peaks_s = patients.beats(bpm, 120, unevenness=0.22)
    readings = by_window(*patients.finger(bpm, 120.5, peaks_s=peaks_s))
    answered = [(10 * n, r) for n, r in enumerate(readings) if r.value is not None]
    assert sum(r.note == fingertip.IRREGULAR for _, r in answered) >= 0.6 * len(readings)
    errors = [r.value - recordings.mean_rate(peaks_s)(at_s - 1, at_s + 10) for at_s, r in answered]
    assert np.abs(errors).mean() < 3
    assert {r.note for r in by_window(*patients.finger(bpm, 120))} == {None}


@pytest.mark.parametrize("early", [0.06, 0.2])
def test_beats_that_come_in_pairs_are_all_counted(early):
    peaks_s = 0.75 * (np.arange(45) - 2 - early * (np.arange(45) % 2))
    readings = by_window(*patients.finger(80, 30.5, peaks_s=peaks_s))
    assert [r.value for r in readings] == pytest.approx([80] * 3, abs=2)


def test_a_tinted_room_is_told_from_a_finger_by_its_edges():
    room = np.random.default_rng(0).integers(-40, 40, (12, 16, 1)).repeat(10, 0).repeat(10, 1)
    assert contact(Colour.of(np.add(room, (190, 70, 45)).astype(np.uint8))) is Contact.NONE
    _, finger = next(fingertip_frames([0], [(220, 40, 15)], (160, 120)))
    assert contact(Colour.of(finger)) is Contact.COVERED
    grainy = finger * 0.5 + np.random.default_rng(0).normal(0, 12, finger.shape)
    assert contact(Colour.of(grainy.clip(0, 255).astype(np.uint8))) is not Contact.NONE


def test_the_advice_fits_the_fault():
    times_s = np.arange(300) / 30
    advice = {
        (3, 1, 1): "too dark",
        (255, 255, 255): "too bright",
        (220, 40, 15): "press more lightly",
        (242, 166, 114): "cover the lens fully",
    }
    for colour, words in advice.items():
        assert words in each_second(times_s, [colour] * 300)[-1].reason


@pytest.mark.parametrize(
    ("load", "pattern"),
    [
        (recordings.welltory, "welltory/subject_*"),
        (recordings.uw_oximetry, "uw-oximetry/ppg-csv/*/*"),
    ],
    ids=["welltory", "uw-oximetry"],
)
def test_real_phones_are_answered_mostly_and_wrongly_hardly_ever(load, pattern):
    errors = recordings.errors(map(load, shared("data").glob(pattern)), instruments.pulse(), 10)
    assert np.isfinite(errors).mean() >= 0.9
    assert np.nanmean(errors) <= 1.8
    assert (errors > 10).sum() <= 0.01 * np.isfinite(errors).sum()


@pytest.mark.parametrize("bpm", [100, 110, 120, 130, 140])
def test_a_large_dicrotic_wave_is_not_taken_for_a_racing_heart(bpm):
    readings = recordings.readings(instruments.pulse(), 10, patients.finger(bpm, 31))
    assert [reading.value for reading in readings] == pytest.approx([bpm] * 3, rel=0.05)
