"""What the HTTP API and its live feed say about calls."""

from datetime import datetime
from enum import StrEnum
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, TypeAdapter

from control_protocol.controls import Sharing, Value
from control_protocol.location import Location
from control_protocol.messages import Measured


class State(StrEnum):
    RINGING = "ringing"
    ACTIVE = "active"
    HELD = "held"
    ENDED = "ended"


class Caller(BaseModel):
    uri: str
    name: str | None = None
    registered: bool = Field(
        default=False, description="Calling from where this account is registered"
    )
    account: str | None = None
    user_agent: str | None = None

    @property
    def label(self) -> str:
        user = self.uri.partition(":")[2].partition("@")[0].partition(";")[0]
        return self.name or user or "Unknown caller"


class AudioCounts(BaseModel):
    codec: str
    packets: int
    lost: int


class VideoCounts(BaseModel):
    codec: str
    frames: int
    keyframes: int


class Media(BaseModel):
    """What has come from the caller."""

    audio: AudioCounts | None = None
    video: VideoCounts | None = None


class Device(BaseModel):
    """The caller's device, as it last described itself."""

    controls: list[str]
    measurements: list[str]
    values: dict[str, Value]
    sharing: Sharing
    simulated: bool


class Call(BaseModel):
    id: str
    sip_call_id: str
    state: State
    caller: Caller
    dialled: str
    location: Location | None = None
    media: Media = Media()
    device: Device | None = Field(default=None, description="Null for a phone that has no controls")
    started_at: datetime
    answered_at: datetime | None = None
    answered_by: str | None = None
    ended_at: datetime | None = None
    end_reason: str | None = None


class Event(BaseModel):
    """One line of a call's timeline; `id` counts from 1 within the call."""

    id: int
    at: datetime
    kind: str
    text: str
    data: dict[str, Any] = {}


class Vital(Measured):
    at: datetime


class Picture(BaseModel):
    name: str
    size: int
    sha256: str
    width: int
    height: int
    at: datetime


class Sync(BaseModel):
    """Opens the feed. Unless `resumed`, updates were missed and timelines must be read again."""

    type: Literal["sync"] = "sync"
    cursor: str
    resumed: bool
    now: datetime
    calls: list[Call]


class CallUpdate(BaseModel):
    type: Literal["call"] = "call"
    cursor: str = ""
    call: Call


class EventUpdate(BaseModel):
    type: Literal["event"] = "event"
    cursor: str = ""
    call_id: str
    event: Event


class VitalUpdate(BaseModel):
    type: Literal["vital"] = "vital"
    cursor: str = ""
    call_id: str
    vital: Vital


Update = CallUpdate | EventUpdate | VitalUpdate
FEED: TypeAdapter[Sync | Update] = TypeAdapter(
    Annotated[Sync | Update, Field(discriminator="type")]
)
