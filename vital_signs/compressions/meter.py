"""The rate of chest compressions from one source, and any pause in them."""

from dataclasses import replace

import av
import numpy as np

from vital_signs.compressions import rhythm
from vital_signs.compressions.camera import Camera
from vital_signs.compressions.rhythm import FASTEST_RESCUER_PER_MIN, Rhythm
from vital_signs.compressions.sensors import Accelerometer, MotionTrace
from vital_signs.compressions.source import MAX_GAP_S, Movement, Obstacle, Source
from vital_signs.reading import Reading, Samples, Sign
from vital_signs.reasons import Cause, Reason

GOOD_PER_MIN = (100, 120)
MIN_PAUSE_S = 3
LATE_S = 0.8  # A rate ends when the next push is this much overdue.
MIN_SAMPLES_A_PUSH = 2.2
RECENT_S = 20  # For so long, a rhythm like the last one is believed sooner.

_LOOKING = Reason(Cause.GATHERING, "measuring: looking for compressions")
_PAUSED = Reason(Cause.COMPRESSIONS_PAUSED, "no compressions seen for {} s")
_NONE_SEEN = "no steady compressions seen"
_REASONS = {
    Obstacle.STOPPED: "cannot tell: nothing is arriving from the phone",
    Obstacle.SPARSE: "cannot tell: too few frames or samples a second are arriving",
    Obstacle.BLANK: "cannot tell: the picture is dark or blank",
    Obstacle.CARRIED: "cannot tell: the phone is moving about",
    Obstacle.TURNED: "cannot tell: the phone may have lost sight of the compressions",
    Obstacle.FLASHING: "cannot tell: a light is flashing",
}


class CompressionMeter:
    """Give each source a meter of its own: only the kind that was fed last is read."""

    def __init__(self) -> None:
        self._camera, self._accelerometer, self._trace = Camera(), Accelerometer(), MotionTrace()
        self._source: Source = self._camera
        self._rhythm: Rhythm | None = None  # The last that was read.
        self._pushed_s = -np.inf
        self._lost_sight = False

    def add_frame(self, time_s: float, frame: av.VideoFrame) -> None:
        self._source = self._camera
        self._camera.add(time_s, frame)

    def add_acceleration(self, times_s: Samples, values: Samples) -> None:
        """Rows of x, y and z in g, mg, m/s² or mm/s², with gravity or without."""
        self._source = self._accelerometer
        self._accelerometer.add(times_s, np.reshape(values, (-1, 3)))

    def add_motion(self, times_s: Samples, values: Samples) -> None:
        """One number a frame, in any unit, such as the mean of the optical flow."""
        self._source = self._trace
        self._trace.add(times_s, np.reshape(values, (-1, 1)))

    def read(self, now_s: float) -> Reading:
        """`now_s` is on the source's clock, or infinite if the source has stopped."""
        source = self._source
        if not now_s - source.last_s <= MAX_GAP_S:
            return self._cannot_tell(Obstacle.STOPPED)
        if (movement := source.movement()) is None:
            return self._sign.refused(_LOOKING)
        if movement.obstacle is not None:
            return self._cannot_tell(movement.obstacle)
        recent = self._rhythm if 0 <= now_s - self._pushed_s < RECENT_S else None
        found = rhythm.find(
            movement.speeds, source.gives_speeds, recent.per_min if recent else None
        )
        if found is not None:
            pushed_s = movement.time_s(found.strokes[-1])
            if movement.end_s - pushed_s < found.period_s + LATE_S:
                verdict = source.is_pushing(found)
                if isinstance(verdict, Obstacle):
                    return self._cannot_tell(verdict)
                if verdict:
                    return self._rate(found, movement, pushed_s)
        return self._no_rate(movement)

    @property
    def _sign(self) -> Sign:
        return Sign("compressions", "/min", self._source.method)

    def _rate(self, found: Rhythm, movement: Movement, pushed_s: float) -> Reading:
        # Sampled this slowly, pushes at another rate would look just the same.
        alias_per_min = 60 * movement.sampled_hz - found.per_min
        if alias_per_min < max(FASTEST_RESCUER_PER_MIN, 1.1 * found.per_min):
            return self._cannot_tell(Obstacle.SPARSE)
        slowest = self._source.slowest_per_min
        if found.per_min < slowest:
            self._pushed_s = pushed_s
            return self._sign.refused(f"the movement is slower than {slowest:g} a minute")
        self._rhythm, self._pushed_s, self._lost_sight = found, pushed_s, False
        return with_pace(self._sign.found(found.per_min, found.likeness))

    def _no_rate(self, movement: Movement) -> Reading:
        if (last := self._rhythm) is None:
            return self._sign.refused(_NONE_SEEN)
        if last.period_s * movement.sampled_hz < MIN_SAMPLES_A_PUSH:
            return self._cannot_tell(Obstacle.SPARSE)
        restarted = len(last.weights) != len(movement.speeds) or self._pushed_s > movement.end_s
        # The swing of a camera can itself pass for the last push.
        turned = self._source.has_turned_since(self._pushed_s - last.period_s)
        if self._lost_sight or restarted or turned:
            return self._cannot_tell(Obstacle.TURNED)
        self._pushed_s = max(self._pushed_s, _last_push_s(movement, last))
        if (pause_s := int(movement.end_s - self._pushed_s)) < MIN_PAUSE_S:
            return self._sign.refused(_NONE_SEEN)
        return self._sign.refused(_PAUSED.format(pause_s), pattern="paused", pause_s=pause_s)

    def _cannot_tell(self, obstacle: Obstacle) -> Reading:
        """What was missed may have been pushing, so no pause is timed until more is read."""
        self._lost_sight = True
        return self._sign.refused(_REASONS[obstacle], obstacle=obstacle.value)


def _last_push_s(movement: Movement, like: Rhythm) -> float:
    """Pushes that are too few or too uneven to give a rate still end a pause. One jolt does not."""
    strokes = rhythm.strokes_of(like.weights @ movement.speeds, like.height)
    times_s = [movement.time_s(stroke) for stroke in strokes]
    if len(times_s) < 2 or movement.end_s - times_s[-1] > MIN_PAUSE_S:
        return -np.inf
    gaps = np.diff(times_s) / like.period_s
    in_time = abs(gaps[-1] - 1) < rhythm.MAX_UNEVENNESS
    return times_s[-1] if in_time or (len(gaps) > 1 and gaps[-2:].sum() < 5) else -np.inf


def with_pace(reading: Reading) -> Reading:
    """With the pace and the advice that go with its value."""
    if reading.value is None:
        return reading
    pace, note = "good", None
    if round(reading.value) < GOOD_PER_MIN[0]:
        pace, note = "slow", "push faster"
    elif round(reading.value) > GOOD_PER_MIN[1]:
        pace, note = "fast", "push slower"
    return replace(reading, note=note, details=reading.details | {"pace": pace})
