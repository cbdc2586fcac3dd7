"""What the HTTP API and its live feed say about calls."""

from datetime import datetime
from enum import StrEnum
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, TypeAdapter

from control_protocol.additional_data import Block
from control_protocol.controls import Sharing, Value
from control_protocol.location import Location
from control_protocol.messages import Measured
from control_protocol.patient import Patient
from control_protocol.quality import Quality

MAX_LINE_CHARS = 500  # Of text to the caller.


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
    asserted: str | None = Field(default=None, description="P-Asserted-Identity, unverified")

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
    motion: bool = Field(default=False, description="Reads breathing from an accelerometer")


class ReturnPath(BaseModel):
    """How to call the caller back: by the hop that their call came from."""

    uris: list[str] = Field(description="To be tried in this order")
    protocol: Literal["UDP", "TCP", "TLS"]
    host: str
    port: int
    listening_port: int = Field(description="For a new connection, once the caller's has closed")
    protection: str = Field(description="How the caller's offer was encrypted")
    streams: list[str] = Field(description="The kinds of media that it had")


FollowUp = Literal["abandoned", "dropped"]
Contact = Literal["ok", "no_media", "lost"]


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
    streams: list[str] = Field(default=[], description="SIP media in use: audio, video, text")
    contact: Contact = Field(default="ok", description="`lost` if signalling has vanished too")
    transferring_to: str | None = None
    follow_up: FollowUp | None = Field(default=None, description="Why it must not be forgotten")
    dealt_with_by: str | None = None
    callback_of: str | None = Field(default=None, description="Set on a call that we placed")
    return_path: ReturnPath | None = None
    nena_call_id: str | None = None
    nena_incident_id: str | None = None
    additional_data: list[Block] = []
    quality: Quality | None = None
    patient: Patient = Patient()
    measuring: str = Field(default="off", description="By the server, for a phone with no controls")
    second_phone: str | None = Field(default=None, description="The call that lends its sensors")
    second_phone_of: str | None = None

    @property
    def needs_attention(self) -> bool:
        return self.follow_up is not None and self.dealt_with_by is None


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


class SipMessage(BaseModel):
    """One rung of a call's SIP ladder. Keys and passwords are blanked."""

    id: int
    at: datetime
    sent: bool = Field(description="By the server")
    peer: str
    summary: str
    text: str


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


class QualityUpdate(BaseModel):
    type: Literal["quality"] = "quality"
    cursor: str = ""
    call_id: str
    quality: Quality


class TypingUpdate(BaseModel):
    """The caller's unfinished line of real-time text, whole. Once finished it is a `chat` event."""

    type: Literal["typing"] = "typing"
    cursor: str = ""
    call_id: str
    line: int
    text: str


Update = CallUpdate | EventUpdate | VitalUpdate | QualityUpdate | TypingUpdate
FEED: TypeAdapter[Sync | Update] = TypeAdapter(
    Annotated[Sync | Update, Field(discriminator="type")]
)
