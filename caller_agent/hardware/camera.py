"""Cameras, with a webcam or a file behind them."""

import itertools
import sys
import time
from collections.abc import Collection, Generator, Iterator
from pathlib import Path
from typing import NamedTuple, Protocol

import av

from caller_agent.hardware.v4l2 import HardwareControls
from control_protocol.controls import Value

FRAME_S = 1 / 30
BUFFERED_S = 2 * FRAME_S  # A file's frame that is later than this is missed.
DEFAULT_WEBCAM = "/dev/video0"


class CameraError(Exception):
    pass


class Shot(NamedTuple):
    frame: av.VideoFrame
    time_s: float  # When it was taken, by time.monotonic().


class Camera(Protocol):
    #: How long after opening its exposure is good enough for a picture.
    warm_up_s: float

    @property
    def hardware(self) -> Collection[str]:
        """The controls that the camera itself carries out."""

    def set(self, control: str, value: Value) -> None: ...

    def shots(self) -> Generator[Shot, None, None]:
        """Capture, blocking for each frame, until the generator is closed."""


def paced(frames: Iterator[tuple[av.VideoFrame, float]]) -> Generator[Shot, None, None]:
    """Give each frame at its offset in seconds. As with a sensor, a slow reader misses some."""
    start_s = given_at_s = time.monotonic()
    for frame, offset_s in frames:
        early_s = start_s + offset_s - time.monotonic()
        if early_s > 0:
            time.sleep(early_s)
        if early_s > -BUFFERED_S or time.monotonic() - given_at_s > 4 * FRAME_S:
            yield Shot(frame, start_s + offset_s)
            given_at_s = time.monotonic()


class FileCamera:
    """Loops a video, or shows a still picture, in real time."""

    warm_up_s = 0.0
    hardware = ()

    def __init__(self, path: Path) -> None:
        self._path = path
        next(self._frames())

    def set(self, control: str, value: Value) -> None:
        raise CameraError(f"a file has no {control}")

    def shots(self) -> Generator[Shot, None, None]:
        return paced(self._frames())

    def _frames(self) -> Iterator[tuple[av.VideoFrame, float]]:
        lap_s = 0.0
        try:
            while True:
                count, offset_s = 0, -FRAME_S
                with av.open(f"file:{self._path}") as container:
                    for count, frame in enumerate(container.decode(video=0), 1):
                        if count == 1:
                            origin_s = frame.time or 0
                        timed = frame.time is not None and frame.time - origin_s > offset_s
                        offset_s = frame.time - origin_s if timed else offset_s + FRAME_S
                        yield frame, lap_s + offset_s
                if count == 0:
                    raise IndexError
                if count == 1:
                    yield from ((frame, tick * FRAME_S) for tick in itertools.count(1))
                lap_s += offset_s * count / (count - 1)
        except (av.FFmpegError, IndexError) as error:
            cause = getattr(error, "strerror", None) or "it has no picture in it"
            raise CameraError(f"cannot use {self._path} as the camera: {cause}") from error


class Webcam:
    """Opened only while it captures, so its lamp tells the caller the truth."""

    warm_up_s = 0.7

    # MJPEG first, because uncompressed 1080p gets five frames a second out of USB 2.
    MODES = (
        {"video_size": "1920x1080", "framerate": "30", "input_format": "mjpeg"},
        {"video_size": "1280x720", "framerate": "30"},
        {"video_size": "640x480", "framerate": "30"},
    )

    def __init__(self, device: str, driver: str) -> None:
        self._device, self._driver = device, driver
        self._controls = HardwareControls(device)
        self.hardware = self._controls.names

    def set(self, control: str, value: Value) -> None:
        try:
            self._controls.set(control, value)
        except (OSError, AttributeError) as error:  # linuxpy's word for "not writable now".
            raise CameraError(f"the camera refused {control}: {error}") from error

    def shots(self) -> Generator[Shot, None, None]:
        try:
            with self._open() as container:
                origin_s = None
                for frame in container.decode(video=0):
                    now_s = time.monotonic()
                    sensor_s = now_s if frame.time is None else frame.time
                    # The sensor's own times are free of our scheduling jitter.
                    if origin_s is None or abs(origin_s + sensor_s - now_s) > 0.25:
                        origin_s = now_s - sensor_s
                    yield Shot(frame, origin_s + sensor_s)
        except av.FFmpegError as error:
            raise CameraError(f"cannot use the camera {self._device}: {error.strerror}") from error

    def _open(self) -> av.container.InputContainer:
        for mode in self.MODES[:-1]:
            try:
                return av.open(self._device, "r", self._driver, mode)
            except av.FFmpegError:
                continue
        return av.open(self._device, "r", self._driver, self.MODES[-1])


def open_camera(name: str | None) -> Camera:
    """A file, a device's path or number, or None for the first webcam."""
    if name is not None and Path(name).is_file():
        return FileCamera(Path(name))
    if sys.platform == "darwin" and (name is None or name.isdecimal()):
        return Webcam(f"{name or 'default'}:none", "avfoundation")
    device = f"/dev/video{name}" if name and name.isdecimal() else name or DEFAULT_WEBCAM
    if not Path(device).is_char_device():
        cause = f"there is no camera or file at {device}"
        raise CameraError(cause if name else "no camera was found")
    return Webcam(device, "v4l2")
