"""How long the console's window can go without answering, with 50 calls waiting and video running.

Run with `python -m benchmarks.console`.
"""

import contextlib
import itertools
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from PyQt6.QtCore import QEventLoop, Qt, QTimer

from benchmarks.tables import P5_P95, heading, row, spread
from caller_agent.hardware.simulated import SimulatedVoice
from firstminute.tuning import favour_low_delay
from tests.support.console import Ear, Seat, app
from tests.support.peer import Peer
from tests.support.processes import Agent, Call, Server

WAITING, PHASE_S = 50, 20
TIMER_MS = 2


def stalls_ms(length_s, step=lambda: None, step_ms=250):
    """The gaps between the ticks of a quick timer: how long a click would have had to wait."""
    loop, ticks, probe, stepper = QEventLoop(), [time.perf_counter()], QTimer(), QTimer()
    probe.setTimerType(Qt.TimerType.PreciseTimer)
    probe.timeout.connect(lambda: ticks.append(time.perf_counter()))
    stepper.timeout.connect(step)
    probe.start(TIMER_MS)
    stepper.start(step_ms)
    QTimer.singleShot(round(1000 * length_s), loop.quit)
    loop.exec()
    return 1000 * np.diff(ticks)


def report(what, gaps_ms, frames=None):
    rate = "" if frames is None else f"{1000 * frames / gaps_ms.sum():.0f}"
    tail = (f"{gap_ms:.1f}" for gap_ms in np.percentile(gaps_ms, [99, 100]))
    row(what, f"{gaps_ms.sum() / 1000:.0f}", rate, spread(gaps_ms, ".1f", P5_P95), *tail)


def measure(server, seat, crowd):
    desk, seen = seat.desk, set()
    desk.video.view.painted.connect(lambda: seen.add(desk.video.view.image.cacheKey()))

    def phase(what, length_s, *stepping):
        seen.clear()
        report(what, stalls_ms(length_s, *stepping), len(seen))

    def dial():
        for number in range(WAITING):
            peer = crowd.enter_context(Peer(server.sip_port, user=f"caller{number}"))
            peer.invite()

    phase("Video, sound and a pulse; none waiting", PHASE_S)
    with ThreadPoolExecutor(1) as pool:
        dialling = pool.submit(dial)
        phase(f"{WAITING} calls come in at once", 3)
    dialling.result()
    assert desk.queue.heading.text() == f"{WAITING} WAITING"
    phase(f"{WAITING} waiting", PHASE_S)
    own, notches = desk.selected, itertools.cycle([1] * 8 + [-1] * 8)
    phase(f"{WAITING} waiting, and zooming", PHASE_S / 2, lambda: desk.zoom(next(notches)), 50)
    phase(
        f"{WAITING} waiting, a picture a second",
        PHASE_S / 2,
        desk.controls.buttons["snapshot"].click,
        1000,
    )
    visits = itertools.chain.from_iterable((call.id, own) for call in desk.shift.waiting)
    phase(
        f"{WAITING} waiting, selecting each in turn",
        PHASE_S,
        lambda: desk.select(next(visits)),
        500,
    )


def main():
    app()
    heading("Stalls in ms", "", "Seconds", "Frames a second", "Median (p5–p95)", "p99", "Maximum")
    report("Baseline: Qt alone, on an idle machine", stalls_ms(PHASE_S / 2))
    flags = ("--camera=simulated", "--microphone=simulated", "--location=33.2,-97.15,25")
    with (
        tempfile.TemporaryDirectory() as folder,
        Server(Path(folder)) as server,
        Agent(server.sip_port, "builtin", *flags),
        contextlib.ExitStack() as crowd,
    ):
        call = Call(server, server.ringing().id).answer()
        call.sees()
        call.apply("measure", "pulse")
        report("Baseline: Qt alone, beside the server and agent", stalls_ms(PHASE_S / 2))
        with Seat(server.url, SimulatedVoice(), Ear()) as seat:
            favour_low_delay()  # As `firstminute console` does.
            seat.window.resize(1500, 840)
            seat.log_in().sees()
            measure(server, seat, crowd)


if __name__ == "__main__":
    main()
