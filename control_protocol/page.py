"""What the caller page's WebSocket carries besides the control messages."""

import struct
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field, TypeAdapter

from control_protocol import messages
from control_protocol.api import MAX_LINE_CHARS, State
from control_protocol.messages import MessageError, Seconds, Wire

HEARTBEAT_S = 2.0
MAX_TEXT_BYTES = 16 * 1024  # An offer is the longest.
MAX_SOUND_BYTES = 16 * 1024
MIN_RATE_HZ, MAX_RATE_HZ = 2000, 48_000
#: In place of a link's token, for a page that places a call.
NEW_CALL = "call"

MAX_PIECE_BYTES = 16 * 1024

_SOUND_HEADER = struct.Struct("<df")
_PIECE_HEADER = struct.Struct("<8sdIIB")
_PIECE_MARK = b"\xff" * 8  # As the time of a sound, this would be no number.
_PICTURE_NAME: TypeAdapter[str] = TypeAdapter(messages.PictureName)
_Byte = Annotated[float, Field(ge=0, le=255)]
_Milliseconds = Annotated[int, Field(ge=0, le=60_000)]
_Share = Annotated[float, Field(ge=0, le=1)]
_Frame = tuple[_Milliseconds, _Byte, _Byte, _Byte, _Byte, _Byte, _Byte, _Share]


class Join(Wire):
    """The page's first message. It makes up its `key`, and is known by it from then on."""

    type: Literal["join"] = "join"
    link: Annotated[str, Field(max_length=64)]
    key: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{22,64}$")]
    again: bool = False  # It has been on the call before, so it must not start another.
    offer: str = ""  # Of voice, for a call that it places.
    paced: bool = False  # It keeps to a budget, and does not run a repeated command again.


class IceServer(Wire):
    urls: list[str]
    username: str | None = None
    credential: str | None = None


class Welcome(Wire):
    """The answer to a join; sent again before its TURN credentials run out."""

    type: Literal["welcome"] = "welcome"
    ice_servers: list[IceServer]
    relay_only: bool


class Standing(Wire):
    """The state of the call. It is the server's heartbeat too."""

    type: Literal["standing"] = "standing"
    state: State


Farewell = Literal["expired", "revoked", "ended", "full", "replaced"]


class Goodbye(Wire):
    type: Literal["goodbye"] = "goodbye"
    why: Farewell


class Chat(Wire):
    """The server sends each line back, the caller's own too, and all of them after a join."""

    type: Literal["chat"] = "chat"
    id: Annotated[str, Field(max_length=64)]
    text: Annotated[str, Field(min_length=1, max_length=MAX_LINE_CHARS)]
    by: Literal["caller", "call-taker"] = "caller"


class Voice(Wire):
    """A new offer from the page, or the answer to the one that had this ICE `ufrag`."""

    type: Literal["voice"] = "voice"
    sdp: str
    ufrag: str = ""


class Colours(Wire):
    """A row a frame: milliseconds after `start_s`, the mean and spread of R, G and B, detail."""

    type: Literal["colours"] = "colours"
    start_s: Seconds
    rows: Annotated[list[_Frame], Field(min_length=1, max_length=60)]


class Signal(Wire):
    """A ping is answered at once, with the standing."""

    type: Literal["heartbeat", "hangup", "ping"]


class Receipt(Wire):
    """The answer to each piece: how much of that picture is here, and what came of it."""

    type: Literal["receipt"] = "receipt"
    name: str
    received: int
    outcome: Literal["kept", "refused"] | None = None


@dataclass(frozen=True)
class Piece:
    """A binary message: eight bytes of 255, `sent_s`, `size`, `offset`, the name, then the data."""

    sent_s: float
    size: int
    offset: int
    name: str
    data: bytes


@dataclass(frozen=True)
class Sound:
    """A binary message: the time of its first sample, its rate, then 16-bit samples."""

    start_s: float
    rate_hz: float
    pcm: bytes


_MODELS: dict[str, type[Wire]] = {
    **messages.MODELS,
    **{model.model_fields["type"].default: model for model in (Join, Chat, Voice, Colours)},
    **dict.fromkeys(("heartbeat", "hangup", "ping"), Signal),
}


def decode(message: str | bytes) -> Wire | Sound | Piece:
    """Raises MessageError."""
    if isinstance(message, str):
        body = message.encode(errors="replace")
        decoded = messages.read(body, _MODELS, MAX_TEXT_BYTES)
        is_control = isinstance(decoded, messages.Message)
        return messages.decode(body) if is_control else decoded  # Which has a lower limit.
    if message.startswith(_PIECE_MARK):
        return _piece_in(message)
    pcm = message[_SOUND_HEADER.size :]
    if not 0 < len(pcm) <= MAX_SOUND_BYTES or len(pcm) % 2:
        raise MessageError(f"sound is a header, then up to {MAX_SOUND_BYTES // 2} whole samples")
    start_s, rate_hz = _SOUND_HEADER.unpack_from(message)
    if not (abs(start_s) < 1e10 and MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ):
        raise MessageError(f"sound needs a time, and a rate from {MIN_RATE_HZ} to {MAX_RATE_HZ} Hz")
    return Sound(start_s, rate_hz, pcm)


def _piece_in(message: bytes) -> Piece:
    try:
        _, sent_s, size, offset, length = _PIECE_HEADER.unpack_from(message)
        rest = message[_PIECE_HEADER.size :]
        name, data = _PICTURE_NAME.validate_python(rest[:length].decode()), rest[length:]
    except (struct.error, ValueError) as error:
        raise MessageError("a piece needs a header, and then its picture's name") from error
    if not (0 < len(data) <= min(MAX_PIECE_BYTES, size - offset) and abs(sent_s) < 1e10):
        raise MessageError(
            f"a piece needs a time, and up to {MAX_PIECE_BYTES} bytes of its picture"
        )
    return Piece(sent_s, size, offset, name, data)
