import argparse
import importlib
import os
import resource

from benchmarks.load.rig import LOAD_CORE

PARTS = ("calls", "video", "surge", "registrations", "history", "memory")

parser = argparse.ArgumentParser(
    prog="python -m benchmarks.load",
    description="Measure the server under load, and print the figures as Markdown tables.",
)
parser.add_argument(
    "parts",
    nargs="*",
    metavar="PART",
    help=f"run only these parts, out of {', '.join(PARTS)} (default: all of them)",
)
for flag, default, text in (
    ("--runs", 3, "repeat calls, video, surge and registrations this many times"),
    ("--calls", 10_000, "make this many short calls in the memory part"),
    ("--soak-minutes", 20, "then keep calls going for this many minutes; 0 skips the soak"),
):
    parser.add_argument(
        flag, type=int, default=default, metavar="N", help=f"{text} (default: {default})"
    )
options = parser.parse_args()
if unknown := set(options.parts) - set(PARTS):
    parser.error(f"{unknown.pop()} is not one of {', '.join(PARTS)}")
if options.runs < 1 or options.calls < 4 or options.soak_minutes < 0:
    parser.error("--runs must be at least 1, --calls at least 4 and --soak-minutes at least 0")

os.sched_setaffinity(0, {LOAD_CORE})
resource.setrlimit(resource.RLIMIT_NOFILE, [resource.getrlimit(resource.RLIMIT_NOFILE)[1]] * 2)
for part in options.parts or PARTS:
    importlib.import_module(f"benchmarks.load.{part}").main(options)
