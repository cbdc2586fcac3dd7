"""Which incoming calls the agent answers: a callback (RFC 7090) from its own server, and no other.

It answers by itself and opens the microphone, so anything looser would make it a listening device.
"""

import time
from collections.abc import Callable

from aiosipua import SipRequest

from sip_stack.signalling import message as sip
from sip_stack.signalling.transport import Flow

WINDOW_S = 30 * 60
FORBIDDEN, BUSY = 403, 486


class CallbackWindow:
    def __init__(self, server: Flow, clock_s: Callable[[], float] = time.time) -> None:
        """The wall clock, because it goes on while a computer sleeps."""
        self._server = server
        self._clock_s = clock_s
        self._call_ids: set[str] = set()
        self._current: str | None = None
        self._closes_at_s: float | None = None

    def call_began(self, call_id: str) -> None:
        self._call_ids.add(call_id)
        self._current = call_id

    def call_ended(self) -> None:
        """Only the end of the emergency call starts the clock; a callback does not extend it."""
        self._current = None
        self._closes_at_s = self._closes_at_s or self._clock_s() + WINDOW_S

    def refusal(self, invite: SipRequest, host: str, port: int) -> int | None:
        """The status to refuse this INVITE with; None to answer it."""
        server, about = self._server, sip.header(invite, "In-Reply-To")
        is_about_us = about in self._call_ids
        is_by_connection = server.reliable or sip.top_via(invite).transport != "UDP"
        # A server that has to open a new connection does so from a port that we cannot know.
        from_server = host == server.host and (
            port == server.port or (is_by_connection and is_about_us)
        )
        is_callback = sip.header(invite, "Priority").lower() == "psap-callback"
        if not (from_server and is_callback and self._call_ids and (is_about_us or not about)):
            return FORBIDDEN
        if self._closes_at_s is not None and self._clock_s() > self._closes_at_s:
            return FORBIDDEN
        # A callback about the very call that we are in means that its other end has gone.
        return None if self._current in (None, about) else BUSY
