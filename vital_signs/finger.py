"""Is a fingertip on the lens? Judged from each colour's level and spread across the frame."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray

Rgb = tuple[float, float, float]

MAX_COVERED_SPREAD = 40  # Kurylyak's limit on a channel's standard deviation.
MAX_TOUCHING_SPREAD = 55  # Between his figures for too light a touch and for no contact.
MIN_TINT = 0.25
MIN_LEVEL = 10


class Contact(Enum):
    COVERED = auto()
    UNSURE = auto()  # Perhaps a light touch, perhaps a camera with unusual gains.
    GREY = auto()  # Likely a wall; but some cameras' gains make a finger grey.
    DARK = auto()
    NONE = auto()


@dataclass(frozen=True)
class Colour:
    mean: Rgb
    spread: Rgb = (0, 0, 0)

    @classmethod
    def of(cls, pixels: NDArray[np.uint8]) -> "Colour":
        """From an array of rows, columns and R, G, B."""
        planes = np.ascontiguousarray(pixels.reshape(-1, 3).T, dtype=np.float32)
        return cls(tuple(planes.mean(axis=1).tolist()), tuple(planes.std(axis=1).tolist()))


def contact(colour: Colour) -> Contact:
    """Only NONE rules a pulse out: a scene can flicker or sway as evenly as a heart beats."""
    (red, green, blue), (red_spread, green_spread, blue_spread) = colour.mean, colour.spread
    brightest = max(colour.mean)
    if brightest <= MIN_LEVEL:
        return Contact.DARK
    if max(colour.spread) > MAX_TOUCHING_SPREAD:
        return Contact.NONE
    if 1 - min(colour.mean) / brightest < MIN_TINT:
        return Contact.GREY
    if max(colour.spread) < MAX_COVERED_SPREAD and blue + blue_spread < 128:
        with_torch = 10 <= green + green_spread < 128 <= red - red_spread
        without_torch = green + green_spread < 10 < red
        if with_torch or without_torch:
            return Contact.COVERED
    return Contact.UNSURE
