import math

import pytest

from control_protocol.controls import (
    CONTROLS,
    InvalidValue,
    Sharing,
    UnknownControl,
    check,
    zoom_factor,
)

RANGES = {
    "zoom": (1, 40),
    "exposure": (-3, 3),
    "resolution": (0.3, 5),
    "sharpness": (0, 30),
    "rotation": (0, 360),
} | dict.fromkeys(("brightness", "contrast", "saturation", "volume", "mic_gain"), (0, 10))


@pytest.mark.parametrize(("name", "ends"), RANGES.items())
def test_a_range_takes_its_ends_and_nothing_beyond(name, ends):
    assert [check(name, end).name for end in ends] == [name, name]
    for value in (ends[0] - 0.01, ends[1] + 0.01, True, "1", None, math.nan, [1], 10**400):
        with pytest.raises(InvalidValue, match=f"{name} takes a number from"):
            check(name, value)


@pytest.mark.parametrize(
    ("name", "value"),
    [("camera", 1), ("facing", "up"), ("lens", "0"), ("snapshot", True), ("measure", {})],
)
def test_other_kinds_refuse_the_wrong_value(name, value):
    with pytest.raises(InvalidValue, match=name):
        check(name, value)


def test_an_unknown_control_is_named():
    with pytest.raises(UnknownControl, match="'laser'"):
        check("laser", 1)


def test_zoom_runs_from_one_to_four_times():
    assert [zoom_factor(value) for value in (1, 14, 40)] == [1, 2, 4]


def test_audio_only_allows_nothing_that_touches_the_camera():
    allowed = {c.name for c in CONTROLS.values() if c.allowed(True, Sharing.AUDIO)}
    assert allowed == {"speaker", "microphone", "volume", "mic_gain", "locate"}
    assert not CONTROLS["camera"].allowed(True, Sharing.PICTURES)
    assert CONTROLS["camera"].allowed(False, Sharing.AUDIO)
    assert not CONTROLS["zoom"].allowed(0, Sharing.AUDIO)
