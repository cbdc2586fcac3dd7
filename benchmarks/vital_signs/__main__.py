"""Run with `make accuracy`, or `python -m benchmarks.vital_signs [PART...] [--plots FOLDER]`."""

import argparse
from pathlib import Path

from benchmarks.vital_signs import cost, nothing, pictures, pressure, rates, wearable

parser = argparse.ArgumentParser()
parser.add_argument(
    "parts", nargs="*", help="rates, alarms, pressure, nothing, cost, wearable, blur or faces"
)
parser.add_argument("--plots", type=Path, help="where the Bland–Altman plots go")
args = parser.parse_args()
PARTS = {
    "rates": lambda: rates.run(args.plots),
    "alarms": rates.good_enough,
    "pressure": lambda: pressure.run(args.plots),
    "nothing": nothing.run,
    "cost": cost.run,
    "wearable": wearable.run,
    "blur": pictures.blurs,
    "faces": pictures.blinks_and_pulses,
}
for part in args.parts or PARTS:
    PARTS[part]()
