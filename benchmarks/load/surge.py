"""New calls at 300 a second, which wait and then give up, while other calls are being heard."""

import asyncio
import contextlib
import csv
from pathlib import Path

import numpy as np
import uvloop

from benchmarks.load import rig, sound
from benchmarks.load.calls import MAX_DELAY_MS, MAX_LOSS, timed_calls
from benchmarks.load.sound import Console
from benchmarks.tables import heading, row
from tests.support import program, until
from tests.support.compose import Daemon
from tests.support.processes import free_port

RATE, WAIT_S, CALLS, LIVE = 300, 10, 2400, 20


def dial(port):
    return rig.Sipp("waiting", port, "-m", CALLS, "-r", RATE, "-d", 1000 * WAIT_S, "-trace_rtt")


def report(name, process, sipp, before_s, *more):
    outcome = sipp.outcome()
    cost_ms = 1000 * (rig.cpu_s(process) - before_s) / CALLS
    with next(Path().glob("*_rtt.csv")).open() as file:
        rings_ms = [float(line["response_time_ms"]) for line in csv.DictReader(file, delimiter=";")]
    lost = CALLS - outcome["SuccessfulCall"]
    return name, lost, f"{np.percentile(rings_ms, 99):.0f}", f"{cost_ms:.2f}", *more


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
        cells = await asyncio.to_thread(report, "firstminute", server, sipp, before_s)
        loss, _, delay_ms = await hearing
    abandoned = 'firstminute_calls_ended_total{follow_up="abandoned"}'
    is_met = cells[1] == 0 and server.metric(abandoned) == CALLS and waiting >= 2000
    is_met &= loss < MAX_LOSS and delay_ms < MAX_DELAY_MS
    row(*cells, f"{waiting:.0f}", f"{loss:.3%}", f"{delay_ms:.1f}", rig.verdict(is_met))


def main():
    title = f"Surge: {CALLS} calls at {RATE} a second, each waiting {WAIT_S} s"
    live = (f"Sound lost on {LIVE} live calls", "Its delay, p99 ms")
    heading(title, "", "Lost", "To 180, p99 ms", "CPU a call, ms", "Waiting", *live, "Target")
    with rig.scratch() as folder, kamailio(folder, rig.SCENARIOS.parent / "ringing.cfg") as proxy:
        before_s = rig.cpu_s(proxy)
        with dial(proxy.sip_port) as sipp:
            row(*report("Baseline: Kamailio", proxy, sipp, before_s, "", "", "", ""))
    with rig.scratch() as folder, rig.server(folder) as server:
        uvloop.run(ours(server))
