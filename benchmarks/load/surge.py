"""New calls at 300 a second, which wait and then give up, while other calls are being heard."""

import asyncio
import contextlib
import csv
from pathlib import Path

import numpy as np
import uvloop

from benchmarks.load import rig, sound
from benchmarks.load.calls import timed_calls
from benchmarks.load.sound import Console
from benchmarks.tables import repeated
from tests.support import program, until
from tests.support.compose import Daemon
from tests.support.processes import free_port

RATE, WAIT_S, CALLS, LIVE = 300, 10, 2400, 20
FORMS = {
    "Failed calls": ".0f",
    "INVITE to 180, p99 ms": ".0f",
    "CPU a call, ms": ".2f",
    "Waiting at once": ".0f",
    "Logged as abandoned": ".0f",
    f"Packet loss on {LIVE} answered calls": ".3%",
    "Their delay p99, ms": ".1f",
}


def dial(port):
    return rig.Sipp("waiting", port, "-m", CALLS, "-r", RATE, "-d", 1000 * WAIT_S, "-trace_rtt")


def measure(process, sipp, before_s):
    outcome = sipp.outcome()
    cost_ms = 1000 * (rig.cpu_s(process) - before_s) / CALLS
    with next(Path().glob("*_rtt.csv")).open() as file:
        rings_ms = [float(line["response_time_ms"]) for line in csv.DictReader(file, delimiter=";")]
    return CALLS - outcome["SuccessfulCall"], np.percentile(rings_ms, 99), cost_ms


def kamailio(folder, settings, *flags):
    port, command = free_port(), ["setsid", *rig.PINNED, program("kamailio")]
    flags += ("-DD", "-E", "-m", 512, "-Y", folder, "-f", settings, "-l", f"127.0.0.1:{port}")
    process = Daemon(*flags, command=command)
    process.sip_port = port
    until(lambda: f":{port:04X} " in Path("/proc/net/udp").read_text())
    return process


async def ours(server):
    with contextlib.ExitStack() as stack:
        consoles = await timed_calls(server, stack, LIVE)
        stack.callback((await Console.connect(server, "/api/events")).close)
        await asyncio.sleep(2)
        before_s, sipp = rig.cpu_s(server), stack.enter_context(dial(server.sip_port))
        tallies = [console.tally for console in consoles]
        hearing = asyncio.create_task(sound.window(tallies, CALLS / RATE + WAIT_S))
        await asyncio.sleep(WAIT_S - 1)
        waiting = await asyncio.to_thread(server.metric, 'firstminute_calls{state="ringing"}')
        figures = await asyncio.to_thread(measure, server, sipp, before_s)
        loss, _, delay_ms = await hearing
    abandoned = server.metric('firstminute_calls_ended_total{follow_up="abandoned"}')
    return *figures, waiting, abandoned, loss, delay_ms


def run():
    with rig.scratch() as folder, kamailio(folder, rig.SCENARIOS.parent / "ringing.cfg") as proxy:
        before_s = rig.cpu_s(proxy)
        with dial(proxy.sip_port) as sipp:
            yield "Baseline: Kamailio", *measure(proxy, sipp, before_s)
    with rig.scratch() as folder, rig.server(folder) as server:
        yield "firstminute", *uvloop.run(ours(server))


def main(options):
    title = f"A surge of {CALLS} calls at {RATE} a second, each waiting {WAIT_S} s"
    repeated(title, FORMS, run, options.runs)
