"""The server's end of the control protocol for one phone, whatever carries its messages."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable

from control_protocol import api, media, messages
from control_protocol.controls import CONTROLS, MEASUREMENTS, Action, Sharing, Value
from control_protocol.location import Location
from control_protocol.quality import DeviceLoad
from sip_control.devices.commands import Commands
from sip_control.media.video import Source
from sip_control.patient.compressions import Movement
from sip_control.patient.vitals import Vitals
from sip_control.patient.wearable import Wearable
from sip_control.records.record import Record
from sip_control.runtime.clock import now

LOAD_STALE_S = 7.0


def relocate(record: Record, location: Location) -> None:
    record.change(location=location)
    record.log("location", f"Location: {location}", **location.model_dump())


class Handset(ABC):
    is_page = False

    def __init__(
        self, record: Record, video: Source, timeout_s: float, phone_id: str, label: str
    ) -> None:
        self.id, self.label, self.video = phone_id, label, video
        #: As it last described itself; None for a phone that has no controls.
        self.device: api.Device | None = None
        self.connected = True
        self._follower: Callable[[], None] | None = None
        self.commands = Commands(record, self._carry_out, timeout_s, phone_id)
        self.vitals = Vitals(record, self)
        self._movement: Movement | None = None
        self._coaching: messages.Coaching | None = None
        self._record = record
        self._wearable = Wearable(record)
        video.tap(self._see)
        self._load: tuple[DeviceLoad, float] | None = None
        self._newest: dict[str, int] = {}

    @property
    def load(self) -> DeviceLoad | None:
        fresh = self._load is not None and time.monotonic() - self._load[1] < LOAD_STALE_S
        return self._load[0] if self._load and fresh else None

    @property
    def shares_pictures(self) -> bool:
        return self.device is not None and self.device.sharing.covers(Sharing.PICTURES)

    @property
    def measures(self) -> str:
        """What the device itself says that it is measuring."""
        return str(self.device.values.get("measure", "off")) if self.device else "off"

    def report_to(self, follower: Callable[[], None]) -> None:
        """Until this closes, tell `follower` whenever `device` or `connected` has changed."""
        self._follower = follower

    def on_change(self) -> None:
        if self._follower is not None:
            self._follower()
        else:
            self._record.change(device=self.device)

    def receive(self, message: messages.Message, sequence: int) -> None:
        """`sequence`, such as the CSeq, tells a late message from the newer one it would undo."""
        match message:
            case messages.Hello():
                self._hello(message, sequence)
            case messages.Result():
                self._result(message, sequence)
            case messages.Image():
                self._take_picture(message)
            case messages.Reading():
                if self._is_news(f"reading {message.sign}", sequence):
                    self.vitals.add_reading(message)
            case messages.Samples() | messages.Sounds():
                self._feel(message)
                self.vitals.add_timed(message)
            case messages.WornReading() | messages.Strip():
                self._wearable.take(message)
            case messages.Clock():
                self.vitals.clock.receive(message)
            case messages.Position():
                if self._is_news("location", sequence):
                    self._move(message.location)
            case messages.DeviceStatus():
                self._record.log("status", f"{self._named('Phone')}: {message.text}")
            case messages.Usage():
                self._load = (DeviceLoad(**message.model_dump()), time.monotonic())
            case messages.Budget():
                self.video.link.confirm(message.serial)
            case messages.Command() | messages.Session() | messages.Advice() | messages.Coaching():
                raise messages.MessageError(f"only the server may send a {message.type}")

    async def control(self, name: str, value: Value, by: str) -> messages.Outcome:
        if name == "measure" and self._is_for_the_server(value) and self.measures != "off":
            await self.commands.run(name, "off", by)
        return await self.commands.run(name, value, by)

    def show_cpr(self, coaching: messages.Coaching, movement: Movement | None) -> None:
        """`movement` gets our video and motion. A plain phone has only the beat in its sound."""
        self._coaching, self._movement = coaching, movement
        if self.device is not None:
            self._tell_of_cpr()

    def close(self) -> None:
        self.vitals.close()
        self.commands.close()
        self._follower = lambda: None

    @abstractmethod
    def tell(self, message: messages.Message) -> None: ...

    @abstractmethod
    def advise(self, text: str) -> None: ...

    @abstractmethod
    async def _deliver(self, command: messages.Command) -> messages.Outcome | None: ...

    @abstractmethod
    def _greet(self, device: api.Device) -> None:
        """It has said its first hello."""

    @abstractmethod
    def _take_picture(self, image: messages.Image) -> None: ...

    def _tell_budget(self, budget: messages.Budget) -> None:
        self.tell(budget)

    def _tell_of_cpr(self) -> None:
        if coaching := self._coaching_now():
            self.tell(coaching)

    def _coaching_now(self) -> messages.Coaching | None:
        if self._coaching is None or (cpr := self._record.call.cpr) is None:
            return self._coaching
        since_s = max(0, round((now() - cpr.started_at).total_seconds(), 3))
        return self._coaching.model_copy(update={"since_s": since_s})

    def _see(self, frame: media.Video) -> None:
        self.vitals.add_media(frame)
        if self._movement is not None:
            self._movement.add(self.id, frame)

    def _feel(self, message: object) -> None:
        if self._movement and isinstance(message, messages.Samples) and message.sensor == "motion":
            self._movement.add(self.id, message)

    def _is_for_the_server(self, what: object) -> bool:
        """A device that cannot read a face has it read from its video."""
        return self.device is not None and what == "face" and what not in self.device.measurements

    async def _carry_out(self, command: messages.Command) -> messages.Outcome | None:
        if command.control != "measure" or self.device is None:
            return await self._deliver(command)
        if self._is_for_the_server(command.value):
            if self.device.sharing is not Sharing.VIDEO:
                reason = f"the caller shares {self.device.shares}; this needs live video"
                return messages.Outcome(status="denied", reason=reason)
            self.video.ask_for_keyframe()
            return self.vitals.measure_here("face")
        if self.vitals.is_here and command.value == "off":
            return self.vitals.measure_here("off")
        return await self._deliver(command)

    def _move(self, location: Location) -> None:
        relocate(self._record, location)

    def _named(self, own: str) -> str:
        return own if self.id == api.OWN_PHONE else self.label

    def _is_news(self, topic: str, sequence: int) -> bool:
        self._newest[topic] = max(sequence, self._newest.get(topic, sequence))
        return self._newest[topic] == sequence

    def _hello(self, hello: messages.Hello, sequence: int) -> None:
        if not self._is_news("hello", sequence):
            return
        before = self.device
        device = api.Device(
            controls=[name for name in hello.controls if name in CONTROLS],
            measurements=[name for name in hello.measurements if name in MEASUREMENTS],
            values=before.values if before else {},
            sharing=hello.sharing,
            simulated=hello.simulated,
            motion=bool(hello.motion),
            page=self.is_page,
            paused=bool(hello.paused),
            no_video=bool(hello.no_video),
            untimed=bool(hello.untimed),
            lenses=hello.lenses or 0,
        )
        self._confirm(device, hello.values, sequence)
        if hello.paced:
            self.video.link.pace(self._tell_budget)
            self.video.link.follow_upload(bool(hello.uploading))
        if before is None:
            self._greet(device)
            self._tell_of_cpr()
        if before is None or before.shares != device.shares:
            text = f"{self._named('Caller')} shares {device.shares}"
            self._record.log("sharing", text, sharing=hello.sharing.value, phone=self.id)

    def _result(self, result: messages.Result, sequence: int) -> None:
        control, device = self.commands.control_of(result), self.device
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
        before, self.device = self.device, device.model_copy(update={"values": confirmed})
        self.vitals.follow_device(self.measures)
        is_on = confirmed.get("camera") is not False and not device.paused
        self.video.permit(device.sharing is Sharing.VIDEO and is_on)
        if self.device != before:
            self.on_change()
