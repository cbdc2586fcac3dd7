"""What becomes of a new call when the server is full, or is about to stop. It is never silence."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Iterator

from control_protocol.centre import Fault
from sip_control.calls import intake
from sip_control.centre.switchboard import Switchboard
from sip_stack.signalling.transaction import ServerTransaction

logger = logging.getLogger(__name__)

RETRY_AFTER_S = 5
#: The last tenth of the room is kept for sources that have few calls, so a flood cannot take it.
RESERVED, FEW = 0.1, 5
SHOWN_S = 30


class Admission:
    def __init__(self, board: Switchboard) -> None:
        self.is_draining = False
        #: By the status that they were given.
        self.turned_away: Counter[int] = Counter()
        self._board, self._config = board, board.config
        self._proxies = set(map(str, board.config.proxies))
        self._full_at_s = -float(SHOWN_S)

    def receive_invite(self, invite: ServerTransaction) -> None:
        config, why = self._config, self._why_not(invite.flow.host)
        if why is None or not intake.service_of(invite.request, config.emergency_numbers):
            self._board.receive_invite(invite)
        elif config.overflow is not None:
            self.turned_away[302] += 1
            invite.respond(302, [("Contact", f"<{config.overflow}>")], why=why)
        else:
            self.turned_away[503] += 1
            invite.respond(503, [("Retry-After", str(RETRY_AFTER_S))], why=why)

    def receive_options(self, options: ServerTransaction) -> None:
        """As an INVITE would be answered (RFC 3261 §11.2), which is what a proxy's probe asks."""
        if self.is_draining or self._board.count >= self._config.max_calls:
            options.respond(503, [("Retry-After", str(RETRY_AFTER_S))], why="not taking calls")
        else:
            self._board.services.endpoint.answer_options(options)

    async def drain(self) -> None:
        """Take no new calls, and wait for the others to end, for `drain_s` at most."""
        self.is_draining, until_s = True, time.monotonic() + self._config.drain_s
        if self._board.count:
            logger.warning("draining %d calls; signal again to stop at once", self._board.count)
        while self._board.count and time.monotonic() < until_s:
            await asyncio.sleep(0.1)

    def faults(self) -> Iterator[Fault]:
        fate = "diverted" if self._config.overflow else "turned away"
        if self.is_draining:
            yield Fault(part="capacity", text=f"This server is stopping; its new calls are {fate}")
        elif time.monotonic() - self._full_at_s < SHOWN_S:
            yield Fault(part="capacity", text=f"This server is full; some new calls are {fate}")

    def _why_not(self, source: str) -> str | None:
        if self.is_draining:
            return "shutting down"
        is_heavy = self._board.calls_from[source] >= FEW and source not in self._proxies
        if self._board.count < self._config.max_calls * (1 - RESERVED * is_heavy):
            return None
        self._full_at_s = time.monotonic()
        return "too many calls at once"
