"""A browser on a call. It outlives its WebSocket, through a reload or a change of network."""

import asyncio
import contextlib
import itertools
import secrets
import time

from control_protocol import api, messages, page
from control_protocol.controls import Value
from control_protocol.location import Location
from control_protocol.messages import MessageError, Outcome, Wire
from sip_control.calls.call import LiveCall
from sip_control.calls.inbox import BURST, MESSAGES_PER_S
from sip_control.calls.services import Services
from sip_control.devices.handset import Handset
from sip_control.media.video import Source
from sip_control.page.cues import cue_of
from sip_control.page.gateway import Gateway
from sip_control.page.meter import PageMeter
from sip_control.page.uploads import Uploads
from sip_control.patient.vitals import WORKING
from sip_control.runtime.allowance import Allowance

SAMPLE_MESSAGES_PER_S = 30
MAX_UNSENT = 1000
MAX_LINES = 200  # Of chat, kept for a page that comes back.
NEWS_EVERY_S = 30  # A flapping network is not worth more lines of the timeline.
_RETURN_S = 5

#: What is to go down one WebSocket, which a goodbye ends.
Outbox = asyncio.Queue[Wire]


class Page(Handset):
    is_page = True

    def __init__(
        self, call: LiveCall, services: Services, number: int, gateway: Gateway | None = None
    ) -> None:
        """`gateway` carries the voice of a call that this page placed."""
        link = call.video.link if gateway else None
        video = Source(services.tasks, *call.video.hosts, services.config.webrtc_ports, link)
        label = "Calling phone" if gateway else f"Browser {number}"
        timeout_s = services.config.command_timeout_s
        super().__init__(call.record, video, timeout_s, f"page-{number}", label)
        self.call, self.gateway, self._tasks = call, gateway, services.tasks
        self.connected, self.left_at_s = False, time.monotonic()
        self._outbox: Outbox | None = None
        self._sequence = itertools.count()
        self._allowance = Allowance(MESSAGES_PER_S, BURST)
        self._sample_allowance = Allowance(SAMPLE_MESSAGES_PER_S, BURST)
        self._news = Allowance(1 / NEWS_EVERY_S, 3)
        self._lines: dict[str, page.Chat] = {}
        self._meter: PageMeter | None = None
        self._was_missed = self._is_to_stop = False
        self._is_paced = False
        self._back = asyncio.Event()
        self._uploads = Uploads(call, services, self.tell)
        video.permit(False)
        call.conversation.pages.append(self._show)

    def connect(self, hosts: tuple[str, str], welcome: page.Welcome, paced: bool = False) -> Outbox:
        """In place of any earlier connection. `hosts` are ours, as this one reached us."""
        self.tell(page.Goodbye(why="replaced"))
        self._outbox, self.connected, self.video.hosts = asyncio.Queue(), True, hosts
        for message in (welcome, *self._lines.values()):
            self.tell(message)
        self._tell_of_cpr()
        self._is_paced = paced
        self._back.set()
        if paced:
            self.video.link.repeat()
            self.video.link.pace(self.tell)
            if command := self.commands.in_flight:  # It may have gone down the old connection.
                self.tell(command)
        if self._is_to_stop:
            self._tasks.start(self._stop_measuring())
        if self._was_missed:
            self._was_missed = False
            self._record.log("page", f"{self.label} is back", phone=self.id)
        self._follow()
        return self._outbox

    def is_on(self, outbox: Outbox) -> bool:
        return outbox is self._outbox

    def disconnect(self, outbox: Outbox) -> None:
        if self.is_on(outbox):
            self._outbox, self.connected, self.left_at_s = None, False, time.monotonic()
            self._back.clear()
            if self._news.spend():
                self._was_missed = True
                self._record.log("page", f"{self.label} has lost its connection", phone=self.id)
            self._follow()

    def take(self, message: Wire | page.Sound | page.Piece) -> None:
        """Raises MessageError."""
        if isinstance(message, page.Piece):
            self.video.link.count_piece(len(message.data), message.sent_s)
            self._uploads.take(message, self.shares_pictures)
            return
        if isinstance(message, page.Sound):
            self.video.link.count_piece(len(message.pcm))
        if isinstance(message, page.Colours | messages.Samples | page.Sound):
            if self._sample_allowance.spend():
                self._feel(message)
                if self._meter is not None:
                    self._meter.add(message)
            return
        if isinstance(message, messages.Result) and self.commands.control_of(message):
            self._allowance.refund(2)  # We asked for this, and for the hello that follows it.
        if isinstance(message, messages.Budget):
            self._allowance.refund(self.video.link.awaits(message.serial))
        if not self._allowance.spend():
            raise MessageError(f"a page may send {MESSAGES_PER_S} messages a second")
        match message:
            case page.Chat():
                self._read(message)
            case page.Voice() if self.gateway is not None:
                self.gateway.offer(message.sdp)
            case page.Signal(type="hangup") if self.gateway is not None:
                self.gateway.hang_up()
            case page.Signal(type="ping"):
                self.tell(page.Standing(state=self.call.state))
            case messages.Reading() | messages.Sounds():
                raise MessageError("a page sends its samples, and the server makes the readings")
            case _ if isinstance(message, messages.Message):
                self.receive(message, next(self._sequence))
                self._follow_measurement()
                if not self.shares_pictures:
                    self._uploads.drop()

    def tell(self, message: Wire) -> None:
        """A page that reads nothing is soon cut off for its silence, and then told afresh."""
        if self._outbox is not None and self._outbox.qsize() < MAX_UNSENT:
            self._outbox.put_nowait(message)

    def advise(self, text: str) -> None:
        self.tell(messages.Advice(text=text, cue=cue_of(text)))

    async def control(self, name: str, value: Value, by: str) -> Outcome:
        """A page that is away can be stopped from measuring; it is told when it comes back."""
        if (name, value) == ("measure", "off") and not self.connected and self.device:
            self._confirm(self.device, {name: value}, next(self._sequence))
            self._follow_measurement()
            self._is_to_stop = True
            return Outcome(status="applied", value=value)
        return await super().control(name, value, by)

    def dismiss(self, why: page.Farewell) -> None:
        if self.video.is_closed:
            return
        self.tell(page.Goodbye(why=why))
        self._outbox, self.connected = None, False
        self.call.conversation.pages.remove(self._show)
        super().close()
        self.video.close()
        self._uploads.drop()
        if self._meter is not None:
            self._meter.stop()

    def close(self) -> None:
        self.dismiss("ended")

    async def _stop_measuring(self) -> None:
        outcome = await self.commands.run("measure", "off", "The server")
        self._is_to_stop = outcome.status != "applied"

    def _follow(self) -> None:
        if self.gateway is not None:
            self.gateway.follow(self.tell if self.connected else None)
        self.on_change()

    async def _deliver(self, command: messages.Command) -> Outcome | None:
        if self.connected:
            self.tell(command)
            return None
        if self._is_paced:  # It may only be changing network, and gets the command as it returns.
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self.left_at_s + _RETURN_S - time.monotonic()):
                    await self._back.wait()
                return None
        return Outcome(status="failed", reason="the caller's page has lost its connection")

    def _greet(self, device: api.Device) -> None:
        self._record.log("device", f"{self.label} has {len(device.controls)} controls")

    def _take_picture(self, image: messages.Image) -> None:
        raise MessageError("a page sends its pictures by HTTP")

    def _move(self, location: Location) -> None:
        self.call.phones.place(self, location)

    def _show(self, text: str) -> bool:
        self._keep(line := page.Chat(id=secrets.token_hex(8), text=text, by="call-taker"))
        self.tell(line)
        return self.connected

    def _read(self, line: page.Chat) -> None:
        """A line that is sent again, because its echo was lost, is recorded once."""
        if line.id not in self._lines:
            who = "Caller" if self.gateway or self.id == "page-1" else self.label
            told = f"{who} wrote: {line.text}"
            self._record.log("chat", told, text=line.text, phone=self.id, who=who)
        self._keep(line := self._lines.get(line.id) or page.Chat(id=line.id, text=line.text))
        self._tasks.start(self._echo(line))

    async def _echo(self, line: page.Chat) -> None:
        await self._record.settle()
        self.tell(line)

    def _keep(self, line: page.Chat) -> None:
        self._lines[line.id] = line
        if len(self._lines) > MAX_LINES:
            del self._lines[next(iter(self._lines))]

    def _follow_measurement(self) -> None:
        what, has_motion = self.measures, bool(self.device and self.device.motion)
        if self._meter is not None and (what == "off" or has_motion != self._meter.has_motion):
            self._meter.stop()
            self._meter = None
        if self._meter is None and what != "off":
            self._meter = PageMeter(what, has_motion, self._report)
        elif self._meter is not None and what != self._meter.what:
            self._meter.turn_to(what)

    def _report(self, due: list[messages.Message]) -> None:
        for message in due:
            self.receive(message, next(self._sequence))
        readings = [message for message in due if isinstance(message, messages.Reading)]
        if self.vitals.what == "pressure":  # The server speaks of the sounds: see `Vitals`.
            readings = [r for r in readings[:1] if r.reason]
        if readings and not self.vitals.is_here and self._record.call.cpr is None:
            self.advise(next(filter(None, (reading.reason for reading in readings)), WORKING))
