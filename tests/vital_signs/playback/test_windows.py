import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.inputs import breathers, patients, recordings
from vital_signs.files.recording import Recording
from vital_signs.files.source import Block, Sensor
from vital_signs.playback import instruments, windows
from vital_signs.trace import Trace

SIGNS = {
    "pulse": (instruments.pulse(), 10, lambda: patients.finger(70, 45)),
    "chest": (instruments.breathing(Sensor.MOTION), 25, lambda: patients.chest(15, 110)),
    "breathing": (instruments.breathing(Sensor.FINGER), 32, lambda: patients.finger(70, 140)),
    "heart": (instruments.heart(), 10, lambda: patients.heart(70, 45)),
}


@pytest.mark.parametrize("sign", SIGNS)
def test_no_window_depends_on_a_later_sample(sign):
    design, window_s, make = SIGNS[sign]
    times_s, values = make()
    spoilt = np.where(times_s[:, None] < 2 * window_s, values, values[::-1] * 3)
    clean, other = (recordings.readings(design, window_s, (times_s, v)) for v in (values, spoilt))
    assert clean[1].value is not None
    assert clean[:2] == other[:2]
    assert clean[2] != other[2]


@pytest.mark.parametrize(
    ("window_s", "ends_s"), [(10, range(10, 61, 10)), (25, [25, 50]), (60, [60]), (None, [60])]
)
def test_windows_are_consecutive_and_whole(window_s, ends_s):
    times_s, colours = patients.finger(70, 61)
    even_s = np.arange(1800) / 30
    block = Block(even_s, np.interp(even_s, times_s, colours[:, 0])[:, None])
    results = list(windows.measure(instruments.pulse(), [iter([block])], window_s))
    assert [(r.start_s, r.end_s) for r in results] == [(e - (window_s or 60), e) for e in ends_s]
    assert [r.reading.value for r in results] == pytest.approx([70] * len(results), abs=1.5)


def test_a_short_recording_says_so():
    for window_s, words in ((None, "needs 8 s"), (10, "less than one window")):
        (reading,) = recordings.readings(instruments.pulse(), window_s, patients.finger(70, 5))
        assert words in reading.reason


@settings(max_examples=50)
@given(st.lists(st.integers(0, 400), max_size=8), st.integers(0, 99))
def test_a_trace_does_not_depend_on_how_its_samples_were_cut(cuts, seed):
    random = np.random.default_rng(seed)
    times_s, values = np.cumsum(random.exponential(0.01, 400)), random.normal(size=(400, 2))
    once, pieces = Trace(30, 2, 0.06), Trace(30, 2, 0.06)
    once.add(times_s, values)
    for piece in np.split(np.arange(400), sorted(cuts)):
        pieces.add(times_s[piece], values[piece])
        pieces.since(0)
    for expected, found in zip(once.since(0), pieces.since(0), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_long_table_holds_no_more_memory_than_a_short_one(tmp_path):
    peaks = []
    for seconds in (300, 1500):
        path = patients.write_table(tmp_path / "a.csv", "time,R,G,B", *patients.finger(70, seconds))
        blocks = Recording(path, [Sensor.FINGER]).blocks(Sensor.FINGER)
        tracemalloc.start()
        assert all(
            result.reading.value for result in windows.measure(instruments.pulse(), [blocks], 10)
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


@settings(max_examples=60)
@given(
    st.sampled_from(sorted(SIGNS)),
    st.lists(st.tuples(st.floats(0, 1), st.floats(0, 0.3), st.floats(-1e19, 1e19)), max_size=3),
    st.floats(0.01, 0.5),
)
def test_wild_samples_give_a_finite_number_or_a_reason(sign, faults, share):
    design, _, make = SIGNS[sign]
    times_s, values = (part[: round(share * len(part))] for part in make())
    for start, length, level in faults:
        values[round(start * len(values)) :][: 1 + round(length * len(values))] = level
    (reading,) = recordings.readings(design, None, (times_s, values))
    assert reading.reason if reading.value is None else 0 < reading.value < 250
    assert 0 <= reading.quality <= 1


def test_a_recording_that_ends_in_a_collapse_gives_no_earlier_rate():
    breathing = instruments.breathing(Sensor.MOTION)
    before = breathers.breaths(15, 0.02, end_s=90)
    for pattern, after in (("none", []), ("gasping", [breathers.gasps(range(95, 130, 6), 0.05)])):
        (reading,) = recordings.readings(breathing, None, breathers.chest(130, before, *after))
        assert (reading.value, reading.details["pattern"]) == (None, pattern)
    times_s, colours = patients.finger(70, 60)
    colours[times_s > 45] = colours.mean(axis=0)
    (reading,) = recordings.readings(instruments.pulse(), None, (times_s, colours))
    assert (reading.value, reading.details["pattern"]) == (None, "lost")
