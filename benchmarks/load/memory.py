"""Whether anything grows: over 10,000 short calls, and through 20 minutes of steady ones."""

import os
import time

from benchmarks.load import rig, sound
from benchmarks.tables import heading, row
from tests.support import until

SOAK_S, AT_ONCE, CALL_S = 1200, 30, 30


def state(server, when):
    figures = [server.metric(f"firstminute_{name}") for name in ("tasks", "sip_dialogs")]
    files = len(os.listdir(f"/proc/{server.popen.pid}/fd"))
    row(when, f"{rig.memory_mb(server):.1f}", files, *(f"{figure:.0f}" for figure in figures))


def at_rest(server, when):
    until(lambda: not server.metric("firstminute_sip_transactions"), 60, lambda: time.sleep(1))
    state(server, when)


def main():
    heading("Memory", "", "MB", "Open files and ports", "Tasks", "Dialogs")
    with rig.scratch() as folder, rig.server(folder, "--auto-answer") as server:
        sound.write_for_sipp()
        at_rest(server, "At the start")
        for done in range(2500, 10_001, 2500):
            with rig.Sipp("call", server.sip_port, "-m", 2500, "-r", 50, "-d", 500) as sipp:
                assert sipp.outcome()["SuccessfulCall"] == 2500, sipp.output
            at_rest(server, f"After {done:,} calls")
        count = SOAK_S * AT_ONCE // CALL_S
        flags = ("-m", count, "-r", AT_ONCE / CALL_S, "-d", 1000 * CALL_S)
        with rig.Sipp("call", server.sip_port, *flags) as sipp:
            for minutes in range(5, SOAK_S // 60 + 1, 5):
                time.sleep(300)
                state(server, f"{minutes} minutes of {AT_ONCE} calls at once")
            assert sipp.outcome()["SuccessfulCall"] == count, sipp.output
        at_rest(server, "At the end")
