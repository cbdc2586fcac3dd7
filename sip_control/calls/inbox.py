"""The MESSAGEs and INFOs that a caller sends during a call: controls, text, keys and location."""

import asyncio
import re
from collections.abc import Awaitable, Callable

from aiosipua import SipRequest

from control_protocol import messages, pidf
from sip_control.calls import intake
from sip_control.calls.conversation import note_key, note_text
from sip_control.devices.device_link import DeviceLink
from sip_control.devices.handset import relocate
from sip_control.records.record import Record
from sip_control.runtime.allowance import Allowance
from sip_stack.signalling import message as sip
from sip_stack.signalling.body import TEXT, text_of
from sip_stack.signalling.transaction import ServerTransaction
from sip_stack.streams.video import MEDIA_CONTROL

MULTIPART = "multipart/mixed"
ACCEPTED_TYPES = (messages.CONTENT_TYPE, TEXT, pidf.CONTENT_TYPE, MULTIPART)
MAX_TEXT_BYTES = 4096
MESSAGES_PER_S, BURST = 20, 200

_KEPT = messages.Position | messages.DeviceStatus | messages.WornReading | messages.Strip
_KEY_TYPES = ("application/dtmf-relay", "application/dtmf")
_HARMLESS = ("", MEDIA_CONTROL, "application/im-iscomposing+xml")  # We send no video.
_KEY = re.compile(r"(?:^|signal *= *)(1[01]|[0-9*#a-d])\s*$", re.IGNORECASE | re.MULTILINE)


class Inbox:
    def __init__(
        self,
        record: Record,
        device: DeviceLink,
        on_data: Callable[[SipRequest], None] = lambda request: None,
    ) -> None:
        """`on_data` gets each request that may bring location or additional data with it."""
        self._record = record
        self._device = device
        self._on_data = on_data
        self._answering: set[asyncio.Future[None]] = set()
        self._allowance = Allowance(MESSAGES_PER_S, BURST)

    def receive(self, transaction: ServerTransaction) -> None:
        request, kind = transaction.request, sip.content_type(transaction.request)
        if not self._allowance.spend():
            why = f"a call may send {MESSAGES_PER_S} messages a second"
            transaction.respond(503, [("Retry-After", "1")], why=why)
        elif kind not in (*ACCEPTED_TYPES, *_KEY_TYPES, *_HARMLESS):
            transaction.respond(415, [("Accept", ", ".join(ACCEPTED_TYPES))])
        elif len((text_of(request) or "").encode()) > MAX_TEXT_BYTES:
            transaction.respond(513, why=f"a text may be {MAX_TEXT_BYTES} bytes at most")
        else:
            try:
                saving = self._take(kind, request)
            except (messages.MessageError, pidf.PidfError) as error:
                self._record.warn(f"A message from the phone was refused: {error}")
                transaction.respond(400, why=str(error))
            else:
                self._acknowledge(transaction, saving)

    def _acknowledge(self, transaction: ServerTransaction, saving: Awaitable[None] | None) -> None:
        if saving is None:
            transaction.respond(200)
            return
        self._answering.add(task := asyncio.ensure_future(saving))
        task.add_done_callback(self._answering.discard)
        task.add_done_callback(lambda _: transaction.respond(200))

    def _take(self, kind: str, request: SipRequest) -> Awaitable[None] | None:
        """Gives what to wait for first, if the sender will forget this once it is acknowledged."""
        if kind in (TEXT, MULTIPART):
            self._on_data(request)
            if text := text_of(request):
                note_text(self._record, text)
        elif kind in _KEY_TYPES:
            if key := _KEY.search(request.body.decode(errors="replace")):
                note_key(self._record, {"10": "*", "11": "#"}.get(key[1], key[1].upper()))
        elif kind == pidf.CONTENT_TYPE:
            if location := intake.location_in(request):
                relocate(self._record, location)
        elif kind == messages.CONTENT_TYPE:
            try:
                message = messages.decode(request.body)
            except messages.UnknownType:
                return None
            if isinstance(message, messages.Result) and self._device.commands.control_of(message):
                self._allowance.refund(2)  # We asked for this, and for the hello that follows it.
            self._device.receive(message, sip.cseq(request)[0])
            if isinstance(message, messages.Image):
                return self._device.picture_saved(message.name)
            if not isinstance(message, _KEPT):
                return None
        return self._record.settle()
