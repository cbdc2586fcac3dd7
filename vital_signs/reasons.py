"""Why a reading has no value: a name for programs to act on, and its wording for people."""

from enum import Enum, auto
from typing import Self


class Cause(Enum):
    """The states that some code acts on. A reason that is only ever shown needs none."""

    GATHERING = auto()
    GATHERING_FACE = auto()
    GATHERING_BLINKS = auto()

    NO_FRAMES = auto()
    SLOW_CAMERA = auto()
    TOO_DARK = auto()

    NO_FINGER = auto()
    FINGER_TOO_BRIGHT = auto()
    LENS_PARTLY_COVERED = auto()
    FINGER_UNCLEAR = auto()
    FINGER_VIDEO_COMPRESSED = auto()
    RAGGED_BEATS = auto()
    PULSE_LOST = auto()
    PULSE_UNFOUND = auto()

    PHONE_HANDLED = auto()
    BREATHS_UNCLEAR = auto()
    BREATHS_BRIEF = auto()
    GASPING = auto()
    CHEST_STILL = auto()

    NO_SOUND = auto()
    NOISE = auto()
    NO_HEART_SOUNDS = auto()
    SOUNDS_OUT_OF_STEP = auto()
    CUFF_ON_TOO_LONG = auto()

    NO_FACE = auto()
    FACE_MOVING = auto()
    FACE_UNCLEAR = auto()
    EYES_CLOSED = auto()

    COMPRESSIONS_PAUSED = auto()


#: Nothing is wrong; the estimator has not yet had enough signal.
GATHERING = frozenset({Cause.GATHERING, Cause.GATHERING_FACE, Cause.GATHERING_BLINKS})


class Reason(str):
    """Wording that knows its cause. Only the wording goes on the wire and into the store."""

    cause: Cause

    def __new__(cls, cause: Cause, wording: str) -> Self:
        reason = super().__new__(cls, wording)
        reason.cause = cause
        return reason

    def __getnewargs__(self) -> tuple[Cause, str]:  # type: ignore[override]  # For copy and pickle.
        return self.cause, str(self)

    def format(self, *args: object, **named: object) -> "Reason":
        return Reason(self.cause, super().format(*args, **named))


def cause_of(reason: str | None) -> Cause | None:
    return reason.cause if isinstance(reason, Reason) else None
