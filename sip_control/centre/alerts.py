"""Data-only emergency calls (RFC 8876). Each waits in the queue until someone has dealt with it."""

import contextlib
import hashlib

from sqlalchemy.exc import SQLAlchemyError

from control_protocol import additional_data, api, cap, markup, pidf
from sip_control.calls import intake
from sip_control.centre.switchboard import Switchboard
from sip_control.devices.handset import relocate
from sip_control.records.errors import NoSuchCall, NotNow
from sip_control.records.record import Record
from sip_control.runtime.allowance import Allowance
from sip_control.runtime.clock import now
from sip_control.store.archive import ALERT
from sip_stack.signalling.body import parts_of
from sip_stack.signalling.registrar import Registrar
from sip_stack.signalling.transaction import ServerTransaction

PER_S, BURST = 5, 100  # From one address, which may be a proxy's.
MAX_SOURCES = 10_000

_ERRORS = {
    101: "Alert payload was not present or could not be found",
    102: "Not enough information to determine the purpose of the alert",
    103: "Alert payload was corrupted",
}


class Alerts:
    def __init__(self, board: Switchboard, registrar: Registrar) -> None:
        self._board, self._registrar = board, registrar
        self._allowances: dict[str, Allowance] = {}

    def receive_message(self, message: ServerTransaction) -> None:
        """Any MESSAGE outside a dialog; those that are no alert go on to the switchboard."""
        request = message.request
        documents = [
            p.content for p in parts_of(request) if p.content_type == cap.CONTENT_TYPE.lower()
        ]
        if (
            not documents
            and cap.PURPOSE.lower() not in str(request.get_header_values("Call-Info")).lower()
        ):
            self._board.receive_message(message)
            return
        if len(self._allowances) >= MAX_SOURCES:
            self._allowances.clear()
        if not self._allowances.setdefault(message.flow.host, Allowance(PER_S, BURST)).spend():
            message.respond(503, [("Retry-After", "5")], why=f"{PER_S} alerts a second are taken")
            return
        try:
            if documents:
                self._board.services.tasks.start(self._take(message, cap.read(documents[0])))
                return
            code, why = 101, "an alert must be in the body; one by reference is not fetched"
        except markup.Unreadable as error:
            code, why = 102 if isinstance(error, cap.NoPurpose) else 103, str(error)
        message.respond(425, [("AlertMsg-Error", f'{code};message="{_ERRORS[code]}"')], why=why)

    async def _take(self, message: ServerTransaction, alert: cap.Alert) -> None:
        """One that is sent again, because its 200 was lost, has the same id and is taken once."""
        call = intake.describe(message.request, message.flow, self._registrar)
        if alert.identifier:
            call.id = _id_of(alert.sender, alert.identifier)
        earlier = _referred_to(alert)
        if await self._is_new(call.id):
            record = self._queue(call, alert, message)
            if earlier is not None:
                with contextlib.suppress(NotNow, NoSuchCall, SQLAlchemyError):
                    original = await self._board.history.reopen(earlier)
                    original.log("alert", f"Later: {alert.event}", call_id=record.call.id)
        await self._board.history.settle()
        message.respond(200)

    async def _is_new(self, call_id: str) -> bool:
        with contextlib.suppress(NoSuchCall, SQLAlchemyError):
            await self._board.history.call(call_id)
            return False
        # Its twin may have come while we were looking.
        return not self._board.history.holds(call_id)

    def _queue(self, call: api.Call, alert: cap.Alert, message: ServerTransaction) -> Record:
        marks = [
            f"{said.upper()}: "
            for said in (alert.status, alert.kind)
            if said not in ("Actual", "Alert")
        ]
        headline = "".join(marks) + alert.event
        facts = {"Severity": alert.severity, "Urgency": alert.urgency, "Sent": alert.sent}
        facts |= {"Description": alert.description, "Sender": alert.sender} | alert.parameters
        block = additional_data.Block(
            kind="Alert",
            facts=[additional_data.Fact(label=k, value=v) for k, v in facts.items() if v],
        )
        call.caller.name = call.caller.name or alert.sender_name or None
        ended = {"state": api.State.ENDED, "ended_at": now(), "end_reason": ALERT}
        about = {
            "alert": api.Alert(headline=headline, severity=alert.severity),
            "additional_data": [block],
        }
        record = self._board.add_past(
            call.model_copy(update=ended | about | {"follow_up": "abandoned"})
        )
        record.log("alert", f"Alert from {call.caller.label}: {headline}", severity=alert.severity)
        try:
            if location := intake.location_in(message.request):
                relocate(record, location)
        except pidf.PidfError as error:
            record.warn(f"The sender's location could not be read: {error}")
        record.log("ended", "It waits to be dealt with", reason=ALERT, follow_up="abandoned")
        return record


def _referred_to(alert: cap.Alert) -> str | None:
    sender, _, rest = alert.references.partition(",")
    return _id_of(sender, rest.partition(",")[0]) if sender == alert.sender and rest else None


def _id_of(sender: str, identifier: str) -> str:
    return hashlib.sha256(f"{sender} {identifier}".encode()).hexdigest()[:16]
