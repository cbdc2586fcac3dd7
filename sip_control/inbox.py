"""The SIP MESSAGEs that a caller sends inside a call: control messages, text and location."""

import time

from aiosipua import SipRequest

from control_protocol import messages, pidf
from sip_control import intake
from sip_control.device import DeviceLink, relocate
from sip_control.record import Record
from sip_stack import message as sip
from sip_stack.transaction import ServerTransaction

ACCEPTED_TYPES = (messages.CONTENT_TYPE, "text/plain", pidf.CONTENT_TYPE)
MAX_TEXT_BYTES = 4096
MESSAGES_PER_S, BURST = 20, 200


class Inbox:
    def __init__(self, record: Record, device: DeviceLink) -> None:
        self._record = record
        self._device = device
        self._allowance = float(BURST)
        self._checked_at_s = time.monotonic()

    def receive(self, transaction: ServerTransaction) -> None:
        request, kind = transaction.request, sip.content_type(transaction.request)
        if not self._within_rate():
            why = f"a call may send {MESSAGES_PER_S} messages a second"
            transaction.respond(503, [("Retry-After", "1")], why=why)
        elif kind not in ACCEPTED_TYPES:
            transaction.respond(415, [("Accept", ", ".join(ACCEPTED_TYPES))])
        elif kind == "text/plain" and len(request.body) > MAX_TEXT_BYTES:
            transaction.respond(513, why=f"a text may be {MAX_TEXT_BYTES} bytes at most")
        else:
            try:
                self._take(kind, request)
            except (messages.MessageError, pidf.PidfError) as error:
                self._record.warn(f"A message from the phone was refused: {error}")
                transaction.respond(400, why=str(error))
            else:
                transaction.respond(200)

    def _take(self, kind: str, request: SipRequest) -> None:
        if kind == "text/plain":
            self._record.log("chat", f"Caller wrote: {request.text}", text=request.text)
        elif kind == pidf.CONTENT_TYPE:
            if location := intake.location_in(request):
                relocate(self._record, location)
        else:
            try:
                message = messages.decode(request.body)
            except messages.UnknownType:
                return
            if isinstance(message, messages.Result) and self._device.commands.control_of(message):
                self._allowance += 2  # We asked for this, and for the hello that follows it.
            self._device.receive(message, sip.cseq(request)[0])

    def _within_rate(self) -> bool:
        now_s = time.monotonic()
        earned = (now_s - self._checked_at_s) * MESSAGES_PER_S
        self._allowance, self._checked_at_s = min(BURST, self._allowance + earned), now_s
        if self._allowance < 1:
            return False
        self._allowance -= 1
        return True
