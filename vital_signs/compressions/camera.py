"""Movement in a picture, told apart from the movement of the camera that takes it."""

from collections import deque
from typing import NamedTuple

import av
import numpy as np
from numpy.typing import NDArray
from scipy import interpolate, signal

from vital_signs.compressions import flow, rhythm, shape
from vital_signs.compressions.rhythm import RATE_HZ, SPAN_S, Rhythm
from vital_signs.compressions.source import (
    LATELY_S,
    MAX_GAP_S,
    Movement,
    Obstacle,
    sampled_hz,
    ticks,
)
from vital_signs.reading import Samples

MIN_FRAME_S = 0.045  # Closer frames add cost and nothing else.
MIN_FRAMES = 6
# Lengths are in pixels of the small picture, which is about 128 by 96.
MIN_STROKE_PX = 0.5
MIN_SPEED_PX_S = 0.3
MAX_CAMERA_PX_S = 20.0
MAX_TURN_PX = 25.0
MIN_MATCH = 0.3
MIN_SIGHT = 0.6
MIN_SEEING_BLOCKS = 4
BACKGROUND_SHARE = 0.3
#: The camera's part in a rhythm, over that of what moves most: if they keep step, and if not.
MAX_IN_STEP, MAX_OUT_OF_STEP = 0.15, 0.6
MIN_LOCK = 0.8  # The correlation at which they keep step.
STILL_SHARE = 0.1  # Of the largest movement.
MIN_SPREAD = 0.8  # Of what stands still, over that of what moves.
MAX_SWAY, MAX_DOUBLE, MIN_STRAY_LOCK = 0.25, 0.35, 0.7  # See `shape.OffLine`.
#: Of the change from frame to frame. A lamp that blinks also leaves most frames unchanged.
MAX_UNEXPLAINED, MAX_UNEXPLAINED_IF_ABRUPT, ABRUPT = 0.66, 0.35, 0.1


class _Step(NamedTuple):
    from_s: float
    to_s: float
    flow: flow.Flow


class Camera:
    method = "video"
    slowest_per_min = 40.0
    gives_speeds = True

    def __init__(self) -> None:
        self.last_s = -np.inf
        self._shrinker = flow.Shrinker()
        self._picture: flow.Picture | None = None
        self._steps: deque[_Step] = deque()
        self._broken_s = -np.inf
        self._path: deque[tuple[float, Samples]] = deque(maxlen=1000)  # Where the camera points.
        self._own = self._speeds = np.empty((0, 0))
        self._clear = np.empty(0, bool)  # The blocks that have texture enough to show a movement.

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
        clear = np.median(sight, axis=0) > MIN_SIGHT
        self._clear = clear[0] | clear[1]
        own = _own_movement(shifts, sight, seen, clear)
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
        return Movement(self._speeds, self.last_s, sampled_hz(times_s), obstacle)

    def is_pushing(self, found: Rhythm) -> bool | Obstacle:
        speeds, own = rhythm.in_band(self._speeds), rhythm.in_band(self._own)[:, found.run]
        stroke = signal.hilbert(found.weights @ speeds[:, found.run])
        stroke *= 2 / (np.linalg.norm(stroke) * np.sqrt(len(stroke)))
        # The speed of each block, and of the camera, that is in step with the strokes.
        sizes = np.linalg.norm((speeds[:, found.run] @ stroke.conj()).reshape(2, -1), axis=0)
        own_sizes = np.abs(own @ stroke.conj())
        largest = np.sort(sizes)[-MIN_SEEING_BLOCKS:].mean()
        if largest * found.period_s / np.pi < MIN_STROKE_PX:
            return False
        in_step = own_sizes > MIN_LOCK * np.sqrt(2) * own.std(axis=1)
        if (
            np.linalg.norm(own_sizes) > MAX_OUT_OF_STEP * largest
            or np.linalg.norm(own_sizes[in_step]) > MAX_IN_STEP * largest
            or not self._has_background(sizes / largest)
        ):
            return Obstacle.CARRIED
        if self._is_light(sizes**2, found):
            return Obstacle.FLASHING
        stray = shape.off_line(speeds, found.strokes, MIN_STRAY_LOCK)
        could_be_double = 2 * found.per_min <= rhythm.FASTEST_RESCUER_PER_MIN
        return stray.sway < MAX_SWAY and not (could_be_double and stray.double > MAX_DOUBLE)

    def _has_background(self, shares: Samples) -> bool:
        """Whether what stands still is spread about the picture, as a caption on it is not."""
        places = np.indices(self._steps[-1].flow.change.shape).reshape(2, -1)
        still, moving = (
            np.sqrt(places[:, chosen].var(axis=1).sum()) if chosen.any() else 0
            for chosen in (self._clear & (shares < STILL_SHARE), shares > 2 * STILL_SHARE)
        )
        return bool(still > MIN_SPREAD * moving)

    def _is_light(self, weights: Samples, found: Rhythm) -> bool:
        """Whether the blocks that keep the rhythm change in a way that no shift explains."""
        since_s = self.last_s - (self._speeds.shape[1] - found.run.start) / RATE_HZ
        flows = [step.flow for step in self._steps if step.to_s > since_s]
        change = np.array([each.change.ravel() for each in flows]) + 1e-6
        unexplained = np.sum([each.unexplained.ravel() for each in flows], axis=0)
        left = np.average(np.minimum(unexplained / change.sum(axis=0), 1), weights=weights)
        by_frame = np.sort(change @ weights)
        abrupt = by_frame[: len(flows) // 2].mean() < ABRUPT * by_frame.mean()
        return bool(left > (MAX_UNEXPLAINED_IF_ABRUPT if abrupt else MAX_UNEXPLAINED))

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


def _own_movement(
    shifts: Samples, sight: Samples, seen: Samples, clear: NDArray[np.bool_]
) -> Samples:
    """The camera's pan, tilt, zoom and roll at each frame, fitted to the stillest blocks.

    A rescuer may fill most of the picture, so the commonest movement need not be the camera's.
    """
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
