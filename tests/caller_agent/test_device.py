"""What the controls and the sharing level do to the camera itself."""

import asyncio
import itertools
from unittest.mock import Mock

import av
import pytest

from caller_agent.device import Device
from caller_agent.hardware.camera import CameraError, paced
from caller_agent.hardware.mixer import Mixer
from caller_agent.hardware.simulated import SimulatedMotion, SimulatedVoice
from control_protocol.controls import Sharing
from tests.support.inputs.signals import chart


class WatchedCamera:
    warm_up_s = 0
    hardware = ("torch", "focus", "brightness")

    def __init__(self):
        self.capturing, self.opened, self.unplugged, self.settings = False, 0, False, {}

    def set(self, control, value):
        self.settings[control] = value

    def shots(self):
        self.capturing, self.opened = True, self.opened + 1
        frame = av.VideoFrame.from_ndarray(chart(), "rgb24")
        try:
            for shot in paced((frame, n / 30) for n in itertools.count()):
                if self.unplugged:
                    raise CameraError("unplugged")
                yield shot
        finally:
            self.capturing = False


@pytest.fixture
async def phone():
    phone = Mock(rear=WatchedCamera(), front=WatchedCamera())
    phone.keep_picture.return_value = "name.jpg"
    cameras = {"rear": phone.rear, "front": phone.front}
    phone.device = Device(cameras, Mixer(None, None), None, Sharing.VIDEO, phone)
    yield phone
    await phone.device.close()
    assert not phone.rear.capturing


async def apply(phone, control, value=None):
    assert (await phone.device.obey(control, value)).status == "applied"


async def test_camera_off_stops_capture_even_while_measuring(phone):
    await apply(phone, "camera", True)
    await apply(phone, "measure", "pulse")
    assert phone.rear.capturing
    assert phone.rear.settings == {"torch": True}
    await apply(phone, "camera", False)
    assert not phone.rear.capturing
    assert (phone.device.values["measure"], phone.rear.settings) == ("off", {"torch": False})


async def test_audio_only_never_opens_the_camera(phone):
    phone.device.sharing = Sharing.AUDIO
    await phone.device.share()
    for order in (("camera", True), ("snapshot", None), ("measure", "pulse"), ("torch", True)):
        assert (await phone.device.obey(*order)).status == "denied"
    assert (phone.rear.opened, phone.rear.settings) == (0, {})


async def test_at_audio_only_the_heart_and_the_chest_are_measured_without_the_camera(phone):
    phone.device.sharing = Sharing.AUDIO
    assert (await phone.device.obey("measure", "breathing")).status == "denied"
    sensors = (Mixer(SimulatedVoice(), None), None, Sharing.AUDIO, phone, SimulatedMotion())
    phone.device = Device({"rear": phone.rear}, *sensors)
    assert (await phone.device.obey("measure", "pressure")).status == "denied"
    for what in ("breathing", "heart_sounds"):
        await apply(phone, "measure", what)
    assert (phone.rear.opened, phone.rear.settings) == (0, {})
    await phone.device.rest()
    assert phone.device.values["measure"] == "off"


async def test_pictures_only_opens_it_for_a_moment_and_shows_no_frame(phone):
    phone.device.sharing = Sharing.PICTURES
    await apply(phone, "snapshot")
    assert (phone.rear.opened, phone.rear.capturing) == (1, False)
    await apply(phone, "measure", "pulse")
    await apply(phone, "snapshot")
    assert phone.keep_picture.call_count == 2
    phone.show_frame.assert_not_called()


async def test_a_picture_under_way_is_dropped_when_the_caller_stops_sharing(phone):
    taking = asyncio.create_task(phone.device.obey("snapshot", None))
    await asyncio.sleep(0)
    phone.device.sharing = Sharing.AUDIO
    assert (await taking).status == "denied"
    phone.keep_picture.assert_not_called()


async def test_hardware_is_used_except_while_measuring_and_is_put_back(phone):
    await apply(phone, "brightness", 8)
    await apply(phone, "focus")
    assert phone.rear.settings == {"brightness": 8, "focus": None}
    await apply(phone, "measure", "pulse")
    assert phone.rear.settings["brightness"] == 5
    await apply(phone, "measure", "off")
    assert phone.rear.settings["brightness"] == 8
    await phone.device.close()
    assert phone.rear.settings["brightness"] == 5


async def test_facing_swaps_cameras_and_a_broken_one_leaves_the_other_running(phone):
    await apply(phone, "camera", True)
    await apply(phone, "facing", "front")
    assert (phone.rear.capturing, phone.front.capturing) == (False, True)
    phone.rear.unplugged = True
    outcome = await phone.device.obey("facing", "rear")
    assert (outcome.status, outcome.reason) == ("failed", "unplugged")
    assert (phone.device.values["facing"], phone.front.capturing) == ("front", True)


async def test_a_camera_that_dies_is_reported_and_shown_as_off(phone):
    await apply(phone, "camera", True)
    changed = asyncio.Event()
    phone.state_changed = changed.set
    phone.rear.unplugged = True
    await changed.wait()
    assert phone.device.values["camera"] is False
    assert phone.send.call_args.args[0].text == "the camera failed: unplugged"
