"""A drawing of a simulated rescuer, who kneels behind a patient and pushes on the chest."""

import functools
import math

from PIL import Image, ImageDraw

_SIZE = (640, 480)
_DEPTH_PX = 16
_SKIN, _HAIR = "#d9a886", "#4a3628"


def draw(time_s: float, per_min: float | None, size: tuple[int, int] = _SIZE) -> Image.Image:
    """The rescuer pushes `per_min` times a minute, or keeps still if that is None."""
    down = _DEPTH_PX * (1 - math.cos(2 * math.pi * time_s * (per_min or 0) / 60)) / 2
    image = _scene(round(down))
    return image.copy() if size == _SIZE else image.resize(size, Image.Resampling.BILINEAR)


@functools.cache
def _room() -> Image.Image:
    image = Image.new("RGB", _SIZE, "#b9bdb6")
    pen = ImageDraw.Draw(image)
    pen.rectangle((0, 200, 640, 480), "#8a6a4c")
    for board in range(-8, 18):
        pen.line((board * 65, 200, 320 + (board * 65 - 320) * 2.2, 480), "#755840", 2)
    pen.rectangle((0, 190, 640, 202), "#e4e4de")
    pen.rectangle((450, 35, 585, 145), "#cfe4f2", "#f0f0ea", 7)
    pen.line((517, 35, 517, 145), "#f0f0ea", 5)
    pen.rounded_rectangle((25, 100, 180, 190), 18, "#47607a")
    pen.rounded_rectangle((10, 160, 195, 225), 15, "#557190")
    pen.polygon(((80, 290), (565, 290), (630, 450), (15, 450)), "#5f7468")
    pen.ellipse((85, 375, 590, 425), "#4a5c52")
    return image


@functools.cache
def _scene(down_px: int) -> Image.Image:
    image = _room().copy()
    pen = ImageDraw.Draw(image)
    for left in (232, 284):  # The rescuer's thighs.
        pen.rounded_rectangle((left, 250, left + 46, 365), 20, "#3a3f47")
    pen.rounded_rectangle((226, 160 + down_px, 336, 280 + down_px // 2), 30, "#2f7f6f")

    pen.rounded_rectangle((355, 360, 550, 400), 19, "#2f3b52")  # The patient.
    pen.rounded_rectangle((538, 338, 566, 399), 12, "#23262b")
    pen.rectangle((180, 366, 210, 390), _SKIN)
    pen.rounded_rectangle((200, 336 + down_px, 380, 405), 24, "#b5493f")
    pen.ellipse((124, 342, 188, 404), _HAIR)
    pen.ellipse((135, 341, 193, 397), _SKIN)
    pen.line((156, 354, 157, 365), _HAIR, 2)
    pen.line((179, 354, 180, 364), "#9c5a4e", 2)
    pen.line((235, 392, 300, 424), "#9e3d35", 24)
    pen.line((297, 424, 360, 430), _SKIN, 18)
    pen.ellipse((352, 418, 382, 442), _SKIN)

    for shoulder, elbow, wrist in ((232, 247, 274), (330, 315, 288)):  # Straight arms.
        pen.line((elbow, 230 + down_px, wrist, 330 + down_px), _SKIN, 19)
        pen.line((shoulder, 178 + down_px, elbow, 234 + down_px), "#256658", 26)
    pen.ellipse((257, 320 + down_px, 305, 344 + down_px), _SKIN, "#b98a6a", 2)
    pen.ellipse((251, 104 + down_px, 311, 168 + down_px), _HAIR)
    pen.ellipse((256, 126 + down_px, 306, 180 + down_px), _SKIN)
    for eye in (265, 287):
        pen.line((eye, 152 + down_px, eye + 10, 152 + down_px), _HAIR, 2)
    return image
