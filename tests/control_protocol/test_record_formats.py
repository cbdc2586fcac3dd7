import io
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from control_protocol import chain, geometry, media, ranges, recording
from control_protocol.api import Event
from control_protocol.location import Location, Shape
from tests.support.inputs.signals import strongest, tone

AUDIO = st.builds(
    media.Audio, st.sampled_from(media.AUDIO_RATES_HZ), st.binary(max_size=20).map(lambda b: b * 2)
)
VIDEO = st.builds(
    media.Video, st.just("VP8"), st.booleans(), st.integers(0, 2**32 - 1), st.binary(max_size=40)
)
FRAMES = st.lists(AUDIO | st.builds(media.Reply, AUDIO) | VIDEO | st.just(media.VideoOff()))
JSON = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.tuples(inner, inner),
    max_leaves=5,
)


def read(data):
    return [entry.frame for entry in recording.read(io.BytesIO(data))]


@given(FRAMES, st.data())
def test_a_recording_cut_or_damaged_anywhere_gives_every_frame_before_that(frames, data):
    entries = [recording.pack(number / 50, frame) for number, frame in enumerate(frames)]
    whole = recording.HEADER + b"".join(entries)
    assert read(whole) == frames
    cut = data.draw(st.integers(0, len(whole) - 1))
    ends = len(recording.HEADER) + np.cumsum([len(entry) for entry in entries])
    before = frames[: int((ends <= cut).sum())]
    assert read(whole[:cut]) == before
    if cut >= len(recording.HEADER):
        assert read(whole[:cut] + bytes([whole[cut] ^ 1]) + whole[cut + 1 :]) == before


def test_version_1_of_the_recording_is_read_and_a_newer_one_is_refused():
    stored = b"firstminute-recording\n\x01" + bytes.fromhex(
        "000005dc00000008010000001f4001004dcbd76b"
    )
    assert list(recording.read(io.BytesIO(stored))) == [(1.5, media.Audio(8000, b"\1\0"), 23)]
    with pytest.raises(ValueError, match="newer firstminute"):
        read(b"firstminute-recording\n\x02")


def test_jitter_leaves_no_mark_in_the_sound_and_a_gap_stays_a_gap():
    sound, random = recording.Soundtrack(io.BytesIO(), io.BytesIO()), np.random.default_rng(0)
    for number in [*range(50, 100), *range(150, 200)]:
        late_s = random.uniform(0, 0.06) * bool(number % 50)
        frame = media.Audio(8000, tone(500, 0.02, 8000))
        sound.add(recording.Entry((number + 1) / 50 + late_s, frame, 0))
    sound.add(recording.Entry(2.5, media.Reply(media.Audio(16000, tone(700, 0.25))), 0))
    seconds = sound.stereo(0, 64000).reshape(4, 16000, 2)
    assert [np.abs(second[200:-200, 0]).max() > 0 for second in seconds] == [False, True] * 2
    assert strongest(seconds[1, :, 0].tobytes()) == pytest.approx((500, 4000), rel=0.02)
    assert np.flatnonzero(sound.stereo(0, 64000)[:, 1])[[0, -1]] == pytest.approx(
        [36000, 40000], abs=2
    )


@given(st.lists(st.tuples(st.text(), JSON), min_size=2, max_size=5), st.data())
def test_the_chain_survives_json_and_breaks_where_an_event_is_changed_or_removed(lines, data):
    events = []
    for text, value in lines:
        at = datetime(2026, 1, 2, microsecond=len(text), tzinfo=UTC)
        event = Event(id=len(events) + 1, at=at, kind="chat", text=text, data={"v": value})
        event.hash = chain.link(chain.head("call", events), event)
        events.append(Event.model_validate_json(event.model_dump_json()))
    assert (chain.first_break("call", events), chain.first_break("other", events)) == (None, 1)
    place = data.draw(st.integers(0, len(events) - 2))
    assert chain.first_break("call", events[:place] + events[place + 1 :]) == place + 1
    events[place].text += "!"
    assert chain.first_break("call", events) == place + 1


@pytest.mark.parametrize(
    ("age_years", "pulse", "breathing"),
    [
        (0, (100, 160), (30, 60)),
        (5 / 12, (90, 150), (30, 60)),
        (0.5, (80, 140), (30, 60)),
        (2, (80, 130), (24, 40)),
        (3.9, (80, 120), (24, 40)),
        (5.9, (80, 120), (22, 34)),
        (10, (70, 110), (18, 30)),
        (12.9, (60, 105), (18, 30)),
        (14, (60, 105), (12, 20)),
        (15, (60, 100), (12, 20)),
    ],
)
def test_normal_ranges_follow_the_age(age_years, pulse, breathing):
    assert ranges.normal("pulse", age_years)[:2] == pulse
    assert ranges.normal("breathing", age_years)[:2] == breathing
    assert (ranges.normal("pressure", age_years) is None) == (age_years < 15)


def test_an_unknown_age_is_said_to_be_assumed():
    normal = ranges.normal("pulse", None)
    assert str(normal) == "60–100, if an adult"
    assert [normal.judge(value) for value in (59, 59.6, 100.4, 101)] == ["low", None, None, "high"]


def test_the_outline_of_each_shape():
    centre = (60.0, 179.9995)

    def reach_m(**fields):
        shape = Shape(points=[centre], **fields) if fields else None
        outline = Location(lat=centre[0], lon=centre[1], radius_m=50, shape=shape).outline
        distances_m = [round(geometry.distance_m(centre, point)) for point in outline]
        return min(distances_m), max(distances_m), outline[0]

    assert reach_m()[:2] == (50, 50)
    ellipse = reach_m(kind="ellipse", semi_major_m=90, semi_minor_m=20, orientation_deg=90)
    assert ellipse == (20, 90, geometry.travel(centre, 90, 90))
    band = {"inner_radius_m": 100, "outer_radius_m": 300, "start_deg": 20, "opening_deg": 60}
    assert reach_m(kind="arc_band", **band) == (100, 300, geometry.travel(centre, 20, 300))
    assert Location(lat=1, lon=2).outline == []
