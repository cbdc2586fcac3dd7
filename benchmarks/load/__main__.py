import importlib
import os
import resource
import sys

from benchmarks.load.rig import LOAD_CORE

PARTS = ("calls", "video", "surge", "registrations", "history", "memory")

if unknown := set(sys.argv[1:]) - set(PARTS):
    raise SystemExit(f"{unknown.pop()} is not one of {', '.join(PARTS)}")
os.sched_setaffinity(0, {LOAD_CORE})
resource.setrlimit(resource.RLIMIT_NOFILE, [resource.getrlimit(resource.RLIMIT_NOFILE)[1]] * 2)
for part in sys.argv[1:] or PARTS:
    importlib.import_module(f"benchmarks.load.{part}").main()
