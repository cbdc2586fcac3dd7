import numpy as np
import pytest

from tests.support import recordings, shared
from tests.support.signals import simulated_pulse
from vital_signs import fingertip
from vital_signs.finger import Colour, Contact, contact
from vital_signs.fingertip import FingertipPulse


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


def test_real_phones_are_answered_mostly_and_wrongly_hardly_ever():
    errors, windows = [], 0
    for folder in sorted(shared("data/welltory").glob("subject_*")):
        recording = recordings.welltory(folder)
        readings = each_second(recording.times_s, recording.values)
        for end_s in range(12, len(readings), 10):
            windows += 1
            value, reference = readings[end_s - 1].value, recording.reference(end_s - 10, end_s)
            if value is not None and reference is not None:
                errors.append(abs(value - reference))
    assert len(errors) > 0.8 * windows
    assert np.mean(errors) < 1.8
    assert np.mean(np.array(errors) > 10) <= 0.01
