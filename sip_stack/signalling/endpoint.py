"""The user agent core (RFC 3261 §8): gives each new request to its dialog or its handler."""

from collections.abc import Callable
from typing import Protocol

from aiosipua import SipRequest

from sip_stack.signalling import message as sip
from sip_stack.signalling.dialog import DialogId, dialog_id_of
from sip_stack.signalling.transaction import ServerTransaction, Timers, TransactionLayer
from sip_stack.signalling.transport import Transport

DIALOG_METHODS = ("INVITE", "ACK", "CANCEL", "BYE", "OPTIONS", "MESSAGE", "PRACK", "UPDATE")
EXTENSIONS = ("100rel", "timer")
SUPPORTED = ("Supported", ", ".join(EXTENSIONS))


class DialogUsage(Protocol):
    def receive(self, transaction: ServerTransaction) -> None: ...

    def receive_ack(self, ack: SipRequest) -> None: ...


def _no_such_dialog(transaction: ServerTransaction) -> None:
    transaction.respond(481)


class Endpoint:
    def __init__(self, transport: Transport, timers: Timers, accept: str) -> None:
        self.transport = transport
        self.timers = timers
        self.accept = accept
        self.transactions = TransactionLayer(transport, timers, self._receive, self._receive_ack)
        self.dialogs: dict[DialogId, DialogUsage] = {}
        #: What to do with requests outside any dialog, by method.
        self.handlers: dict[str, Callable[[ServerTransaction], None]] = {
            "OPTIONS": self.answer_options,
            **dict.fromkeys(("BYE", "PRACK", "UPDATE", "INFO", "NOTIFY"), _no_such_dialog),
            "INVITE": lambda transaction: transaction.respond(480),
            "MESSAGE": lambda transaction: transaction.respond(
                403, why="MESSAGE is taken only inside a call"
            ),
        }

    @property
    def allow(self) -> tuple[str, str]:
        return ("Allow", ", ".join(dict.fromkeys([*DIALOG_METHODS, *self.handlers])))

    def answer_options(self, transaction: ServerTransaction) -> None:
        """§11.2."""
        transaction.respond(200, [self.allow, SUPPORTED, ("Accept", self.accept)])

    def close(self) -> None:
        self.transactions.close()
        self.transport.close()

    def _receive(self, transaction: ServerTransaction) -> None:
        request = transaction.request
        if sip.address(request, "To").tag and request.method != "REGISTER":
            if usage := self.dialogs.get(dialog_id_of(request)):
                usage.receive(transaction)
            else:
                transaction.respond(481)
        elif handler := self.handlers.get(request.method):
            handler(transaction)
        else:
            transaction.respond(405, [self.allow])

    def _receive_ack(self, ack: SipRequest) -> None:
        if usage := self.dialogs.get(dialog_id_of(ack)):
            usage.receive_ack(ack)
