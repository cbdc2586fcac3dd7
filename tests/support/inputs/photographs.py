"""Real photographs that installed packages ship, and motion blur to add to them."""

import io

import numpy as np
from PIL import Image
from scipy import signal

from tests.support.inputs.faces import shipped

SCENES = ("astronaut.png", "camera.png", "chelsea.png", "coffee.png", "rocket.jpg", "coins.png")
SCENES += ("motorcycle_left.png",)
#: Patterns that repeat, or have little in them, which are the hard cases.
TEXTURES = ("brick.png", "grass.png", "gravel.png", "moon.png", "page.png", "text.png")
TEXTURES += ("hubble_deep_field.jpg", "retina.jpg", "ihc.png")


def photograph(name):
    return np.asarray(Image.open(shipped("skimage", f"data/{name}")).convert("RGB"))


def smeared(pixels, length_px, angle_deg, noise=0.0, quality=None):
    """Along an even line, anticlockwise from the horizontal; then a sensor's noise, and JPEG."""
    if length_px:
        reach = int(length_px) // 2 + 2
        kernel, along = np.zeros((2 * reach + 1,) * 2), np.linspace(-0.5, 0.5, 400) * length_px
        y, x = (reach + along * f(np.radians(-angle_deg)) for f in (np.sin, np.cos))
        for row, column in ((np.floor(y) + a, np.floor(x) + b) for a in (0, 1) for b in (0, 1)):
            weights = (1 - abs(y - row)) * (1 - abs(x - column))
            np.add.at(kernel, (row.astype(int), column.astype(int)), weights / 400)
        padded = np.pad(pixels * 1.0, ((reach, reach), (reach, reach), (0, 0)), mode="reflect")
        pixels = signal.fftconvolve(padded, kernel[..., None], "valid", axes=(0, 1))
    pixels = pixels + np.random.default_rng(0).normal(0, noise, pixels.shape)
    image = Image.fromarray(pixels.round().clip(0, 255).astype(np.uint8))
    if quality:
        image.save(packed := io.BytesIO(), "JPEG", quality=quality)
        image = Image.open(packed)
    return image


def grey(image):
    return np.asarray(image.convert("L"), np.float32)


def is_recovered(found, length_px, angle_deg):
    if found is None:
        return False
    turn_deg = abs((found.angle_deg - angle_deg + 90) % 180 - 90)
    return turn_deg <= 5 and abs(found.length_px / length_px - 1) <= 0.2
