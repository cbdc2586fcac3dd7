import numpy as np
import pytest

from control_protocol.messages import Measured
from control_protocol.patient import figure, in_words, is_uncalibrated
from tests.support.inputs import patients, recordings
from vital_signs.playback import instruments
from vital_signs.pressure import cuff, estimator, formulas, network, shape
from vital_signs.pressure.clock import RemoteClock
from vital_signs.pressure.estimator import CAMERA, CUFF, SHAPE, TRANSIT, PressureEstimator
from vital_signs.pressure.formulas import Body, Pressures

BODY = Body(age_years=23, height_cm=176.8, weight_kg=63.5)


def read(patient, method, *streams):
    return recordings.readings(instruments.pressure(patient, method), None, *streams)[0]


def both(reading):
    return reading.details["systolic"], reading.details["diastolic"]


def test_the_worked_values():
    assert BODY.surface_m2 == pytest.approx(1.79, abs=0.005)
    assert formulas.stroke_volume_ml(BODY, 75, 234) == pytest.approx(57.1, abs=0.05)
    assert formulas.pulse_pressure(BODY, 75, 234) == pytest.approx(34.1, abs=0.06)  # 34.15
    assert [round(formulas.systolic_from_transit(ms)) for ms in (240, 227, 272)] == [112, 118, 98]
    mean = 57.1 * 75 / 1000 * 18.31
    expected = (mean + 2 * 34.1 / 3, mean - 34.1 / 3)
    assert formulas.from_resistance(BODY, 75, 234, 18.31) == pytest.approx(expected, abs=0.1)
    assert cuff.Cuff(180).pressure(10) == pytest.approx(180 - (-6.4 + 56 + 0.87))


@pytest.mark.parametrize(("bpm", "transit_ms"), [(48, 330), (75, 240), (125, 165)])
def test_transit_time_and_what_is_said_with_it(bpm, transit_ms):
    reading = read(
        PressureEstimator(BODY), TRANSIT, *patients.finger_and_sounds(bpm, transit_ms, 30)
    )
    details = reading.details
    assert details["transit_ms"] == pytest.approx(transit_ms, abs=10)
    assert reading.value == round(214 - 0.425 * details["transit_ms"])
    assert details["systolic_low"] < reading.value < details["systolic_high"]
    assert (details["calibrated"], details["experimental"]) == (False, False)


def test_the_diastolic_needs_a_body():
    streams = patients.finger_and_sounds(75, 240, 25)
    systolic, diastolic = both(read(PressureEstimator(BODY), TRANSIT, *streams))
    assert systolic - diastolic == pytest.approx(formulas.pulse_pressure(BODY, 75, 305), abs=1.5)
    without = read(PressureEstimator(), TRANSIT, *streams)
    assert (without.note, without.details.get("diastolic")) == (estimator.NO_DIASTOLIC, None)


def test_one_cuff_reading_sets_the_intercept():
    patient = PressureEstimator()
    patient.calibrate(Pressures(140, 90), 0)
    first, later = (
        read(patient, TRANSIT, *patients.finger_and_sounds(70, ms, 25)) for ms in (240, 280)
    )
    assert (both(first), first.details["calibrated"]) == ((140, 90), True)
    assert both(later) == pytest.approx((123, 73), abs=1)


def test_a_cuff_reading_from_long_before_calibrates_nothing():
    patient = PressureEstimator()
    patient.calibrate(Pressures(140, 90), -200)
    assert not read(patient, TRANSIT, *patients.finger_and_sounds(70, 240, 25)).details[
        "calibrated"
    ]


def test_transit_time_refuses_two_hearts_too_few_beats_and_delays_out_of_range():
    finger, sounds = patients.finger_and_sounds(70, 240, 40)
    cases = [
        ((finger, patients.heart(83, 40)), estimator.OUT_OF_STEP),
        (patients.finger_and_sounds(70, 470, 40), estimator.OUT_OF_STEP),
        (patients.finger_and_sounds(50, 240, 11), "too little steady signal"),
        ((finger, (sounds[0], 0 * sounds[1])), estimator.NO_SOUNDS),
    ]
    for streams, reason in cases:
        assert read(PressureEstimator(), TRANSIT, *streams).reason.startswith(reason)


@pytest.mark.parametrize(
    "figures",
    [(0, None, None), (0.5, 66, 8), (14.9, None, 60), (None, None, 12), (None, 90, None)],
)
def test_a_child_gets_no_pressure_from_a_formula_even_if_calibrated(figures):
    patient = PressureEstimator(Body.if_known(*figures))
    patient.calibrate(Pressures(95, 60), 0)
    finger, sounds = patients.finger_and_sounds(95, 240, 20)
    readings = [read(patient, method, finger) for method in (SHAPE, CAMERA)]
    readings.append(read(patient, TRANSIT, finger, sounds))
    assert {(r.value, r.reason) for r in readings} == {(None, estimator.NOT_FOR_CHILDREN)}
    patient.describe(Body.if_known(15, None, None))
    assert read(patient, TRANSIT, finger, sounds).value is not None


def test_a_child_gets_a_pressure_from_a_deflating_cuff():
    patient = PressureEstimator(Body.if_known(6, None, None))
    patient.deflate(cuff.Cuff(140, (0, 3, 0)), 0)
    finger = patients.finger(100, 45, sway=0.03, size=lambda t: np.interp(t, (14, 27), (0, 1)))
    assert both(read(patient, CUFF, finger)) == pytest.approx((98, 59), abs=4)


def test_a_racing_pulse_gets_a_pressure_only_once_it_is_known_to_be_an_adults():
    streams = patients.finger_and_sounds(150, 200, 25)
    assert read(PressureEstimator(), TRANSIT, *streams).reason == estimator.MAY_BE_A_CHILD
    assert read(PressureEstimator(BODY), TRANSIT, *streams).value is not None


def test_an_estimate_is_said_as_its_range_until_it_is_calibrated():
    patient, streams = PressureEstimator(BODY), patients.finger_and_sounds(75, 240, 25)
    guess = Measured.model_validate(read(patient, TRANSIT, *streams), from_attributes=True)
    assert is_uncalibrated(guess)
    assert figure(guess) == f"{guess.value - 40:.0f}–{guess.value + 40:.0f}"
    assert f"{guess.value:.0f}" not in in_words(guess)
    assert "range unknown" in in_words(guess.model_copy(update={"details": {}}))
    patient.calibrate(Pressures(130, 85), 0)
    anchored = Measured.model_validate(read(patient, TRANSIT, *streams), from_attributes=True)
    assert (is_uncalibrated(anchored), figure(anchored)) == (False, "130/85")


def test_the_quickest_exchange_gives_the_clocks_offset():
    clock, random = RemoteClock(), np.random.default_rng(0)
    assert clock.ahead_s is None
    for sent_s in range(40):
        there_s, back_s = 0.004 + random.exponential((0.005, 0.03))
        clock.add(sent_s, sent_s + there_s + 2, sent_s + there_s + back_s)
    assert abs(clock.ahead_s - 2) <= clock.worst_error_s < 0.01


def test_the_camera_alone_needs_a_body_and_a_cuff_reading():
    finger, patient = patients.finger(70, 25), PressureEstimator()
    assert read(patient, CAMERA, finger).reason == estimator.NEEDS_BODY
    patient.describe(BODY)
    assert read(patient, CAMERA, finger).reason == estimator.NEEDS_CUFF_READING
    patient.calibrate(Pressures(120, 78), 0)
    reading = read(patient, CAMERA, finger)
    assert both(reading) == pytest.approx((120, 78), abs=2)
    output = formulas.cardiac_output_l_min(BODY, 70, reading.details["ejection_ms"])
    assert reading.details["resistance"] == pytest.approx(92 / output, rel=0.03)
    assert reading.details["experimental"]
    assert read(patient, CAMERA, patients.finger(55, 25)).value < 115


@pytest.mark.parametrize(("start", "systolic", "diastolic"), [(180, 125, 80), (220, 165, 110)])
def test_a_deflating_cuff(start, systolic, diastolic):
    used, patient = cuff.Cuff(start), PressureEstimator()
    seconds = np.linspace(0, 40, 400)
    edges_s = np.interp((-systolic, -diastolic), [-used.pressure(s) for s in seconds], seconds)
    finger = patients.finger(72, 50, sway=0.03, size=lambda t: np.interp(t - 3, edges_s, (0, 1)))
    patient.deflate(used, 3)
    assert both(read(patient, CUFF, finger)) == pytest.approx((systolic, diastolic), abs=4)


def test_a_cuff_that_never_stopped_the_pulse_gives_no_number():
    patient = PressureEstimator()
    patient.deflate(cuff.Cuff(110), 0)
    assert read(patient, CUFF, patients.finger(72, 50)).reason == cuff.NEVER_VANISHED


def test_the_features_of_a_triangle():
    beat = np.interp(np.arange(241), (0, 48, 240), (0, 1, 0))  # A second, with a fifth rising.
    widths = [(0.8 * (1 - level), 1 - level, 4) for level in shape.LEVELS]
    assert shape.features(beat) == pytest.approx([1, 0.2, 0.8, *np.ravel(widths)])


def test_the_shipped_network_is_experimental_and_refuses_noise():
    assert [w.shape for w, _ in network.shipped().layers] == [(21, 35), (35, 20), (20, 2)]
    reading = read(PressureEstimator(), SHAPE, patients.finger(70, 25))
    assert 80 < reading.value < 180
    assert reading.details["experimental"]
    for seed, kind in enumerate(patients.NOTHINGS * 5):
        for seconds in (2.1, 25):
            stream = patients.nothing(kind, seconds, 125, 1, seed)
            assert read(PressureEstimator(), SHAPE, stream).value is None
