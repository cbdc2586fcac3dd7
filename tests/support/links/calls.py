"""A whole call over the rig: each kind of caller, and a console that notes what reaches it."""

import contextlib
import ssl
import threading
import time
from dataclasses import dataclass

import numpy as np
from playwright.sync_api import sync_playwright
from websockets.exceptions import ConnectionClosed

from control_protocol import media
from sip_stack.streams.rtp import DEFAULT_PORTS
from tests.support import START_S, browser, program, until
from tests.support.inputs import signals
from tests.support.inputs.patients import write_wav
from tests.support.links import CENTRE, scene
from tests.support.links.shaper import UP
from tests.support.processes import Call, Process

CALLERS = ("pjsua2", "builtin", "page")


class Watcher:
    """`sound` and `video` hold each frame with the time at which it came."""

    def __init__(self, socket):
        self.sound, self.video = [], []
        threading.Thread(target=self._listen, args=(socket,), daemon=True).start()

    def _listen(self, socket):
        with contextlib.suppress(ConnectionClosed):
            for data in socket:
                frame = media.unpack(data)
                if kept := {media.Audio: [self.sound], media.Video: [self.video]}.get(type(frame)):
                    kept[0].append((time.monotonic(), frame))

    def frames_since(self, start_s):
        return [frame for at_s, frame in self.video if at_s > start_s]


@dataclass
class Trial:
    call: Call
    watcher: Watcher
    caller: Process | browser.Phone


@contextlib.contextmanager
def call_over(network, who, folder, *flags, share="video", config=""):
    """An answered call over HTTPS, with a console on it."""
    trust = ssl.create_default_context()
    trust.check_hostname, trust.verify_mode = False, ssl.CERT_NONE
    flags = ("--self-signed", "--page-calls", "--auto-answer", *flags)
    with network.server(folder, *flags, trust=trust, config=config) as server:
        place = _from_page if who == "page" else _from_agent
        with place(network, server, who, share, folder) as caller:
            found = until(lambda: server.calls(state="active"), START_S, lambda: time.sleep(0.1))
            call = Call(server, found[0]["id"])
            with server.socket(f"{call.path}/media") as socket:
                try:
                    yield Trial(call, Watcher(socket), caller)
                finally:
                    network.shape("clear")  # So that the goodbyes are quick.


@contextlib.contextmanager
def talking_agent(network, server, stack, folder, *flags):
    """It says a tone of 220 Hz, and has a location, so its INVITE is larger than a packet."""
    speaker = folder / "speaker.wav"
    own = ("--microphone=simulated", f"--speaker={speaker}", "--location=33.2,-97.1,20")
    with network.agent(server, stack, *own, *flags) as agent:
        agent.hears = lambda pitch_hz: signals.has_pitch(signals.played(speaker), pitch_hz)
        agent.expect("^Calling")
        yield agent


def _from_agent(network, server, stack, share, folder):
    files = ("--camera", scene.film(folder), "--microphone", _voice(folder))
    trust = ("--ca-file", server.data / "self-signed.crt")
    return network.agent(server, stack, *files, *trust, f"--share={share}")


@contextlib.contextmanager
def _from_page(network, server, who, share, folder):
    flags = [
        "--use-fake-device-for-media-stream",
        f"--use-file-for-fake-video-capture={scene.film(folder)}",
        f"--use-file-for-fake-audio-capture={_voice(folder)}",
        f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {CENTRE}",
        "--ignore-certificate-errors",
        "--no-proxy-server",
    ]
    with contextlib.ExitStack() as held:
        with network.at_phone():
            driver = held.enter_context(sync_playwright())
        chromium = driver.chromium.launch(executable_path=program("chromium"), args=flags)
        held.callback(chromium.close)
        url = f"https://{CENTRE}:{server.http_port}/c/call"
        phone = held.enter_context(browser.Phone(chromium, url))
        phone.page.locator(f"[data-share={share}]").tap()
        yield phone


def _voice(folder):
    """A simulated voice that never pauses, and that a noise filter does not take for a hum."""
    t = np.arange(4 * 16000) / 16000
    pitch = 2 * np.pi * (220 * t + 2 * np.sin(2 * np.pi * t))
    vowels = sum(np.sin(n * pitch) / n for n in range(1, 9)) * (1.3 + np.sin(2 * np.pi * 4 * t))
    return write_wav(folder / "voice.wav", 0.2 * vowels, 16000)


def voice_in(passages):
    """The share of the caller's voice that the link lost, and the delay of each packet it kept."""
    voice = [p for p in passages if p.way == UP and p.is_rtp and p.port <= DEFAULT_PORTS[1]]
    delays_s = [p.delay_s for p in voice if p.delay_s is not None]
    return 1 - len(delays_s) / len(voice), delays_s
