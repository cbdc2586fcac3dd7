"""What the HTTP API says about the centre itself: its people, its figures and its faults."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import BaseModel, Field

#: NENA's standard: within so many seconds, this share of all calls is answered.
ANSWER_TARGETS = {15: 0.90, 20: 0.95}
HEARTBEAT_S = 1.0  # Between a console's signs of life on the feed.
MAX_QUICK_MESSAGES, MAX_QUICK_CHARS = 20, 500

QUICK_MESSAGES = [
    "This is emergency services. If you cannot speak, write to me here.",
    "Where are you? Give the address, or what you can see.",
    "Do you need an ambulance (1), the fire service (2) or the police (3)?",
    "Is anyone hurt? Answer yes or no.",
    "Is it safe for you to make a sound? Answer yes or no.",
    "Help is on its way. Do not hang up.",
]


class Fault(BaseModel):
    """Something that the operator must put right. Calls go on meanwhile."""

    part: Literal["database", "recording", "disk", "webhook", "clock", "node", "capacity"]
    text: str


class Colleague(BaseModel):
    name: str
    role: str
    logged_in: bool
    at_console: bool
    revoked: bool = False
    calls: list[str] = Field(description="The ids of the calls that they have")


class Answered(BaseModel):
    within_s: int
    target: float
    answered: int
    of: int = Field(description="All calls but those that may yet be answered in time")
    share: float | None = Field(description="Null when there were no calls")


class ArrestGoal(BaseModel):
    """How soon the calls with a cardiac arrest reached one milestone."""

    name: str
    within_s: int
    met: int
    recorded: int = Field(description="The arrests that have a time for it")
    median_s: float | None


class Statistics(BaseModel):
    """Of the calls that came in. Only a person's answer counts as one."""

    since: datetime
    before: datetime
    calls: int
    answered: int
    unanswered: int = Field(description="Ended with no call-taker having answered")
    waiting: int
    median_wait_s: float | None
    longest_wait_s: float | None
    targets: list[Answered]
    arrests: int = 0
    arrest_goals: list[ArrestGoal] = []


class Access(BaseModel):
    """One line of the access log."""

    at: datetime
    user: str
    address: str
    action: str
    call_id: str | None = None
    detail: str = ""


class Preferences(BaseModel):
    """They follow a call-taker from one console to the next."""

    blur: bool = Field(default=False, description="Video and pictures start blurred")
    quick_messages: Annotated[
        list[Annotated[str, Field(min_length=1, max_length=MAX_QUICK_CHARS)]],
        Field(max_length=MAX_QUICK_MESSAGES),
    ] = QUICK_MESSAGES


class MapInfo(BaseModel):
    max_zoom: int | None = Field(description="Null when the operator has named no tiles")
    attribution: str = ""
