"""How long a call-taker waits, on loopback, with server, agent and console as three processes.

Run with `python -m benchmarks.latency`.
"""

import asyncio
import contextlib
import importlib.util
import os
import platform
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from PyQt6.QtGui import qGray

from benchmarks import barcode, peer_to_peer, sound_card
from benchmarks.tables import P5_P95, heading, row, spread
from caller_agent.hardware.simulated import SimulatedVoice
from caller_agent.hardware.sound import DeviceSpeaker
from firstminute.tuning import favour_low_delay
from tests.support.console import Seat
from tests.support.inputs import signals
from tests.support.processes import Call, Process, Server

FRAMES, COMMANDS, CAMERA_STARTS, PICTURES = 600, 1000, 30, 30
COMMAND_GAP_S = 0.013  # Out of step with the frames, so that commands meet every phase of them.


def report(what, samples_s):
    samples_ms = 1000 * np.array(samples_s)
    p99 = f"{np.percentile(samples_ms, 99):.1f}" if len(samples_ms) >= 100 else ""
    row(what, len(samples_ms), spread(samples_ms, ".1f", P5_P95), p99, f"{samples_ms.max():.1f}")


@contextlib.contextmanager
def call_in_progress(server, stack, camera, program):
    flags = [f"--server=127.0.0.1:{server.sip_port}", f"--stack={stack}", f"--camera={camera}"]
    flags += ["--microphone=simulated", "--speaker=none"]
    with (
        contextlib.closing(DeviceSpeaker(None)) as speaker,
        Seat(server.url, SimulatedVoice(), speaker) as seat,
        Process("call", "911", *flags, command=[sys.executable, "-m", program]),
    ):
        seat.log_in().click(seat.desk.header.answer)
        seat.sees()
        favour_low_delay()  # As `firstminute console` does.
        yield seat


def camera_to_screen(seat):
    view, ages_s = seat.desk.video.view, {}

    def painted():
        age_s = barcode.age_s(lambda x, y: qGray(view.image.pixel(x, y)))
        ages_s.setdefault(view.image.cacheKey(), age_s)

    view.painted.connect(painted)
    seat.until(lambda: len(ages_s) >= peer_to_peer.WARM_UP_FRAMES + FRAMES, 120)
    view.painted.disconnect(painted)
    return list(ages_s.values())[peer_to_peer.WARM_UP_FRAMES :]


def round_trips(seat, request):
    def run():
        for number in range(COMMANDS):
            start_s = time.perf_counter()
            request(number)
            yield time.perf_counter() - start_s
            time.sleep(COMMAND_GAP_S)

    with ThreadPoolExecutor(1) as pool:
        results = pool.submit(list, run())
        seat.until(results.done, 300)
    return results.result()


def click_to_paint(seat, button, view):
    old, painted_s = view.image, []

    def painted():
        if view.image is not old:
            painted_s.append(time.perf_counter())

    view.painted.connect(painted)
    start_s = time.perf_counter()
    seat.click(button)
    seat.until(lambda: painted_s)
    view.painted.disconnect(painted)
    return painted_s[0] - start_s


def camera_on(seat):
    button, view = seat.desk.controls.buttons["camera"], seat.desk.video.view
    seat.until(lambda: button.text() == "Camera on")
    seat.click(button)
    seat.until(lambda: view.image is None and button.text() == "Camera off")
    return click_to_paint(seat, button, view)


def measure(server, stack, two_megapixels):
    with call_in_progress(server, stack, "barcode", "benchmarks.barcode") as seat:
        call = Call(server, seat.desk.call.id)
        report(f"Camera to screen, {stack}", camera_to_screen(seat))
        zooms = round_trips(seat, lambda number: call.apply("zoom", 1 + number % 40))
        report(f"Command to confirmed result, {stack}", zooms)
        bare = round_trips(seat, lambda number: server.http.get("/healthz"))
        report(f"Baseline: a bare HTTP request in that call, {stack}", bare)
        starts = [camera_on(seat) for _ in range(CAMERA_STARTS)]
        report(f"Camera on to first frame, {stack}", starts)
    with call_in_progress(server, stack, two_megapixels, "firstminute") as seat:
        button, view = seat.desk.controls.buttons["snapshot"], seat.desk.pictures.view
        pictures = [click_to_paint(seat, button, view) for _ in range(PICTURES)]
        size_kb = Call(server, seat.desk.call.id).get("images")[0]["size"] / 1000
        report(f"Request to 2 MP picture shown ({size_kb:.0f} kB), {stack}", pictures)


def main():
    sound_card.plug_in()
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    heading("Delay in ms", "", "Samples", "Median (p5–p95)", "p99", "Maximum")
    report("Baseline: aiortc peer to peer", asyncio.run(peer_to_peer.delays_s(FRAMES)))
    with tempfile.TemporaryDirectory() as folder, Server(Path(folder)) as server:
        scene = barcode.scenery(1632, 1224)
        frames = ((n / 30, np.roll(scene, 4 * n, axis=1)) for n in range(30))
        video = signals.write_video(Path(folder) / "2mp.mp4", frames, crf="18")
        for stack in ("pjsua2", "builtin"):
            if stack == "builtin" or importlib.util.find_spec(stack):
                measure(server, stack, video)


if __name__ == "__main__":
    main()
