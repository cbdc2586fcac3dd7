"""A copy of the SIP messages of chosen calls, with their secrets blanked, for drawing ladders."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime

from aiosipua import SipMessage, SipRequest, SipResponse

from sip_stack import message as sip
from sip_stack.transport import Flow, Transport

MAX_TEXT_CHARS = 32 * 1024
MAX_SUMMARY_CHARS = 80

_SECRETS = re.compile(
    r'(inline:|a=ice-pwd:|response="|"(?:token|password)" *: *")[^\s"|]+', re.IGNORECASE
)


@dataclass(frozen=True)
class Passage:
    at: datetime
    sent: bool
    peer: str
    method: str
    summary: str
    text: str


Watcher = Callable[[Passage], None]


class Trace:
    def __init__(self, transport: Transport) -> None:
        #: Sees every message, whatever its call.
        self.on_any: Watcher | None = None
        self._watchers: dict[str, list[Watcher]] = {}
        self._unclaimed: tuple[SipMessage, bytes, Flow] | None = None
        transport.on_traffic = self._see

    def watch(self, call_id: str, watcher: Watcher) -> Callable[[], None]:
        """Starts with the request being handled, if it is this call's. Returns how to stop."""
        self._watchers.setdefault(call_id, []).append(watcher)
        if self._unclaimed is not None and self._unclaimed[0].call_id == call_id:
            watcher(_passage(*self._unclaimed, sent=False))

        def stop() -> None:
            self._watchers[call_id].remove(watcher)
            if not self._watchers[call_id]:
                del self._watchers[call_id]

        return stop

    def _see(self, message: SipMessage, data: bytes, flow: Flow, sent: bool) -> None:
        if not sent:
            self._unclaimed = (message, data, flow)
        watchers = self._watchers.get(message.call_id or "", [])
        if watchers or self.on_any:
            passage = _passage(message, data, flow, sent)
            for watcher in filter(None, [*watchers, self.on_any]):
                watcher(passage)


def _passage(message: SipMessage, data: bytes, flow: Flow, sent: bool) -> Passage:
    method = (sip.header(message, "CSeq").split() or [""])[-1]
    if isinstance(message, SipResponse):
        summary = f"{message.status_code} {message.reason_phrase} ({method})"
    else:
        assert isinstance(message, SipRequest)
        summary = f"{method} {message.uri}" if method == "INVITE" else method
    if message.body:
        summary += f" [{sip.content_type(message).removeprefix('application/')}]"
    text = _SECRETS.sub(r"\1(hidden)", data.decode(errors="replace"))[:MAX_TEXT_CHARS]
    return Passage(datetime.now(UTC), sent, str(flow), method, summary[:MAX_SUMMARY_CHARS], text)
