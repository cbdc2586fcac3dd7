"""A registrar (RFC 3261 §10.3). Bindings live in memory; clients renew them after a restart."""

import asyncio
import logging
import math
import secrets
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from sip_stack.signalling import message as sip
from sip_stack.signalling.address import NameAddr, destination_of, is_another_address, user_of
from sip_stack.signalling.digest import Authenticator, Verdict, algorithm_of
from sip_stack.signalling.transaction import ServerTransaction
from sip_stack.signalling.transport import Flow

logger = logging.getLogger(__name__)

MAX_CONTACTS = 10
MAX_PENDING = 1000

_MD5_ONLY = ("baresip",)  # Older releases give up if any challenge names another algorithm.


@dataclass(frozen=True)
class Binding:
    flow: Flow
    call_id: str
    sequence: int
    expires_at_s: float
    made_at_s: float = 0.0


class Registrar:
    def __init__(
        self,
        realm: str,
        secret_of: Callable[[str], Awaitable[str | None]],
        max_expires_s: int = 3600,
        clock_s: Callable[[], float] = time.monotonic,
        *,
        sha256_secret_of: Callable[[str], Awaitable[str | None]] | None = None,
    ) -> None:
        """`secret_of` gives an account's MD5 HA1, or None if there is no such account."""
        # MD5 comes first, against RFC 8760 §2.3: many clients read only the first challenge.
        self._secrets = {"MD5": secret_of}
        if sha256_secret_of is not None:
            self._secrets["SHA-256"] = sha256_secret_of
        self._authenticator = Authenticator(realm, clock_s)
        self._max_expires_s = max_expires_s
        self._clock_s = clock_s
        self._bindings: dict[str, dict[str, Binding]] = {}
        self._pending: set[asyncio.Task[None]] = set()

    def bindings(self, user: str) -> dict[str, Binding]:
        """The account's unexpired bindings, by contact URI."""
        now_s = self._clock_s()
        return {uri: b for uri, b in self._bindings.get(user, {}).items() if b.expires_at_s > now_s}

    def age_s(self, binding: Binding) -> float:
        """Since it was made, or last renewed."""
        return self._clock_s() - binding.made_at_s

    def vouches_for(self, user: str, flow: Flow) -> bool:
        """Whether `user` proved their password on this very flow. Anyone can write a From."""
        return any(binding.flow == flow for binding in self.bindings(user).values())

    def flows_behind_nat(self) -> set[Flow]:
        return {
            binding.flow
            for user in self._bindings
            for uri, binding in self.bindings(user).items()
            if (where := destination_of(uri)) and is_another_address(where[0], binding.flow.host)
        }

    def receive(self, transaction: ServerTransaction) -> None:
        credentials = self._authenticator.credentials(transaction.request)
        if credentials is None:
            self._challenge(transaction)
        elif len(self._pending) >= MAX_PENDING:
            transaction.respond(503, [("Retry-After", "10")], why="too many registrations at once")
        else:
            task = asyncio.create_task(self._authenticate(transaction, credentials))
            self._pending.add(task)
            task.add_done_callback(self._pending.discard)

    def _challenge(self, transaction: ServerTransaction, stale: bool = False) -> None:
        names = list(self._secrets)
        if sip.header(transaction.request, "User-Agent").lower().startswith(_MD5_ONLY):
            names = ["MD5"]
        transaction.respond(401, [self._authenticator.challenge(stale, name) for name in names])

    async def _authenticate(self, transaction: ServerTransaction, claim: dict[str, str]) -> None:
        user = claim.get("username", "")
        secret_of = self._secrets.get(algorithm_of(claim), self._secrets["MD5"])
        try:
            # An unknown account fails exactly as a wrong password does.
            secret = await secret_of(user) or secrets.token_hex(16)
        except Exception:
            logger.exception("cannot look up a SIP account")
            transaction.respond(503, [("Retry-After", "10")], why="accounts cannot be read")
            return
        verdict = self._authenticator.verify("REGISTER", claim, secret)
        if verdict is Verdict.STALE:
            self._challenge(transaction, stale=True)
        elif verdict is Verdict.WRONG:
            transaction.respond(403, why="wrong account name or password")
        elif user_of(sip.address(transaction.request, "To").uri) != user:
            transaction.respond(403, why="an account may register only itself")
        else:
            self._update(transaction, user)

    def _update(self, transaction: ServerTransaction, user: str) -> None:
        """Steps 6 to 8: all of the request's changes happen, or none."""
        request, now_s = transaction.request, self._clock_s()
        call_id, sequence = sip.header(request, "Call-ID"), sip.cseq(request)[0]
        default_s = self._expiry_s(sip.header(request, "Expires"), self._max_expires_s)
        bindings = self.bindings(user)
        contacts = [NameAddr.parse(value) for value in request.get_header_values("Contact")]
        if any(contact.uri == "*" for contact in contacts):
            if len(contacts) > 1 or default_s != 0:
                transaction.respond(400, why="Contact: * must stand alone, with Expires: 0")
                return
            contacts = [NameAddr(uri) for uri in bindings]
        for contact in contacts:
            old = bindings.pop(contact.uri, None)
            if old is not None and old.call_id == call_id and old.sequence > sequence:
                transaction.respond(500, why="CSeq is out of order")
                return
            if expires_s := self._expiry_s(contact.params.get("expires") or "", default_s):
                flow = transaction.flow
                bindings[contact.uri] = Binding(flow, call_id, sequence, now_s + expires_s, now_s)
        self._bindings[user] = dict(list(bindings.items())[-MAX_CONTACTS:])
        listed = [
            ("Contact", f"<{uri}>;expires={math.ceil(round(binding.expires_at_s - now_s, 3))}")
            for uri, binding in self._bindings[user].items()
        ]
        transaction.respond(200, listed)

    def _expiry_s(self, asked: str, default_s: int) -> int:
        asked_s = sip.number(asked)
        return default_s if asked_s is None else min(asked_s, self._max_expires_s)
