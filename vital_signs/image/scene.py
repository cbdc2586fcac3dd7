"""How usable a picture is, from its brightness, sharpness, blockiness and movement."""

from typing import Literal, NamedTuple

import numpy as np

from vital_signs.image.blur import Grey

Fault = Literal["dark", "bright", "shaking", "blocky", "blurred"]

DARK_LEVEL, DARK_HIGHLIGHTS = 45, 110  # The median, and the brightest twentieth.
BRIGHT_LEVEL = 235
MIN_CONTRAST = 24  # With no edge this strong, nothing can be said of sharpness or movement.
MIN_SHARPNESS, MAX_BLOCKINESS, MAX_MOVEMENT = 0.24, 1.5, 0.012


class Scene(NamedTuple):
    #: The median level and that of the brightest twentieth, from 0 to 255.
    brightness: float
    highlights: float
    #: The share of an edge that is crossed in one pixel, in the direction where it is least.
    sharpness: float | None
    #: How many levels larger the steps are on the codec's 8-pixel grid than beside it.
    blockiness: float
    #: Since the frame before, as a share of the width.
    movement: float | None

    @property
    def fault(self) -> Fault | None:
        """The one to put right first."""
        faults: dict[Fault, bool] = {
            "dark": self.brightness < DARK_LEVEL and self.highlights < DARK_HIGHLIGHTS,
            "bright": self.brightness > BRIGHT_LEVEL,
            "shaking": (self.movement or 0) > MAX_MOVEMENT,
            "blocky": self.blockiness > MAX_BLOCKINESS,
            "blurred": self.sharpness is not None and self.sharpness < MIN_SHARPNESS,
        }
        return next((fault for fault, is_so in faults.items() if is_so), None)


def judge(grey: Grey, before: Grey | None = None) -> Scene:
    brightness, highlights = np.percentile(grey[::4, ::4], (50, 95)).tolist()
    if min(grey.shape) < 32:
        return Scene(brightness, highlights, None, 0, None)
    crisp = sharpness(grey)
    can_compare = crisp is not None and before is not None and before.shape == grey.shape
    movement = _movement(grey, before) if can_compare and before is not None else None
    return Scene(brightness, highlights, crisp, _blockiness(grey), movement)


def sharpness(grey: Grey) -> float | None:
    """From about 0.12, where every edge is 8 pixels wide or more, to 1."""
    shares = []
    for lines in (grey[::3], grey.T[::3]):
        narrow, wide = (_steepest(lines[:, span:] - lines[:, :-span]) for span in (1, 8))
        shares += [narrow / wide] if wide >= MIN_CONTRAST else []
    return min(shares, default=None)


def _steepest(steps: Grey) -> float:
    """The mean, over the half of the lines that have the most to show, of each one's largest."""
    largest = np.sort(np.abs(steps).max(axis=1, initial=0))
    return float(largest[len(largest) // 2 :].mean())


def _blockiness(grey: Grey) -> float:
    excesses = []
    for lines in (grey, grey.T):
        steps = np.abs(np.diff(lines)).clip(0, 12).mean(axis=0)  # A real edge is not a block's.
        grid = steps[: len(steps) // 8 * 8].reshape(-1, 8)
        excesses.append(np.median(grid[:, 7] - (grid[:, 1] + grid[:, 5]) / 2))
    return float(np.mean(excesses))


def _movement(grey: Grey, before: Grey) -> float:
    """Of the whole picture, by phase correlation: it is the camera's, not the patient's."""
    small = np.array([grey[::4, ::4], before[::4, ::4]])
    height, width = small.shape[1:]
    window = np.outer(np.hanning(height), np.hanning(width))
    now, then = np.fft.rfft2((small - small.mean(axis=(1, 2), keepdims=True)) * window)
    cross = now * then.conj()
    match = np.fft.irfft2(cross / np.sqrt(np.abs(cross) + 1e-9), (height, width))
    y, x = np.unravel_index(match.argmax(), match.shape)
    return float(np.hypot(min(y, height - y), min(x, width - x)) / width)
