"""Noticing that a caller, or their voice, has vanished. Silence alone never ends a call."""

import asyncio
from collections.abc import Callable

from aiosipua import SipResponse

from control_protocol.api import Contact, State
from sip_control.config import Config
from sip_control.records.record import Record
from sip_stack.signalling.invite_usage import Session
from sip_stack.signalling.transaction import ClientTransaction

CHECK_EVERY_S = 1.0

_NOT_THERE = (408, 477, 481, 503)  # As a proxy, the phone or our own transport says it.
_NEWS = {
    "ok": "The caller's phone is back in contact",
    "no_media": "Nothing is arriving from the caller's phone, not even silence",
    "lost": "Contact lost: the caller's phone sends nothing and does not answer",
}
_ONLY_NO_SOUND = "No sound is arriving from the caller's phone, though it is still sending"


class Liveness:
    def __init__(
        self, record: Record, config: Config, session: Session, drop: Callable[[str], None]
    ) -> None:
        self._record = record
        self._config = config
        self._session = session
        self._drop = drop
        self._loop = asyncio.get_running_loop()
        self._expected_since_s = self._answered_at_s = self._loop.time()
        self._options: ClientTransaction | None = None
        self._asking_since_s: float | None = None
        self._news = ""

    async def watch(
        self,
        media_at_s: Callable[[], float | None],
        sound_at_s: Callable[[], float | None] | None = None,
    ) -> None:
        """They tell when any media last came, and when sound was last played, if ever.

        Any media shows that the phone is there. Only sound shows that the caller can be heard.
        """
        while not self._session.ended:
            await asyncio.sleep(min(CHECK_EVERY_S, self._config.no_media_s / 4))
            self._check(media_at_s(), (sound_at_s or media_at_s)())

    def _check(self, media_at_s: float | None, sound_at_s: float | None) -> None:
        config, now_s = self._config, self._loop.time()
        heard_at_s = max(media_at_s or 0, self._session.heard_at_s, self._answered_at_s)
        if held := self._record.call.state is State.HELD:
            self._expected_since_s = now_s
        # A phone that has never sent media, or has no need to, is asked less often.
        patience_s = config.dead_call_s if held or media_at_s is None else config.no_media_s
        if now_s - heard_at_s < patience_s:
            self._asking_since_s = None
        else:
            self._asking_since_s = self._asking_since_s or now_s
            self._ask()
        unanswered_s = now_s - (self._asking_since_s or now_s)
        if unanswered_s < self._session.endpoint.timers.t2_s:
            if now_s - max(sound_at_s or 0, self._expected_since_s) < config.no_media_s:
                self._flag("ok")
            else:
                is_sending = media_at_s is not None and now_s - media_at_s < config.no_media_s / 2
                self._flag("no_media", _ONLY_NO_SOUND if is_sending else "")
        elif self._record.call.contact != "lost":
            self._flag("lost")
        elif now_s - heard_at_s >= config.dead_call_s:
            self._drop(f"the caller's phone vanished; nothing came for {now_s - heard_at_s:.0f} s")

    def session_expired(self) -> None:
        """RFC 4028 would have us hang up. Whether anyone is there is for `watch` to find out."""
        self._record.warn("The phone did not refresh its session timer; the call goes on")

    def _ask(self) -> None:
        if self._options is None or not self._options.pending:
            self._options = self._session.request("OPTIONS")
            self._options.on_response = self._receive

    def _receive(self, response: SipResponse) -> None:
        if response.status_code >= 200 and response.status_code not in _NOT_THERE:
            self._answered_at_s = self._loop.time()

    def _flag(self, contact: Contact, news: str = "") -> None:
        """`news` is said once, even if it adds to a flag that is already up."""
        if contact != self._record.call.contact or news not in ("", self._news):
            self._news = news
            self._record.change(contact=contact)
            self._record.log("contact", news or _NEWS[contact], contact=contact)
