"""Is a fingertip on the lens? Judged from each colour's level and spread across the frame."""

from dataclasses import dataclass, field
from enum import Enum, auto

import av
import numpy as np
from numpy.typing import NDArray

Rgb = tuple[float, float, float]

MAX_COVERED_SPREAD = 40  # Kurylyak's limit on a channel's standard deviation.
MAX_TOUCHING_SPREAD = 55  # Between his figures for too light a touch and for no contact.
MAX_DETAIL = 0.12  # A fingertip is too close to be in focus.
EDGE_LEVELS = 12
MIN_TINT = 0.25
MIN_LEVEL = 10

_MIN_RED, _MIN_REDNESS = 40, 2  # A level, and red over the greater of green and blue.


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
    detail: float = 0  # The share of the frame that lies on an edge.
    keyframe: bool = False  # Of the video that it was decoded from.
    frame: av.VideoFrame | None = field(default=None, compare=False, repr=False)  # From a file.

    @classmethod
    def of(cls, pixels: NDArray[np.uint8]) -> "Colour":
        """From an array of rows, columns and R, G, B."""
        planes = np.ascontiguousarray(pixels.transpose(2, 0, 1), dtype=np.float32)
        flat = planes.reshape(3, -1)
        mean, spread = flat.mean(axis=1).tolist(), flat.std(axis=1).tolist()
        return cls(tuple(mean), tuple(spread), _detail(planes[int(np.argmax(mean))]))


def _detail(plane: NDArray[np.float32]) -> float:
    """Averaging 4×4 pixels first leaves edges, and takes away the sensor's noise."""
    if min(plane.shape) < 48:
        return 0
    plane = plane[: len(plane) // 4 * 4, : plane.shape[1] // 4 * 4]
    rows = plane[::4] + plane[1::4] + plane[2::4] + plane[3::4]
    cells = (rows[:, ::4] + rows[:, 1::4] + rows[:, 2::4] + rows[:, 3::4]) / 16
    bend = np.abs(np.diff(cells, 2, axis=0))[:, 1:-1] + np.abs(np.diff(cells, 2, axis=1))[1:-1]
    grain = np.median(np.abs(np.diff(plane[::8])))  # Of a dark frame, some survives the averaging.
    return float(np.mean(bend > EDGE_LEVELS + 1.2 * grain))


def contact(colour: Colour) -> Contact:
    """Only NONE rules a pulse out: a scene can flicker or sway as evenly as a heart beats."""
    (red, green, blue), (red_spread, green_spread, blue_spread) = colour.mean, colour.spread
    brightest = max(colour.mean)
    if brightest <= MIN_LEVEL:
        return Contact.DARK
    if max(colour.spread) > MAX_TOUCHING_SPREAD or colour.detail > MAX_DETAIL:
        return Contact.NONE
    if 1 - min(colour.mean) / brightest < MIN_TINT:
        return Contact.GREY
    if max(colour.spread) < MAX_COVERED_SPREAD and blue + blue_spread < 128:
        with_torch = 10 <= green + green_spread < 128 <= red - red_spread
        without_torch = green + green_spread < 10 < red
        if with_torch or without_torch:
            return Contact.COVERED
    return Contact.UNSURE


def is_flesh(colour: Colour) -> bool:
    """Whether it is surely light through a finger, with no pulse to prove it: an even, deep red."""
    red, *others = colour.mean
    is_even = max(colour.spread) < MAX_COVERED_SPREAD and colour.detail <= MAX_DETAIL
    return is_even and red >= max(_MIN_RED, _MIN_REDNESS * max(others))
