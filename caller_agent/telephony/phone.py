"""What the agent needs of a SIP stack."""

import ssl
from dataclasses import dataclass
from typing import Protocol

from caller_agent.telephony.notices import Notice
from sip_stack.signalling.address import join_host_port
from sip_stack.signalling.body import Part
from sip_stack.signalling.message import ANONYMOUS
from sip_stack.signalling.transport import Flow

USER_AGENT = "firstminute"
CLOSE_TIMEOUT_S = 4.0
MAX_DIVERSIONS = 3  # By answering points that are full.
#: Why a call failed that the answering point had, and has no longer or cannot be asked about.
LOST = "the answering point has gone"


@dataclass(frozen=True)
class Line:
    """Who calls, by way of which server."""

    server: Flow
    user: str | None = None
    password: str = ""
    name: str | None = None
    codecs: tuple[str, ...] = ("G722", "PCMU", "PCMA")
    real_time_text: bool = False
    #: For TLS: whom to trust, and the name that the server's certificate must have.
    trust: ssl.SSLContext | None = None
    server_name: str | None = None

    @property
    def domain(self) -> str:
        return join_host_port(self.server.host, self.server.port)

    @property
    def uri(self) -> str:
        return f"sip:{self.user}@{self.domain}" if self.user else ANONYMOUS


class PhoneEvents(Protocol):
    """Always called on the event loop."""

    def on_registration(self, problem: str | None) -> None: ...

    def on_ringing(self) -> None: ...

    def on_answered(self) -> None: ...

    def on_message(self, content_type: str, body: bytes) -> None:
        """A MESSAGE inside our own call's dialog; no other kind is ever passed on."""

    def on_typing(self, characters: str) -> None:
        """Real-time text."""

    def on_callback(self) -> None:
        """A callback is being answered, in place of any other call; `on_answered` follows."""

    def on_transfer(self, target: str) -> None:
        """We are being referred. `on_answered` comes again if the target answers."""

    def on_transfer_failed(self, status: str) -> None: ...

    def on_network(self, notice: Notice) -> None: ...

    def on_ended(self, failure: str | None) -> None: ...


class Phone(Protocol):
    async def open(self) -> None:
        """Start up, and keep the line's account registered if it has one."""

    def call(self, uri: str, location: Part | None) -> None: ...

    async def send(self, content_type: str, body: bytes) -> int:
        """Send a MESSAGE inside the call, and return its final status code."""

    def type(self, characters: str) -> bool:
        """Send real-time text; False if the call has none."""

    def traffic(self) -> tuple[int, int]:
        """The bytes of media that this call has sent and received."""

    def hang_up(self) -> None:
        """End the call, but stay ready for a callback."""

    async def close(self) -> None:
        """Hang up and unregister."""


def invite_headers(location: Part | None) -> list[tuple[str, str]]:
    """RFC 6442 §4.1 and §4.2."""
    headers = [("Priority", "emergency")]
    if location is not None:
        headers += [("Geolocation", f"<cid:{location.content_id}>"), ("Geolocation-Routing", "yes")]
    return headers
