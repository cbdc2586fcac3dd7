"""What iOS and Android are reported to do, imitated in Chromium. No phone was used."""

import io
import json
from pathlib import Path

import pytest
from PIL import Image
from playwright.sync_api import expect

from tests.sip_control.page.test_sharing import is_zoomed
from tests.support import until
from tests.support.browser import Phone, chromium, link_of
from tests.support.console import Seat
from tests.support.inputs import signals

IMITATION = Path(__file__).with_name("imitation.js").read_text()
SAMSUNG = ["camera2 1, facing front", "camera2 2, facing back", "camera2 0, facing back"]
GERMAN_IPHONE = [
    "Vorderkamera",
    "Rückseitige Triple-Kamera",
    "Rückkamera",
    "Rückseitige Telekamera",
]
IOS_18_2 = "Mozilla/5.0 (iPhone; CPU iPhone OS 18_2_1 like Mac OS X) Version/18.2 Safari/604.1"
NO_POSITION = """
navigator.permissions.query = async () => ({ state: "prompt" });
navigator.geolocation.watchPosition = () => 1;
navigator.geolocation.getCurrentPosition = (take) => (window.allowLocation = take);
"""
# It counts shutters, and notes each width that the camera takes. A stuck camera will not shrink.
WATCHED = """
window.shutters = 0; window.widths = new Set(); window.isStuck = false;
ImageCapture.prototype.takePhoto = async () => shutters++;
addEventListener("resize", ({ target }) => widths.add(target.videoWidth), true);
const constrain = MediaStreamTrack.prototype.applyConstraints;
MediaStreamTrack.prototype.applyConstraints = async function (wanted) {
  if (!isStuck || wanted.width.ideal > 2000) await constrain.call(this, wanted);
};
"""
WIDTH = "document.getElementById('camera').videoWidth"


def imitating(browser, call, script="", how=None, **traits):
    script = f"{IMITATION}; Object.assign(phone, {json.dumps(traits)}); {script}"
    return Phone(browser, link_of(call), script=script, **how or {})


def sharing(phone, call, choice="Share video"):
    phone.tap(choice)
    return call.when(lambda seen: seen["device"] and "torch" in seen["device"]["controls"])


def values(call):
    return call.get()["device"]["values"]


def waits(call, name, value, sensor):
    outcome = call.control(name, value)
    assert outcome["status"] == "timeout"
    assert f"waiting for the caller to allow the {sensor}" in outcome["reason"]


def test_a_camera_prompt_holds_up_neither_the_location_nor_other_commands(browser, call):
    with imitating(browser, call, asks=["video"]) as phone:
        phone.tap("Share video").shows("If your phone asks about the camera, tap Allow")
        phone.shows("Sharing: location")
        call.event("ask the caller to tap Allow")
        call.when(lambda seen: seen["location"] and seen["device"])
        waits(call, "snapshot", None, "camera")
        waits(call, "measure", "pulse", "camera")
        assert values(call)["measure"] == "off"
        call.apply("locate")
        call.apply("rotation", 90)
        call.apply("measure", "heart_sounds")
        assert phone.page.evaluate("phone.prompts.length") == 1

        phone.page.evaluate("phone.answer(true)")
        call.sees(lambda frame: frame.shape[0] > frame.shape[1])
        call.event("Take picture: applied")
        call.event(r"Measure pulse: failed \(it was called off")
        assert values(call)["measure"] == "heart_sounds"
        expect(phone.page.get_by_text("tap Allow")).to_have_count(0)


def test_a_microphone_prompt_leaves_the_pulse_running_and_a_stop_stands(browser, call):
    with imitating(browser, call) as phone:
        sharing(phone, call)
        call.apply("measure", "pulse")
        phone.page.evaluate("phone.asks = ['audio']")
        waits(call, "measure", "heart_sounds", "microphone")
        call.apply("zoom", 14)
        assert values(call)["measure"] == "pulse"
        phone.page.evaluate("phone.answer(true)")
        call.event("Measure heart sounds: applied")
        phone.shows("Sharing: live video, pictures, location, microphone")
        assert not call.get()["device"]["untimed"]

        call.apply("measure", "off")
        phone.page.evaluate("phone.asks = ['audio', 'video']")
        waits(call, "measure", "heart_sounds", "microphone")
        waits(call, "facing", "front", "camera")
        phone.tap("Stop sharing").shows("Nothing is shared")
        phone.page.evaluate("phone.answer(true)")
        call.event("Measure heart sounds: denied")
        call.event("Facing front: denied")
        assert phone.capturing() == []


def test_a_measurement_that_is_allowed_late_does_not_start_during_cpr(browser, call):
    with imitating(browser, call, asks=["audio"]) as phone:
        sharing(phone, call)
        waits(call, "measure", "heart_sounds", "microphone")
        call.post("cpr")
        phone.shows("CPR: push hard")
        phone.page.evaluate("phone.answer(true)")
        call.event("Measure heart sounds: failed")
        until(lambda: phone.capturing() == ["location", "video"])


def test_a_location_prompt_holds_up_no_other_command(browser, call):
    with imitating(browser, call, NO_POSITION) as phone:
        phone.tap("Pictures only")
        call.when(lambda seen: seen["device"] and "locate" in seen["device"]["controls"])
        assert "no position yet" in call.control("locate")["reason"]
        call.apply("zoom", 14)
        phone.page.evaluate("allowLocation({ coords: { latitude: 1, longitude: 2, accuracy: 9 } })")
        call.event("Locate: applied")
        assert call.get()["location"]["lat"] == 1


def test_ios_asks_again_for_a_camera_that_has_been_off(browser, call):
    with imitating(browser, call) as phone:
        sharing(phone, call)
        for is_allowed in (True, False):
            call.apply("camera", False)
            phone.page.evaluate("phone.asks = ['video']")
            waits(call, "camera", True, "camera")
            assert values(call)["camera"] is False
            phone.page.evaluate("(isAllowed) => phone.answer(isAllowed)", is_allowed)
            call.event("Camera on: applied" if is_allowed else "Camera on: denied")
        phone.shows("The camera is blocked")
        assert phone.capturing() == ["location"]
        phone.tap("Share video")
        call.sees()


def test_a_picture_is_silent_and_the_camera_goes_back_to_its_size(playwright, call):
    with (
        chromium(playwright=playwright) as browser,  # Its own fake camera goes up to 4K.
        Phone(browser, link_of(call), script=WATCHED) as phone,
    ):
        phone.tap("Share video")
        call.sees()
        call.apply("focus")  # Beside a control, Chromium ignores a size.
        call.apply("resolution", 5)
        assert Image.open(io.BytesIO(call.jpeg(call.apply("snapshot")))).width > 2500
        assert phone.page.evaluate(f"[shutters, widths.has(2592), {WIDTH}]") == [0, True, 1280]

        phone.page.evaluate("isStuck = true")
        call.apply("snapshot")
        until(lambda: phone.page.evaluate(f"[tracks.length, {WIDTH}]") == [2, 1280])
        call.apply("rotation", 90)
        call.sees(lambda frame: frame.shape[0] > frame.shape[1])


def test_the_cameras_own_controls_come_first_and_none_undoes_another(browser, call):
    with imitating(browser, call) as phone:
        sharing(phone, call)
        plain = call.sees()
        for name, value in {"zoom": 40, "torch": True, "exposure": -2, "focus": None}.items():
            call.apply(name, value)
        # The imitation changes no pixel: this is the canvas's half of the zoom.
        frame = call.sees(is_zoomed(2))
        assert signals.background(frame) == pytest.approx(signals.background(plain), abs=4)
        hardware = phone.page.evaluate("phone.hardware")
        assert [hardware[n] for n in ("zoom", "torch", "exposureCompensation")] == [2, True, -2]
        assert phone.page.evaluate("phone.constraints.width.ideal") == 1280
        phone.page.evaluate("phone.isOldChromium = true")
        call.apply("torch", False)
        assert call.apply("facing", "front") == "front"
        assert phone.page.evaluate("phone.hardware.facingMode") == "user"
        assert phone.capturing() == ["location", "video"]


def test_a_torch_whose_setting_lags_is_reported_as_it_is(browser, call):
    with imitating(browser, call, how={"user_agent": IOS_18_2}, torch="stale") as phone:
        sharing(phone, call)
        for is_on in (True, False, True):
            assert call.apply("torch", is_on) is is_on
            assert phone.page.evaluate("phone.hardware.torch") is values(call)["torch"] is is_on


def test_a_torch_that_is_dark_is_never_reported_on(browser, call):
    def goes(is_on):
        call.when(lambda seen: seen["device"]["values"]["torch"] is is_on)

    with imitating(browser, call, torch="dead") as phone:
        sharing(phone, call)
        assert call.control("torch", True)["status"] == "failed"
        phone.page.evaluate("phone.torch = 'true'")
        call.apply("torch", True)
        phone.page.evaluate("phone.hardware.torch = false")  # As when the phone is hot.
        goes(False)
        call.apply("torch", True)
        phone.lock(True)
        goes(False)
        phone.lock(False)
        goes(True)
        call.apply("camera", False)
        goes(False)
        assert call.control("torch", True)["reason"] == "the camera is off"
        call.apply("camera", True)
        assert phone.page.evaluate("phone.hardware.torch") is False


@pytest.mark.parametrize(
    ("lenses", "main"), [(SAMSUNG, "camera2 0, facing back"), (GERMAN_IPHONE, "Rückkamera")]
)
def test_the_main_lens_is_chosen_and_the_call_taker_can_change_it(
    server, browser, call, lenses, main
):
    def lens():
        return phone.page.evaluate("phone.hardware.deviceId")

    with imitating(browser, call, lenses=lenses) as phone, Seat(server.url) as seat:
        desk, count, seen = seat.log_in().desk, len(lenses) - 1, set()
        seat.shows(call)
        sharing(phone, call)
        assert lens() == main
        for number in (*range(1, count + 1), 1):
            label = f"Lens {number}/{count}"
            seat.until(lambda label=label: desk.controls.buttons["lens"].text() == label)
            seen.add(lens())
            seat.press("Alt+Shift+F")
        assert seen == set(lenses[1:])
        seat.until(lambda: desk.controls.buttons["lens"].text() == f"Lens 2/{count}")
        assert call.control("lens", "8")["status"] == "unsupported"

        seat.press("F5")  # A fingertip goes on the lens beside the torch.
        seat.until(desk.guide.isVisible)
        assert (lens(), phone.page.evaluate("phone.hardware.torch")) == (main, True)


def test_a_lens_that_will_not_open_does_not_cost_the_video(browser, call):
    with imitating(browser, call, lenses=SAMSUNG, broken=SAMSUNG[2:]) as phone:
        assert sharing(phone, call)["device"]["values"]["lens"] == "2"
        assert call.control("lens", "1")["status"] == "failed"
        call.apply("rotation", 90)
        call.sees(lambda frame: frame.shape[0] > frame.shape[1])


@pytest.mark.parametrize("microphone", ["silent", "busy"])
def test_beside_a_phone_call_it_asks_for_the_speaker_and_a_second_phone(
    server, browser, call, microphone
):
    with imitating(browser, call, microphone=microphone) as phone, Seat(server.url) as seat:
        desk = seat.log_in().desk
        seat.shows(call)
        phone.shows("put the call on speaker first")
        sharing(phone, call, "Pictures only")
        outcome = call.control("measure", "heart_sounds")
        assert outcome["status"] == ("applied" if microphone == "silent" else "failed")
        phone.shows("open this link on a second phone")

        call.apply("measure", "pressure")  # The finger goes on, for a second phone or a cuff.
        seat.until(lambda: "use a second phone" in desk.vitals.pressure.detail.text())
        assert desk.guide.words.text().startswith("If it is safe, put me on speaker first.")
        phone.shows("put the call on speaker first")


def test_while_video_is_blocked_pictures_take_its_place(browser, call):
    with Phone(browser, link_of(call)) as phone:
        phone.page.route("**/c/video", lambda route: route.abort())
        phone.tap("Share video").shows("Video is not getting through")
        phone.shows("Sharing: pictures, location")
        until(lambda: call.get("images"), pause=lambda: phone.page.wait_for_timeout(50))
        call.event("Browser 1 shares location and pictures")
        phone.page.unroute("**/c/video")
        phone.shows("Sharing: live video")
        call.sees()
        assert not call.get()["device"]["no_video"]
        expect(phone.page.get_by_text("Video is not getting through")).to_have_count(0)
