"""Eyes under an infrared lamp that alternates on and off the lens's axis (Kurylyak).

On the axis it lights the pupils up, so they are the difference between neighbouring frames.
"""

import numpy as np
from scipy import ndimage

from vital_signs.reading import Samples

MIN_GLOW = 25  # Of 255 levels.
PROOF = 6  # Frames in a row in which the same spots go bright and dark by turns.
NEAR = 0.06  # Of the frame's width: the square in which a pupil is looked for.
SAME_FACE = 0.7  # The correlation of the frame around the eyes with how it last looked.


class Pupils:
    def __init__(self) -> None:
        #: Whether the lamp has been seen to alternate.
        self.is_proven = False
        self._previous: Samples | None = None
        self._places: Samples = np.empty((0, 2))
        self._face: Samples | None = None
        self._run, self._way, self._missing = 0, 0.0, 0
        self._are_shut = False

    def are_shut(self, grey: Samples) -> bool | None:
        """None with no face in view: the pupils are gone, and so is what was around them."""
        previous, self._previous = self._previous, grey
        if previous is None or previous.shape != grey.shape:
            return None
        change = grey - previous * (grey.mean() + 1) / (previous.mean() + 1)
        places, way = self._spots(change * self._near_pupils(grey.shape))
        is_near = len(places) > 0
        self._run = self._run + 1 if is_near and way == -self._way else 0
        is_same_face = self._is_same_face(grey)
        if is_lost := not self._run and not (self.is_proven and is_same_face):
            places, way = self._spots(change)
        self._way, self.is_proven = way, self.is_proven or self._run >= PROOF
        if len(places) == 2 and (is_lost or self._run > 1):
            self._places = places
            self._face = self._around_eyes(grey, 0) if self._run else self._face
        # It takes two frames to shut or open them: a jolt moves edges, which hide or mimic pupils.
        self._missing = 0 if is_near else self._missing + 1
        self._are_shut = self._missing > 1 or (self._are_shut and not self._run)
        return self._are_shut if self._run or is_same_face else None

    def _near_pupils(self, shape: tuple[int, ...]) -> Samples:
        mask, reach = np.zeros(shape), round(NEAR * shape[1] / 2)
        for y, x in self._places.astype(int):
            mask[max(0, y - reach) : y + reach, max(0, x - reach) : x + reach] = 1
        return mask

    def _spots(self, change: Samples) -> tuple[Samples, float]:
        """The one or two round spots that have changed, and whether they have brightened."""
        size = np.abs(change)
        mask = ndimage.binary_opening(size > max(MIN_GLOW, _otsu(size)), np.ones((2, 2), bool))
        labels, count = ndimage.label(mask)
        spots = []
        for number, box in enumerate(ndimage.find_objects(labels) if count < 200 else (), 1):
            inside = labels[box] == number
            is_round = max(inside.shape) <= 1.7 * min(inside.shape) and inside.mean() > 0.55
            if is_round and max(inside.shape) < NEAR * change.shape[1]:
                centre = [(edges.start + edges.stop) / 2 for edges in box]
                spots.append((float(change[box][inside].sum()), centre))
        spots = sorted(spots, key=lambda spot: -abs(spot[0]))[:2]
        places = [centre for glow, centre in spots if glow / spots[0][0] > 0.3]
        return np.reshape(places, (-1, 2)), float(np.sign(spots[0][0])) if spots else 0

    def _around_eyes(self, grey: Samples, margin: int) -> Samples:
        """24×24 cells, each a tenth of the distance between the eyes, and `margin` more."""
        cell = max(1, np.linalg.norm(self._places[0] - self._places[1]) / 10)
        steps = np.arange(-12 - margin, 12 + margin) * cell
        y, x = self._places.mean(axis=0)
        grid = np.meshgrid(y + steps, x + steps, indexing="ij")
        return np.asarray(ndimage.map_coordinates(grey, grid, order=1, mode="nearest"))

    def _is_same_face(self, grey: Samples) -> bool:
        if self._face is None:
            return False
        views = np.lib.stride_tricks.sliding_window_view(self._around_eyes(grey, 2), (24, 24))
        views, face = views - views.mean((2, 3), keepdims=True), self._face - self._face.mean()
        norms = np.linalg.norm(views, axis=(2, 3)) * np.linalg.norm(face) + 1e-9
        return bool(((views * face).sum(axis=(2, 3)) / norms).max() > SAME_FACE)


def _otsu(levels: Samples) -> float:
    """The level that best splits them in two. The noise is left out, or it would be split."""
    counts = np.bincount(levels[levels > MIN_GLOW / 2].clip(0, 255).astype(int), minlength=256)
    below, sums = counts.cumsum(), (counts * np.arange(256)).cumsum()
    between = (sums[-1] * below - sums * below[-1]) ** 2.0 / (below * (below[-1] - below) + 1e-9)
    return float(between.argmax())
