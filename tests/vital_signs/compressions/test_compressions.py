"""The rate of chest compressions. Every signal is simulated unless it comes from `shared`."""

import av
import numpy as np
import pytest
from PIL import Image, ImageDraw

from tests.support import shared
from tests.support.inputs import patients, rescuers
from tests.support.inputs.photographs import photograph
from tests.support.inputs.rescuers import accelerations, felt, filmed, frame_times, pushed, watched
from vital_signs.compressions.meter import CompressionMeter, with_pace
from vital_signs.reading import Sign

TIMES_S = np.arange(0, 10, 1 / 30)


def rates(readings):
    return [reading.value for reading in readings if reading.value is not None]


def pauses(readings):
    return [r.details["pause_s"] for r in readings if r.details.get("pattern") == "paused"]


def seen(scene, length_s=5, rate_hz=10, codec="libx264"):
    return watched(filmed(scene, frame_times(length_s, rate_hz), codec))


@pytest.mark.parametrize(
    ("per_min", "pace", "note"),
    [
        (99.4, "slow", "push faster"),
        (99.6, "good", None),
        (120.4, "good", None),
        (120.6, "fast", "push slower"),
    ],
)
def test_advice_goes_with_the_rate_as_it_is_shown(per_min, pace, note):
    reading = with_pace(Sign("compressions", "/min", "video").found(per_min, 1))
    assert (reading.details["pace"], reading.note) == (pace, note)


@pytest.mark.parametrize("codec", ["libx264", "libvpx"])
def test_a_hand_held_camera_reads_a_rescuer_and_then_times_the_pause(codec):
    readings = seen(rescuers.hand_held(rescuers.rescuer(110, stops_s=5)), 11, codec=codec)
    assert [r.value for r in readings[3:5]] == pytest.approx([110, 110], abs=3)
    assert (readings[4].method, readings[4].details) == ("video", {"pace": "good"})
    assert not rates(readings[6:])
    assert pauses(readings)[-1] == pytest.approx(6, abs=1)


def test_five_frames_a_second_give_a_rate_only_if_no_faster_one_would_look_the_same():
    assert seen(rescuers.rescuer(100), 6, 5)[-1].value == pytest.approx(100, abs=3)
    assert not rates(seen(rescuers.rescuer(180), 6, 5))


@pytest.mark.parametrize("mishap", ["swung", "cut", "covered", "upright", "slowed"])
def test_a_camera_that_loses_sight_of_the_rescuer_tells_of_no_pause(mishap):
    pushing, elsewhere = rescuers.rescuer(110), rescuers.still(photograph("coffee.png"))(0)

    def view(time_s):
        image = pushing(time_s)
        if time_s < 4 or mishap == "slowed":
            return image
        if mishap == "swung":
            both = Image.fromarray(np.hstack([image, elsewhere]))
            left = min(320, round(400 * (time_s - 4)))
            return both.crop((left, 0, left + 320, 240))
        dark = Image.new("RGB", image.size, "#100808")
        return {"cut": elsewhere, "covered": dark, "upright": elsewhere.resize((240, 320))}[mishap]

    times_s = frame_times(9, 10)
    if mishap == "slowed":  # To one frame a push, at which the rescuer seems still.
        times_s = np.append(times_s[times_s < 4], np.arange(4, 9, 60 / 110))
    readings = watched((t, av.VideoFrame.from_image(view(t))) for t in times_s)
    assert readings[3].value == pytest.approx(110, abs=3)
    assert not rates(readings[5:])
    assert not pauses(readings)
    assert "obstacle" in readings[-1].details


@pytest.mark.parametrize("seed", range(4))
def test_a_walking_camera_gives_no_rate(seed):
    near = rescuers.still(photograph("astronaut.png"))
    walk = rescuers.walking(rescuers.rescuer(None), near if seed % 2 else None, seed)

    def view(time_s):
        image = walk(time_s)
        for top in (0, 210) * (seed > 1):  # Black bars, which stand still.
            ImageDraw.Draw(image).rectangle((0, top, 320, top + 30), "black")
        return image

    readings = seen(view)
    assert not rates(readings)
    assert readings[-1].details == {"obstacle": "carried"}


@pytest.mark.parametrize("kind", rescuers.LIGHTS)
def test_a_flashing_light_gives_no_rate(kind):
    assert not rates(seen(rescuers.lit(rescuers.still(photograph("coffee.png")), kind), 4, 15))


@pytest.mark.parametrize(("per_min", "rate_hz"), [(42, 18), (110, 15), (110, 200), (180, 50)])
def test_an_accelerometer_reads_pushes_and_then_times_the_pause(per_min, rate_hz):
    readings = felt(*accelerations(pushed(per_min, stops_s=12), 25, rate_hz))
    assert [r.value for r in readings[9:12]] == pytest.approx([per_min] * 3, abs=3)
    assert not rates(readings[14:])
    assert pauses(readings)[-1] == pytest.approx(13, abs=2)


@pytest.mark.parametrize("unit", [1, 9.81, 1000])
@pytest.mark.parametrize("gravity", [True, False])
def test_any_unit_will_do_with_gravity_or_without(unit, gravity):
    times_s, rows = accelerations(pushed(110), 6)
    reading = felt(times_s, unit * (rows if gravity else rows - rows.mean(axis=0)))[-1]
    assert (reading.value, reading.method) == (pytest.approx(110, abs=3), "accelerometer")


@pytest.mark.parametrize(
    ("per_min", "manner"),
    [(110, {"weak": 0.5}), (70, {"weak": 0.5}), (70, {"rebound": 0.15}), (110, {"rebound": 0.3})],
)
def test_weak_pushes_count_and_rebounds_do_not(per_min, manner):
    depth = rescuers.pushes(per_min, TIMES_S, **manner)
    shaken = accelerations(pushed(per_min, **manner), 10)
    for stream in ((TIMES_S, depth), (TIMES_S, np.gradient(depth)), shaken):
        found = rates(felt(*stream))
        assert len(found) >= 3
        assert found == pytest.approx([per_min] * len(found), rel=0.05)


@pytest.mark.parametrize(("per_min", "manner"), [(110, {"weak": 0.3}), (70, {"rebound": 0.3})])
def test_a_stroke_that_could_be_either_gives_no_rate(per_min, manner):
    assert not rates(felt(*accelerations(pushed(per_min, **manner), 10)))


def test_uneven_pushing_is_no_pause():
    gaps_s = [0.55] * 12 + [0.4, 0.9, 0.5, 1.1, 0.35, 0.8, 1.0, 0.45] * 3
    times_s = np.arange(0, sum(gaps_s), 1 / 30)
    turns = np.interp(times_s, np.cumsum([0, *gaps_s]), np.arange(len(gaps_s) + 1))
    readings = felt(times_s, np.cos(2 * np.pi * turns))
    assert readings[5].value == pytest.approx(109, abs=2)
    assert not pauses(readings)


@pytest.mark.parametrize("running", [False, True])
def test_a_caller_on_foot_gives_no_rate(running):
    for seed in range(4):
        assert not rates(felt(*accelerations(rescuers.carried(running, seed), 8, seed=seed)))


def test_fast_breaths_that_tilt_the_phone_give_no_rate():
    tilt = 0.05 * np.sin(2 * np.pi * 0.75 * TIMES_S)
    assert not rates(felt(TIMES_S, np.column_stack([0 * tilt, np.sin(tilt), np.cos(tilt)])))


@pytest.mark.parametrize("kind", patients.NOTHINGS)
def test_noise_gives_no_rate(kind):
    times_s, wave = patients.nothing(kind, 60, 30, 3)
    assert not rates(felt(times_s, wave[:, 0]) + felt(times_s, 0.2 * wave + (0, 0, 1)))


def test_a_source_that_stops_or_starts_again_is_neither_a_rate_nor_a_pause():
    meter, (times_s, rows) = CompressionMeter(), accelerations(pushed(110), 6)
    assert meter.read(0).details == {"obstacle": "stopped"}
    meter.add_acceleration(100 + times_s, rows)
    assert meter.read(106).value == pytest.approx(110, abs=3)
    for now_s in (108, np.inf):
        assert (meter.read(now_s).value, meter.read(now_s).details) == (
            None,
            {"obstacle": "stopped"},
        )
    meter.add_acceleration(times_s, 0 * rows + (0, 0, 1))
    assert (meter.read(6).value, meter.read(6).details) == (None, {"obstacle": "turned"})


@pytest.mark.parametrize("size", [(2, 2), (1920, 16), (90, 160)])
def test_a_blank_frame_of_any_size_gives_a_reason(size):
    frame = av.VideoFrame.from_image(Image.new("RGB", size, "grey"))
    assert watched((t, frame) for t in frame_times(2))[-1].details == {"obstacle": "blank"}


@pytest.mark.parametrize("window_s", [4, 10])
def test_real_compressions_seen_from_the_floor(window_s):
    errors = np.array(
        [
            abs((result.reading.value or np.nan) - truth)
            for path in shared("data/cpr-floor-camera").glob("*_BUV.csv")
            for result, truth in rescuers.floor_windows(*rescuers.floor_camera(path), window_s)
        ]
    )
    assert np.isfinite(errors).mean() >= 0.6
    assert np.nanmean(errors) <= 3


@pytest.mark.parametrize(("name", "per_min"), rescuers.MANIKINS.items())
def test_real_compressions_on_a_manikin(name, per_min):
    reading = rescuers.whole(shared("data/cpr-accelerometer") / name)
    assert reading.value == pytest.approx(per_min, abs=5)


def test_real_video_of_pumping_has_a_rate_and_of_legs_that_take_turns_none():
    clips = {
        p.stem: (p, rate)
        for p, rate in rescuers.repetitions(shared("data/repetition-video")).items()
    }
    path, per_min = clips["018_shovel"]
    assert rescuers.whole(path).value == pytest.approx(per_min, abs=5)
    for name in ("072_spinning", "024_soccer_keepups"):
        assert rescuers.whole(clips[name][0]).value is None


def test_real_people_walking_about_give_no_rate():
    path = shared("data/no-cpr-video/one-by-one-person-detection.mp4")
    assert not rates(watched(rescuers.frames_of(path)))
