"""Session timers (RFC 4028). We never ask for one, and never refuse an interval with 422."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from aiosipua import SipMessage, SipRequest, SipResponse

from sip_stack.signalling import message as sip

LAST_CHANCE_S = 32  # §10: a session is given up a little before its interval is over.


class SessionTimer:
    def __init__(
        self, refresh: Callable[[], Coroutine[Any, Any, None]], on_expired: Callable[[], None]
    ) -> None:
        self._refresh = refresh
        self._on_expired = on_expired
        self._interval_s: int | None = None
        self._we_refresh = False
        self._timers: list[asyncio.TimerHandle | asyncio.Task[None]] = []

    def accept(self, request: SipRequest) -> list[tuple[str, str]]:
        """§9: restart on an INVITE or UPDATE that we accept, and give the 2xx its headers."""
        understood = "timer" in sip.options(request, "Supported", "Require")
        interval_s, refresher = _asked(request)
        refresher = (refresher or "uac") if understood else "uas"  # Else a proxy asked for it.
        self._restart(interval_s, we_refresh=refresher == "uas")
        if interval_s is None:
            return []
        expires = ("Session-Expires", f"{interval_s};refresher={refresher}")
        return [expires, ("Require", "timer")] if understood else [expires]

    def headers(self) -> list[tuple[str, str]]:
        """§7.4: for our own re-INVITE or UPDATE."""
        if self._interval_s is None:
            return [("Supported", "timer")]
        refresher = "uac" if self._we_refresh else "uas"
        expires = f"{self._interval_s};refresher={refresher}"
        return [("Supported", "timer"), ("Session-Expires", expires)]

    def read_acceptance(self, response: SipResponse) -> None:
        """§7.2. A peer that knows no timers names none, but the proxy that asked still counts."""
        interval_s, refresher = _asked(response)
        if interval_s is None and self._we_refresh:
            interval_s = self._interval_s
        self._restart(interval_s, we_refresh=refresher != "uas")

    def stop(self) -> None:
        while self._timers:
            self._timers.pop().cancel()

    def close(self) -> None:
        """Stop for good, and let go of the session."""
        self.stop()
        self._refresh, self._on_expired = lambda: asyncio.sleep(0), lambda: None

    def _restart(self, interval_s: int | None, we_refresh: bool) -> None:
        self.stop()
        self._interval_s, self._we_refresh = interval_s, we_refresh and interval_s is not None
        if interval_s is not None:
            loop, margin_s = asyncio.get_running_loop(), min(LAST_CHANCE_S, interval_s / 3)
            self._timers.append(loop.call_later(interval_s - margin_s, self._on_expired))
            if we_refresh:
                self._timers.append(loop.call_later(interval_s / 2, self._start_refresh))

    def _start_refresh(self) -> None:
        self._timers.append(asyncio.create_task(self._refresh()))


def _asked(message: SipMessage) -> tuple[int | None, str | None]:
    value = (sip.header(message, "Session-Expires") or sip.header(message, "x")).lower()
    named = (side for side in ("uac", "uas") if f"refresher={side}" in value.replace(" ", ""))
    return sip.number(value) or None, next(named, None)
