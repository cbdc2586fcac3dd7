"""Debian's Chromium at the size of a phone, with files for its camera and microphone."""

import contextlib
import json
import secrets
import socket
import struct
import threading

import av
from playwright.sync_api import expect, sync_playwright
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from control_protocol.page import HEARTBEAT_S
from tests.support import PATIENCE_S, ROOT, START_S, program, until
from tests.support.processes import Call, Process, free_port

PHONE = {"viewport": {"width": 360, "height": 640}, "is_mobile": True, "has_touch": True}
PLACE = {"latitude": 33.2075, "longitude": -97.1526, "accuracy": 12}
TURN_SECRET = "a secret for tests only"
FLAGS = (
    "--use-fake-device-for-media-stream",
    "--allow-loopback-in-peer-connection",
    "--disable-features=WebRtcHideLocalIpsWithMdns",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)
# Keeps what the page opens, so that a test can see what is being captured.
WITNESS = """
window.tracks = []; window.connections = []; window.locks = 0; window.watches = 0;
const count = (owner, name, note) => {
  const real = owner?.[name];
  if (real) owner[name] = function (...given) { return note(real.apply(this, given)); };
};
const keep = (stream) => (tracks.push(...stream.getTracks()), stream);
count(navigator.mediaDevices, "getUserMedia", (opening) => opening.then(keep));
count(navigator.wakeLock, "request", (lock) => (locks++, lock));
count(navigator.geolocation, "watchPosition", (watch) => (watches++, watch));
count(navigator.geolocation, "clearWatch", () => watches--);
window.RTCPeerConnection = class extends RTCPeerConnection {
  constructor(...given) { super(...given); connections.push(this); }
};
"""

expect.set_options(timeout=1000 * PATIENCE_S)


def write_y4m(path, frames, rate=30):
    """What Chromium takes for a camera. It plays the file in a loop, from when it is opened."""
    with path.open("wb") as file:
        for pixels in frames:
            if not file.tell():
                height, width = pixels.shape[:2]
                file.write(f"YUV4MPEG2 W{width} H{height} F{rate}:1 Ip A1:1 C420jpeg\n".encode())
            planes = av.VideoFrame.from_ndarray(pixels, "rgb24").to_ndarray(format="yuv420p")
            file.write(b"FRAME\n" + planes.tobytes())
    return path


@contextlib.contextmanager
def chromium(camera=None, microphone=None, playwright=None):
    files = {"video": camera, "audio": microphone}
    flags = [f"--use-file-for-fake-{kind}-capture={path}" for kind, path in files.items() if path]
    with contextlib.nullcontext(playwright) if playwright else sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program("chromium"), args=[*FLAGS, *flags])
        with contextlib.closing(browser):
            yield browser


class Phone:
    """It fails on leaving if a script went wrong, or the page broke its security policy."""

    def __init__(self, browser, url, allowed=("camera", "microphone", "geolocation"), **how):
        scripts = (how.pop("script", ""), WITNESS)
        options = PHONE | {"permissions": list(allowed), "geolocation": PLACE, "locale": "en-US"}
        self.context = browser.new_context(**options | how)
        self.context.add_init_script(";".join(scripts))
        self.page, self.faults, self.fetched = self.context.new_page(), [], []
        self.page.on("pageerror", self.faults.append)
        self.page.on("console", lambda m: "Policy" in m.text and self.faults.append(m.text))
        self.page.on("response", self.fetched.append)
        self.response = self.page.goto(url)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.context.close()
        assert not self.faults

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def tap(self, name):
        self.button(name).tap()
        return self

    def shows(self, text):
        expect(self.page.get_by_text(text).filter(visible=True).first).to_be_in_viewport()

    def write(self, text):
        self.page.get_by_role("textbox").fill(text)
        self.tap("Send")

    def capturing(self):
        kinds = "tracks.filter((track) => track.readyState === 'live').map(({ kind }) => kind)"
        return sorted(self.page.evaluate(f"[...{kinds}, ...(watches ? ['location'] : [])]"))

    def lock(self, locked):
        """Headless, a page is never hidden; this is what a locked screen looks like to it."""
        self.page.evaluate(
            """(value) => {
              Object.defineProperty(document, "hidden", { value, configurable: true });
              document.dispatchEvent(new Event("visibilitychange"));
            }""",
            locked,
        )

    def stats(self, kind):
        """From the newest WebRTC connection that has any of this kind."""
        every = "connections.filter((c) => c.signalingState != 'closed').map((c) => c.getStats())"
        script = f"async () => (await Promise.all({every})).flatMap((all) => [...all.values()])"
        return [each for each in self.page.evaluate(script) if each["type"] == kind]


def link_of(call: Call, **how):
    return call.post("link", **how).raise_for_status().json()["url"]


def piece(name, data, size, offset=0):
    """Part of a picture, as the page sends it."""
    header = struct.pack("<dIIB", 1.5, size, offset, len(name))
    return b"\xff" * 8 + header + name.encode() + data


class BarePage:
    """The page's WebSocket with no browser, for what a real page would never send."""

    def __init__(self, url, key=None, **join):
        base, _, link = url.rpartition("/")
        self.base, self.key = base, key or secrets.token_hex(16)
        how = {"proxy": None, "max_queue": None, "open_timeout": PATIENCE_S}
        self.socket = connect(f"ws{base[4:]}/socket", **how).__enter__()
        self.say(type="join", link=link, key=self.key, **join)
        self._closed = threading.Event()
        threading.Thread(target=self._send_heartbeats, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._closed.set()
        self.socket.close()

    def _send_heartbeats(self):
        with contextlib.suppress(ConnectionClosed):
            while not self._closed.wait(HEARTBEAT_S):
                self.say(type="heartbeat")

    def say(self, **fields):
        self.socket.send(json.dumps(fields))

    def hear(self, *kinds):
        def next_if_wanted():
            message = json.loads(self.socket.recv(PATIENCE_S))
            return message["type"] in kinds and message

        return until(next_if_wanted, pause=lambda: None)

    def hello(self, sharing="video", **more):
        self.hear("welcome")
        self.say(type="hello", sharing=sharing, controls=["zoom", "locate", "measure"], **more)
        return self


class Coturn(Process):
    """With the configuration that we ship."""

    def __init__(self, folder, port=None):
        self.port = port or free_port()
        super().__init__(
            *("-c", ROOT / "deploy/turnserver.conf", f"--static-auth-secret={TURN_SECRET}"),
            *("--allowed-peer-ip=127.0.0.1", "--allow-loopback-peers", "--no-tls", "--no-dtls"),
            *("--listening-ip=127.0.0.1", "--relay-ip=127.0.0.1", f"--listening-port={self.port}"),
            *(f"--userdb={folder}/turn.db", f"--pidfile={folder}/turn.pid", "--verbose"),
            command=[program("turnserver")],
        )
        with self.starting():
            until(self._is_listening, START_S)

    def _is_listening(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0
