"""Sending data-only alerts (RFC 8876), in order, each until it has been taken."""

import asyncio
import contextlib
import itertools
import secrets
from collections.abc import Callable
from datetime import datetime

from aiosipua import SipDigestAuth, SipResponse

from caller_agent.telephony.phone import USER_AGENT, Line, invite_headers
from control_protocol import cap, pidf
from control_protocol.location import Location
from sip_stack.signalling import digest
from sip_stack.signalling import message as sip
from sip_stack.signalling.address import NameAddr
from sip_stack.signalling.body import Part, compose
from sip_stack.signalling.endpoint import Endpoint
from sip_stack.signalling.transaction import Timers
from sip_stack.signalling.transport import Flow, Transport, local_address_toward

FIRST_RETRY_S, LONGEST_RETRY_S = 0.5, 10.0
T1_S = 0.1  # So that one try takes 6.4 s at most.
_HOPELESS = (400, 403, 405, 415, 425, 488, 513, 603, 604)

#: Finds the URI and the way to it afresh, since the network may have been down. Raises OSError.
Route = Callable[[], tuple[str, Line]]


class Alerts:
    def __init__(
        self, route: Route, location: Location | None, tell: Callable[[str], None]
    ) -> None:
        self._route, self._location, self._tell = route, location, tell
        self._sender = f"sip:monitor-{secrets.token_hex(6)}@firstminute.invalid"
        self._queue: asyncio.Queue[cap.Alert] = asyncio.Queue()
        #: How many have not been taken yet.
        self.waiting = 0

    def send(
        self, event: str, severity: str, signs: dict[str, str], about: cap.Alert | None = None
    ) -> cap.Alert:
        """It is stamped now, whenever it gets through. `about` is one that it updates."""
        alert = cap.Alert(
            identifier=secrets.token_hex(12),
            sender=self._sender,
            sent=cap.time_of(datetime.now().astimezone()),
            event=event,
            severity=severity,
            urgency="Immediate" if severity == "Severe" else "Expected",
            kind="Update" if about else "Alert",
            references=f"{about.sender},{about.identifier},{about.sent}" if about else "",
            incidents=about.identifier if about else "",
            parameters=signs,
        )
        self._queue.put_nowait(alert)
        self.waiting += 1
        return alert

    async def run(self) -> None:
        while True:
            alert, wait_s = await self._queue.get(), FIRST_RETRY_S
            for tries in itertools.count():
                try:
                    response = await self._try(alert, by_udp=tries % 4 == 3)
                    status, cause = response.status_code, sip.explain(response)
                except OSError as error:
                    status, cause = 503, error.strerror or str(error)
                if status < 300 or status in _HOPELESS:
                    break
                if not tries:
                    self._tell(f"The clinician cannot be reached yet ({cause}); it will be kept")
                await asyncio.sleep(wait_s := min(1.5 * wait_s, LONGEST_RETRY_S))
            self.waiting -= 1
            refused = f"The clinician's service REFUSED it ({cause})"
            self._tell(
                f"{'The clinician has been told' if status < 300 else refused}: {alert.event}"
            )

    async def _try(self, alert: cap.Alert, by_udp: bool) -> SipResponse:
        """It is too long for UDP (RFC 3428 §8), which is only for a peer that has no TCP."""
        uri, line = await asyncio.to_thread(self._route)
        flow = line.server
        flow = flow._replace(protocol="TCP") if flow.protocol == "UDP" and not by_udp else flow
        transport = Transport(local_address_toward(flow.host), 0)
        with contextlib.closing(Endpoint(transport, Timers(T1_S), "")) as endpoint:
            transport.bind()
            await transport.open()
            transport.tls_trust = line.trust
            transport.tls_names[flow.host] = line.server_name or flow.host
            return await self._ask(endpoint, flow, uri, line, alert)

    async def _ask(
        self, endpoint: Endpoint, flow: Flow, uri: str, line: Line, alert: cap.Alert
    ) -> SipResponse:
        document = Part(
            cap.CONTENT_TYPE, cap.write(alert), f"{alert.identifier}@firstminute.invalid"
        )
        where = None
        if self._location is not None:
            place = pidf.write(self._location, line.uri)
            where = Part(pidf.CONTENT_TYPE, place, "where@firstminute.invalid")
        content_type, body = compose([document, *filter(None, [where])])
        headers = [
            ("From", f"{NameAddr(line.uri, line.name)};tag={sip.token()}"),
            ("To", f"<{uri}>"),
            ("Call-ID", sip.token() + sip.token()),
            ("User-Agent", f"{USER_AGENT} (monitor)"),
            ("Call-Info", f"<cid:{document.content_id}>;purpose={cap.PURPOSE}"),
            ("Content-Type", content_type),
            *invite_headers(where)[alert.severity != "Severe" :],
            *[("Content-ID", f"<{document.content_id}>")] * (where is None),
        ]
        proof = None
        for sequence in range(1, 2 + digest.MAX_CHALLENGES):
            numbered = [("CSeq", f"{sequence} MESSAGE"), *headers, *filter(None, [proof])]
            request = sip.make_request("MESSAGE", uri, numbered, body)
            response = await endpoint.transactions.start(request, flow).final
            if response.status_code not in (401, 407) or line.user is None:
                break
            proof = digest.answer(SipDigestAuth(line.user, line.password), response, "MESSAGE", uri)
        return response
