"""The picture and the face, through a live call and the console. The faces are altered."""

import numpy as np
import pytest
from PIL import Image

from tests.support.agents import MEASURING_S, altered_agent
from tests.support.browser import Phone, chromium, link_of, write_y4m
from tests.support.console import Seat
from tests.support.inputs import faces, photographs, signals
from tests.support.processes import Agent
from vital_signs.face import blinks

pytestmark = pytest.mark.timeout(300)


def answered(seat, server):
    call = server.ringing()
    seat.click(seat.log_in().desk.header.answer)
    seat.sees()
    return call


def test_a_dark_picture_is_named_and_improved(server, tmp_path):
    Image.fromarray(photographs.photograph("coffee.png") // 4).save(tmp_path / "a.png")
    with (
        Seat(server.url) as seat,
        Agent(server.sip_port, "builtin", "--camera", tmp_path / "a.png"),
    ):
        call, video = answered(seat, server), seat.desk.video
        seat.until(lambda: video.advice.isVisible() and "Too dark: turn on" in video.advice.text())
        seat.press("Alt+E")
        seat.until(lambda: seat.desk.notice.text() == "The picture is usable")
        seat.sees(lambda frame: frame.mean() > 42)
        seat.until(lambda: not video.advice.isVisible())
        assert call.get()["device"]["values"]["exposure"] >= 2
        call.apply("camera", False)
        assert "no live video" in call.post("improve").json()["reason"]


def test_a_blurred_picture_is_flagged_and_retaken(server, tmp_path):
    pixels = photographs.photograph("coffee.png")
    photographs.smeared(pixels, 20, 30).save(tmp_path / "a.png")
    Image.fromarray(pixels).save(tmp_path / "b.png")
    cameras = ("--camera", tmp_path / "a.png", "--front-camera", tmp_path / "b.png")
    with Seat(server.url) as seat, Agent(server.sip_port, "builtin", *cameras):
        call, pictures = answered(seat, server), seat.desk.pictures
        seat.click(seat.desk.controls.buttons["snapshot"])
        seat.until(pictures.retake.isVisible)
        found = call.event("blurred by movement")["data"]
        scale = call.get("images")[0]["width"] / pixels.shape[1]
        assert (found["length_px"] / scale, found["angle_deg"]) == pytest.approx((20, 30), abs=3)
        call.apply("facing", "front")
        seat.click(pictures.retake)
        seat.until(lambda: pictures.strip.count() == 2 and not pictures.retake.isVisible())


def test_the_agent_reads_a_face_and_closed_eyes_raise_an_alarm(server, tmp_path):
    closures = [(2, 2.4), (5, 5.4), (8, 8.4), (14, 19)]
    film = faces.film("astronaut", 19.2, closures=closures, bpm=90, depth=0.012, away=(19, 99))
    small = [(time_s, pixels[::2, ::2].copy()) for time_s, pixels in film]
    # The wall stays in view, so that the film never loops back to open eyes.
    small += [(time_s, small[-1][1]) for time_s in np.arange(19.2, 120, 0.25)]
    video = signals.write_video(tmp_path / "a.mp4", small, crf="10", preset="ultrafast")
    flags = ("--camera", video, "--share=pictures")
    with (
        Seat(server.url) as seat,
        altered_agent("read_every_face", server.sip_port, "builtin", *flags),
    ):
        desk, call = seat.log_in().desk, server.ringing()
        seat.stop_clock()
        pulses = seat.watch_vitals(lambda: (desk.pulse.value.text(), desk.pulse.detail.text()))
        eyes = seat.watch_vitals(desk.vitals.face.eyes.text)
        seat.click(desk.header.answer)
        seat.click(desk.vitals.face.measure)
        value, detail = seat.until(lambda: [p for p in pulses if p[0].isdigit()], MEASURING_S)[0]
        assert int(value) == pytest.approx(90, abs=4)
        assert detail.startswith("From the face")
        seat.until(lambda: "The eyes are staying closed" in desk.bar.alarm.text(), MEASURING_S)
        assert any(text.startswith("▲ Eyes closed for") for text in eyes)
        seat.until(lambda: eyes[-1].startswith("Eyes not seen: no face"), MEASURING_S)
        assert not call.get()["alarms"][0]["passed"]
        assert call.vital("blinks")["value"] == pytest.approx(20, abs=8)


def has_seen_30_a_minute(vital):
    """A busy browser may send too few frames to be given a rate, but the blinks are counted."""
    count, seen_s = vital["details"].get("count", 0), vital["details"].get("seen_s")
    return count > 2 and (vital["value"] or 60 * count / seen_s) == pytest.approx(30, abs=6)


def test_the_server_reads_blinks_from_a_browsers_video(server, peer, tmp_path):
    film = faces.film("glasses", 2, closures=[(1, 1.25)], sway=0)
    camera = write_y4m(tmp_path / "a.y4m", (np.ascontiguousarray(f[::2, ::2]) for _, f in film), 15)
    with (
        chromium(camera) as browser,
        Phone(browser, link_of(call := peer.connect(server))) as phone,
    ):
        phone.tap("Pictures only").shows("Sharing: pictures, location")
        call.when(lambda seen: seen["device"])
        assert call.control("measure", "face")["status"] == "denied"
        phone.tap("Share video")
        call.sees()
        call.apply("measure", "face")
        call.apply("zoom", 2)  # Its hello must not end what the server is measuring.
        reading = call.vital("blinks", has_seen_30_a_minute, MEASURING_S)
        assert reading["value"] or reading["reason"] == blinks.TOO_SLOW
        phone.shows("Point the camera at the face")
        assert call.get()["measuring"] == "face"
        assert call.apply("measure", "off") == call.get()["measuring"]
