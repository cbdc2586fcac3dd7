"""The caller page in Firefox and WebKit, behind NAT and over HTTPS."""

import io
import ssl

import pytest
from PIL import Image

from tests.support import until
from tests.support.browser import link_of
from tests.support.engines import Firefox, WebKit
from tests.support.links import CENTRE
from tests.support.peer import Peer

TRACK = "document.getElementById('camera').srcObject.getTracks()[0]"
USUAL_SIZE = [1280, 960]


@pytest.fixture
def server(network, tmp_path):
    config = "command_timeout_s = 60\ndead_call_s = 600\nconsole_grace_s = 600"
    flags = ("--page-calls", "--self-signed")
    trust = ssl.create_default_context()
    trust.check_hostname, trust.verify_mode = False, ssl.CERT_NONE
    with network.server(tmp_path, *flags, config=config, trust=trust) as server:
        yield server


@pytest.fixture
def call(server):
    with Peer(server.sip_port) as peer:
        yield peer.connect(server)


@pytest.fixture
def open_in(network, server, tmp_path):
    """The call's link; or with no call, the page that places one."""

    def open_in(engine, call=None, **how):
        link = link_of(call).rpartition("/")[2] if call else "call"
        return engine(network, tmp_path, f"https://{CENTRE}:{server.http_port}/c/{link}", **how)

    return open_in


def camera_size(window):
    return window.run(
        "const { videoWidth, videoHeight } = document.getElementById('camera');"
        "return [videoWidth, videoHeight]"
    )


def comes_to(call, name, value):
    """These engines do not say that the camera is allowed, so a slow one counts as a prompt."""
    assert call.control(name, value)["status"] in ("applied", "timeout")
    return call.when(lambda seen: seen["device"]["values"].get(name) == value)["device"]


def gives_no_pressure(call):
    assert comes_to(call, "measure", "pressure")["untimed"]
    call.vital("pulse", lambda vital: "no frames" not in vital["reason"])
    call.vital("pressure", lambda vital: "cannot time the pulse" in vital["reason"])


def test_firefox_shares_video_and_is_steered(call, open_in):
    with open_in(Firefox, call) as window:
        window.tap("Share video").shows("Sharing: live video, pictures, location")
        call.sees(lambda frame: frame.shape[1] > frame.shape[0])
        assert call.when(lambda seen: seen["location"])["location"]["lat"] == 33.2075
        call.apply("rotation", 90)
        call.sees(lambda frame: frame.shape[1] < frame.shape[0])
        picture = Image.open(io.BytesIO(call.jpeg(call.apply("snapshot"))))
        assert picture.height > picture.width > 1000
        assert camera_size(window) == USUAL_SIZE
        gives_no_pressure(call)
        window.tap("Stop sharing").shows("Nothing is shared")
        call.event("Browser 1 shares nothing")


def test_firefoxs_own_prompts_hold_up_neither_the_call_nor_a_command(server, open_in):
    with open_in(Firefox, asks=True) as window:
        window.tap("Share video").shows("If your phone asks about the camera")
        call = server.ringing().answer()
        call.when(lambda seen: seen["device"] and "locate" in seen["device"]["controls"])
        for name, value in (("snapshot", None), ("locate", None), ("measure", "heart_sounds")):
            outcome = call.control(name, value)
            assert (outcome["status"], "allow" in outcome["reason"]) == ("timeout", True)
            call.apply("zoom", 14)
        assert "live video" not in window.text()


def test_webkit_has_no_webrtc_so_it_says_so_and_sends_pictures(call, open_in):
    with open_in(WebKit, call) as window:
        window.tap("Share video").shows("cannot send live video")
        window.shows("Sharing: pictures")
        call.event("this browser cannot send live video")
        assert call.when(lambda seen: seen["device"])["device"]["no_video"]
        until(lambda: call.get("images"))

        # Its mock camera has a torch and a zoom, and takes each set of constraints as the whole.
        call.when(lambda seen: "torch" in seen["device"]["controls"])
        call.apply("torch", True)
        call.apply("zoom", 14)
        call.apply("resolution", 5)
        picture = Image.open(io.BytesIO(call.jpeg(call.apply("snapshot"))))
        assert picture.width > 2500
        settings = window.run(f"return {TRACK}.getSettings()")
        assert (settings["torch"], settings["zoom"], camera_size(window)) == (True, 2, USUAL_SIZE)
        call.apply("torch", False)
        assert window.run(f"return {TRACK}.getSettings().torch") is False

        assert "torch" not in comes_to(call, "facing", "front")["controls"]
        comes_to(call, "facing", "rear")
        gives_no_pressure(call)


def test_a_call_from_webkit_does_not_pretend_to_have_sound(server, open_in):
    with open_in(WebKit) as window:
        window.shows("This browser cannot carry sound")
        window.tap("Location only")
        call = server.ringing().answer()
        window.shows("We have answered. Write to us.")
        call.event("can neither send nor play the call's sound")
        assert "microphone" not in window.text()
