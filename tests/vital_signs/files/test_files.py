"""Files as people bring them give the same samples as a clean one, or an error that names why."""

import contextlib
import gzip
from datetime import datetime, timedelta

import av
import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.inputs import patients
from tests.support.inputs.signals import fingertip_frames, write_video
from vital_signs.files.recording import Recording
from vital_signs.files.source import FileError, Sensor
from vital_signs.playback import instruments, windows

TIMES_S, COLOURS = (part.round(3) for part in patients.finger(70, 4))
TIMES_S = (TIMES_S - TIMES_S[0]).round(3)
MIDNIGHT = datetime.fromisoformat("2026-03-01 23:59:58")


def load(path, sensor=Sensor.FINGER, rate_hz=None):
    blocks = list(Recording(path, [sensor], rate_hz).blocks(sensor))
    return tuple(np.concatenate([block[part] for block in blocks]) for part in (0, 1))


def table(heading=("time", "R", "G", "B"), mark=",", time="{:.3f}".format, number=str, end="\n"):
    rows = [
        [time(t), *(number(f"{x:.3f}") for x in row)]
        for t, row in zip(TIMES_S, COLOURS, strict=True)
    ]
    return "".join(mark.join(row) + end for row in ([heading] if heading else []) + rows)


def comma(cell):
    return cell.replace(".", ",")


def at(time_s):
    return MIDNIGHT + timedelta(seconds=time_s)


TEXTS = {
    "title": "Gemessen für Müller; 01.03.2026\n2026\n\n" + table(),
    "title that is a column name": "Motion\n" + table(heading=None),
    "comments": "# made by an app, v1.2\n# at 30 Hz\n" + table(),
    "footer": table() + "\nEnd of recording\n",
    "joined": table().replace("\n1.", "\ntime,R,G,B\n1.", 1),
    "no heading": table(None),
    "case and units": table((" Time (s)", "Red [0-255]", "GREEN ", "mean_blue")),
    "semicolons": "sep=;\r\n" + comma(table(mark=";", end="\r\n")),
    "tabs": comma(table(mark="\t", end="\r")),
    "spaces": table(mark="   "),
    "quoted commas": table(time=lambda t: comma(f'"{t:.3f}"'), number=lambda x: comma(f'"{x}"')),
    "empty cells": table(end=",,\n,,,,,\n"),
    "milliseconds": table(time=lambda t: f"{1000 * t:.0f}"),
    "grouped": table(("t_ms", "r", "g", "b"), time=lambda t: f'"{1000 * t:,.0f}"'),
    "minutes": table(("time [min]", "R", "G", "B"), time=lambda t: f"{t / 60:.9f}"),
    "epoch ns": table(time=lambda t: str(1772400000 * 10**9 + round(t * 10**9))),
    "iso": table(
        ("timestamp", "R", "G", "B"), time=lambda t: at(t).isoformat("T", "milliseconds") + "Z"
    ),
    "clock": table(time=lambda t: at(t).strftime("%d/%m/%Y %I:%M:%S.%f %p")),
}


def assert_clean(path):
    times_s, colours = load(path)
    np.testing.assert_allclose(times_s, TIMES_S, atol=2e-6)
    np.testing.assert_allclose(colours, COLOURS, atol=1e-6)


@pytest.mark.parametrize("form", TEXTS)
def test_ways_of_writing_a_table(tmp_path, form):
    (path := tmp_path / "table").write_bytes(TEXTS[form].encode())
    assert_clean(path)


@settings(max_examples=60)
@given(
    form=st.sampled_from(sorted(TEXTS)),
    encoding=st.sampled_from(
        ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
    ),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_ways_of_saving_it(tmp_path_factory, form, encoding, pack):
    (path := tmp_path_factory.getbasetemp() / "saved").write_bytes(
        pack(TEXTS[form].encode(encoding))
    )
    assert_clean(path)


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Pulse"],
        [],
        ["Time", "R", "G", "B"],
        *np.column_stack([TIMES_S, COLOURS]).tolist(),
    ):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert_clean(tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        (
            '"Time (s)","Acceleration x (m/s^2)","Acceleration y (m/s^2)","Acceleration z (m/s^2)"',
            "{t},1,2,3",
        ),
        ("time,gFx,gFy,gFz,TgF", "{t},1,2,3,4"),
        ("time,seconds_elapsed,z,y,x", "17724{n:03}00000000000,{t},3,2,1"),
        ("t,gyro_x,gyro_y,gyro_z,accX (g),accY (g),accZ (g)", "{t},7,8,9,1,2,3"),
    ],
)
def test_the_headings_of_sensor_apps(tmp_path, heading, row):
    rows = (row.format(t=n / 50, n=n) for n in range(50))
    (path := tmp_path / "a.csv").write_text("\n".join([heading, *rows]))
    times_s, values = load(path, Sensor.MOTION)
    assert (times_s[-1], values[-1].tolist()) == (0.98, [1, 2, 3])


@pytest.mark.parametrize("text", ["PPG\n1,5\n2\n-3,25\n", "1.5\n2\n-3.25", "1.5\t2\t-3.25\t" * 40])
def test_one_series_with_no_times(tmp_path, text):
    (path := tmp_path / "a.txt").write_text(text)
    times_s, values = load(path, rate_hz=50)
    assert (times_s[2], values[:3, 0].tolist()) == (0.04, [1.5, 2, -3.25])


def test_a_missing_value_drops_its_row_but_not_its_time(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "n,ppg\n1,5\n2,6\n3,NaN\n4,\n5,7\n6,#DIV/0!\n7,3.4e38\n"
    )
    assert load(path, rate_hz=10)[0].tolist() == [0, 0.1, 0.4]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("time,R,G,B\n", "no rows of numbers"),
        (table(("when", "a", "c", "d")), "its columns are 'when, a, c, d'"),
        (table(("time", "x", "y", "z")), "it holds motion"),
        ("time,R,G,B\n0,1,2,\n0.03,1,2,\n", "no row has a number in each of columns 1, 2, 3, 4"),
        (table(("n", "R", "G", "B")), "--rate"),
        (table().replace("\n1.", "\n1.x", 1), r"line 3\d, column 1: '1.x\d+' is not a number"),
        (table() + table(None), "line 122: the time goes back"),
        (table(time=lambda t: f"{9 - t:.3f}"), "backwards"),
        (table(time="{:.0f}".format), "rounded to 1 s"),
        (table(("time (ms)", "R", "G", "B")), "step by 0.03"),
        pytest.param("ppg\n" + "1" * 2_000_000, "over 1,000,000 characters", id="long line"),
        (gzip.compress(table().encode())[:300], "damaged"),
        (bytes(range(256)) * 9, "no video, sound or table"),
        (b"\xd0\xcf\x11\xe0", "old Excel"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_what_cannot_be_read_is_named(tmp_path, content, cause):
    (path := tmp_path / "a.csv").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    with pytest.raises(FileError, match=cause):
        load(path)


@settings(max_examples=300)
@given(
    st.sampled_from(sorted(TEXTS)), st.integers(0, 400), st.integers(0, 60), st.binary(max_size=6)
)
def test_damage_gives_finite_samples_or_a_file_error(tmp_path_factory, form, start, cut, junk):
    data = TEXTS[form].encode()
    (path := tmp_path_factory.getbasetemp() / "damaged").write_bytes(
        data[:start] + junk + data[start + cut :]
    )
    with contextlib.suppress(FileError):
        assert all(np.isfinite(part).all() for part in load(path))


def measured(path, design, sensor):
    (result,) = windows.measure(design, [Recording(path, [sensor]).blocks(sensor)], None)
    return result.reading


@pytest.mark.parametrize(
    ("codec", "rate_hz"),
    [
        ("u8", 4000),
        ("s16le", 1000),
        ("s24le", 44100),
        ("s32le", 96000),
        ("f32le", 8000),
        ("mulaw", 8000),
    ],
)
def test_wav_of_any_rate_and_depth_with_one_dead_channel(tmp_path, codec, rate_hz):
    sound = 0.5 * patients.heart(75, 8, rate_hz)[1][:, 0]
    with av.open(str(path := tmp_path / "a.wav"), "w") as container:
        stream = container.add_stream(f"pcm_{codec}", rate_hz, layout="stereo")
        frame = av.AudioFrame.from_ndarray(np.array([0 * sound, sound]), "dblp", "stereo")
        frame.sample_rate = rate_hz
        container.mux([*stream.encode(frame), *stream.encode()])
    path.write_bytes(path.read_bytes()[:-1001])  # As a recorder that was stopped leaves it.
    assert measured(path, instruments.heart(), Sensor.SOUND).value == pytest.approx(75, abs=1)


def test_a_turned_video_whose_frame_rate_halves(tmp_path):
    times_s, colours = patients.finger(84, 20)
    kept = (times_s < 8) | (np.arange(len(times_s)) % 2 == 0)
    frames = fingertip_frames(times_s[kept], colours[kept], (120, 160))
    path = write_video(tmp_path / "a.mov", frames, turned=90, bf="2")
    assert measured(path, instruments.pulse(), Sensor.FINGER).value == pytest.approx(84, abs=1)


@pytest.mark.parametrize("every", ["15", "30", "60"])
@pytest.mark.parametrize(
    ("codec", "options"),
    [("libx264", {"crf": "20"}), ("libvpx", {"b": "80k", "cpu-used": "5", "threads": "1"})],
)
def test_a_codecs_keyframes_are_not_beats(tmp_path, codec, options, every):
    _, still = next(fingertip_frames([0], [(200, 40, 15)]))
    frames = ((number / 30, still) for number in range(600))
    path = write_video(tmp_path / "a.mkv", frames, codec, g=every, **options)
    blocks = Recording(path, [Sensor.FINGER]).blocks(Sensor.FINGER)
    assert {r.reading.value for r in windows.measure(instruments.pulse(), [blocks], 10)} == {None}


def test_a_well_encoded_pulse_in_time_with_the_keyframes_is_still_read(tmp_path):
    frames = fingertip_frames(*patients.finger(60, 20), (160, 120))
    path = write_video(tmp_path / "a.mp4", frames, g="30", sc_threshold="0", crf="12")
    assert measured(path, instruments.pulse(), Sensor.FINGER).value == pytest.approx(60, abs=1)


def test_two_quoted_columns_are_not_one_with_a_decimal_comma(tmp_path):
    rows = "".join(f'"{index / 20}","{index % 7}"\n' for index in range(40))
    (path := tmp_path / "quoted.csv").write_text('"time","motion"\n' + rows)
    times_s, values = load(path, Sensor.MOTION_TRACE)
    assert (times_s[-1], values[-1, 0]) == (1.95, 4)
