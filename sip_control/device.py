"""The server's end of the control protocol, for one call."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, cast

from aiosipua import SipResponse

from control_protocol import api, messages
from control_protocol.controls import CONTROLS, MEASUREMENTS, Action, Sharing, Value
from control_protocol.location import Location
from control_protocol.quality import DeviceLoad
from sip_control.commands import Commands
from sip_control.pictures import Pictures
from sip_control.record import Record
from sip_control.tasks import Tasks
from sip_control.video import Video
from sip_control.vitals import Vitals
from sip_stack.message import explain

_NOT_UNDERSTOOD = (405, 406, 415, 488, 501, 606)
_OVERTAKEN = 500  # What a MESSAGE gets if a later one arrived first (RFC 3261 §12.2.2).
_TRIES = 4
UNKNOWN_PHONE_WAIT_S = 1.0  # Some phones say 200 to any MESSAGE, and some say nothing.
LOAD_STALE_S = 7.0

#: Does for a phone without controls what a command would have done.
StandIn = Callable[[Value], Awaitable[messages.Outcome]]


def relocate(record: Record, location: Location) -> None:
    record.change(location=location)
    record.log("location", f"Location: {location}", **location.model_dump())


class DeviceLink:
    def __init__(
        self,
        record: Record,
        tasks: Tasks,
        video: Video,
        pictures: Pictures,
        send: Callable[[bytes], Awaitable[SipResponse]],
        make_session: Callable[[], messages.Session],
        timeout_s: float,
    ) -> None:
        self.commands = Commands(record, self._deliver, timeout_s)
        self.stand_ins: dict[str, StandIn] = {}
        self.vitals = Vitals(record, self)
        #: Shows a line of text on a phone that has no controls.
        self.show_text: Callable[[str], Coroutine[Any, Any, object]] | None = None
        self._load: tuple[DeviceLoad, float] | None = None
        self._record = record
        self._tasks = tasks
        self._video = video
        self._pictures = pictures
        self._send = send
        self._make_session = make_session
        self._introduction: asyncio.Task[None] | None = None
        self._refusal: messages.Outcome | None = None
        self._newest: dict[str, int] = {}

    @property
    def load(self) -> DeviceLoad | None:
        fresh = self._load is not None and time.monotonic() - self._load[1] < LOAD_STALE_S
        return self._load[0] if self._load and fresh else None

    def receive(self, message: messages.Message, sequence: int) -> None:
        """`sequence` is the CSeq, which tells a late message from the newer one it would undo."""
        match message:
            case messages.Hello():
                self._hello(message, sequence)
            case messages.Result():
                self._result(message, sequence)
            case messages.Image():
                self._pictures.announce(message)
            case messages.Reading():
                if self._is_news(f"reading {message.sign}", sequence):
                    self.vitals.add_reading(message)
            case messages.Samples() | messages.Sounds():
                self.vitals.add_timed(message)
            case messages.Clock():
                self.vitals.clock.receive(message)
            case messages.Position():
                if self._is_news("location", sequence):
                    relocate(self._record, message.location)
            case messages.DeviceStatus():
                self._record.log("status", f"Phone: {message.text}")
            case messages.Usage():
                self._load = (DeviceLoad(**message.model_dump()), time.monotonic())
            case messages.Command() | messages.Session() | messages.Advice():
                raise messages.MessageError(f"only the server may send a {message.type}")

    async def control(self, name: str, value: Value, by: str) -> messages.Outcome:
        return await self.commands.run(name, value, by)

    def tell(self, message: messages.Message) -> None:
        self._tasks.start(self._send_once(message))

    def advise(self, text: str) -> None:
        if self._record.call.device is not None:
            self.tell(messages.Advice(text=text))
        elif self.show_text is not None:
            self._tasks.start(self.show_text(text))

    def close(self) -> None:
        self.vitals.close()
        self.commands.close()
        if self._introduction is not None:
            self._introduction.cancel()

    def _is_news(self, topic: str, sequence: int) -> bool:
        self._newest[topic] = max(sequence, self._newest.get(topic, sequence))
        return self._newest[topic] == sequence

    def _hello(self, hello: messages.Hello, sequence: int) -> None:
        if not self._is_news("hello", sequence):
            return
        before = self._record.call.device
        device = api.Device(
            controls=[name for name in hello.controls if name in CONTROLS],
            measurements=[name for name in hello.measurements if name in MEASUREMENTS],
            values=before.values if before else {},
            sharing=hello.sharing,
            simulated=hello.simulated,
            motion=bool(hello.motion),
        )
        self._confirm(device, hello.values, sequence)
        if before is None:
            simulated = " (simulated)" if hello.simulated else ""
            self._record.log("device", f"Phone has {len(device.controls)} controls{simulated}")
            self._refusal = None
            self._introduction = self._tasks.start(self._introduce())
        if before is None or before.sharing != hello.sharing:
            text = f"Caller shares {hello.sharing.label}"
            self._record.log("sharing", text, sharing=hello.sharing.value)

    def _result(self, result: messages.Result, sequence: int) -> None:
        control, device = self.commands.control_of(result), self._record.call.device
        if control is not None and device is not None and result.status == "applied":
            self._confirm(device, {control: result.value}, sequence)
        self.commands.receive(result)

    def _confirm(self, device: api.Device, values: dict[str, Value], sequence: int) -> None:
        confirmed = device.values | {
            name: value
            for name, value in values.items()
            if name in CONTROLS
            and not isinstance(CONTROLS[name].takes, Action)
            and CONTROLS[name].takes.accepts(value)
            and self._is_news(name, sequence)
        }
        device = device.model_copy(update={"values": confirmed})
        if device != self._record.call.device:
            self._record.change(device=device)
        self.vitals.follow_device(str(confirmed.get("measure", "off")))
        self._video.permit(device.sharing is Sharing.VIDEO and confirmed.get("camera") is not False)

    async def _introduce(self) -> None:
        """Credentials go only to a device that has said hello, never to a plain softphone."""
        response = await self._transmit(self._make_session())
        if response.status_code >= 300:
            self._record.warn(f"The phone cannot send video or pictures: {explain(response)}")

    async def _deliver(self, command: messages.Command) -> messages.Outcome | None:
        if self._record.call.device is not None or command.control not in self.stand_ins:
            return await self._deliver_message(command)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(UNKNOWN_PHONE_WAIT_S):
                if await self._deliver_message(command) is None:
                    await asyncio.Event().wait()  # A result cancels this task.
        if self._record.call.device is not None:  # It has said hello meanwhile.
            return None
        return await self.stand_ins[command.control](cast(Value, command.value))

    async def _deliver_message(self, command: messages.Command) -> messages.Outcome | None:
        if self._refusal is not None:
            return self._refusal
        response = await self._transmit(command)
        if response.status_code in _NOT_UNDERSTOOD:
            reason = f"this phone takes no controls ({explain(response)})"
            self._refusal = messages.Outcome(status="unsupported", reason=reason)
            return self._refusal
        if response.status_code >= 300 and response.status_code != 408:
            return messages.Outcome(status="failed", reason=explain(response))
        return None

    async def _send_once(self, message: messages.Message) -> None:
        await self._send(messages.encode(message))

    async def _transmit(self, message: messages.Message) -> SipResponse:
        for _ in range(_TRIES):
            response = await self._send(messages.encode(message))
            if response.status_code != _OVERTAKEN:
                break
        return response
