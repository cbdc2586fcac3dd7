"""One emergency call from the caller's side: joins the phone, the device and the uploads."""

import asyncio
import contextlib
import random
import secrets
import time
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import av

from caller_agent import coaching
from caller_agent.chat import Chat, Display
from caller_agent.cpr import CprDisplay
from caller_agent.device import Device
from caller_agent.hardware.camera import Camera
from caller_agent.hardware.mixer import Mixer
from caller_agent.hardware.motion import MotionSensor
from caller_agent.hardware.simulated import SimulatedCamera, SimulatedMotion, SimulatedVoice
from caller_agent.outbox import Outbox
from caller_agent.previews import Previews
from caller_agent.telephony import notices
from caller_agent.telephony.phone import LOST, Line, Phone, PhoneEvents
from caller_agent.uplink import Uplink
from caller_agent.usage import report_usage
from caller_agent.video import Publisher
from control_protocol import messages, pidf
from control_protocol.controls import CONTROLS, Sharing
from control_protocol.location import Location
from sip_stack.signalling.body import TEXT, Part
from sip_stack.signalling.message import WORTH_RETRYING

REGISTRATION_WAIT_S = 2.0  # The call goes ahead after this, registered or not.
RETRY_S = 1.0
REDIAL_FOR_S, REDIAL_AFTER_S = 300, (0.5, 2.0)  # At random, so that callers do not come as one.
STALE_SAMPLES_S = 3.0


class Screen(Display, Protocol):
    def show_sharing(self, text: str) -> None:
        """What is leaving the phone right now; stays in view."""


@dataclass(frozen=True)
class Setup:
    uri: str
    line: Line
    make_phone: Callable[[Line, Mixer, PhoneEvents], Phone]
    cameras: Mapping[str, Camera]
    mixer: Mixer
    location: Location | None = None
    sharing: Sharing = Sharing.VIDEO
    outbox: Path | None = None
    #: For how long after the call to stay and wait for a callback.
    await_callback_s: float = 0
    motion: MotionSensor | None = None
    #: For a call that nobody may be able to tend: it is on speaker, and dials until it is through.
    is_automatic: bool = False


class Agent:
    def __init__(self, setup: Setup, screen: Screen) -> None:
        self._setup = setup
        self._screen = screen
        self._phone = setup.make_phone(setup.line, setup.mixer, self)
        self._device = Device(
            setup.cameras, setup.mixer, setup.location, setup.sharing, self, setup.motion
        )
        self._uplink = Uplink(self.state_changed)
        self._publisher = Publisher(self._report_problem, setup.line.trust, self._uplink)
        self._outbox = Outbox(setup.outbox, self._announce, self._report_problem, self._uplink)
        self._previews = Previews(self._uplink, setup.line.trust)
        self._simulated = [c for c in setup.cameras.values() if isinstance(c, SimulatedCamera)]
        self._chat = Chat(self._phone, screen, lambda: self._connected)
        self._cpr = CprDisplay(screen, self.send, setup.motion)
        self._session = messages.Session()
        self._ringback: asyncio.Task[None] | None = None
        self._reporting: asyncio.Task[None] | None = None
        self._is_callback = self._leaving = self._was_answered = False
        self._woken, self._samples_turn = asyncio.Event(), asyncio.Lock()
        self._outcomes: dict[int, asyncio.Task[messages.Outcome]] = {}
        self._last_hello: messages.Hello | None = None
        self._last_said: dict[str, str] = {}
        self._tasks: set[asyncio.Task[Any]] = set()
        self._closing: list[asyncio.Task[None]] = []
        self._connected = False
        self._may_dial = asyncio.Event()
        self._ended: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()

    async def run(self, duration_s: float | None = None) -> str | None:
        """Make the call. Returns None if it ended by someone's choice, or else why it failed."""
        try:
            await self._phone.open()
            self.state_changed()
            if self._setup.line.user:
                await _wait(self._may_dial, REGISTRATION_WAIT_S)
            if not self._ended.done():
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(duration_s):
                        await self._dial_until_over()
                if self._setup.await_callback_s and not self._leaving:
                    await self._await_callbacks()
        finally:
            await self._shut_down()
        return self._ended.result()

    async def _dial_until_over(self) -> None:
        """A call that is lost, as when the answering point crashes, is dialled again."""
        loop, gives_up_s = asyncio.get_running_loop(), 0.0
        if self._setup.is_automatic:
            self._device.go_hands_free()
        while True:
            self._screen.note(f"Calling {self._setup.uri}")
            self._was_answered = False
            self._phone.call(self._setup.uri, self._location_part())
            failure = await asyncio.shield(self._ended)
            if self._was_answered or failure == LOST:
                gives_up_s = loop.time() + REDIAL_FOR_S
            if failure is None or not (self._setup.is_automatic or loop.time() < gives_up_s):
                return
            self._screen.note(f"The call failed: {failure}. Dialling again")
            self._phone.hang_up()
            self._woken.clear()
            await _wait(self._woken, random.uniform(*REDIAL_AFTER_S))
            if not self._ended.done():  # A callback has come first.
                await asyncio.shield(self._ended)
            if self._leaving or self._ended.result() is None:
                return
            self._ended, self._is_callback = loop.create_future(), False

    async def _await_callbacks(self) -> None:
        loop = asyncio.get_running_loop()
        closes_at_s = loop.time() + self._setup.await_callback_s
        while not self._leaving and (left_s := closes_at_s - loop.time()) > 0:
            self._woken.clear()
            self.on_ended(None)
            failure = self._ended.result()
            self._phone.hang_up()
            self._forget_call()
            wait = f"{left_s / 60:.0f} minutes" if left_s >= 90 else f"{left_s:.0f} s"
            ending = f"The call failed: {failure}" if failure else "Call ended"
            self._screen.note(f"{ending}. A callback within {wait} is answered on speaker; q quits")
            await self._device.rest()
            await _wait(self._woken, left_s)
            await asyncio.wait([self._ended])

    @property
    def is_connected(self) -> bool:
        return self._connected

    @property
    def has_ended(self) -> bool:
        """By someone's choice, though a callback may still come."""
        return self._ended.done() and self._ended.result() is None

    async def deliver(self, message: messages.Message) -> int:
        """Its SIP status; 481 with no call."""
        return await self._transmit(message) if self._connected else 481

    # What the caller does.

    def share(self, sharing: Sharing) -> None:
        self._screen.note(f"You chose to share {sharing.label}")
        self._device.sharing = sharing
        self.state_changed()
        if self._connected:
            self._start(self._device.share())

    def take_picture(self) -> None:
        async def take() -> None:
            outcome = await self._device.obey("snapshot", None)
            self.state_changed()
            failed = outcome.status != "applied"
            self._screen.note(f"No picture: {outcome.reason}" if failed else "You took a picture")

        self._start(take())

    def type(self, line: str) -> None:
        self._chat.type(line)

    def say(self, line: str) -> None:
        self._chat.say(line)

    def hang_up(self) -> None:
        """End the call; with none, stop waiting for a callback."""
        self._leaving |= self._ended.done()
        self._may_dial.set()
        self._woken.set()
        self.on_ended(None)

    def leave(self) -> None:
        """Hang up, and wait for no callback."""
        self._leaving = True
        self.hang_up()

    # What the phone tells us.

    def on_registration(self, problem: str | None) -> None:
        self._may_dial.set()
        registered = f"Registered as {self._setup.line.user}"
        failed = f"Not registered ({problem}); an emergency call needs no account"
        self._say_once("registration", failed if problem else registered)

    def on_ringing(self) -> None:
        self._say_once("call", "Ringing")
        if self._ringback is None and not self._connected and not self._ended.done():
            self._ringback = asyncio.create_task(self._setup.mixer.ring_back())

    def on_answered(self) -> None:
        self._stop_ringback()
        if not self._ended.done():
            self._forget_call()
            self._connected = self._was_answered = True
            self._screen.note("Connected")
            self.state_changed()
            self._chat.begin()
            if not self._is_callback:  # Nobody may be there to see the camera come on.
                self._start(self._device.share())

    def on_callback(self) -> None:
        self._is_callback, self._connected = True, False
        if self._ended.done():
            self._ended = asyncio.get_running_loop().create_future()
        self._woken.set()
        self._device.go_hands_free()
        self._start(self._device.rest())
        self._screen.note("The emergency service is calling back; answering on speaker")

    def on_transfer(self, target: str) -> None:
        self._screen.note(f"You are being transferred to {target}")

    def on_transfer_failed(self, status: str) -> None:
        self._screen.note(f"The transfer failed ({status})")

    def on_network(self, notice: notices.Notice) -> None:
        if notice is notices.MOVING:
            self._uplink.be_wary()
        elif notice is notices.NO_SOUND:
            may_upload = self._session.relay and self._device.sharing.covers(Sharing.PICTURES)
            has_pictures = bool(may_upload) and "snapshot" in self._device.controls
            notice = notices.without_sound(has_pictures, not self._setup.is_automatic)
        self._say_once("network", notice.to_caller)
        if notice.to_desk and self._connected:
            self._start(self._insist(messages.DeviceStatus(text=notice.to_desk)))

    def on_typing(self, characters: str) -> None:
        self._chat.receive_typing(characters)

    def on_message(self, content_type: str, body: bytes) -> None:
        if self._ended.done():
            return
        if content_type == TEXT:
            self._chat.receive(body.decode(errors="replace"))
        elif content_type == messages.CONTENT_TYPE:
            try:
                self._receive(messages.decode(body))
            except messages.UnknownType:
                pass
            except messages.MessageError as error:
                self._report_problem(f"a message was ignored: {error}")

    def _stop_ringback(self) -> None:
        if self._ringback is not None:
            self._ringback.cancel()
            self._ringback = None

    def on_ended(self, failure: str | None) -> None:
        self._stop_ringback()
        if not self._ended.done():
            self._connected = False
            self._cpr.end()
            self._ended.set_result(failure)

    # What the device produces.

    def state_changed(self) -> None:
        device = self._device
        if not device.streaming:
            self._publisher.pause()
        if self._connected and device.streaming and self._session.whip:
            self._publisher.connect(self._session.whip)
        may_upload = self._connected and device.sharing.covers(Sharing.PICTURES)
        self._outbox.send_to(self._session.relay if may_upload else None)
        self._previews.send_to(
            self._session.whip if may_upload and self._session.previews else None
        )
        measuring = device.values["measure"]
        for camera in self._simulated:
            camera.finger_on_lens = device.needs_camera(measuring) and measuring != "face"
            camera.follow(self._cpr.coaching)
        if isinstance(voice := self._setup.mixer.microphone, SimulatedVoice):
            voice.on_chest = measuring in ("heart_sounds", "pressure")
        self._screen.show_sharing(self._describe_sharing())
        if self._connected and (hello := self._hello()) != self._last_hello:
            self._last_hello = hello
            self._start(self._send_hello(hello))

    def send(self, message: messages.Message) -> None:
        if isinstance(message, messages.Reading):
            for camera in self._simulated:
                camera.readings_left -= message.sign == "pulse" and message.value is not None
            line = coaching.line(message, self._device.values["measure"])
            if line and self._cpr.coaching is None:
                self._say_once(message.sign, line)
        elif isinstance(message, messages.DeviceStatus):
            self._screen.note(message.text[0].upper() + message.text[1:])
        self._start(
            (self._in_order if isinstance(message, messages.Samples) else self._transmit)(message)
        )

    def show_frame(self, frame: av.VideoFrame, time_s: float) -> None:
        if self._connected and self._device.streaming:
            self._publisher.show(frame, time_s)

    def keep_picture(self, jpeg: bytes) -> str:
        self._previews.add(name := self._outbox.add(jpeg), jpeg, self._outbox.is_waiting)
        return name

    def _receive(self, message: messages.Message) -> None:
        if isinstance(message, messages.Session):
            self._session = message
            self._reporting = self._reporting or self._start(
                report_usage(self._traffic, self._transmit)
            )
            self.state_changed()
        elif isinstance(message, messages.Budget):
            self._uplink.follow(message)
        elif isinstance(message, messages.Clock):
            self.send(messages.Clock(id=message.id, time_s=round(time.monotonic(), 5)))
        elif isinstance(message, messages.Advice):
            self._say_once("advice", f"Measuring: {message.text}")
        elif isinstance(message, messages.Coaching):
            self._cpr.follow(message)
            self.state_changed()
        elif isinstance(message, messages.Command):
            if message.id not in self._outcomes:
                self._outcomes[message.id] = self._start(self._obey(message))
            self._start(self._answer(message.id, self._outcomes))

    async def _obey(self, command: messages.Command) -> messages.Outcome:
        outcome = await self._device.obey(command.control, command.value)
        if outcome.status == "applied":
            value = None if command.value is None else outcome.value
            self._screen.note(f"Call-taker: {CONTROLS[command.control].phrase(value)}")
            if command.control == "measure" and value != "off":
                self._screen.note(coaching.how_to_begin(str(value), self._setup.motion is not None))
        else:
            self._screen.note(f"Call-taker asked for {command.control[:40]}: {outcome.reason}")
        return outcome

    async def _answer(self, number: int, of: dict[int, asyncio.Task[messages.Outcome]]) -> None:
        outcome = await of[number]
        if of is self._outcomes:  # Else the call that asked is over.
            self._start(self._insist(messages.Result(id=number, **outcome.model_dump())))
        self.state_changed()

    def _forget_call(self) -> None:
        """What one answering point was told, or gave us, means nothing to the next."""
        self._chat.end()
        self._cpr.end()
        if self._reporting is not None:
            self._reporting.cancel()
        self._closing.append(asyncio.create_task(self._publisher.close()))
        self._publisher = Publisher(self._report_problem, self._setup.line.trust, self._uplink)
        self._uplink.forget()
        self._session, self._outcomes = messages.Session(), {}
        self._last_hello = self._reporting = None

    def _traffic(self) -> tuple[int, int]:
        sent, received = zip(self._phone.traffic(), self._publisher.traffic(), strict=True)
        return sum(sent) + self._outbox.bytes_sent, sum(received)

    def _hello(self) -> messages.Hello:
        device = self._device
        controls = device.controls
        values = device.values | {"camera": device.streaming}
        others = (self._setup.mixer.microphone, self._setup.motion)
        return messages.Hello(
            controls=controls,
            measurements=device.measurements,
            values={name: values[name] for name in controls if name in values},
            sharing=device.sharing,
            simulated=bool(self._simulated)
            or any(isinstance(s, SimulatedVoice | SimulatedMotion) for s in others),
            motion=self._setup.motion is not None or None,
            paced=True,
            uploading=self._uplink.is_uploading or None,
        )

    def _describe_sharing(self) -> str:
        device = self._device
        if self._connected and device.streaming:
            camera = "CAMERA LIVE"
        else:
            camera = "camera on, for your pulse only" if device.capturing else "camera off"
        microphone = "" if device.values["microphone"] else " | microphone muted"
        measuring = CONTROLS["measure"].show(device.values["measure"])
        also = "" if measuring in ("off", "pulse") else f" | measuring {measuring}"
        also += " | movement, for CPR" * self._cpr.shares_motion
        return f"Sharing {device.sharing.label} | {camera}{microphone}{also}"

    def _location_part(self) -> Part | None:
        if self._setup.location is None:
            return None
        document = pidf.write(self._setup.location, self._setup.line.uri)
        return Part(pidf.CONTENT_TYPE, document, f"{secrets.token_hex(4)}@firstminute.invalid")

    async def _transmit(self, message: messages.Message) -> int:
        return await self._phone.send(messages.CONTENT_TYPE, messages.encode(message))

    async def _in_order(self, message: messages.Message) -> None:
        """Samples that overtook a lost message would leave a gap. Stale ones are of no use."""
        queued_s = time.monotonic()
        async with self._samples_turn:
            if time.monotonic() - queued_s < STALE_SAMPLES_S:
                await self._transmit(message)

    async def _insist(self, message: messages.Message) -> None:
        while await self._transmit(message) in WORTH_RETRYING:
            await asyncio.sleep(RETRY_S)

    async def _send_hello(self, hello: messages.Hello) -> None:
        """Sent again only while it is the newest, or it would undo a later one."""
        while hello is self._last_hello and await self._transmit(hello) in WORTH_RETRYING:
            await asyncio.sleep(RETRY_S)

    async def _announce(self, image: messages.Image) -> bool:
        if delivered := await self._transmit(image) < 300:
            self._screen.note(f"Picture sent: {image.name}")
        return delivered

    def _report_problem(self, text: str) -> None:
        self.send(messages.DeviceStatus(text=text))

    def _say_once(self, topic: str, text: str) -> None:
        if self._last_said.get(topic) != text:
            self._last_said[topic] = text
            self._screen.note(text)

    def _start(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _shut_down(self) -> None:
        self.on_ended(None)
        for task in self._tasks:
            task.cancel()
        self._outbox.close()
        self._previews.send_to(None)
        parts = (self._device, self._publisher, self._phone)
        await asyncio.gather(*(part.close() for part in parts), *self._closing)
        self._setup.mixer.close()
        if self._outbox.kept:
            count, folder = len(self._outbox.kept), self._outbox.folder
            self._screen.note(f"Pictures not sent: {count}, kept in {folder}")


async def _wait(event: asyncio.Event, longest_s: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(longest_s):
            await event.wait()
