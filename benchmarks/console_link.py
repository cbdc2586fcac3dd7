"""What a console hears and sees when its own link is slow. It needs network namespaces.

Run with `python -m benchmarks.console_link [RUNS]`.
"""

import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.load.rig import cpu_s
from benchmarks.tables import repeated
from tests.support.links import Link, Network
from tests.support.links.far_console import TRUSTING, Caller, FarConsole
from tests.support.processes import COMMAND, Server

SECONDS = 15
SLOW = Link(600e3, 600e3, 0.04)
DOWNLOAD = "/static-offline-docs/swagger-ui.css"  # As large as a picture, and always there.
FORMS = {
    "Sound's delay p50, ms": ".0f",
    "p99": ".0f",
    "Worst": ".0f",
    "Frames a second": ".1f",
    "Width": ".0f",
    "Longest freeze, s": ".1f",
    "Keyframes asked of the caller": ".0f",
    "Server's CPU": ".0%",
    "Download, kbit/s": ".0f",
}
#: The server with no pings, so that it takes every link to be perfect.
BLIND = """
from sip_control.api import serving
serving._Direct.ping = lambda *_: None
import firstminute.__main__
"""
CASES = {
    "Baseline: 600 kbit/s, link not measured": (SLOW, {"command": [sys.executable, "-c", BLIND]}),
    "600 kbit/s": (SLOW, {}),
    "600 kbit/s, wss": (SLOW, {"flags": ["--self-signed"]}),
    "600 kbit/s, downloading": (SLOW, {"download": True}),
    "600 kbit/s, 20 ms jitter, 1% loss": (Link(600e3, 600e3, 0.08, 0.02, 0.01), {}),
    "250 kbit/s": (Link(250e3, 250e3, 0.04), {}),
    "20 Mbit/s, falling to 600 kbit/s": (Link(5e6, 20e6, 0.04), {"then": SLOW}),
    "20 Mbit/s": (Link(5e6, 20e6, 0.04), {}),
}


def sound_delays_s(caller, console):
    """Packets are matched by their order, so any that the server dropped add to the delay."""
    return [
        at_s - said_s for (at_s, *_), said_s in zip(console.sounds, caller.spoke_at_s, strict=False)
    ]


def download_kbit_s(console):
    began_s = time.monotonic()
    return len(console.download(DOWNLOAD)) / 125 / (time.monotonic() - began_s)


def measure(link, command=COMMAND, flags=(), download=False, then=None):
    with (
        tempfile.TemporaryDirectory() as folder,
        Network(link) as network,
        Server(
            Path(folder),
            "--host=0.0.0.0",
            *flags,
            command=command,
            trust=TRUSTING if flags else None,
        ) as server,
        Caller(server) as caller,
        FarConsole(network, server, caller.call) as console,
        ThreadPoolExecutor(1) as pool,
    ):
        caller.start()
        began_s, before_s = time.monotonic(), cpu_s(server)
        time.sleep(SECONDS / 3)
        network.shape(then or link)
        downloads = [pool.submit(download_kbit_s, console)] if download else []
        time.sleep(SECONDS * 2 / 3)
        rates = [each.result() for each in downloads]
        ended_s, frames = time.monotonic(), list(console.frames)
        share = (cpu_s(server) - before_s) / (ended_s - began_s)
        delays_ms = 1000 * np.percentile(sound_delays_s(caller, console), [50, 99, 100])
    freeze_s = np.diff([began_s, *(at_s for at_s, *_ in frames), ended_s]).max()
    key = [frame for _, frame, _ in frames if frame.keyframe][-1]
    width = int.from_bytes(key.data[6:8], "little")  # RFC 6386 §9.1.
    rate_hz = len(frames) / (ended_s - began_s)
    return *delays_ms, rate_hz, width, freeze_s, caller.keyframes_asked, share, *rates


def main():
    def run():
        for name, (link, how) in CASES.items():
            yield name, *measure(link, **how)

    repeated("A console on a slow link", FORMS, run, int(sys.argv[1]) if sys.argv[1:] else 3)


if __name__ == "__main__":
    main()
