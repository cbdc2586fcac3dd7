"""The JSON objects carried by SIP MESSAGE inside a call's dialog."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal, Self, TypeVar, get_args

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    JsonValue,
    ValidationError,
    model_validator,
)

from control_protocol.controls import Sharing, Value
from control_protocol.location import Location

CONTENT_TYPE = "application/control"
VERSION = 1

# What we send leaves 500 of the 1300 bytes of RFC 3428 §8 for the SIP headers.
MAX_SENT_BYTES = 800
MAX_RECEIVED_BYTES = 1300
MAX_REASON_BYTES = 200
MAX_SENT_ROWS = 18
#: Of a budget, while a picture is on its way. Video has the rest.
PICTURES_SHARE = 0.75
#: A picture that would take the first gets a preview that takes the second.
SLOW_PICTURE_S, PREVIEW_S = 2.0, 0.6
#: The longer sides to try for a preview, and its JPEG quality out of 100.
PREVIEW_SIDES, PREVIEW_QUALITY = (960, 640, 480, 320), 50

Status = Literal["applied", "denied", "unsupported", "invalid", "failed", "timeout"]
PictureName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{22,64}\.jpg$")]
_PREVIEW = "-preview.jpg"


def preview_name(name: str) -> str:
    """For the small copy that goes ahead of a picture over a slow link."""
    return name.removesuffix(".jpg") + _PREVIEW


def previewed_by(name: str) -> str | None:
    """The name of the full picture, if this is a preview's."""
    return name.removesuffix(_PREVIEW) + ".jpg" if name.endswith(_PREVIEW) else None


class MessageError(ValueError):
    """The body is not a message of this protocol."""


class UnknownType(MessageError):
    """A well-formed message of a type that a later version may define."""


class Wire(BaseModel):
    model_config = ConfigDict(extra="ignore", allow_inf_nan=False, frozen=True)


class Command(Wire):
    """Server to device. The value is checked against the table later, so `invalid` has an id."""

    type: Literal["command"] = "command"
    id: Annotated[int, Field(strict=True, ge=0, lt=2**53)]
    control: str
    value: JsonValue = None


class Outcome(Wire):
    """What came of a command."""

    status: Status
    value: Value = None
    reason: str | None = None


class Result(Outcome):
    type: Literal["result"] = "result"
    id: int


class WhipAccess(Wire):
    url: Annotated[str, Field(pattern=r"^https?://")]
    token: str


class RelayAccess(Wire):
    host: str
    port: Annotated[int, Field(ge=1, le=65535)]
    user: str
    password: str
    tls: bool = False


class Session(Wire):
    """Server to device, after the first hello: where video and pictures go during this call."""

    type: Literal["session"] = "session"
    whip: WhipAccess | None = None
    relay: RelayAccess | None = None
    #: Whether previews may be PUT under `whip.url`, which takes far fewer round trips than FTP.
    previews: bool | None = None


class Hello(Wire):
    """What the device can do and how it is set; sent on connect and on every change."""

    type: Literal["hello"] = "hello"
    version: int = VERSION
    controls: list[str] = []
    measurements: list[str] = []
    values: dict[str, Value] = {}
    sharing: Sharing
    simulated: bool = False
    motion: bool | None = None  # Whether it reads breathing from an accelerometer.
    paused: bool | None = None  # Its camera is stopped, because the caller cannot see the screen.
    no_video: bool | None = None  # The caller chose video, but it cannot be sent.
    untimed: bool | None = None  # It cannot time frames and sound well enough for a transit time.
    lenses: Annotated[int, Field(ge=0, le=16)] | None = None  # Cameras that face the present way.
    paced: bool | None = None  # It keeps to a budget, if it is sent one.
    uploading: bool | None = None  # Pictures are using that budget.


class Budget(Wire):
    """Server to device: the rate that pictures and video may have between them."""

    type: Literal["budget"] = "budget"
    #: One with a lower number than the last is out of date.
    serial: int
    #: With IP and UDP or TCP headers. None is no limit.
    kbps: Annotated[float, Field(ge=1, le=1e6)] | None = None


class Image(Wire):
    """A picture is waiting on the relay."""

    type: Literal["image"] = "image"
    name: PictureName
    size: Annotated[int, Field(gt=0)]
    sha256: Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]


class Waveform(Wire):
    """The samples since the previous reading, scaled to ±100."""

    rate_hz: Annotated[float, Field(ge=1, le=2000)]
    samples: list[Annotated[int, Field(ge=-100, le=100)]]


class Measured(Wire):
    """A vital sign: a value, or null with the reason why there is none."""

    sign: str
    value: Annotated[float, Field(strict=True, ge=0)] | None = None
    unit: str
    quality: Annotated[float, Field(ge=0, le=1)] = 0
    method: str
    reason: str | None = None
    waveform: Waveform | None = None
    #: What the call-taker should know beside the number, such as an irregular rhythm.
    note: str | None = None
    #: Further figures, which differ by sign; docs/vital-signs.md names them.
    details: dict[str, bool | int | float | str] = {}

    @model_validator(mode="after")
    def _never_passes_off_a_failure_as_a_number(self) -> Self:
        if self.value is None and not self.reason:
            raise ValueError("a reading with no value needs a reason")
        if self.sign == "pulse" and self.value == 0:
            raise ValueError("a pulse that could not be measured is null with a reason, never 0")
        return self


class Reading(Measured):
    type: Literal["reading"] = "reading"


class Position(Wire):
    type: Literal["location"] = "location"
    location: Location


class DeviceStatus(Wire):
    """Something the call-taker should know, such as pictures waiting for the relay."""

    type: Literal["status"] = "status"
    text: str


class Usage(Wire):
    """What the device has used since its previous such message; 100 is one whole core."""

    type: Literal["usage"] = "usage"
    cpu_percent: Annotated[float, Field(ge=0)]
    sent_kbps: Annotated[float, Field(ge=0)]
    received_kbps: Annotated[float, Field(ge=0)]


Seconds = Annotated[float, Field(ge=-1e10, le=1e10)]  # On the device's own steady clock.
_Level = Annotated[float, Field(ge=-1e5, le=1e5)]
_Row = tuple[Annotated[int, Field(ge=0, le=60_000)], _Level, _Level, _Level]


class Samples(Wire):
    """Rows of milliseconds after `start_s`, then R, G and B, or x, y and z."""

    type: Literal["samples"] = "samples"
    sensor: Literal["finger", "motion"]
    start_s: Seconds
    rows: Annotated[list[_Row], Field(min_length=1)]

    @classmethod
    def batches(
        cls,
        sensor: Literal["finger", "motion"],
        times_s: Sequence[float],
        values: Sequence[Sequence[float]],
    ) -> Iterator["Samples"]:
        """As many messages as it takes."""
        digits = 2 if sensor == "finger" else 4
        for first in range(0, len(times_s), MAX_SENT_ROWS):
            start_s, batch = round(times_s[first], 4), slice(first, first + MAX_SENT_ROWS)
            rows = [
                (
                    round(1000 * (at_s - start_s)),
                    round(x, digits),
                    round(y, digits),
                    round(z, digits),
                )
                for at_s, (x, y, z) in zip(times_s[batch], values[batch], strict=True)
            ]
            yield cls(sensor=sensor, start_s=start_s, rows=rows)


class Sounds(Wire):
    """When each recent first heart sound was."""

    type: Literal["sounds"] = "sounds"
    s1_s: list[Seconds]
    ejection_ms: Annotated[float, Field(ge=50, le=600)] | None = None


class Clock(Wire):
    """The server asks; the device answers at once, with the same id and its time."""

    type: Literal["clock"] = "clock"
    id: int
    time_s: Seconds | None = None


class Advice(Wire):
    """Server to device: what the caller should do for a measurement that the server makes."""

    type: Literal["advice"] = "advice"
    text: str
    cue: str | None = None  # The same as one word, for a device that has its own wording.


Correction = Literal["slow", "fast", "paused"]


class Coaching(Wire):
    """Server to device: whether CPR is being coached, and what to show. Sent on every change."""

    type: Literal["cpr"] = "cpr"
    #: One with a lower number than the last is out of date.
    serial: int
    on: bool
    per_min: Annotated[float, Field(ge=30, le=200)] | None = None
    #: How long ago the first beat fell, so that a screen can keep step with the sound.
    since_s: Annotated[float, Field(ge=0, le=1e10)] = 0
    words: str = ""
    correction: Correction | None = None


_Epoch = Annotated[float, Field(ge=0, le=1e10)]


class _Held(Wire):
    """From a wearable monitor, which may have held it for long, and may send it twice.

    `at` is when it was taken and `now` is when it was sent, both by the monitor's own calendar.
    """

    id: Annotated[str, Field(pattern=r"^[A-Za-z0-9:_-]{1,40}$")]
    at: _Epoch
    now: _Epoch


class WornReading(_Held):
    type: Literal["worn"] = "worn"
    reading: Measured


class Strip(_Held):
    """Lines of ECG, temperature and pressure, packed as one block that leans on no other."""

    type: Literal["strip"] = "strip"
    rate_hz: Annotated[float, Field(ge=1, le=2000)]
    block: Annotated[str, Field(pattern=r"^([A-Za-z0-9+/]{4})+([A-Za-z0-9+/]{2}[A-Za-z0-9+/=]=)?$")]


Message = (
    Command
    | Result
    | Session
    | Hello
    | Image
    | Reading
    | Position
    | DeviceStatus
    | Usage
    | Samples
    | Sounds
    | Clock
    | Advice
    | Coaching
    | WornReading
    | Strip
    | Budget
)

_M = TypeVar("_M", bound=BaseModel)

MODELS: dict[str, type[Message]] = {
    model.model_fields["type"].default: model for model in get_args(Message)
}


def encode(message: Message) -> bytes:
    fields = {"type": message.type} | message.model_dump(mode="json", exclude_none=True)
    if isinstance(message, Reading):
        fields["value"] = message.value  # "No number" is said outright.
        if not message.details:
            del fields["details"]
    for free_text in fields.keys() & {"reason", "text", "note"}:
        clipped = fields[free_text].encode(errors="replace")[:MAX_REASON_BYTES]
        fields[free_text] = clipped.decode(errors="ignore")
    body = json.dumps(fields, separators=(",", ":"), ensure_ascii=False).encode()
    if len(body) > MAX_SENT_BYTES:
        raise MessageError(f"{message.type} is {len(body)} bytes; the limit is {MAX_SENT_BYTES}")
    return body


def decode(body: bytes) -> Message:
    return read(body, MODELS, MAX_RECEIVED_BYTES)


def read(body: bytes, models: Mapping[str, type[_M]], max_bytes: int) -> _M:
    if len(body) > max_bytes:
        raise MessageError(f"the body is {len(body)} bytes; the limit is {max_bytes}")
    try:
        fields: Any = json.loads(body)
    except (ValueError, RecursionError) as error:
        raise MessageError(f"the body is not JSON: {error}") from error
    if not isinstance(fields, dict) or not isinstance(fields.get("type"), str):
        raise MessageError("the body must be one JSON object with a type")
    model = models.get(fields["type"])
    if model is None:
        raise UnknownType(f"unknown message type {fields['type'][:40]!r}")
    try:
        # Validating the bytes, not the dict, also refuses lone surrogates, which no store takes.
        return model.model_validate_json(body)
    except ValidationError as error:
        raise MessageError(f"{fields['type']}: {first_problem(error)}") from error


def first_problem(error: ValidationError) -> str:
    """One line that names the field and what is wrong with it."""
    problem = error.errors()[0]
    where = ".".join(str(part) for part in problem["loc"])
    what = problem["msg"].removeprefix("Value error, ")
    return f"{where}: {what}" if where else what
