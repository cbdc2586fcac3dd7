import itertools
import time

import numpy as np
import pytest

from caller_agent.hardware.motion import open_motion
from tests.support.inputs import patients


def test_a_file_loops_by_the_clock(tmp_path):
    times_s = np.arange(10) / 50
    path = patients.write_table(
        tmp_path / "a.csv", "t,x,y,z", times_s, np.outer(times_s, (1, 2, 3))
    )
    seen = []
    for block in open_motion(str(path), pytest.fail).blocks():
        assert (block.times_s <= time.monotonic()).all()
        seen += zip(block.times_s, block.values[:, 0], strict=True)
        if len(seen) >= 20:
            break
    assert np.diff([time_s for time_s, _ in seen]) == pytest.approx(0.02, abs=1e-6)
    assert [x for _, x in seen[:20]] == pytest.approx([*times_s, *times_s])


def test_a_linux_accelerometer(tmp_path):
    for name, text in (("scale", "0.01"), ("x_raw", "-3"), ("y_raw", "20"), ("z_raw", "981")):
        (tmp_path / f"in_accel_{name}").write_text(f"{text}\n")
    first, second = itertools.islice(open_motion(str(tmp_path), pytest.fail).blocks(), 2)
    assert second.values[0] == pytest.approx([-0.03, 0.2, 9.81])
    assert second.times_s > first.times_s


def test_a_sensor_that_cannot_be_used_is_only_a_warning(tmp_path):
    warnings = []
    assert open_motion(str(tmp_path), warnings.append) is None
    assert open_motion(str(tmp_path / "none.csv"), warnings.append) is None
    assert [w.rpartition(": ")[2] for w in warnings] == [
        "its in_accel_scale cannot be read",
        "No such file or directory",
    ]
