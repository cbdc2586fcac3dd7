"""A simulated patient: a drawn room, a fingertip whose colour beats, a voice, a heart, a chest.

Only the pixels and samples are made up. They go through the same code as a real sensor's. The
patient lives by the wall clock, so that every simulated phone on a machine meets the same one.
"""

import functools
import itertools
import math
import time
from collections.abc import Generator, Iterator

import av
import numpy as np
from PIL import Image, ImageDraw, ImageFilter, ImageFont

from caller_agent.hardware import simulated_rescuer, sound
from caller_agent.hardware.camera import FRAME_S, Shot, paced
from control_protocol.controls import Value
from control_protocol.messages import Coaching
from vital_signs.files.source import Block, Blocks
from vital_signs.reading import Samples

SIMULATED = "simulated"  # The name that picks these in place of a device.
SIMULATED_ARREST = "simulated-arrest"  # A camera whose patient's heart stops.
PULSE_BPM = 88
SLOW_PUSHES_PER_MIN = 84  # Until the rescuer is told to go faster.
VOICE_HZ = 220
BREATH_S = 3.6
TRANSIT_S, EJECTION_S = 0.22, 0.28

_SIZE = (1280, 960)
_FINGER_SIZE = (640, 480)
_BREATH_STEPS = 6
_READINGS_BEFORE_ARREST = 8
_PEAK = 0.2  # How far into a beat the finger's pulse peaks.
_LABEL = "SIMULATED PATIENT"


class SimulatedCamera:
    warm_up_s = 0.0
    hardware = ("torch",)

    def __init__(self, arrests: bool = False) -> None:
        self.finger_on_lens = False
        #: The heart stops when its pulse has been read this many times more.
        self.readings_left = _READINGS_BEFORE_ARREST if arrests else math.inf
        self._pushes_per_min: float | None = None
        self._pushes = 0.0
        self._torch = False
        self._random = np.random.default_rng(0)
        self._rooms = [
            _as_frame(_room(step / (_BREATH_STEPS - 1))) for step in range(_BREATH_STEPS)
        ]

    def set(self, control: str, value: Value) -> None:
        self._torch = value is True

    def follow(self, coaching: Coaching | None) -> None:
        """While CPR is coached it films a rescuer, who starts too slowly."""
        if coaching is None:
            self._pushes_per_min = None
        elif coaching.correction == "slow":
            self._pushes_per_min = coaching.per_min
        else:
            self._pushes_per_min = self._pushes_per_min or SLOW_PUSHES_PER_MIN

    def shots(self) -> Generator[Shot, None, None]:
        return paced(self._frames())

    def _frames(self) -> Iterator[tuple[av.VideoFrame, float]]:
        began_s = time.time()
        for tick in itertools.count():
            draw = self._fingertip if self.finger_on_lens else self._scene
            yield draw(began_s + tick * FRAME_S), tick * FRAME_S

    def _scene(self, time_s: float) -> av.VideoFrame:
        if per_min := self._pushes_per_min:
            self._pushes += FRAME_S * per_min / 60
            image = simulated_rescuer.draw(self._pushes, 60)
            ImageDraw.Draw(image).text((20, 16), _LABEL, "#14181d", _label_font())
            return _as_frame(image)
        rise = (1 - math.cos(2 * math.pi * time_s / BREATH_S)) / 2
        room = self._rooms[round(rise * (_BREATH_STEPS - 1))]
        if not self._torch:
            return room
        planes = room.to_ndarray().copy()
        planes[: _SIZE[1]] += (235 - planes[: _SIZE[1]]) // 4
        return av.VideoFrame.from_ndarray(planes, "yuv420p")

    def _fingertip(self, time_s: float) -> av.VideoFrame:
        beats = float(_beats(np.array(time_s)))
        blood = 0.1 * math.sin(2 * math.pi * time_s / BREATH_S) + sum(
            height * math.exp(-(((beats % 1 + lap - centre) / width) ** 2))
            for height, centre, width in ((1, _PEAK, 0.12), (0.4, 0.52, 0.17))
            for lap in (-1, 0, 1)
        )
        blood *= self.readings_left > 0
        light = (1 if self._torch else 0.6) * (1 - 0.015 * blood + self._random.normal(0, 2e-4))
        levels = (np.arange(256)[:, None] * light * (1, 0.2, 0.09)).astype(np.uint8)
        return av.VideoFrame.from_ndarray(levels.take(_glow(), axis=0), "rgb24")


class SimulatedVoice:
    """A hum that comes and goes like speech; or, on the chest, the heart."""

    def __init__(self, pitch_hz: float = VOICE_HZ) -> None:
        self.on_chest = False
        self.heard_at_s: float | None = None
        self._random = np.random.default_rng(0)
        self._pitch_hz = pitch_hz
        self._frames = itertools.count()

    def read(self) -> bytes:
        size = sound.FRAME_BYTES // 2
        if self.on_chest:
            return self._heart(size)
        time_s = (next(self._frames) * size + np.arange(size)) / sound.RATE_HZ
        swell = 0.6 + 0.4 * np.sin(2 * np.pi * 1.3 * time_s)
        return bytes(
            (4000 * swell * np.sin(2 * np.pi * self._pitch_hz * time_s)).astype("<i2").tobytes()
        )

    def _heart(self, size: int) -> bytes:
        now_s = time.monotonic()
        next_s = (self.heard_at_s or -math.inf) + sound.FRAME_S
        self.heard_at_s = next_s if abs(next_s - now_s) < sound.MAX_LAG_S else now_s
        wall_s = time.time() - now_s + self.heard_at_s + np.arange(size) / sound.RATE_HZ
        after_s = ((_beats(wall_s + TRANSIT_S) - _PEAK + 0.25) % 1 - 0.25) * 60 / PULSE_BPM
        heard = self._random.normal(0, 100, size)
        for level, at_s, width_s, pitch_hz in ((9000, 0, 0.025, 50), (5500, EJECTION_S, 0.016, 75)):
            swell = level * np.exp(-(((after_s - at_s) / width_s) ** 2))
            heard += swell * np.cos(2 * np.pi * pitch_hz * (after_s - at_s))
        return bytes(heard.astype("<i2").tobytes())

    def close(self) -> None:
        pass


class SimulatedMotion:
    def blocks(self) -> Blocks:
        random = np.random.default_rng(0)
        while True:
            tilt = 0.015 * math.sin(2 * math.pi * time.time() / BREATH_S)
            axes = random.normal((0.3 * tilt, tilt, 1), 0.002)
            yield Block(np.array([time.monotonic()]), axes[None])
            time.sleep(0.02)


def _beats(wall_s: Samples) -> Samples:
    """How many there have been, a little faster on each breath in."""
    return wall_s * PULSE_BPM / 60 + 0.04 * np.sin(2 * np.pi * wall_s / BREATH_S)


def _as_frame(image: Image.Image) -> av.VideoFrame:
    return av.VideoFrame.from_ndarray(np.asarray(image), "rgb24").reformat(format="yuv420p")


@functools.cache
def _label_font() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(22)


@functools.cache
def _glow() -> np.typing.NDArray[np.uint8]:
    width, height = _FINGER_SIZE
    rows, columns = np.ogrid[:height, :width]
    distance = np.hypot(rows - 0.45 * height, columns - 0.55 * width) / width
    image = Image.fromarray((245 - 190 * distance**2).astype(np.uint8))
    ImageDraw.Draw(image).text((20, 16), _LABEL, 110, _label_font())
    return np.asarray(image)


@functools.cache
def _empty_room() -> Image.Image:
    image = Image.new("RGB", _SIZE, "#b9bdb6")
    draw = ImageDraw.Draw(image)
    draw.rectangle((0, 400, 1280, 960), "#8a6a4c")
    for board in range(-8, 18):
        draw.line((board * 130, 400, 640 + (board * 130 - 640) * 2.2, 960), "#755840", 3)
    draw.rectangle((0, 380, 1280, 404), "#e4e4de")
    draw.rectangle((900, 70, 1170, 290), "#cfe4f2", "#f0f0ea", 14)
    draw.line((1035, 70, 1035, 290), "#f0f0ea", 10)
    draw.rounded_rectangle((110, 200, 560, 380), 36, "#47607a")
    draw.rounded_rectangle((80, 320, 590, 450), 30, "#557190")
    draw.polygon(((200, 540), (1110, 540), (1260, 880), (50, 880)), "#5f7468")
    draw.ellipse((190, 700, 1160, 800), "#4a5c52")
    image = image.filter(ImageFilter.GaussianBlur(1.5))
    draw = ImageDraw.Draw(image)
    # A pill bottle, whose label can be read only by zooming in.
    draw.rounded_rectangle((612, 432, 676, 532), 8, "#d9822b")
    draw.rectangle((607, 418, 681, 438), "#f4f4f0")
    draw.rectangle((612, 458, 676, 512), "#fbfbf6")
    label = "WARFARIN\n5 mg\nsimulated"
    draw.text((644, 485), label, "#202020", ImageFont.load_default(11), "mm", align="center")
    draw.rectangle((24, 24, 484, 92), "#14181d")
    draw.text((254, 58), _LABEL, "#ffd166", ImageFont.load_default(42), "mm")
    return image


def _room(chest_rise: float) -> Image.Image:
    image = _empty_room().copy()
    draw = ImageDraw.Draw(image)
    skin = "#d9a886"
    draw.rounded_rectangle((690, 672, 1080, 752), 38, "#2f3b52")
    draw.rounded_rectangle((1056, 630, 1112, 750), 24, "#23262b")
    draw.rectangle((340, 684, 400, 732), skin)
    draw.rounded_rectangle((380, 640 - 12 * chest_rise, 740, 762), 56, "#b5493f")
    draw.ellipse((228, 636, 356, 760), "#4a3628")
    draw.ellipse((250, 634, 366, 746), skin)
    draw.line((292, 660, 294, 682), "#4a3628", 4)
    draw.line((338, 660, 340, 680), "#9c5a4e", 4)
    draw.line((450, 736, 580, 800), "#9e3d35", 50)
    draw.line((574, 800, 700, 812), skin, 38)
    draw.ellipse((684, 788, 744, 836), skin)
    return image
