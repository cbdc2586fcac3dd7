"""A copy of the SIP messages of chosen calls, with their secrets blanked, for drawing ladders."""

import re
from collections.abc import Callable
from datetime import UTC, datetime

from aiosipua import SipMessage, SipRequest, SipResponse

from sip_stack.signalling import message as sip
from sip_stack.signalling.transport import Flow, Transport

MAX_TEXT_CHARS = 32 * 1024
MAX_SUMMARY_CHARS = 80

_SECRETS = re.compile(
    r'(inline:|a=ice-pwd:|response="|"(?:token|password)" *: *")[^\s"|]+', re.IGNORECASE
)
_MARKS = (b"inline:", b"a=ice-pwd:", b'response="', b'"token"', b'"password"')


class Passage:
    """A message going by. Its text costs nothing until it is read."""

    def __init__(self, message: SipMessage, data: bytes, flow: Flow, sent: bool) -> None:
        self.at, self.sent, self.peer = datetime.now(UTC), sent, str(flow)
        self.method = (sip.header(message, "CSeq").split() or [""])[-1]
        self._message, self._data = message, data

    @property
    def summary(self) -> str:
        message, summary = self._message, self.method
        if isinstance(message, SipResponse):
            summary = f"{message.status_code} {message.reason_phrase} ({self.method})"
        elif isinstance(message, SipRequest) and self.method == "INVITE":
            summary += f" {message.uri}"
        if message.body:
            summary += f" [{sip.content_type(message).removeprefix('application/')}]"
        return summary[:MAX_SUMMARY_CHARS]

    @property
    def text(self) -> str:
        text, lowered = self._data.decode(errors="replace"), self._data.lower()
        if any(map(lowered.__contains__, _MARKS)):  # Far quicker than the pattern.
            text = _SECRETS.sub(r"\1(hidden)", text)
        return text[:MAX_TEXT_CHARS]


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
            watcher(Passage(*self._unclaimed, sent=False))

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
            passage = Passage(message, data, flow, sent)
            for watcher in filter(None, [*watchers, self.on_any]):
                watcher(passage)
