"""The page on a voice call: what it shares, how it is steered, and what it survives."""

import io
import ssl
import time

import numpy as np
import pytest
import zxingcpp
from PIL import Image
from playwright.sync_api import expect

from control_protocol import media
from dispatcher_gui.windows.invitation import Invitation
from tests.interop.test_sipp import loopback
from tests.support import PATIENCE_S, until
from tests.support.browser import PLACE, TURN_SECRET, Coturn, Phone, link_of
from tests.support.console import Seat, pixels
from tests.support.inputs import signals
from tests.support.inputs.signals import background, square_width
from tests.support.peer import Peer
from tests.support.processes import Process, Server, free_port

MARKUP = "<img src=x onerror=alert(1)><b>help</b>"


def is_zoomed(factor):
    return lambda frame: square_width(frame) == pytest.approx(factor * signals.SQUARE_PIXELS, abs=5)


def fresh_frames(call, count=5):
    with call.server.socket(f"{call.path}/media") as socket:
        frames = (media.unpack(socket.recv(PATIENCE_S)) for _ in range(5000))
        videos = (frame for frame in frames if isinstance(frame, media.Video))
        return [next(videos) for _ in range(count)]


def test_a_call_from_sipp_gains_video_by_the_consoles_qr_code(server, browser):
    stay = ("-sn", "uac", "-s", "911", "-m", 1, "-d", 600_000, f"127.0.0.1:{server.sip_port}")
    with Seat(server.url) as seat, Process(*stay, command=loopback(free_port(), 600)):
        desk, call = seat.log_in().desk, server.ringing()
        seat.click(desk.header.answer)
        seat.shows(call)
        seat.press("Alt+K")
        dialog = seat.opened(Invitation)
        (code,) = zxingcpp.read_barcodes(pixels(dialog.grab().toImage()).copy())
        with Phone(browser, code.text) as phone:
            names = phone.page.locator("#choices").get_by_role("button").all_inner_texts()
            assert names == ["Share video", "Pictures only", "Location only"]
            assert (phone.capturing(), call.get()["phones"]) == ([], [])
            phone.tap("Share video")
            seat.sees(is_zoomed(1))
            assert not [d for d in desk.findChildren(Invitation) if d.isVisible()]
            phone.shows("Sharing: live video, pictures, location")
            assert phone.capturing() == ["location", "video"]
            assert phone.page.evaluate("locks") == 1
            seat.slide("zoom", 14)
            seat.sees(is_zoomed(2))
            seat.until(lambda: "33.20750, -97.15260 within 12 m" in desk.header.location.text())
            assert desk.header.sharing.text() == "Shares location, pictures and live video"

            seat.click(desk.header.hang_up)
            phone.shows("The call has ended")
            assert phone.capturing() == []
            assert phone.page.reload().status == 410
            phone.shows("This link has expired")
            expect(phone.button("Share video")).to_be_hidden()


def test_each_picture_control_shows_in_the_pixels(browser, call):
    with Phone(browser, link_of(call)) as phone:
        phone.tap("Share video")
        plain = call.sees(is_zoomed(1))
        device = call.get()["device"]
        assert not {"torch", "facing", "speaker", "volume", "microphone"} & {*device["controls"]}
        assert call.control("torch", True)["status"] == "unsupported"

        def patch(frame):
            return frame[10:30, 10:30].mean(axis=(0, 1))

        def overshoot(frame):
            edge = (frame.shape[1] - signals.SQUARE_PIXELS) // 2
            return background(frame) - frame[230:250, edge - 2 : edge].mean(axis=(0, 2)).min()

        for name, value, shows in (
            ("exposure", 1, lambda f: abs(background(f) / background(plain) - 1.37) < 0.06),
            ("brightness", 3, lambda f: abs(background(f) - background(plain) + 46) < 5),
            ("contrast", 0, lambda f: f.max() < 200),
            ("saturation", 0, lambda f: np.ptp(patch(f)) < 8 < np.ptp(patch(plain))),
            ("sharpness", 30, lambda f: overshoot(f) > overshoot(plain) + 20),
            ("rotation", 90, lambda f: f.shape[:2] == (640, 480) and np.ptp(f[20, -20]) > 100),
        ):
            assert call.apply(name, value) == value
            call.sees(shows)
            call.apply(name, device["values"][name])

        call.apply("zoom", 14)
        call.apply("resolution", 3)
        name = call.apply("snapshot")
        phone.shows("Picture sent")  # At once, as it says so for only a few seconds.
        picture = Image.open(io.BytesIO(call.jpeg(name)))
        assert picture.size == (2000, 1500)
        assert is_zoomed(2)(np.asarray(picture.resize((640, 480))))


def test_the_caller_decides_and_can_see_it(browser, call):
    with Phone(browser, link_of(call)) as phone:
        phone.tap("Location only").shows("Sharing: location")
        call.when(lambda seen: seen["location"])
        for name, value in (("camera", True), ("snapshot", None), ("measure", "pulse")):
            outcome = call.control(name, value)
            assert (outcome["status"], outcome["reason"]) == (
                "denied",
                "the caller shares location only",
            )
        assert phone.page.evaluate("tracks.length") == 0
        phone.context.set_geolocation(PLACE | {"latitude": 33.21})
        call.when(lambda seen: seen["location"]["lat"] == 33.21)
        call.apply("locate")

        phone.tap("Pictures only").shows("Sharing: pictures, location")
        assert call.control("camera", True)["status"] == "denied"
        phone.tap("Take a picture").shows("Picture sent")
        assert len(call.get("images")) == 1
        assert phone.page.evaluate("connections.length") == 0

        phone.tap("Share video")
        call.sees()
        call.apply("camera", False)
        phone.shows("We have turned your camera off")
        assert (phone.capturing(), call.frame()) == (["location"], None)
        call.jpeg(call.apply("snapshot"))
        assert phone.capturing() == ["location"]
        call.apply("camera", True)
        call.sees()

        for number in range(12):
            call.post("text", text=f"Line {number} of a long talk").raise_for_status()
        phone.shows("Line 11")
        phone.shows("Sharing: live video")
        expect(phone.button("Stop sharing")).to_be_in_viewport(ratio=1)
        phone.tap("Stop sharing").shows("Nothing is shared")
        assert phone.capturing() == []
        call.event("Browser 1 shares nothing")
        assert call.frame() is None
        assert call.control("locate")["status"] == "denied"
        phone.page.reload()
        phone.shows("Nothing is shared")
        assert phone.page.evaluate("tracks.length + watches") == 0


def test_refused_permissions_are_explained_and_chat_goes_on(browser, call):
    with Phone(browser, link_of(call), allowed=()) as phone:
        phone.tap("Share video").shows("The camera is blocked")
        phone.shows("Location is blocked")
        phone.shows("Nothing is shared")
        call.event("Browser 1: the camera was not allowed")
        phone.write(MARKUP)
        assert call.event("Caller wrote")["data"]["text"] == MARKUP
        assert call.post("text", text=f"{MARKUP}?").json()["value"] == "page"
        phone.shows(f"{MARKUP}?")
        assert phone.page.locator("#lines img, #lines b").count() == 0

        phone.context.grant_permissions(["camera"])
        phone.tap("Share video")
        call.sees()
        expect(phone.page.get_by_text("The camera is blocked")).to_have_count(0)


def test_a_reload_a_lost_network_and_a_locked_screen(browser, call):
    with Phone(browser, link_of(call)) as phone:
        phone.tap("Share video")
        call.sees()
        call.apply("zoom", 14)
        call.post("text", text="Is he awake?")
        phone.page.reload()
        phone.shows("Sharing: live video")
        phone.shows("Is he awake?")
        fresh_frames(call)
        call.sees(is_zoomed(2))

        phone.context.set_offline(True)
        phone.shows("No connection")
        phone.write("He is not")
        phone.shows("not sent yet")
        phone.tap("Take a picture").shows("Sending picture")
        phone.context.set_offline(False)
        phone.shows("Picture sent")
        call.event("Caller wrote: He is not")
        expect(phone.page.get_by_text("not sent yet")).to_have_count(0)

        phone.lock(True)
        call.when(lambda seen: seen["device"]["paused"])
        assert (phone.capturing(), call.frame()) == (["location"], None)
        assert "out of the caller's view" in call.control("snapshot")["reason"]
        phone.lock(False)
        call.sees(is_zoomed(2))
        assert phone.page.evaluate("locks") == 2
        seen = call.get()
        assert [each["id"] for each in seen["phones"]] == ["call", "page-1"]
        assert sum("He is not" in event["text"] for event in call.get("events")) == 1


def test_the_call_taker_chooses_between_two_views(server, browser, peer):
    with Seat(server.url) as seat:
        desk, call = seat.log_in().desk, seat.shows(peer.connect(server))
        url, chooser = link_of(call), desk.controls.phones
        with Phone(browser, url) as first, Phone(browser, url) as second:
            first.tap("Share video")
            seat.sees()
            seat.slide("zoom", 27)
            seat.sees(is_zoomed(3))
            second.tap("Share video")
            seat.until(lambda: chooser.itemText(2) == "Browser 2: live video")
            assert chooser.currentIndex() == 1
            seat.press("Alt+Y")
            seat.sees(is_zoomed(1))
            seat.until(lambda: desk.controls.sliders["zoom"].readout.text() == "1.0×")
            seat.slide("zoom", 14)
            seat.sees(is_zoomed(2))
            chooser.activated.emit(1)
            seat.sees(is_zoomed(3))

            seat.click(desk.header.invite)
            seat.click(seat.opened(Invitation).revoke)
            seat.until(lambda: desk.video.view.image is None and not chooser.isVisible())
            for phone in (first, second):
                phone.shows("This link has been closed")
                assert phone.capturing() == []
        assert call.get()["state"] == "active"
        assert call.export().read("manifest.json")


def test_it_is_small_keeps_to_our_host_and_speaks_spanish(browser, call):
    with Phone(browser, link_of(call), locale="es-MX", viewport={"width": 320, "height": 568}) as p:
        assert p.page.locator("html").get_attribute("lang") == "es"
        p.tap("Compartir video").shows("Compartiendo: video en vivo")
        call.sees()
        files = [each for each in p.fetched if each.request.method == "GET"]
        assert sum(len(each.body()) for each in files) < 100_000
        assert {each.url.partition("/c/")[0] for each in p.fetched} == {call.server.url}
        assert "default-src 'none'" in p.response.headers["content-security-policy"]
        for button in p.page.get_by_role("button").all():
            expect(button).to_be_in_viewport(ratio=1)
            assert min(button.bounding_box()[side] for side in ("width", "height")) >= 48
        p.tap("English").shows("Sharing: live video")
        p.page.reload()
        p.shows("Stop sharing")


def test_relayed_video_outlives_its_turn_server_and_its_first_credentials(browser, tmp_path):
    port = free_port()
    config = f"""[page]
        turn = ["turn:127.0.0.1:{port}?transport=tcp"]
        turn_secret = "{TURN_SECRET}"
        turn_lifetime_s = 4
        relay_only = true"""
    with (
        Server(tmp_path, config=config) as server,
        Peer(server.sip_port) as peer,
        Phone(browser, link_of(call := peer.connect(server))) as phone,
    ):
        with Coturn(tmp_path, port):
            phone.tap("Share video")
            call.sees(is_zoomed(1))
            assert {each["candidateType"] for each in phone.stats("local-candidate")} == {"relay"}
            first = phone.page.evaluate("connections[0].getConfiguration().iceServers[0].username")
        until(lambda: call.frame() is None and time.time() > int(first.partition(":")[0]) + 1)
        with Coturn(tmp_path, port):
            call.sees(is_zoomed(1))


def test_one_flag_serves_https_to_a_phone(browser, tmp_path):
    with Server(tmp_path, "--self-signed") as first:
        trust = ssl.create_default_context(cafile=first.expect(r"^Cert +(\S+)")[1])
    with Server(tmp_path, "--self-signed", trust=trust) as server, Peer(server.sip_port) as peer:
        url = link_of(call := peer.connect(server))
        assert url.startswith("https://127.0.0.1:")
        with Phone(browser, url, ignore_https_errors=True) as phone:
            phone.tap("Share video")
            call.sees()
            call.jpeg(call.apply("snapshot"))
