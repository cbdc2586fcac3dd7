"""The links to the caller page, and the pages that have come in by them."""

import asyncio
import itertools
import logging
import secrets
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from control_protocol import api, page
from control_protocol.messages import Outcome
from sip_control.calls.call import LiveCall
from sip_control.centre.switchboard import Switchboard
from sip_control.page import addresses, sms
from sip_control.page.gateway import Gateway
from sip_control.page.phone import Page
from sip_control.records.errors import NotNow
from sip_control.runtime.clock import now

logger = logging.getLogger(__name__)

MAX_PAGES = 4  # On one call at a time. One that has lost its connection gives up its place.
MAX_JOINS = 50  # In the whole of a call.
MAX_SENDINGS = 10


class Refused(Exception):
    def __init__(self, why: page.Farewell) -> None:
        self.why = why


@dataclass
class _Guests:
    """What one call has given out."""

    call: LiveCall
    token: str | None = None
    expires_at: datetime = field(default_factory=now)
    pages: dict[str, Page] = field(default_factory=dict)
    numbers: Iterator[int] = field(default_factory=lambda: itertools.count(1))
    sendings: int = 0


class Links:
    def __init__(self, board: Switchboard) -> None:
        self._board, self._services = board, board.services
        self.config = board.config.page
        trust = self._services.endpoint.transport.tls_trust
        self._sms = sms.Sms(self.config.sms, trust) if self.config.sms else None
        self._by_call: dict[str, _Guests] = {}
        self._by_token: dict[str, _Guests] = {}
        self._by_key: dict[str, Page] = {}
        self._dialling: dict[str, asyncio.Task[Page]] = {}

    # What the call-taker does.

    def make(self, call: LiveCall, by: str) -> api.PageLink:
        """A call has one link at a time; asking again gives it a new lifetime."""
        guests = self._guests(call)
        if guests.token is None or not self.is_open(guests.token):
            self._by_token.pop(guests.token or "", None)
            guests.token = secrets.token_urlsafe(16).replace("-", "A").replace("_", "B")
            self._by_token[guests.token] = guests
            call.record.secrets.append(guests.token)
            call.record.log("link", f"{by} made a link to the caller page", by=by)
        guests.expires_at = now() + timedelta(seconds=self.config.link_lifetime_s)
        url = f"{addresses.base_url(self._services, call.video.hosts[1])}/c/{guests.token}"
        return api.PageLink(
            url=url,
            expires_at=guests.expires_at,
            can_sms=self._sms is not None,
            number=sms.number_of(call.record.call.caller),
            warning=addresses.warning_about(url),
        )

    async def send(self, call: LiveCall, url: str, number: str | None, by: str) -> Outcome:
        """By SMS if there is a `number`, and else by SIP MESSAGE."""
        guests, text = self._guests(call), self.config.message.replace("{url}", url)
        if number is not None and self._sms is None:
            raise NotNow("no SMS gateway is set up; see [page.sms]")
        if guests.sendings >= MAX_SENDINGS:
            raise NotNow(f"a call's link may be sent {MAX_SENDINGS} times at most")
        guests.sendings += 1
        if number is not None and self._sms is not None:
            how, outcome = f"by SMS to {number}", await self._sms.send(number, text)
        else:
            how, outcome = "by SIP MESSAGE", await call.send_message(text, by)
        told = f"{by} sent the link {how}" + f" (not delivered: {outcome.reason})" * bool(
            outcome.reason
        )
        record = await self._board.history.reopen(call.record.call.id)  # It may have ended by now.
        record.log("link", told, by=by, to=number, failure=outcome.reason)
        return outcome

    def revoke(self, call: LiveCall, by: str) -> None:
        """A page that placed the call stays, or the call would be lost with it."""
        guests = self._guests(call)
        joined = [key for key, phone in guests.pages.items() if phone.gateway is None]
        if self._by_token.pop(guests.token or "", None) or joined:
            call.record.log("link", f"{by} revoked the link", by=by)
        guests.token = None
        for key in joined:
            self._put_out(guests, key, "revoked")

    # What a browser does.

    def is_open(self, token: str) -> bool:
        if token == page.NEW_CALL:
            return self.config.allow_calls
        return token in self._by_token and now() < self._by_token[token].expires_at

    def page_with(self, key: str) -> Page | None:
        return self._by_key.get(key)

    async def admit(self, join: page.Join, our_host: str, browser_host: str) -> Page:
        """Raises Refused."""
        if known := self._by_key.get(join.key):
            return known
        if join.link == page.NEW_CALL and join.again:
            raise Refused("ended")
        if not self.is_open(join.link):
            raise Refused("expired")
        if join.link != page.NEW_CALL:
            return self._seat(self._by_token[join.link], join.key)
        if join.key not in self._dialling:
            placed = sum(phone.gateway is not None for phone in self._by_key.values())
            if placed + len(self._dialling) >= self.config.max_calls:
                raise Refused("full")
            dialling = asyncio.create_task(self._place_call(join, our_host, browser_host))
            dialling.add_done_callback(lambda _: self._dialling.pop(join.key))
            self._dialling[join.key] = dialling
        return await asyncio.shield(self._dialling[join.key])

    async def close(self) -> None:
        if self._sms is not None:
            await self._sms.close()

    async def _place_call(self, join: page.Join, our_host: str, browser_host: str) -> Page:
        gateway = Gateway(self._services, our_host)
        try:
            await gateway.dial(join.offer, browser_host)
        except OSError as error:
            logger.error("a call from the page cannot be placed: %s", error)
            gateway.close()
        for call in self._board.live.values():
            if call.record.call.sip_call_id == gateway.call_id and not call.session.ended:
                call.record.change(return_path=None)  # The gateway goes when the call does.
                gateway.follow(None)
                return self._seat(self._guests(call), join.key, gateway)
        raise Refused("full")

    def _seat(self, guests: _Guests, key: str, gateway: Gateway | None = None) -> Page:
        if (number := next(guests.numbers)) > MAX_JOINS:
            raise Refused("full")
        if len(guests.pages) >= MAX_PAGES:
            away = {
                k: p.left_at_s for k, p in guests.pages.items() if not (p.connected or p.gateway)
            }
            if not away:
                raise Refused("full")
            self._put_out(guests, min(away, key=away.__getitem__), "replaced")
        phone = Page(guests.call, self._services, number, gateway)
        guests.pages[key] = self._by_key[key] = phone
        if gateway is None:
            guests.call.record.log("page", f"{phone.label} has opened the link", phone=phone.id)
        guests.call.phones.add(phone, instead_of_own=gateway is not None)
        return phone

    def _put_out(self, guests: _Guests, key: str, why: page.Farewell) -> None:
        del self._by_key[key]
        (phone := guests.pages.pop(key)).dismiss(why)
        guests.call.phones.remove(phone)

    def _guests(self, call: LiveCall) -> _Guests:
        call_id = call.record.call.id

        def forget() -> None:
            guests = self._by_call.pop(call_id)
            self._by_token.pop(guests.token or "", None)
            for key in guests.pages:
                del self._by_key[key]

        if call_id not in self._by_call:
            self._by_call[call_id] = _Guests(call)
            call.phones.on_close.append(forget)
        return self._by_call[call_id]
