"""What the HTTP API and its live feed say about calls."""

from datetime import datetime
from enum import StrEnum
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, TypeAdapter, model_validator

from control_protocol.additional_data import Block
from control_protocol.arrest import Arrest, Assessment, Cpr
from control_protocol.centre import Fault
from control_protocol.controls import Sharing, Value
from control_protocol.location import Location
from control_protocol.messages import Measured, Outcome
from control_protocol.patient import Patient
from control_protocol.quality import Quality

MAX_LINE_CHARS = 500  # Of text to the caller.
#: Stored as a call's `end_reason` and recognised by it, so its wording is part of the format.
INTERRUPTED = "the server stopped during the call"
OWN_PHONE = "call"  # The id of the phone at the other end of the SIP dialog.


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
    page: bool = Field(default=False, description="It is a browser, on the caller page")
    paused: bool = Field(default=False, description="Its camera is stopped while it is out of view")
    no_video: bool = Field(default=False, description="Video was chosen, but cannot be sent")
    untimed: bool = Field(default=False, description="Its times are too loose for a transit time")
    lenses: int = Field(default=0, description="Cameras that face the present way; 0 if unknown")

    @property
    def shares(self) -> str:
        if not self.page:
            return self.sharing.label
        shared = {
            "location": "locate" in self.controls,
            "pictures": self.sharing.covers(Sharing.PICTURES),
            "live video": self.sharing is Sharing.VIDEO and not self.no_video,
        }
        if not any(shared.values()):
            return "nothing"
        *first, last = filter(shared.get, shared)
        return f"{', '.join(first)} and {last}" if first else f"{last} only"


class Phone(BaseModel):
    """One of the phones on a call: the one that rang, or a browser that has opened the link."""

    id: str
    label: str
    device: Device | None = None
    connected: bool = True
    helping: bool = Field(default=False, description="It is the second sensor")


class PageLink(BaseModel):
    url: str
    expires_at: datetime = Field(description="Phones that have joined by then stay on")
    can_sms: bool = Field(description="The operator has set up an SMS gateway")
    number: str | None = Field(description="The caller's, if the call shows one")
    warning: str | None = Field(default=None, description="Why a phone may be unable to use it")
    sent: Outcome | None = None


class ReturnPath(BaseModel):
    """How to call the caller back: by the hop that their call came from."""

    uris: list[str] = Field(description="To be tried in this order")
    protocol: Literal["UDP", "TCP", "TLS"]
    host: str
    port: int
    listening_port: int = Field(description="For a new connection, once the caller's has closed")
    protection: str = Field(description="How the caller's offer was encrypted")
    streams: list[str] = Field(description="The kinds of media that it had")
    moved_at: datetime | None = Field(default=None, description="When the hop last changed")


class Alarm(BaseModel):
    """It stays on the call until it has both passed and been acknowledged."""

    id: int
    sign: str
    kind: Literal["low", "high", "pause"]
    text: str
    at: datetime
    passed: bool = Field(default=False, description="The sign has come back into its range")
    acknowledged_by: str | None = None
    check_patient: bool = Field(
        default=False, description="It may mean cardiac arrest: ask the two questions again"
    )


Service = Literal["ambulance", "fire", "police", "other"]
Priority = Literal["immediate", "urgent", "routine"]


class Decision(BaseModel):
    services: Annotated[list[Service], Field(max_length=4, description="Empty: nothing is sent")]
    priority: Priority = "immediate"
    note: Annotated[str, Field(max_length=MAX_LINE_CHARS)] = ""

    @model_validator(mode="after")
    def _explains_itself(self) -> Self:
        if not self.services and not self.note.strip():
            raise ValueError("choose a service, or say in the note why nothing is sent")
        return self

    def __str__(self) -> str:
        sent = f"{' and '.join(self.services)}, {self.priority}" if self.services else "nothing"
        return f"{sent}: {self.note}" if self.note else sent


class Dispatch(Decision):
    by: str
    at: datetime


class Alert(BaseModel):
    """A data-only emergency call (RFC 8876). The rest of it is in the call's additional data."""

    headline: str
    severity: str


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
    device: Device | None = Field(default=None, description="The steered phone's, if it has one")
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
    measuring: str = Field(default="off", description="Unless `device` says so itself")
    second_phone: str | None = Field(default=None, description="The call that lends its sensors")
    second_phone_of: str | None = None
    taken_at: datetime | None = Field(default=None, description="When a person first answered")
    returned_at: datetime | None = Field(
        default=None, description="Set while it rings again, connected, having lost its console"
    )
    held_by: str | None = Field(default=None, description="The call-taker who put it on hold")
    offered_to: str | None = Field(default=None, description="Who is asked to take it over")
    listeners: list[str] = Field(default=[], description="Supervisors who are listening in")
    alarms: list[Alarm] = []
    dispatch: Dispatch | None = Field(default=None, description="The latest decision")
    legal_hold: str | None = Field(default=None, description="Why it must not be deleted")
    phones: list[Phone] = Field(default=[], description="Empty until a browser has joined")
    steered: str = Field(default=OWN_PHONE, description="The phone that is watched and controlled")
    alert: Alert | None = Field(default=None, description="Set if it was a message, not a call")
    node: str | None = Field(default=None, description="The server that took it, in a cluster")
    assessment: Assessment = Assessment()
    cpr: Cpr | None = Field(default=None, description="Set while CPR is being coached")
    arrest: Arrest | None = Field(default=None, description="Set once CPR has been started")

    @property
    def was_interrupted(self) -> bool:
        return self.end_reason == INTERRUPTED

    @property
    def steered_phone(self) -> Phone | None:
        return next((phone for phone in self.phones if phone.id == self.steered), None)

    @property
    def has_second_sensor(self) -> bool:
        return self.second_phone is not None or any(phone.helping for phone in self.phones)

    @property
    def is_waiting(self) -> bool:
        return self.state is State.RINGING and self.answered_by is None

    @property
    def is_kept_waiting(self) -> bool:
        """By us, after it was answered: on hold, or back in the queue."""
        return self.held_by is not None or self.returned_at is not None

    @property
    def is_in_progress(self) -> bool:
        return self.state in (State.ACTIVE, State.HELD)

    @property
    def new_alarms(self) -> list[Alarm]:
        """Those that nobody has acknowledged, while the call lasts."""
        live = self.state is not State.ENDED
        return [alarm for alarm in self.alarms if live and alarm.acknowledged_by is None]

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
    hash: str | None = Field(default=None, description="Of this event and all before it")


class Vital(Measured):
    at: datetime


class Picture(BaseModel):
    name: str
    size: int
    sha256: str
    width: int
    height: int
    at: datetime


class Strip(BaseModel):
    """A second or less of a wearable monitor's lines, packed; `at` is the time of the first."""

    id: str
    at: datetime
    rate_hz: float
    block: bytes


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
    faults: list[Fault] = []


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


class FaultsUpdate(BaseModel):
    """Everything that is now wrong with the server; empty once all is well again."""

    type: Literal["faults"] = "faults"
    cursor: str = ""
    faults: list[Fault]


Update = CallUpdate | EventUpdate | VitalUpdate | QualityUpdate | TypingUpdate | FaultsUpdate
FEED: TypeAdapter[Sync | Update] = TypeAdapter(
    Annotated[Sync | Update, Field(discriminator="type")]
)
