"""Dialog state (RFC 3261 §12): identity, sequence numbers, route set and target."""

import re
from dataclasses import dataclass

from aiosipua import SipMessage, SipRequest, SipResponse

from sip_stack.signalling import message as sip
from sip_stack.signalling.address import NameAddr

DialogId = tuple[str, str, str]  # Call-ID, local tag, remote tag.

_LR = re.compile(r";lr\b", re.IGNORECASE)


def dialog_id_of(message: SipMessage) -> DialogId:
    """The dialog that a received request or response claims to be in."""
    ours, theirs = ("To", "From") if isinstance(message, SipRequest) else ("From", "To")
    tags = sip.address(message, ours).tag, sip.address(message, theirs).tag
    return (sip.header(message, "Call-ID"), *tags)


@dataclass
class Dialog:
    call_id: str
    local: str  # The From and To values of our requests, tags included.
    remote: str
    target: str
    routes: list[str]
    local_sequence: int = 0
    remote_sequence: int = -1

    @classmethod
    def as_callee(cls, invite: SipRequest, tag: str) -> "Dialog":
        """§12.1.1."""
        return cls(
            call_id=sip.header(invite, "Call-ID"),
            local=f"{sip.header(invite, 'To')};tag={tag}",
            remote=sip.header(invite, "From"),
            target=sip.address(invite, "Contact").uri or sip.address(invite, "From").uri,
            routes=list(invite.get_header_values("Record-Route")),
            remote_sequence=sip.cseq(invite)[0],
        )

    @classmethod
    def as_caller(cls, invite: SipRequest, response: SipResponse) -> "Dialog":
        """§12.1.2."""
        return cls(
            call_id=sip.header(invite, "Call-ID"),
            local=sip.header(invite, "From"),
            remote=sip.header(response, "To"),
            target=sip.address(response, "Contact").uri or invite.uri,
            routes=response.get_header_values("Record-Route")[::-1],
            local_sequence=sip.cseq(invite)[0],
        )

    @property
    def id(self) -> DialogId:
        return (self.call_id, NameAddr.parse(self.local).tag, NameAddr.parse(self.remote).tag)

    def request(
        self, method: str, headers: sip.Headers = (), body: bytes = b"", sequence: int | None = None
    ) -> SipRequest:
        """§12.2.1.1. Only an ACK names its own `sequence`."""
        if sequence is None:
            sequence = self.local_sequence = self.local_sequence + 1
        uri, routes = self.target, [_with_lr_inside(route) for route in self.routes]
        if routes and not _LR.search(first := NameAddr.parse(routes[0]).uri):  # A strict router.
            uri, routes = first, [*routes[1:], f"<{self.target}>"]
        own = [
            *(("Route", route) for route in routes),
            ("From", self.local),
            ("To", self.remote),
            ("Call-ID", self.call_id),
            ("CSeq", f"{sequence} {method}"),
        ]
        return sip.make_request(method, uri, [*own, *headers], body)

    def request_outside(self, method: str, headers: sip.Headers, body: bytes) -> SipRequest:
        """To the same peer, but in no dialog."""
        own = [
            ("From", f"<{NameAddr.parse(self.local).uri}>;tag={sip.token()}"),
            ("To", f"<{NameAddr.parse(self.remote).uri}>"),
            ("Call-ID", sip.token() + sip.token()),
            ("CSeq", f"1 {method}"),
        ]
        return sip.make_request(method, self.target, [*own, *headers], body)

    def advance(self, request: SipRequest) -> bool:
        """§12.2.2: note the request's sequence number; return whether it came in order."""
        sequence = sip.cseq(request)[0]
        in_order = sequence >= self.remote_sequence
        self.remote_sequence = max(sequence, self.remote_sequence)
        return in_order

    def refresh_target(self, message: SipMessage) -> None:
        self.target = sip.address(message, "Contact").uri or self.target


def _with_lr_inside(route: str) -> str:
    """Some proxies write `<sip:host>;lr`, and mean `<sip:host;lr>`."""
    address = NameAddr.parse(route)
    return f"<{address.uri};lr>" if "lr" in address.params else route
