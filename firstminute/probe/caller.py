"""The checks of a caller. The probe answers one call, and runs them all inside it."""

import asyncio
import itertools
import json
from typing import Any

from aiosipua import SipRequest

from control_protocol import messages, pidf
from control_protocol.controls import CONTROLS, Control, Range, Sharing, Switch, Value
from firstminute.probe.checks import Check, Failed, Skipped, Wire, require
from firstminute.probe.leg import Leg
from sip_control.calls import intake
from sip_control.calls.oddities import oddities_of
from sip_stack.signalling import message as sip
from sip_stack.signalling.body import TEXT, sdp_of
from sip_stack.signalling.endpoint import Endpoint
from sip_stack.signalling.session import IncomingSession
from sip_stack.signalling.transaction import InviteServerTransaction, ServerTransaction
from sip_stack.streams.codecs import CODECS

EMERGENCY_NUMBERS = ("911", "112")
NO_SUCH_CONTROL = "probe_no_such_control"


class Desk:
    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self.wire = Wire(endpoint)
        self.awaiting = "response"
        self.called: asyncio.Future[Leg] = asyncio.get_running_loop().create_future()
        self.ids = itertools.count(1)
        endpoint.handlers |= {"INVITE": self._answer, "REGISTER": _accept_anyone}

    @property
    def leg(self) -> Leg:
        require(self.called.done(), "nobody called")
        return self.called.result()

    @property
    def control_messages(self) -> list[SipRequest]:
        return [r for r in self.leg.requests if sip.content_type(r) == messages.CONTENT_TYPE]

    def received(self, kind: str, number: int | None = None) -> list[Any]:
        """The valid messages of one type. The `messages` check finds fault with the others."""
        decoded = map(_decode, self.control_messages)
        of_kind = [message for message in decoded if getattr(message, "type", None) == kind]
        return [message for message in of_kind if getattr(message, "id", None) == number]

    @property
    def hello(self) -> messages.Hello:
        latest: messages.Hello = self.received("hello")[-1]
        return latest

    async def command(
        self, control: str, value: Any = None, number: int | None = None, **more: Any
    ) -> messages.Result:
        number = number or next(self.ids)
        earlier = len(self.received("result", number))
        await self.leg.ask(
            "MESSAGE", messages.CONTENT_TYPE, _command(number, control, value, **more)
        )
        awaited = f"result for {control}"
        results = await self.leg.until(awaited, lambda: self.received("result", number)[earlier:])
        result: messages.Result = results[0]
        require(result.status == "applied" or result.reason, f"{result.status} came with no reason")
        return result

    async def tidy(self) -> None:
        pass

    async def close(self) -> None:
        if self.called.done():
            await self.leg.close()

    def _answer(self, invite: ServerTransaction) -> None:
        assert isinstance(invite, InviteServerTransaction)
        if self.called.done():
            invite.respond(486, why="the probe takes one call")
            return
        leg = Leg(self, invite.flow, list(CODECS))
        sdp, is_offer = leg.media.open(sdp_of(invite.request))
        leg.use(IncomingSession.answered(self.endpoint, leg, invite, sdp, is_offer=is_offer))
        self.called.set_result(leg)


def _accept_anyone(register: ServerTransaction) -> None:
    contacts = [("Contact", value) for value in register.request.get_header_values("Contact")]
    register.respond(
        200, [*contacts, ("Expires", sip.header(register.request, "Expires") or "300")]
    )


def _command(number: int, control: str, value: Any = None, **more: Any) -> bytes:
    fields = {"type": "command", "id": number, "control": control, "value": value}
    return json.dumps(fields | more).encode()


def _decode(request: SipRequest) -> messages.Message | messages.MessageError:
    try:
        return messages.decode(request.body)
    except messages.MessageError as error:
        return error


def _ranges(desk: Desk) -> list[tuple[Control, Range]]:
    """The caller's controls that take a number, and that its sharing level allows."""
    offered = (CONTROLS[name] for name in desk.hello.controls if name in CONTROLS)
    allowed = (control for control in offered if desk.hello.sharing.covers(control.needs))
    if found := [(c, c.takes) for c in allowed if isinstance(c.takes, Range)]:
        return found
    raise Skipped("it has no control that takes a number")


async def call(desk: Desk) -> str:
    leg = desk.leg
    await leg.until("ACK", lambda: leg.session.confirmed)
    invite = leg.session.invite.request
    require(intake.service_of(invite, EMERGENCY_NUMBERS), f"{invite.uri} is not an emergency URI")
    agent = sip.header(invite, "User-Agent") or "a phone"
    return "; ".join([f"{agent} called {invite.uri}", *oddities_of(invite)])


async def location(desk: Desk) -> str:
    try:
        found = intake.location_in(desk.leg.session.invite.request)
    except pidf.PidfError as error:
        raise Failed(f"its location cannot be read: {error}") from error
    if found is None:
        raise Skipped("it sent none by value")
    return str(found)


async def audio(desk: Desk) -> str:
    return f"{await desk.leg.hear()} comes"


async def hello(desk: Desk) -> str:
    await desk.leg.until("hello", lambda: desk.control_messages)
    require(
        desk.received("hello"),
        f"its first message is no hello: {_decode(desk.control_messages[0])}",
    )
    said = desk.hello
    require(said.version == messages.VERSION, f"it speaks version {said.version}")
    for name in said.values.keys() & CONTROLS.keys():
        takes, value = CONTROLS[name].takes, said.values[name]
        require(takes.accepts(value), f"its {name} is {value}, but that takes {takes}")
    return f"{len(said.controls)} controls; shares {said.sharing.label}"


async def commands(desk: Desk) -> str:
    """Each is set back afterwards. Nothing is switched on, and no picture is taken."""
    said, tried = desk.hello, 0
    for control in (CONTROLS[name] for name in said.controls if name in CONTROLS):
        before, takes = said.values.get(control.name, control.initial), control.takes
        values: list[Value] = []
        if isinstance(takes, Range):
            values = [takes.high if before == takes.low else takes.low, before]
        elif isinstance(takes, Switch) and not before:
            values = [False]
        for value in (value for value in values if control.allowed(value, said.sharing)):
            result = await desk.command(control.name, value)
            asked = f"{control.name} {value}"
            require(result.status == "applied", f"{asked} was {result.status}: {result.reason}")
            require(takes.accepts(result.value), f"{asked} was applied as {result.value}")
            tried += 1
    if not tried:
        raise Skipped("it has no control that is safe to try")
    return f"{tried} applied"


async def invalid(desk: Desk) -> str:
    control, takes = _ranges(desk)[0]
    for value in (takes.high + 1, "many"):
        status = (await desk.command(control.name, value)).status
        require(status == "invalid", f"{control.name} {value} was {status}, not invalid")
    return f"{control.name} refuses a value out of range, and one of the wrong type"


async def unsupported(desk: Desk) -> str:
    status = (await desk.command(NO_SUCH_CONTROL)).status
    require(status == "unsupported", f"an unknown control was {status}, not unsupported")
    return "an unknown control is unsupported"


async def unknown_fields(desk: Desk) -> str:
    control, _ = _ranges(desk)[0]
    value = desk.hello.values.get(control.name, control.initial)
    status = (await desk.command(control.name, value, added_later={"x": 1})).status
    require(status == "applied", f"a command with an unknown field was {status}")
    return "ignored"


async def repeat(desk: Desk) -> str:
    """The repeat asks for another value, so that running it again would show."""
    control, takes = _ranges(desk)[0]
    value = desk.hello.values.get(control.name, control.initial)
    first = await desk.command(control.name, value)
    other = takes.high if value == takes.low else takes.low
    again = await desk.command(control.name, other, first.id)
    require(again == first, f"it ran a repeated id again: {first.value} became {again.value}")
    return "answered again, and not run again"


async def sharing(desk: Desk) -> str:
    if desk.hello.sharing is Sharing.VIDEO:
        raise Skipped("it shares everything; call again with less")
    status = (await desk.command("camera", True)).status
    require(status in ("denied", "unsupported"), f"camera on was {status}, beyond what it shares")
    return f"camera on is {status}"


async def chat(desk: Desk) -> str:
    number = next(desk.ids)
    await desk.leg.ask("MESSAGE", TEXT, _command(number, NO_SUCH_CONTROL))
    obeyed = await desk.leg.perhaps(lambda: desk.received("result", number))
    require(not obeyed, "it took text/plain for a command")
    return "text/plain is accepted, and is not a command"


async def outside_call(desk: Desk) -> str:
    number, session = next(desk.ids), desk.leg.session
    body = _command(number, NO_SUCH_CONTROL)
    strays: list[ServerTransaction] = []
    desk.endpoint.handlers["MESSAGE"] = strays.append
    session.message_outside(messages.CONTENT_TYPE, body)
    obeyed = await desk.leg.perhaps(lambda: strays or desk.received("result", number))
    require(not obeyed, "it answered a command from outside its call")
    return "ignored"


async def all_messages(desk: Desk) -> str:
    for request in desk.control_messages:
        if isinstance(problem := _decode(request), messages.MessageError):
            require(isinstance(problem, messages.UnknownType), str(problem))
        size = len(bytes(request))
        require(size < messages.MAX_RECEIVED_BYTES, f"a MESSAGE was {size} bytes on the wire")
    return f"all {len(desk.control_messages)} are valid, and small enough"


async def hang_up(desk: Desk) -> str:
    require(not desk.leg.session.ended, "it had hung up already")
    await desk.leg.hang_up()
    return "accepted"


_HELLO = ("call", "hello")

CHECKS: list[Check[Desk]] = [
    Check("call", "it dials an emergency URI, and acknowledges the answer", call, needs=()),
    Check("location", "its PIDF-LO can be read", location),
    Check("audio", "it sends sound", audio),
    Check("hello", "it says hello, with valid values", hello),
    Check("commands", "the controls that it lists are applied", commands, _HELLO),
    Check("invalid", "a bad value is invalid", invalid, _HELLO),
    Check("unsupported", "an unknown control is unsupported", unsupported),
    Check("unknown-fields", "unknown fields are ignored", unknown_fields, _HELLO),
    Check("repeat", "a repeated id is answered again but not run again", repeat, _HELLO),
    Check("sharing", "a command beyond its sharing level is denied", sharing, _HELLO),
    Check("chat", "text/plain is never a command", chat, _HELLO),
    Check("outside-call", "a command outside its call is ignored", outside_call, _HELLO),
    Check("messages", "its control messages are valid and under 1300 bytes", all_messages, _HELLO),
    Check("hang-up", "BYE is accepted", hang_up),
]
