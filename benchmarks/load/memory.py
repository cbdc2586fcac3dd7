"""Whether anything grows: over many short calls, and through a soak of steady ones."""

import os
import time

from benchmarks.load import rig, sound
from benchmarks.tables import heading, row
from tests.support import until

AT_ONCE, CALL_S = 30, 30
READINGS = 4  # In each of the two phases.


def state(server, when):
    figures = [server.metric(f"firstminute_{name}") for name in ("tasks", "sip_dialogs")]
    files = len(os.listdir(f"/proc/{server.popen.pid}/fd"))
    row(when, f"{rig.memory_mb(server):.1f}", files, *(f"{figure:.0f}" for figure in figures))


def at_rest(server, when):
    until(lambda: not server.metric("firstminute_sip_transactions"), 60, lambda: time.sleep(1))
    state(server, when)


def short_calls(server, count):
    done = 0
    for reading in range(1, READINGS + 1):
        batch = count * reading // READINGS - done
        with rig.Sipp("call", server.sip_port, "-m", batch, "-r", 50, "-d", 500) as sipp:
            assert sipp.outcome()["SuccessfulCall"] == batch, sipp.output
        done += batch
        at_rest(server, f"After {done:,} calls")


def soak(server, minutes):
    count = 60 * minutes * AT_ONCE // CALL_S
    flags = ("-m", count, "-r", AT_ONCE / CALL_S, "-d", 1000 * CALL_S)
    with rig.Sipp("call", server.sip_port, *flags) as sipp:
        for reading in range(1, READINGS + 1):
            time.sleep(60 * minutes / READINGS)
            state(server, f"{minutes * reading / READINGS:g} minutes of {AT_ONCE} calls at once")
        assert sipp.outcome()["SuccessfulCall"] == count, sipp.output
    at_rest(server, "At the end")


def main(options):
    heading("Memory", "", "MB", "Open files and ports", "Tasks", "Dialogs")
    with rig.scratch() as folder, rig.server(folder, "--auto-answer") as server:
        sound.write_for_sipp()
        at_rest(server, "At the start")
        short_calls(server, options.calls)
        if options.soak_minutes:
            soak(server, options.soak_minutes)
