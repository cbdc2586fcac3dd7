"""What one frame shows of a face: how open its eyes are, the colour of its skin, and its place."""

from typing import NamedTuple

import numpy as np

from vital_signs.face.landmarks import Pixels
from vital_signs.reading import Samples

MIN_EYES_APART_PX = 20
MAX_TURN = 0.62  # The sine of the angle between the face and the camera.

# Of MediaPipe's mesh: each eye's corners, then three points of its upper lid and of its lower.
_EYES = np.array(
    [[33, 133, 160, 159, 158, 144, 145, 153], [362, 263, 385, 386, 387, 380, 374, 373]]
)
_SKIN = (151, 108, 337, 50, 280, 101, 330, 205, 425)  # The forehead and the cheeks.
_BONE = (6, 10, 33, 133, 168, 197, 234, 263, 362, 454)  # These stay put through blinks and words.
_BROW, _CHIN = 10, 152


class Sight(NamedTuple):
    #: For each eye: its height over its width, and how much darker its iris is than the skin.
    gaps: Samples
    irises: Samples
    skin: Samples
    #: x and y of the face, and how far apart its eyes are, in pixels.
    place: Samples


def of(pixels: Pixels, points: Samples) -> Sight | None:
    """None unless both eyes are in the frame, large enough and turned to the camera."""
    eyes = points[_EYES]
    centres = eyes[:, :2].mean(axis=1)
    apart = float(np.linalg.norm(centres[1] - centres[0]))
    facing = np.cross(centres[1] - centres[0], points[_CHIN] - points[_BROW])
    is_turned = np.hypot(*facing[:2]) > MAX_TURN * np.linalg.norm(facing)
    corners = eyes[:, :2, :2].reshape(4, 2)
    is_inside = (corners > 0).all() and (corners < pixels.shape[1::-1]).all()
    if apart < MIN_EYES_APART_PX or is_turned or not is_inside:
        return None
    widths = np.linalg.norm(eyes[:, 0] - eyes[:, 1], axis=1)
    gaps = np.linalg.norm(eyes[:, 2:5] - eyes[:, 5:], axis=2).mean(axis=1) / widths
    patches = [_patch(pixels, point, 0.09 * apart) for point in points[list(_SKIN)]]
    irises = np.array([_iris(pixels, eye) for eye in eyes[:, :, :2]])
    place = np.append(points[list(_BONE), :2].mean(axis=0), apart)
    return Sight(
        gaps, irises, np.mean([p for p in patches if p is not None] or [np.zeros(3)], 0), place
    )


def _patch(pixels: Pixels, centre: Samples, spread: float) -> Samples | None:
    """Softly weighted, so that a landmark's jitter moves no pixel in or out all at once."""
    (left, top), size = (centre[:2] - 2.5 * spread).astype(int), round(5 * spread) + 2
    window = pixels[top : top + size, left : left + size]
    if min(left, top) < 0 or window.shape[:2] != (size, size):
        return None
    offsets = np.arange(size) + np.array([[left], [top]]) - centre[:2, None]
    across, down = np.clip(np.exp(-((offsets / spread) ** 2) / 2) - 0.044, 0, None)
    return np.asarray(across @ np.tensordot(down, window, 1) / (across.sum() * down.sum()))


def _iris(pixels: Pixels, eye: Samples) -> float:
    """The darkest round spot between the lids. A line of lashes is too thin to make one."""
    along = (eye[1] - eye[0]) / 20
    steps, middle = np.arange(-10, 11), eye[2:].mean(axis=0)
    grid = middle + steps[None, :, None] * along + steps[:, None, None] * along[::-1] * (-1, 1)
    x, y = grid.round().astype(int).clip(0, np.subtract(pixels.shape[1::-1], 1)).transpose(2, 0, 1)
    grey = pixels[y, x].mean(axis=2)
    spots = np.lib.stride_tricks.sliding_window_view(grey[7:14, 2:19], (5, 5))
    darkest = np.percentile(spots, 70, axis=(2, 3)).min()
    return float(1 - darkest / (np.median(grey[16:]) + 1))
