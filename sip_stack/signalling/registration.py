"""Keeping an account registered (RFC 3261 §10.2)."""

import asyncio
from collections.abc import Callable

from aiosipua import SipDigestAuth, SipResponse

from sip_stack.signalling import digest
from sip_stack.signalling import message as sip
from sip_stack.signalling.address import NameAddr, join_host_port
from sip_stack.signalling.digest import MAX_CHALLENGES
from sip_stack.signalling.endpoint import Endpoint
from sip_stack.signalling.transport import Flow

EXPIRES_S = 300
RETRY_S = 30


class Registration:
    def __init__(self, endpoint: Endpoint, flow: Flow, user: str, password: str) -> None:
        self._endpoint = endpoint
        self._flow = flow
        self._auth = SipDigestAuth(user, password)
        self._domain = join_host_port(flow.host, flow.port)
        self._contact = endpoint.transport.contact(flow, user)
        self._call_id, self._tag, self._sequence = sip.token(), sip.token(), 0
        self._old_contact: str | None = None
        self.registered = False

    def move(self, flow: Flow) -> None:
        """Later requests go by `flow`, and put our present address in place of the last."""
        contact = self._endpoint.transport.contact(flow, self._auth.username)
        if contact != self._contact:
            self._old_contact = self._contact
        self._flow, self._contact = flow, contact

    async def maintain(self, on_outcome: Callable[[str | None], None]) -> None:
        """Register and renew until cancelled, reporting None for a success or why it failed."""
        while True:
            response = await self.register()
            on_outcome(None if self.registered else sip.explain(response))
            await asyncio.sleep(self._granted_s(response) / 2 if self.registered else RETRY_S)

    async def register(self) -> SipResponse:
        response = await self._register(EXPIRES_S)
        self.registered = response.status_code < 300
        return response

    async def remove(self) -> None:
        if self.registered:
            self.registered = False
            await self._register(0)

    async def _register(self, expires_s: int) -> SipResponse:
        uri, account = f"sip:{self._domain}", f"<sip:{self._auth.username}@{self._domain}>"
        proof: list[tuple[str, str]] = []
        for _ in range(1 + MAX_CHALLENGES):
            self._sequence += 1
            headers = [
                ("From", f"{account};tag={self._tag}"),
                ("To", account),
                ("Call-ID", self._call_id),
                ("CSeq", f"{self._sequence} REGISTER"),
                *[("Contact", f"{self._old_contact};expires=0")] * bool(self._old_contact),
                ("Contact", self._contact),
                ("Expires", str(expires_s)),
            ]
            request = sip.make_request("REGISTER", uri, [*headers, *proof])
            response = await self._endpoint.transactions.start(request, self._flow).final
            if response.status_code not in (401, 407):
                break
            if not (answer := digest.answer(self._auth, response, "REGISTER", uri)):
                break
            proof = [answer]
        if response.status_code < 300:
            self._old_contact = None
        return response

    def _granted_s(self, response: SipResponse) -> int:
        ours = NameAddr.parse(self._contact).uri
        contacts = map(NameAddr.parse, response.get_header_values("Contact"))
        granted = next((c.params.get("expires") for c in contacts if c.uri == ours), None)
        granted = granted or sip.header(response, "Expires")
        return max(1, int(granted)) if granted.isdecimal() else EXPIRES_S
