import contextlib
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import shared
from tests.support.inputs import patients, recordings
from vital_signs.reading import Sign
from vital_signs.wearable import gatt, lines
from vital_signs.wearable.baseline import Baseline
from vital_signs.wearable.ecg import Ecg
from vital_signs.wearable.judge import Judge

CALM = {"heart_rate": 62, "temperature": 36.6, "cuff_pressure": 125, "spo2": 98}


def rate_of(samples, rate_hz=200):
    (ecg := Ecg(rate_hz)).add(list(samples))
    return ecg.read()


@pytest.mark.parametrize("name", ["100", "105", "119"])
def test_heartbeats_on_mit_bih(name):
    leads, true_s = recordings.mit_bih(shared("data/mit-bih") / f"{name}.hea")
    found_s = recordings.heartbeats(leads[:, 0], 360)
    matched = recordings.matched(found_s, true_s)
    assert min(matched / len(true_s), matched / len(found_s)) >= 0.99


@pytest.mark.parametrize(
    ("bpm", "rate_hz", "scale"), [(32, 200, 1), (75, 125, -1e-3), (210, 500, 9)]
)
def test_a_rate_in_any_unit_and_either_way_up(bpm, rate_hz, scale):
    levels = patients.ecg(patients.beats(bpm, 12), np.arange(12 * rate_hz) / rate_hz)
    assert rate_of(scale * levels, rate_hz).value == pytest.approx(bpm, rel=0.03)


def test_no_rate_from_noise_or_from_beats_that_have_stopped():
    for kind in patients.NOTHINGS:
        windows = patients.nothing(kind, 360, 200, 1)[1].reshape(30, -1)
        assert {rate_of(window).value for window in windows} == {None}
    stopped = rate_of(patients.ecg(np.arange(0.5, 8.6, 0.8), np.arange(2400) / 200))
    assert (stopped.value, "check the electrodes" in stopped.reason) == (None, True)


@given(st.lists(st.integers(1, 40), min_size=1))
def test_damaged_lines_are_counted_and_keep_their_place_however_they_are_cut(sizes):
    data = (
        b"ECG,temp,pressure\r\n512, 36.8,120\r\n5\xff2,36.8\n1,2,nan\n"
        + b"9" * 300
        + b"\n-.5,37,1e2\n"
    )
    reader, taken = lines.Lines(), []
    while data:
        taken, data = taken + reader.take(data[: sizes[0]]), data[sizes[0] :]
        sizes = [*sizes[1:], sizes[0]]
    assert taken == [b"512,36.8,120\n", *[lines.MISSING] * 3, b"-.5,37,1e2\n"]
    assert reader.damaged == 3


@pytest.mark.parametrize(("sent_hz", "reason"), [(200, None), (250, "sends 250 lines a second")])
def test_a_sensor_at_another_rate_gives_no_wrong_heart_rate(sent_hz, reason):
    sensor, sent = lines.Sensor(200), patients.sensor_lines([(0, 80, 21, 0)], 14, sent_hz)
    for second in range(14):
        sensor.add(sent[second * sent_hz :][:sent_hz])
        heart, temperature, pressure = (report.reading for report in sensor.read(second))
        assert heart.value in (None, pytest.approx(80, abs=1))
    assert reason in heart.reason if reason else heart.value
    assert (temperature.value, pressure.value) == (None, None)
    assert "on the body" in temperature.reason


@pytest.mark.parametrize(
    ("number", "data", "values"),
    [
        (0x2A37, "1648f003", [72]),
        (0x2A37, "012c01", [300]),
        (0x2A37, "0448", [None]),  # No contact.
        (0x2A37, "0000", [None]),
        (0x2A35, "04790050005d004600", [121, 70]),
        (0x2A35, "01a0f06bf07df0", [120]),  # In kPa.
        (0x2A35, "00ff07ff07ff07", [None]),
        (0x2A1C, "00720100ff", [37]),
        (0x2A1C, "01fe0300ff", [39]),  # In Fahrenheit.
        (0x2A1C, "00ffff7f00", [None]),
        (0x2A5E, "0061004100", [97, 65]),
        (0x2A5F, "0d6100410062004200a000000000", [97, 65]),
        (0x2A5F, "0961004100620042002000" + "00", [None, None]),  # Low perfusion.
    ],
)
def test_bluetooth_measurements(number, data, values):
    assert [reading.value for reading in gatt.read(number, bytes.fromhex(data)).readings] == values


def test_a_cuffs_own_time_and_its_doubts():
    data = struct.pack("<B3HH5BBH", 0b11010, 135, 85, 100, 2026, 3, 4, 5, 6, 7, 1, 1)
    (pressure,), at = gatt.read(0x2A35, data)
    assert (f"{at:%F %T}", pressure.details["diastolic"]) == ("2026-03-04 05:06:07", 85)
    assert (pressure.quality, "moved" in pressure.note) == (0.5, True)


@given(st.sampled_from(gatt.CHARACTERISTICS), st.binary(max_size=24))
def test_any_bytes_give_readings_that_could_be_true_or_are_refused(number, data):
    with contextlib.suppress(ValueError):
        for reading in gatt.read(number, data).readings:
            assert reading.reason if reading.value is None else 15 <= reading.value <= 350


def wear(judge, seconds, **changes):
    signs = [Sign(name, "", "").found(v, 1) for name, v in (CALM | changes).items() if v]
    found = [judge.judge(signs, 1) for _ in range(seconds)][-1]
    return {(finding.topic, finding.is_critical) for finding in found}


def test_lingering_makes_a_caution_and_a_glitch_makes_nothing():
    judge = Judge(Baseline(60), linger_s=30)
    assert wear(judge, 70) == wear(judge, 2, heart_rate=200) == wear(judge, 5) == set()
    assert wear(judge, 25, temperature=38.8) == wear(judge, 2) == set()
    assert wear(judge, 8, temperature=38.8) == {("temperature", False)}
    assert ("heart_rate", True) in wear(judge, 3, heart_rate=30)
    assert wear(judge, 40) == set()
    assert wear(judge, 31, heart_rate=None) == {("unread", False)}
    assert judge.baseline.means["temperature"] == pytest.approx(36.6)


def test_signs_are_judged_together_and_against_the_wearers_own():
    drift = {"heart_rate": 92, "temperature": 37.7, "cuff_pressure": 100}
    calm, used_to_it = (Judge(Baseline(60), linger_s=10) for _ in range(2))
    wear(calm, 70)
    wear(used_to_it, 70, **drift)
    calm.baseline = Baseline.load(calm.baseline.dump(), 60)
    assert wear(calm, 11, **drift) == {("together", False)}
    assert wear(used_to_it, 11, **drift) == set()
    assert ("together", True) not in wear(calm, 5, heart_rate=135, cuff_pressure=170)
    assert ("together", True) in wear(calm, 5, heart_rate=135, cuff_pressure=85)
