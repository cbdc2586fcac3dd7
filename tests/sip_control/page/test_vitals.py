"""The vital signs from a browser's sensors. One fingertip is real; the rest is simulated."""

import time

import numpy as np
import pytest

from tests.support import shared, until
from tests.support.agents import settles_on
from tests.support.browser import Phone, chromium, link_of, write_y4m
from tests.support.console import Seat
from tests.support.inputs import recordings, signals
from vital_signs.ppg.finger import Colour

pytestmark = pytest.mark.timeout(300)  # A stall can start a measurement again.

# As iOS has it: no samples without permission, and no permission without a tap.
IOS_MOTION = """
DeviceMotionEvent.requestPermission = async () => {
  if (!navigator.userActivation.isActive || !event) throw new DOMException("", "NotAllowedError");
  window.breathing = setInterval(() => {
    const y = 0.15 * Math.sin((2 * Math.PI * performance.now()) / 2000);
    const accelerationIncludingGravity = { x: 0, y, z: -9.8 };
    dispatchEvent(new DeviceMotionEvent("devicemotion", { accelerationIncludingGravity }));
  }, 16);
  return "granted";
};
"""
# A heart that beats every 600 ms by the wall clock, and a pulse that peaks 260 ms after each S1.
# With no sound card, Chromium skips each buffer that it is late for, so these are long ones.
ONE_PATIENT = """
window.AudioContext = class extends AudioContext {
  constructor() { super({ latencyHint: 0.04 }); }
};
const onFrame = HTMLVideoElement.prototype.requestVideoFrameCallback;
HTMLVideoElement.prototype.requestVideoFrameCallback = function (step) {
  return onFrame.call(this, (ms) => step(ms, { captureTime: ms }));  // A canvas gives none.
};
const since = (ms) => ((ms + 300) % 600) - 300;
const now = () => performance.timeOrigin + performance.now();
const bump = (ms, width) => Math.exp(-((ms / width) ** 2));
navigator.mediaDevices.getUserMedia = async ({ video }) => {
  if (video) {
    const canvas = Object.assign(document.createElement("canvas"), { width: 160, height: 120 });
    const context = canvas.getContext("2d");
    setInterval(() => {
      const ms = since(now() - 260), blood = bump(ms, ms < 0 ? 80 : 130);
      context.fillStyle = `rgb(${220 - 20 * blood} ${40 - 4 * blood} 15)`;
      context.fillRect(0, 0, 160, 120);
    }, 33);
    return canvas.captureStream();
  }
  const context = new AudioContext(), out = context.createMediaStreamDestination();
  const buffer = context.createBuffer(1, 4000, 8000);
  const thud = (ms, hz, width) => bump(ms, width) * Math.cos((2 * Math.PI * hz * ms) / 1000);
  const beat = (_, n) => 0.4 * thud(n / 8 - 100, 48, 25) + 0.25 * thud(n / 8 - 350, 75, 16);
  buffer.getChannelData(0).set(Float32Array.from({ length: 4000 }, beat));
  let next = 600 * Math.ceil(now() / 600 + 1);
  setInterval(() => {
    for (; next - now() < 700; next += 600) {
      const source = new AudioBufferSourceNode(context, { buffer });
      source.connect(out);
      source.start(Math.max(0, context.currentTime + (next - 100 - now()) / 1000));
    }
  }, 100);
  return out.stream;
};
"""
NO_LATENCY = """
const settings = MediaStreamTrack.prototype.getSettings;
MediaStreamTrack.prototype.getSettings = function () {
  return { ...settings.call(this), latency: undefined };
};
"""


def finger_camera(path, times_s, colours, seconds):
    even_s = np.arange(30 * seconds) / 30
    colours = np.column_stack([np.interp(even_s, times_s, column) for column in colours.T])
    return write_y4m(path, (f for _, f in signals.fingertip_frames(even_s, colours, (160, 120))))


def test_a_real_fingertip_reads_within_5_of_its_chest_strap(server, playwright, peer, tmp_path):
    every = map(recordings.welltory, sorted(shared("data/welltory").glob("subject_*")))
    recording = next(r for r in every if r.values.mean(axis=0).min() > 5)
    camera = finger_camera(tmp_path / "a.y4m", *recording.stream, 60)
    with chromium(camera, playwright=playwright) as browser, Seat(server.url) as seat:
        desk, call = seat.log_in().desk, seat.shows(peer.connect(server))
        with Phone(browser, link_of(call)) as phone:
            phone.tap("Pictures only").shows("Sharing: pictures")
            began_s = time.monotonic()
            seat.until(lambda: desk.call.device)
            seat.click(desk.pulse.measure)
            phone.shows("Cover the back camera with a fingertip")
            call.apply("brightness", 0)  # Which must not reach the measurement.
            # A gap in the frames rightly starts the 10 s of measuring again.
            seat.until(lambda: desk.pulse.value.text().isdigit(), 55)
            end_s = time.monotonic() - began_s
            assert abs(int(desk.pulse.value.text()) - recording.reference(end_s - 10, end_s)) <= 5
            phone.shows("Good. Keep still.")
            assert phone.capturing() == ["location", "video"]

            phone.lock(True)
            seat.until(lambda: "no frames" in desk.pulse.detail.text())
            assert not desk.pulse.value.text().isdigit()


def test_a_scene_is_no_finger_and_the_page_sums_a_frame_up_as_python_does(browser, call):
    grain = np.random.default_rng(1).normal((200, 30, 12), 6, (120, 160, 3))
    scenes = [signals.busy_chart(3)[::2, ::2], signals.chart(160, 120), grain]
    with Phone(browser, link_of(call), locale="es") as phone:
        phone.tap("Solo fotos")
        call.when(lambda seen: seen["device"])
        call.apply("measure", "pulse")
        assert call.vital("pulse", lambda vital: "no finger" in vital["reason"])["value"] is None
        phone.shows("Cubra toda la lente")
        for scene in scenes:
            rgb = scene.clip(0, 255).astype(np.uint8)
            data = np.dstack([rgb, rgb[..., :1]]).ravel().tolist()
            summed = phone.page.evaluate(
                """async (data) => (await import("/c/static/samples.js"))
                  .colourOf({ data, width: 160, height: 120 })""",
                data,
            )
            ours = Colour.of(rgb)
            assert summed[:6] == pytest.approx([*ours.mean, *ours.spread], abs=0.06)
            assert summed[6] == pytest.approx(ours.detail, abs=0.005)


def test_breathing_from_the_browsers_accelerometer(browser, call):
    with Phone(browser, link_of(call), allowed=("camera", "accelerometer", "gyroscope")) as phone:
        sensors = phone.context.new_cdp_session(phone.page)
        for kind in ("accelerometer", "linear-acceleration", "gyroscope"):
            sensors.send("Emulation.setSensorOverrideEnabled", {"enabled": True, "type": kind})
            at_rest = {"xyz": {"x": 0, "y": 0, "z": 0}}
            sensors.send("Emulation.setSensorOverrideReadings", {"type": kind, "reading": at_rest})

        def breathe():
            tilt = 0.3 * np.sin(2 * np.pi * 24 / 60 * time.monotonic())
            reading = {"type": "accelerometer", "reading": {"xyz": {"x": 0, "y": tilt, "z": 9.8}}}
            sensors.send("Emulation.setSensorOverrideReadings", reading)
            time.sleep(0.04)

        breathe()
        phone.tap("Share video")
        until(lambda: (call.get()["device"] or {}).get("motion"), pause=breathe)
        call.apply("measure", "breathing")
        phone.shows("Lay the phone flat")
        readings = settles_on(call, "breathing", pytest.approx(24, abs=1), meanwhile=breathe)
    assert {reading["method"] for reading in readings} == {"chest motion"}


def test_motion_is_asked_for_in_a_tap_and_location_only_opens_no_sensor_unasked(browser, call):
    with Phone(browser, link_of(call), script=IOS_MOTION) as phone:
        phone.tap("Location only")
        call.when(lambda seen: seen["device"])
        assert "allow the microphone" in call.control("measure", "heart_sounds")["reason"]
        phone.shows("May we use the microphone")
        phone.tap("No")
        call.event("Measure heart sounds: denied")
        assert phone.capturing() == ["location"]
        assert "allow the motion sensor" in call.control("measure", "breathing")["reason"]
        call.apply("locate")  # The question holds up no other command.
        phone.tap("Yes").shows("Sharing: location, movement")
        call.event("Measure breathing: applied")
        call.vital("breathing", lambda vital: vital["waveform"])
        phone.tap("Stop sharing")
        call.when(lambda seen: seen["device"]["values"]["measure"] == "off")


def test_two_browsers_give_a_pressure(server, browser, peer):
    with Seat(server.url) as seat:
        desk, call = seat.log_in().desk, seat.shows(peer.connect(server))
        url, setup = link_of(call), desk.pressure_setup
        with (
            Phone(browser, url, script=ONE_PATIENT) as finger,
            Phone(browser, url, script=ONE_PATIENT) as chest,
        ):
            finger.tap("Pictures only").shows("Sharing: pictures, location")
            chest.tap("Pictures only").shows("Sharing: pictures, location")
            seat.until(setup.second.count)
            seat.click(desk.vitals.pressure.measure)
            seat.click(desk.vitals.pressure.set_up)
            setup.second.setCurrentIndex(0)
            seat.click(setup.pair)
            chest.shows("Press the bottom of the phone")
            reading = call.vital("pressure", lambda vital: "transit_ms" in vital["details"], 80)
            seat.until(lambda: desk.vitals.pressure.value.text()[0].isdigit())
            assert reading["method"] == "two phones"
            # The stand-ins' own way into the page adds a delay that the page cannot know of.
            assert reading["details"]["transit_ms"] == pytest.approx(260, abs=60)
            for sign in ("pulse", "heart_sounds"):
                assert call.vital(sign)["value"] == pytest.approx(100, abs=3)
            seat.click(desk.vitals.pressure.measure)
            until(lambda: "audio" not in chest.capturing() + finger.capturing())


def test_a_browser_that_cannot_time_its_sound_gives_rates_but_no_pressure(browser, call):
    with Phone(browser, link_of(call), script=ONE_PATIENT + NO_LATENCY) as phone:
        phone.tap("Pictures only")
        call.when(lambda seen: seen["device"])
        call.apply("measure", "pressure")
        for sign in ("pulse", "heart_sounds"):
            assert call.vital(sign, timeout_s=80)["value"] == pytest.approx(100, abs=3)
        call.vital("pressure", lambda vital: "cannot time the pulse" in (vital["reason"] or ""))
        timed = [vital for vital in call.get("vitals") if vital["method"] == "transit time"]
        assert {vital["value"] for vital in timed} == {None}
