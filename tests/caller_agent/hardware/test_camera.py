import contextlib
import itertools
import math
import time
from types import SimpleNamespace

import numpy as np
import pytest

from caller_agent.hardware import camera, v4l2
from caller_agent.hardware.camera import CameraError, FileCamera, Webcam, open_camera
from tests.support.inputs.signals import write_tone, write_video


def test_a_file_plays_in_real_time_and_loops(tmp_path, monkeypatch):
    monkeypatch.setattr(camera, "BUFFERED_S", math.inf)  # So that a stall costs no frames.
    frames = [(n / 10, np.full((48, 64, 3), 60 * n, np.uint8)) for n in range(4)]
    shots = FileCamera(write_video(tmp_path / "a b:c.mp4", frames)).shots()
    taken = list(itertools.islice(shots, 9))
    assert time.monotonic() >= taken[-1].time_s
    assert np.diff([shot.time_s for shot in taken]) == pytest.approx(0.1)
    levels = [round(shot.frame.to_ndarray(format="rgb24").mean() / 60) for shot in taken]
    assert levels == [0, 1, 2, 3, 0, 1, 2, 3, 0]


def test_what_is_no_camera_is_refused_by_name(tmp_path):
    (tmp_path / "notes.mp4").write_text("hello")
    for name, cause in [
        (tmp_path / "missing", "no camera or file at"),
        (tmp_path / "notes.mp4", "Invalid data"),
        (write_tone(tmp_path / "a.wav", 440), "no picture in it"),
    ]:
        with pytest.raises(CameraError, match=cause):
            open_camera(str(name))
    with pytest.raises(CameraError, match="cannot use the camera /dev/null"):
        next(open_camera("/dev/null").shots())


def test_the_webcam_path_with_ffmpegs_test_device(monkeypatch):
    monkeypatch.setattr(Webcam, "MODES", ({},))
    # A stall between the frames would make it distrust the sensor's times.
    monkeypatch.setattr(camera, "time", SimpleNamespace(monotonic=lambda: 0))
    with contextlib.closing(Webcam("testsrc=rate=30", "lavfi").shots()) as shots:
        first, second = next(shots), next(shots)
    assert second.time_s - first.time_s == pytest.approx(1 / 30)


def test_hardware_ranges_are_mapped_around_the_cameras_default(monkeypatch):
    """With a stand-in for the driver: there is no webcam where the tests run."""
    knobs = {
        0x00980900: SimpleNamespace(id=0x00980900, minimum=-64, default=10, maximum=64),
        0x009C0901: SimpleNamespace(id=0x009C0901),
    }
    device = SimpleNamespace(controls=knobs)
    monkeypatch.setattr(v4l2, "_open", lambda path: contextlib.nullcontext(device))
    webcam = Webcam("/dev/video0", "v4l2")
    assert webcam.hardware == {"brightness", "torch"}
    for ours, theirs in ((0, -64), (5, 10), (7.5, 37), (10, 64)):
        webcam.set("brightness", ours)
        assert knobs[0x00980900].value == theirs
    webcam.set("torch", True)
    assert knobs[0x009C0901].value == 2
