"""How each block of a small grey picture has moved since the frame before (Lucas and Kanade)."""

import functools
from typing import NamedTuple

import av
import numpy as np
from av.video.reformatter import VideoReformatter
from numpy.typing import NDArray
from scipy import ndimage

Plane = NDArray[np.float32]

BLOCK_PX = 8
BLOCKS = 192  # About: the grid follows the frame's shape.
LEVELS = 3
#: The mean square slope, in levels a pixel, at which a block's movement is half believed.
FAINT_TEXTURE = 1.0
_MEAN_LEVEL, _BLACK_LEVEL = 128, 8


class Picture(NamedTuple):
    #: Fine detail alone, at halving sizes, so that a change of light leaves little trace.
    details: list[Plane]
    grey: Plane


class Flow(NamedTuple):
    #: For each block, pixels to the right and down.
    shift: Plane
    #: For each block, a 2×2 projection on to the directions in which it can show a movement.
    sight: Plane
    #: The correlation of the two frames once they are lined up. It is low across a cut.
    match: float
    #: For each block, the mean square change of level, and what is left of it after the shift.
    change: Plane
    unexplained: Plane


class Shrinker:
    def __init__(self) -> None:
        self._reformatter = VideoReformatter()

    def picture(self, frame: av.VideoFrame) -> Picture:
        columns = int(np.clip(round(np.sqrt(BLOCKS * frame.width / frame.height)), 6, 32))
        size = (BLOCK_PX * columns, BLOCK_PX * round(BLOCKS / columns))
        small = self._reformatter.reformat(frame, *size, "gray", interpolation="AREA")
        level = small.to_ndarray().astype(np.float32)
        greys, details = [], []
        for _ in range(LEVELS):
            smooth = ndimage.gaussian_filter(level, 0.8, radius=2)
            greys.append(smooth)
            around = ndimage.uniform_filter(smooth, 7)
            details.append((smooth - around) * (1.25 * _MEAN_LEVEL / (around + _MEAN_LEVEL / 4)))
            level = _means(level, 2)
        return Picture(details, greys[0])


def between(before: Picture, after: Picture) -> Flow:
    rows, columns = (side // BLOCK_PX for side in after.grey.shape)
    shift = np.zeros((2, rows, columns), np.float32)
    for level in reversed(range(LEVELS)):
        old, new, block_px = before.details[level], after.details[level], BLOCK_PX >> level
        if level < LEVELS - 1:
            shift *= 2
            old = _moved(old, shift, block_px)
        down, right = np.gradient((old + new) / 2)
        change = old - new
        products = [right * right, right * down, down * down, right * change, down * change]
        sums = _means(np.array(products), block_px)
        if level:
            sums = ndimage.uniform_filter(sums, (1, 3, 3))
        xx, xy, yy, xt, yt = sums
        # What no movement explains counts against the block, as faint texture does.
        doubt = FAINT_TEXTURE + (0 if level else 0.1 * _means(change * change, block_px))
        inverse = np.array([[yy + doubt, -xy], [-xy, xx + doubt]])
        inverse /= (xx + doubt) * (yy + doubt) - xy * xy
        step = inverse[:, 0] * xt + inverse[:, 1] * yt
        if level:
            shift = ndimage.median_filter(shift + step.clip(-2, 2), (1, 3, 3))
    sight = np.einsum("ijrc,jkrc->ikrc", inverse, np.array([[xx, xy], [xy, yy]]))
    shift = np.einsum("ijrc,jrc->irc", sight, shift) + step
    match = (old * new).sum() / np.sqrt((old * old).sum() * (new * new).sum() + 1e-6)
    inside = ~(_bars(after.grey)[:, None] | _bars(after.grey.T))
    changed, unexplained = (
        _means((after.grey - grey) ** 2, BLOCK_PX)
        for grey in (before.grey, _moved(before.grey, shift, BLOCK_PX))
    )
    return Flow(shift * inside, sight * inside, float(match), changed, unexplained)


def _bars(grey: Plane) -> NDArray[np.bool_]:
    """The rows of blocks that touch a black border, which stands still however the camera moves."""
    black = grey.max(axis=1) < _BLACK_LEVEL
    border = np.minimum.accumulate(black) | np.minimum.accumulate(black[::-1])[::-1]
    near = ndimage.maximum_filter1d(border, BLOCK_PX + 1)
    return np.asarray(near.reshape(-1, BLOCK_PX).any(axis=1))


def _means(planes: Plane, side: int) -> Plane:
    """Of each square. Two small matrix products are faster than a reshaped mean."""
    height, width = planes.shape[-2:]
    return np.asarray(_averager(height, side).T @ planes @ _averager(width, side))


@functools.cache
def _averager(size: int, side: int) -> Plane:
    return np.repeat(np.eye(size // side, dtype=np.float32), side, axis=0) / np.float32(side)


def _moved(plane: Plane, shift: Plane, block_px: int) -> Plane:
    """Each block slides as a whole. This takes a third of the time of `map_coordinates`."""
    height, width = plane.shape
    whole = np.floor(-shift)
    right, down = whole.astype(np.intp)[..., None]
    across, below = (-shift - whole)[..., None, None]
    reach = np.arange(block_px + 1)
    rows = (np.arange(0, height, block_px)[:, None, None] + down + reach).clip(0, height - 1)
    columns = (np.arange(0, width, block_px)[:, None] + right + reach).clip(0, width - 1)
    patches = plane.take(width * rows[..., None] + columns[..., None, :])
    patches = patches[..., :-1] + across * (patches[..., 1:] - patches[..., :-1])
    patches = patches[..., :-1, :] + below * (patches[..., 1:, :] - patches[..., :-1, :])
    return np.asarray(patches.transpose(0, 2, 1, 3).reshape(height, width))
