"""A call that the page places itself."""

import pytest
from playwright.sync_api import expect

from tests.support import until
from tests.support.browser import TURN_SECRET, Coturn, Phone
from tests.support.inputs import signals
from tests.support.processes import Server, free_port

# The pitch that the page's loudspeaker is given, if it is given anything.
HEARD = """async () => {
  const speaker = document.querySelector("audio");
  if (speaker.paused || !speaker.srcObject) return 0;
  if (window.ear?.source.mediaStream !== speaker.srcObject) {
    const context = new AudioContext({ sampleRate: 16000 });
    const source = context.createMediaStreamSource(speaker.srcObject);
    window.ear = { source, analyser: source.connect(new AnalyserNode(context)) };
  }
  const levels = new Float32Array(1024);
  ear.analyser.getFloatFrequencyData(levels);
  const loudest = Math.max(...levels);
  return loudest > -50 ? (levels.indexOf(loudest) * 8000) / 1024 : 0;
}"""
# A steady tone is just what a browser's voice filter takes out.
UNFILTERED = """
const devices = navigator.mediaDevices, open = devices.getUserMedia.bind(devices);
const raw = { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
devices.getUserMedia = (wanted) => open(wanted.audio ? { audio: raw } : wanted);
"""


@pytest.fixture
def server(tmp_path):
    with Server(tmp_path, "--page-calls") as server:
        yield server


@pytest.fixture
def hasty_server(tmp_path):
    """It soon gives up on a page that has gone."""
    config = "no_media_s = 0.5\ndead_call_s = 3\nsip_t1_s = 0.1"
    with Server(tmp_path, "--page-calls", config=config) as server:
        yield server


def talk(call, phone, pitch_hz):
    def is_heard():
        """After a reload, a browser plays unasked only if its microphone happened to open first."""
        if phone.page.get_by_text("Turn the sound on?").is_visible():
            phone.tap("Yes")
        return abs(phone.page.evaluate(HEARD) - pitch_hz) < 12

    call.hears(700)
    call.says(pitch_hz, is_heard)


def test_a_whole_call_with_reloads_while_it_rings_and_while_it_runs(server, browser):
    url = server.expect(r"^Page +(\S+)")[1]
    with Phone(browser, url, script=UNFILTERED) as phone:
        phone.shows("Call for help")
        assert server.calls() == []
        phone.tap("Share video").shows("Calling. Do not hang up.")
        call = server.ringing()
        assert call.when(lambda seen: seen["location"])["state"] == "ringing"
        phone.page.reload()
        phone.shows("Calling. Do not hang up.")
        call.answer()
        phone.shows("We have answered")
        talk(call, phone, 440)
        call.sees(lambda frame: signals.square_width(frame) > 0)
        assert call.get()["quality"]["audio"]["encryption"].startswith("DTLS")

        phone.page.reload()
        talk(call, phone, 550)
        call.apply("microphone", False)
        phone.shows("Sharing: live video, pictures, location")
        expect(phone.page.get_by_text("microphone")).to_have_count(0)
        call.apply("microphone", True)
        call.http.delete(f"{call.path}/link").raise_for_status()
        phone.tap("Stop sharing").shows("Sharing: microphone")
        call.hears(700)

        phone.tap("Hang up").tap("No").tap("Hang up").tap("Yes").shows("The call has ended")
        ended = call.ended()
        assert (ended["end_reason"], ended["return_path"]) == ("the caller hung up", None)
        assert (phone.capturing(), len(server.calls())) == ([], 1)
        phone.tap("Call again").shows("Call for help")


def test_with_every_permission_refused_the_call_still_goes_through(hasty_server, browser):
    with Phone(browser, f"{hasty_server.url}/c/call", allowed=()) as phone:
        phone.tap("Location only").shows("The microphone is blocked")
        call = hasty_server.ringing().answer()
        phone.write("fire")
        call.event("Caller wrote: fire")
        until(lambda: any(each["packetsReceived"] for each in phone.stats("inbound-rtp")))
    assert call.ended()["follow_up"] == "dropped"


def test_a_page_that_is_closed_while_it_rings_is_an_abandoned_call(hasty_server, browser):
    with Phone(browser, f"{hasty_server.url}/c/call") as phone:
        phone.tap("Location only").shows("Calling")
        call = hasty_server.ringing()
    assert call.ended()["follow_up"] == "abandoned"


def test_voice_through_coturn_comes_back_after_its_path_breaks(browser, tmp_path):
    port = free_port()
    config = f"""[page]
        turn = ["turn:127.0.0.1:{port}"]
        turn_secret = "{TURN_SECRET}"
        relay_only = true"""
    with (
        Server(tmp_path, "--page-calls", "--auto-answer", config=config) as server,
        Phone(browser, f"{server.url}/c/call", script=UNFILTERED) as phone,
    ):
        with Coturn(tmp_path, port):
            phone.tap("Location only").shows("We have answered")
            call = server.active()
            talk(call, phone, 440)
            assert {each["candidateType"] for each in phone.stats("local-candidate")} == {"relay"}
        with Coturn(tmp_path, port):
            talk(call, phone, 550)
