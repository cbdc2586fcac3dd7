"""The phone at the other end of a call's SIP dialog, whose control messages go by MESSAGE."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from typing import Any, cast

from aiosipua import SipResponse

from control_protocol import api, messages
from control_protocol.controls import Value
from sip_control.devices.handset import Handset
from sip_control.devices.pictures import Pictures
from sip_control.media.video import Video
from sip_control.records.record import Record
from sip_control.runtime.tasks import Tasks
from sip_stack.signalling.message import WORTH_RETRYING, explain

_NOT_UNDERSTOOD = (405, 406, 415, 488, 501, 606)
_RETRY_S = 1.0
UNKNOWN_PHONE_WAIT_S = 1.0  # Some phones say 200 to any MESSAGE, and some say nothing.

#: Does for a phone without controls what a command would have done.
StandIn = Callable[[Value], Awaitable[messages.Outcome]]


class DeviceLink(Handset):
    def __init__(
        self,
        record: Record,
        tasks: Tasks,
        video: Video,
        pictures: Pictures,
        send: Callable[[bytes], Awaitable[SipResponse]],
        make_session: Callable[[], messages.Session],
        timeout_s: float,
        stand_ins: Mapping[str, StandIn] | None = None,
        show_text: Callable[[str], Coroutine[Any, Any, object]] | None = None,
    ) -> None:
        """For a phone that has no controls, `stand_ins` act for it and `show_text` advises it."""
        super().__init__(record, video, timeout_s, api.OWN_PHONE, "Calling phone")
        self.stand_ins, self.show_text = dict(stand_ins or {}), show_text
        self._tasks = tasks
        self._pictures = pictures
        self._send = send
        self._make_session = make_session
        self._introduction: asyncio.Task[None] | None = None
        self._refusal: messages.Outcome | None = None
        self._coaching_sent: asyncio.Task[None] | None = None

    def tell(self, message: messages.Message) -> None:
        self._tasks.start(self._transmit(message))

    def advise(self, text: str) -> None:
        if self.device is not None:
            self.tell(messages.Advice(text=text))
        elif self.show_text is not None:
            self._tasks.start(self.show_text(text))

    def close(self) -> None:
        super().close()
        self.stand_ins.clear()
        for task in filter(None, (self._introduction, self._coaching_sent)):
            task.cancel()

    async def picture_saved(self, name: str) -> None:
        await self._pictures.saved(name)

    def _greet(self, device: api.Device) -> None:
        simulated = " (simulated)" if device.simulated else ""
        self._record.log("device", f"Phone has {len(device.controls)} controls{simulated}")
        self._refusal = None
        self._introduction = self._tasks.start(self._introduce())

    def _tell_budget(self, budget: messages.Budget) -> None:
        async def tell() -> None:
            if (await self._transmit(budget)).status_code < 300:
                self.video.link.confirm(budget.serial)

        self._tasks.start(tell())

    def _tell_of_cpr(self) -> None:
        if self._coaching_sent is not None:
            self._coaching_sent.cancel()
        if self._coaching is not None:
            self._coaching_sent = self._tasks.start(self._insist_on_coaching())

    async def _insist_on_coaching(self) -> None:
        """Were it lost, the phone would show no beat, or go on showing one that has stopped."""
        while coaching := self._coaching_now():
            if (await self._transmit(coaching)).status_code not in WORTH_RETRYING:
                return
            await asyncio.sleep(_RETRY_S)

    def _take_picture(self, image: messages.Image) -> None:
        self._pictures.announce(image)

    async def _introduce(self) -> None:
        """Credentials go only to a device that has said hello, never to a plain softphone."""
        response = await self._transmit(self._make_session())
        if response.status_code >= 300:
            self._record.warn(f"The phone cannot send video or pictures: {explain(response)}")

    async def _deliver(self, command: messages.Command) -> messages.Outcome | None:
        if self.device is not None or command.control not in self.stand_ins:
            return await self._deliver_message(command)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(UNKNOWN_PHONE_WAIT_S):
                if await self._deliver_message(command) is None:
                    await asyncio.Event().wait()  # A result cancels this task.
        if self.device is not None:  # It has said hello meanwhile.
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

    async def _transmit(self, message: messages.Message) -> SipResponse:
        return await self._send(messages.encode(message))
