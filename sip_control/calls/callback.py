"""Calling a caller back (RFC 7090): where to, and what the INVITE says."""

import math
import re
import secrets
from collections import deque

from control_protocol import api
from sip_control.runtime.clock import now
from sip_stack.signalling import message as sip
from sip_stack.signalling.body import SDP, Part
from sip_stack.signalling.endpoint import Endpoint
from sip_stack.signalling.invite_usage import Hooks, Listener
from sip_stack.signalling.registrar import Registrar
from sip_stack.signalling.session import OutgoingSession
from sip_stack.signalling.transport import Flow
from sip_stack.streams.keying import Protection

RING_S = 60

_WRONG_ADDRESS = (403, 404, 408, 410, 416, 481, 484, 503, 604)


class Callback:
    """No name is ever looked up: the INVITE goes to where the caller has been heard from."""

    def __init__(
        self, original: api.Call, endpoint: Endpoint, registrar: Registrar, number: str
    ) -> None:
        self.original = original
        self.attempts = deque(_attempts(original, endpoint, registrar))
        path = original.return_path
        self.protection = Protection(path.protection) if path else Protection.NONE
        self.streams = path.streams if path else []
        self._endpoint = endpoint
        self._number = number
        self._call_id = sip.token() + sip.token()

    @property
    def flow(self) -> Flow:
        return self.attempts[0][1]

    def describe(self, by: str) -> api.Call:
        """The earlier call's location is not copied: the caller may have moved."""
        original = self.original
        return api.Call(
            id=secrets.token_hex(8),
            sip_call_id=self._call_id,
            state=api.State.RINGING,
            caller=original.caller,
            dialled=self.attempts[0][0],
            started_at=now(),
            answered_by=by,
            callback_of=original.id,
            return_path=original.return_path,
            nena_incident_id=original.nena_incident_id,
        )

    def dial(self, listener: Listener, offer: bytes, hooks: Hooks | None = None) -> OutgoingSession:
        (uri, flow), original = self.attempts[0], self.original
        headers = [("Priority", "psap-callback")]
        if re.fullmatch(r"[!-~]{1,256}", original.sip_call_id):
            headers.append(("In-Reply-To", original.sip_call_id))
        if original.nena_incident_id:
            incident = f"<{original.nena_incident_id}>;purpose=emergency-IncidentId"
            headers.append(("Call-Info", incident))
        us = f'"Emergency services" <sip:{self._number}@{self._endpoint.transport.sent_by(flow)}>'
        parts = [Part(SDP, offer)]
        return OutgoingSession(
            self._endpoint,
            listener,
            flow,
            uri,
            us,
            parts,
            headers,
            call_id=self._call_id,
            hooks=hooks,
        )

    def move_on(self, failed: OutgoingSession, status: int) -> bool:
        """Whether another address is worth trying. Busy or declined means the phone was reached."""
        _, flow = self.attempts.popleft()
        if failed.invite.unreachable:
            self.attempts = deque(attempt for attempt in self.attempts if attempt[1] != flow)
        return bool(self.attempts) and status in _WRONG_ADDRESS


def _attempts(call: api.Call, endpoint: Endpoint, registrar: Registrar) -> list[tuple[str, Flow]]:
    """The phone that called comes first. Only a caller who proved an account is sought there."""
    is_open, found, elsewhere = endpoint.transport.is_open, [], []
    bindings = registrar.bindings(call.caller.account) if call.caller.account else {}
    youngest_s = math.inf
    for uri, binding in reversed(bindings.items()):
        if is_open(binding.flow):
            elsewhere.append((uri, binding.flow))
            youngest_s = min(youngest_s, registrar.age_s(binding))
    if path := call.return_path:
        flow = Flow(path.protocol, path.host, path.port)
        is_registered_there = any(flow == there for _, there in elsewhere)
        flow = flow if is_open(flow) else flow._replace(port=path.listening_port)
        found = [(uri, flow) for uri in path.uris]
        has_moved_since = path.moved_at and (now() - path.moved_at).total_seconds() < youngest_s
        if not (is_registered_there or has_moved_since):  # It has moved later, or been restarted.
            found, elsewhere = elsewhere, found
    return list(dict.fromkeys([*found, *elsewhere]))
