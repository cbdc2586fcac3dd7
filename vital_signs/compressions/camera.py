"""Movement in a picture, told apart from the movement of the camera that takes it."""

from collections import deque
from typing import NamedTuple

import av
import numpy as np
from scipy import interpolate, signal

from vital_signs.compressions import flow, rhythm
from vital_signs.compressions.rhythm import RATE_HZ, SPAN_S, Rhythm
from vital_signs.compressions.source import MAX_GAP_S, Movement, Obstacle, ticks
from vital_signs.reading import Samples

MIN_FRAME_S = 0.045  # Closer frames add cost and nothing else.
MIN_FRAMES = 6
# Lengths are in pixels of the small picture, which is about 128 by 96.
MIN_STROKE_PX = 0.25
MIN_SPEED_PX_S = 0.3
MAX_CAMERA_PX_S = 20.0
MAX_TURN_PX = 25.0
MIN_MATCH = 0.3
MIN_SIGHT = 0.6
MIN_SEEING_BLOCKS = 4
BACKGROUND_SHARE = 0.3
#: The camera's part in a rhythm, over that of what moves most: if they keep step, and if not.
MAX_IN_STEP, MAX_OUT_OF_STEP = 0.12, 0.6
MAX_LIGHTING, MIN_ONE_WAY = 0.8, 0.6
LATELY_S = 2.0


class _Step(NamedTuple):
    from_s: float
    to_s: float
    flow: flow.Flow


class Camera:
    method = "video"
    slowest_per_min = 40.0

    def __init__(self) -> None:
        self.last_s = -np.inf
        self._shrinker = flow.Shrinker()
        self._picture: flow.Picture | None = None
        self._steps: deque[_Step] = deque()
        self._broken_s = -np.inf
        self._path: deque[tuple[float, Samples]] = deque(maxlen=1000)  # Where the camera points.
        self._own = self._speeds = np.empty((0, 0))

    def add(self, time_s: float, frame: av.VideoFrame) -> None:
        if not np.isfinite(time_s) or -MAX_GAP_S < time_s - self.last_s < MIN_FRAME_S:
            return
        before, self._picture = self._picture, self._shrinker.picture(frame)
        from_s, self.last_s = self.last_s, time_s
        alike = before is not None and before.grey.shape == self._picture.grey.shape
        if before is None or not alike or not 0 < time_s - from_s <= MAX_GAP_S:
            self._steps.clear()
            self._path.clear()
            self._broken_s = time_s
            return
        step = _Step(from_s, time_s, flow.between(before, self._picture))
        if step.flow.match < MIN_MATCH:
            self._broken_s = time_s
        self._steps.append(step)
        while self._steps[0].from_s < time_s - SPAN_S:
            self._steps.popleft()

    def movement(self) -> Movement | None:
        if len(self._steps) < MIN_FRAMES:
            return None
        times_s = np.array([self._steps[0].from_s, *(step.to_s for step in self._steps)])
        count = len(self._steps)
        shifts = np.array([step.flow.shift for step in self._steps], float).reshape(count, 2, -1)
        sights = np.array([step.flow.sight for step in self._steps], float).reshape(count, 2, 2, -1)
        basis = _basis(*self._steps[0].flow.shift.shape[1:])
        seen = np.einsum("tijb,jbp->tibp", sights, basis, optimize=True)
        sight = np.einsum("tiib->tib", sights)
        own = _own_movement(shifts, sight, seen)
        left = (shifts - np.einsum("tibp,tp->tib", seen, own)).reshape(count, -1)
        self._follow(times_s[1:], own)
        speeds = _speeds(times_s, np.column_stack([own, left]))
        self._own, self._speeds = speeds[:4], speeds[4:]
        self._speeds[self._speeds.std(axis=1) < MIN_SPEED_PX_S] = 0

        lately = times_s[1:] > self.last_s - LATELY_S
        own_px_s = np.linalg.norm(own[lately], axis=1) / np.diff(times_s)[lately]
        obstacle = None
        if np.median((sight[lately] > MIN_SIGHT).any(axis=1).sum(axis=1)) < MIN_SEEING_BLOCKS:
            obstacle = Obstacle.BLANK
        elif np.median(own_px_s) > MAX_CAMERA_PX_S:
            obstacle = Obstacle.CARRIED
        return Movement(self._speeds, self.last_s, count / np.ptp(times_s), obstacle)

    def is_pushing(self, found: Rhythm) -> bool | Obstacle:
        speeds, own = (rhythm.in_band(rows)[:, found.run] for rows in (self._speeds, self._own))
        stroke = signal.hilbert(found.weights @ speeds)
        stroke /= np.linalg.norm(stroke) * np.sqrt(len(stroke)) / 2
        # Each one's amplitude in step with the strokes, with its phase.
        parts, own_parts = (speeds @ stroke.conj()).reshape(2, -1), own @ stroke.conj()
        sizes = np.linalg.norm(parts, axis=0)
        largest = np.sort(sizes)[-4:].mean()
        if largest * found.period_s / np.pi < MIN_STROKE_PX:
            return False
        in_step = np.linalg.norm(own_parts)
        keeps_step = (np.abs(own_parts) > 0.7 * np.sqrt(2) * own.std(axis=1)) * np.abs(own_parts)
        if (
            in_step > MAX_OUT_OF_STEP * largest
            or np.linalg.norm(keeps_step) > MAX_IN_STEP * largest
        ):
            return Obstacle.CARRIED
        one_way = np.linalg.norm(parts @ sizes) / (sizes @ sizes)
        changes = [step.flow.change + 1e-9 for step in self._steps]
        lighting = np.average([step.flow.lighting for step in self._steps], weights=changes)
        return Obstacle.FLASHING if lighting > MAX_LIGHTING and one_way < MIN_ONE_WAY else True

    def has_turned_since(self, time_s: float) -> bool:
        path = np.array([place for at_s, place in self._path if at_s >= time_s])
        turned = len(path) > 0 and np.linalg.norm(path[-1] - path[0]) > MAX_TURN_PX
        return bool(turned or self._broken_s > time_s)

    def _follow(self, times_s: Samples, own: Samples) -> None:
        known_s, place = self._path[-1] if self._path else (-np.inf, np.zeros(4))
        new = times_s > known_s
        self._path.extend(zip(times_s[new], place + own[new].cumsum(axis=0), strict=True))


def _basis(rows: int, columns: int) -> Samples:
    """How each block moves as the camera pans, tilts, zooms and rolls: by 1 px, on the whole."""
    y, x = np.indices((rows, columns), float).reshape(2, -1)
    y, x = y - y.mean(), x - x.mean()
    y, x = np.array([y, x]) / np.sqrt(np.mean(x * x + y * y))
    one, none = np.ones_like(x), np.zeros_like(x)
    return np.array([[one, none, x, -y], [none, one, y, x]]).transpose(0, 2, 1)


def _own_movement(shifts: Samples, sight: Samples, seen: Samples) -> Samples:
    """The camera's pan, tilt, zoom and roll at each frame, fitted to the stillest blocks.

    A rescuer may fill most of the picture, so the commonest movement need not be the camera's.
    """
    clear = np.median(sight, axis=0) > MIN_SIGHT
    unrest = (shifts**2).sum(axis=0) / ((sight**2).sum(axis=0) + 1e-9)
    background = np.zeros_like(clear)
    for axis in range(2):  # An upright edge stands still in a picture that only bobs.
        if clear[axis].any():
            limit = np.quantile(unrest[axis, clear[axis]], BACKGROUND_SHARE)
            background[axis] = clear[axis] & (unrest[axis] <= limit)
    terms, moved = seen[:, background], shifts[:, background]
    trust = np.ones_like(moved)
    for _ in range(3):
        weighted = (terms * trust[..., None]).transpose(0, 2, 1)
        own = np.linalg.solve(weighted @ terms + 0.02 * np.eye(4), weighted @ moved[..., None])
        misfit = (moved - (terms @ own)[..., 0]) ** 2
        trust = 1 / (
            1 + misfit / (2 * misfit.sum(axis=1, keepdims=True) / max(1, misfit.shape[1]) + 1e-4)
        )
    return np.asarray(own[..., 0])


def _speeds(times_s: Samples, shifts: Samples) -> Samples:
    """A row for each column of shifts, at even times."""
    places = np.vstack([np.zeros(shifts.shape[1]), shifts.cumsum(axis=0)])
    even = interpolate.CubicSpline(times_s, places, bc_type="natural")(ticks(*times_s[[0, -1]]))
    return np.asarray(np.gradient(even, 1 / RATE_HZ, axis=0).T)
