"""What the load benchmarks share: two cores, SIPp, and reading a process's cost."""

import contextlib
import csv
import os
import signal
import tempfile
import time
from pathlib import Path

from tests.interop.test_sipp import loopback
from tests.support.processes import COMMAND, Process, Server, free_port

SERVER_CORE, LOAD_CORE = sorted(os.sched_getaffinity(0))[:2]
PINNED = ["taskset", "-c", str(SERVER_CORE)]
SCENARIOS = Path(__file__).parent / "sipp"


@contextlib.contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        yield Path(folder)


def server(folder, *flags, config=""):
    """SIPp is one address that speaks for many callers, as a proxy does."""
    config = f'proxies = ["127.0.0.1"]\n{config}'
    return Server(folder, *flags, config=config, command=[*PINNED, *COMMAND])


class Sipp(Process):
    """Runs in the current folder, and leaves its statistics there."""

    STOP = signal.SIGKILL

    def __init__(self, scenario, port, *flags):
        self._statistics = Path(f"{scenario}-{time.monotonic_ns()}.csv").absolute()
        flags += ("-sf", SCENARIOS / f"{scenario}.xml", "-timeout", "3600s", "-l", 100_000)
        flags += ("-trace_stat", "-stf", self._statistics, "-buff_size", 2**22)
        super().__init__(*flags, f"127.0.0.1:{port}", command=loopback(free_port()))

    def outcome(self):
        """Once it has ended: its counts, by their names in its statistics."""
        self.wait(3600)
        with self._statistics.open() as file:
            last = list(csv.DictReader(file, delimiter=";"))[-1]
        return {name: int(last[f"{name}(C)"]) for name in ("SuccessfulCall", "Retransmissions")}


def _family(pid):
    tasks = Path(f"/proc/{pid}/task").iterdir()
    children = [int(child) for task in tasks for child in (task / "children").read_text().split()]
    return [pid, *(member for child in children for member in _family(child))]


def cpu_s(process):
    """With its children's."""
    stats = (Path(f"/proc/{pid}/stat").read_text() for pid in _family(process.popen.pid))
    ticks = sum(int(field) for stat in stats for field in stat.rpartition(")")[2].split()[11:13])
    return ticks / os.sysconf("SC_CLK_TCK")


def stolen_s():
    """The time that a virtual machine's host has kept from our two cores."""
    rows = Path("/proc/stat").read_text().splitlines()[1:]
    ticks = sum(int(rows[core].split()[8]) for core in (SERVER_CORE, LOAD_CORE))
    return ticks / os.sysconf("SC_CLK_TCK") / 2


def memory_mb(process):
    pages = Path(f"/proc/{process.popen.pid}/statm").read_text().split()[1]
    return int(pages) * os.sysconf("SC_PAGE_SIZE") / 1e6
