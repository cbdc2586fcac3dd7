"""Cardiac arrest: the two questions, the state of CPR coaching, and the times that are judged."""

from datetime import datetime
from typing import Literal, NamedTuple

from pydantic import BaseModel, Field, StrictBool

from control_protocol.messages import Correction, Measured

BEAT_PER_MIN = 110
MAX_PAUSE_S = 10
#: The American Heart Association's goals for call-takers, counted from the start of the call.
RECOGNITION_GOAL_S, FIRST_COMPRESSION_GOAL_S = 120, 180

AgeGroup = Literal["adult", "child", "infant"]

_ANSWERS = {True: "yes", False: "no", None: "not known"}


class Assessment(BaseModel):
    """The answers to the two questions. Null means that a question is still to be asked."""

    conscious: StrictBool | None = None
    breathing_normally: StrictBool | None = None

    @property
    def is_complete(self) -> bool:
        return None not in (self.conscious, self.breathing_normally)

    @property
    def means_arrest(self) -> bool:
        return self.conscious is False and self.breathing_normally is False

    def __str__(self) -> str:
        conscious, breathing = _ANSWERS[self.conscious], _ANSWERS[self.breathing_normally]
        return f"Conscious: {conscious}. Breathing normally: {breathing}"


class Cpr(BaseModel):
    """Coaching that is running now. The first beat fell at `started_at`."""

    started_at: datetime
    age_group: AgeGroup
    step: int = Field(description="Counted from 0")
    steps: int
    words: str = Field(description="What to say at this step")


class Milestone(NamedTuple):
    name: str
    #: From the start of the call; None if it was not recorded.
    after_s: float | None
    goal_s: int

    @property
    def is_late(self) -> bool:
        return self.after_s is not None and round(self.after_s) > self.goal_s

    def __str__(self) -> str:
        when = "not recorded" if self.after_s is None else f"{self.after_s:.0f} s into the call"
        return f"{self.name} {when} (goal {self.goal_s} s)"


class Arrest(BaseModel):
    """It stays on the call after the coaching has stopped."""

    recognised_at: datetime
    first_compression_at: datetime | None = None
    stopped_at: datetime | None = Field(
        default=None, description="When a call-taker stopped the coaching, unless it began again"
    )

    def milestones(self, call_started_at: datetime) -> tuple[Milestone, Milestone]:
        def after_s(at: datetime | None) -> float | None:
            return None if at is None else (at - call_started_at).total_seconds()

        first_s = after_s(self.first_compression_at)
        return (
            Milestone("Arrest recognised", after_s(self.recognised_at), RECOGNITION_GOAL_S),
            Milestone("First compression", first_s, FIRST_COMPRESSION_GOAL_S),
        )


def correction_for(compressions: Measured) -> Correction | None:
    """What the rescuer must put right, by a reading of the compressions."""
    pace, pause_s = (compressions.details.get(name) for name in ("pace", "pause_s"))
    if compressions.value is None:
        return "paused" if isinstance(pause_s, int | float) and pause_s > MAX_PAUSE_S else None
    return "slow" if pace == "slow" else "fast" if pace == "fast" else None
