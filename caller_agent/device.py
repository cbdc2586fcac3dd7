"""The phone's controls: what each does, and what the caller's sharing level lets through."""

import asyncio
import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any, Protocol

import av

from caller_agent.hardware import picture
from caller_agent.hardware.camera import Camera, CameraError, FileCamera, Shot
from caller_agent.hardware.capture import Capture
from caller_agent.hardware.mixer import Mixer
from caller_agent.hardware.motion import MotionSensor
from caller_agent.hardware.sound import FileMicrophone
from caller_agent.measuring import Measurement
from control_protocol import controls, messages
from control_protocol.controls import CONTROLS, Action, Sharing, Value
from control_protocol.location import Location
from control_protocol.messages import Outcome
from vital_signs.face import landmarks
from vital_signs.meter import uses_camera

MEASUREMENTS = controls.MEASUREMENTS

_LOOK = tuple(field.name for field in dataclasses.fields(picture.Look))
_WITH_ANY_CAMERA = {"camera", "snapshot", "resolution", *_LOOK}


class Outputs(Protocol):
    """Where what the device produces goes."""

    def state_changed(self) -> None: ...

    def send(self, message: messages.Message) -> None: ...

    def show_frame(self, frame: av.VideoFrame, time_s: float) -> None: ...

    def keep_picture(self, jpeg: bytes) -> str:
        """Queue a picture for upload, and return its name. May raise OSError."""


class Device:
    def __init__(
        self,
        cameras: Mapping[str, Camera],
        mixer: Mixer,
        location: Location | None,
        sharing: Sharing,
        outputs: Outputs,
        motion: MotionSensor | None = None,
    ) -> None:
        """`cameras` is keyed by "rear" and "front"."""
        #: Lowering it stops frames at once, even while a command is under way.
        self.sharing = sharing
        self.values: dict[str, Value] = {
            c.name: c.initial for c in CONTROLS.values() if c.initial is not None
        }
        if cameras and "rear" not in cameras:
            self.values["facing"] = "front"
        self._cameras = cameras
        self._mixer = mixer
        self._motion = motion
        self._reads_faces = landmarks.is_installed()
        self._location = location
        self._outputs = outputs
        self._loop = asyncio.get_running_loop()
        self._turn = asyncio.Lock()
        self._capture: Capture | None = None
        self._meter: Measurement | None = None
        self._torch_is_ours = self._measures_by_camera = self._rewind_sound = False
        self._measures_by_finger = False
        self._hardware: dict[tuple[Camera, str], Value] = {}
        self._look = picture.Look()
        self._renderer = picture.Renderer()
        self._recovery: asyncio.Task[None] | None = None

    @property
    def controls(self) -> list[str]:
        present = set(self._mixer.controls)
        if self._cameras:
            present |= _WITH_ANY_CAMERA | set(self._camera.hardware)
        if len(self._cameras) > 1:
            present.add("facing")
        if self._location is not None:
            present.add("locate")
        if self.measurements:
            present.add("measure")
        return [name for name in CONTROLS if name in present]

    @property
    def measurements(self) -> list[str]:
        without_camera = {
            "breathing": self._motion is not None,
            "heart_sounds": "microphone" in self._mixer.controls,
        }
        return [
            what
            for what in MEASUREMENTS
            if without_camera.get(what, False) or (self._cameras and self.needs_camera(what))
            if what != "face" or self._reads_faces
        ]

    def needs_camera(self, measurement: Value) -> bool:
        return uses_camera(str(measurement), self._motion is not None)

    @property
    def streaming(self) -> bool:
        """The one gate that every video frame passes."""
        return self.sharing is Sharing.VIDEO and self.values["camera"] is True

    @property
    def capturing(self) -> bool:
        return self._capture is not None

    @property
    def _camera(self) -> Camera:
        return self._cameras[str(self.values["facing"])]

    async def obey(self, name: str, value: Any) -> Outcome:
        try:
            control = controls.check(name, value)
        except controls.UnknownControl as error:
            return Outcome(status="unsupported", reason=str(error))
        except controls.InvalidValue as error:
            return Outcome(status="invalid", reason=str(error))
        async with self._turn:
            if not control.allowed(value, self.sharing, self._motion is not None):
                return Outcome(status="denied", reason=f"the caller shares {self.sharing.label}")
            if name not in self.controls:
                return Outcome(status="unsupported", reason=f"this device has no {name} control")
            if name == "measure" and value not in (*self.measurements, "off"):
                return Outcome(status="unsupported", reason=f"this device cannot measure {value}")
            try:
                if isinstance(control.takes, Action):
                    return await self._act(name)
                await self._set(name, value)
            except (CameraError, OSError, av.FFmpegError) as error:
                return Outcome(status="failed", reason=str(error))
            return Outcome(status="applied", value=self.values[name])

    async def share(self) -> None:
        """Stop what `sharing` forbids, and start the video if it allows that."""
        async with self._turn:
            await self._fall_back_to(self.sharing)
        if self.sharing is Sharing.VIDEO and self._cameras:
            outcome = await self.obey("camera", True)
            self._outputs.state_changed()
            if outcome.status == "failed":
                self._outputs.send(messages.DeviceStatus(text=f"no video: {outcome.reason}"))

    async def rest(self) -> None:
        """Between calls: nothing is captured, and the caller's choice of sharing is kept."""
        async with self._turn:
            self.values["measure"] = "off"
            await self._fall_back_to(Sharing.AUDIO)

    def go_hands_free(self) -> None:
        """For a caller who may not be able to reach the phone: heard, and hearing."""
        self.values |= {name: CONTROLS[name].initial for name in ("volume", "mic_gain")}
        self.values |= {"speaker": True, "microphone": True}
        self._mixer.adjust(self.values)

    async def close(self) -> None:
        """Release the camera, and leave its hardware as we found it."""
        async with self._turn:
            self.values |= {name: CONTROLS[name].initial for name in (*_LOOK, "measure")}
            await self._fall_back_to(Sharing.AUDIO)

    async def _fall_back_to(self, sharing: Sharing) -> None:
        for name in ("camera", "torch", "measure"):
            if not CONTROLS[name].allowed(self.values[name], sharing, self._motion is not None):
                self.values[name] = CONTROLS[name].initial
        with contextlib.suppress(CameraError):
            await self._settle()
        self._outputs.state_changed()

    async def _set(self, name: str, value: Value) -> None:
        before = dict(self.values)
        self.values[name] = value
        if name == "camera" and not value and self.needs_camera(self.values["measure"]):
            self.values["measure"] = "off"  # Off means no capture, for any purpose.
        if name == "torch":
            self._torch_is_ours = False
        try:
            await self._settle()
        except CameraError:
            self.values = before
            with contextlib.suppress(CameraError):
                await self._settle()
            raise

    async def _act(self, name: str) -> Outcome:
        if name == "locate":
            assert self._location is not None
            self._outputs.send(messages.Position(location=self._location))
        elif name == "focus":
            await asyncio.to_thread(self._camera.set, name, None)
        else:
            return await self._snapshot()
        return Outcome(status="applied")

    async def _snapshot(self) -> Outcome:
        try:
            await self._run_camera(True)
            assert self._capture is not None
            burst = await self._capture.burst()
        finally:
            await self._settle()
        megapixels: Any = self.values["resolution"]
        jpeg = await asyncio.to_thread(
            picture.sharpest, [s.frame for s in burst], self._look, megapixels
        )
        if not self.sharing.covers(Sharing.PICTURES):
            return Outcome(status="denied", reason=f"the caller shares {self.sharing.label}")
        return Outcome(status="applied", value=self._outputs.keep_picture(jpeg))

    async def _settle(self) -> None:
        """Make the world match `values`."""
        self._mixer.adjust(self.values)
        await self._settle_meter(str(self.values["measure"]))
        if not self._cameras:
            return
        measuring, hardware = self._measures_by_camera, self._camera.hardware
        if "torch" not in hardware:
            self.values["torch"] = False
        # A measurement needs untouched frames, so software takes over the look meanwhile.
        in_software: dict[str, Any] = {
            name: self.values[name] for name in _LOOK if measuring or name not in hardware
        }
        self._look = picture.Look(**in_software)
        await self._run_camera(measuring or self.values["camera"] is True)
        for camera in self._cameras.values():
            for name in self.values.keys() & camera.hardware:
                neutral = CONTROLS[name].initial
                active = camera is self._camera and name not in in_software
                wanted = self.values[name] if active else neutral
                if self._hardware.get((camera, name), neutral) != wanted:
                    await asyncio.to_thread(camera.set, name, wanted)
                    self._hardware[camera, name] = wanted
                    if self._capture is not None:
                        self._capture.forget()

    async def _settle_meter(self, what: str) -> None:
        if what == (self._meter.meter.what if self._meter else "off"):
            return
        by_camera = self.needs_camera(what)
        from_file = isinstance(self._mixer.microphone, FileMicrophone)
        replay = what == "pressure" and from_file and isinstance(self._camera, FileCamera)
        if self._meter is not None and (replay or not (by_camera and self._measures_by_camera)):
            self._meter.stop()
            self._meter = self._mixer.listener = None
        if replay:  # Recordings that were made together must be played together.
            await self._run_camera(False)
            self._rewind_sound = True
        if self._meter is not None:
            self._meter.meter.turn_to(what)
        elif what != "off":
            self._meter = Measurement(what, self._outputs.send, self._motion)
            self._mixer.listener = self._meter.hear
        by_finger = by_camera and what != "face"
        if by_finger and not self._measures_by_finger:
            self._torch_is_ours = not self.values["torch"]
            self.values["torch"] = True
        elif self._measures_by_finger and not by_finger and self._torch_is_ours:
            self.values["torch"] = False
        self._measures_by_camera, self._measures_by_finger = by_camera, by_finger

    async def _run_camera(self, wanted: bool) -> None:
        if self._capture is not None and not (wanted and self._capture.camera is self._camera):
            await self._capture.stop()
            self._capture = None
        if wanted and self._capture is None:
            capture = Capture(self._camera, self._on_shot, self._on_camera_failure)
            try:
                await capture.started()
            except (CameraError, asyncio.CancelledError):
                await capture.stop()
                raise
            self._capture = capture

    def _on_shot(self, shot: Shot) -> None:
        """On the capture thread."""
        if self._rewind_sound and isinstance(self._mixer.microphone, FileMicrophone):
            self._rewind_sound = False
            self._mixer.microphone.restart(shot.time_s)
        if (meter := self._meter) is not None:
            meter.add(shot, self._look.rotation)
        if self.streaming:
            frame = self._renderer.render(shot.frame, self._look)
            self._loop.call_soon_threadsafe(self._outputs.show_frame, frame, shot.time_s)

    def _on_camera_failure(self, fault: str) -> None:
        self._outputs.send(messages.DeviceStatus(text=f"the camera failed: {fault}"))
        self._recovery = asyncio.create_task(self._lose_camera())

    async def _lose_camera(self) -> None:
        async with self._turn:
            await self._fall_back_to(Sharing.AUDIO)
