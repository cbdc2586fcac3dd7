"""From the caller's tap to video in the console, on a voice call from SIPp; and the page's weight.

Run with `python -m benchmarks.page`.
"""

import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.tables import heading, row, spread
from tests.interop.test_sipp import loopback
from tests.support.browser import Phone, chromium, link_of
from tests.support.console import Seat
from tests.support.processes import Process, Server, free_port

TAPS = 20
NOTE_THE_TAP = "addEventListener('click', () => (window.tappedMs = Date.now()), true)"
# Two connections in one page: what the camera and WebRTC take with no server and no console.
BASELINE = """async () => {
  const beganMs = performance.now(), [a, b] = [0, 1].map(() => new RTCPeerConnection());
  const stream = await navigator.mediaDevices.getUserMedia({ video: { width: 1280, height: 960 } });
  a.addTrack(stream.getTracks()[0]);
  a.onicecandidate = ({ candidate }) => b.addIceCandidate(candidate);
  b.onicecandidate = ({ candidate }) => a.addIceCandidate(candidate);
  const video = Object.assign(document.createElement("video"), { muted: true, autoplay: true });
  b.ontrack = ({ track }) => (video.srcObject = new MediaStream([track]));
  await a.setLocalDescription();
  await b.setRemoteDescription(a.localDescription);
  await b.setLocalDescription();
  await a.setRemoteDescription(b.localDescription);
  await new Promise((resolve) => (video.onloadeddata = resolve));
  return performance.now() - beganMs;
}"""


def tap_to_screen_ms(seat, browser, call):
    view, painted_s = seat.desk.video.view, []
    seat.until(lambda: view.image is None)
    noting = view.painted.connect(lambda: painted_s.append(time.time()))
    with Phone(browser, link_of(call), script=NOTE_THE_TAP) as phone:
        phone.tap("Share video")
        seat.until(lambda: painted_s)
        view.painted.disconnect(noting)
        taken_ms = 1000 * painted_s[0] - phone.page.evaluate("tappedMs")
    call.http.delete(f"{call.path}/link")
    return taken_ms


def baseline_ms(browser, call):
    with Phone(browser, link_of(call)) as phone:
        return phone.page.evaluate(BASELINE)


def main():
    with tempfile.TemporaryDirectory() as folder, Server(Path(folder), "--auto-answer") as server:
        uac = ("-sn", "uac", "-s", "911", "-m", 1, "-d", 600_000, "-timeout", "600s")
        sipp = Process(*uac, f"127.0.0.1:{server.sip_port}", command=loopback(free_port()))
        with sipp, chromium() as browser, Seat(server.url) as seat:
            call = seat.log_in().shows(server.active().answer())
            pairs = [
                (tap_to_screen_ms(seat, browser, call), baseline_ms(browser, call))
                for _ in range(TAPS)
            ]
            with Phone(browser, link_of(call)) as phone:
                plain = sum(len(file.body()) for file in phone.fetched)
                sent = sum(int(file.headers["content-length"]) for file in phone.fetched)
            call.post("hangup")
    ours, theirs = np.transpose(pairs)
    heading(f"Delay in ms, in Chromium {browser.version}", "", "Samples", "Median (lowest–highest)")
    row("Baseline: camera to a frame, by WebRTC within one page", TAPS, spread(theirs, ".0f"))
    row("Tap to video painted in the console", TAPS, spread(ours, ".0f"))
    print(f"\nThe page is {plain / 1000:.0f} kB, and {sent / 1000:.0f} kB as it is sent.")


if __name__ == "__main__":
    main()
