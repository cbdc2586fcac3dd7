"""Run with `make accuracy`, or `python -m benchmarks.vital_signs [PART...] [--plots FOLDER]`."""

import argparse
from pathlib import Path

from benchmarks.vital_signs import (
    compressions,
    cost,
    nothing,
    pictures,
    pressure,
    rates,
    sick_breathing,
    sick_heart,
    sick_pulse,
    wearable,
)

PARTS = {
    "rates": lambda: rates.run(args.plots),
    "sick-pulse": sick_pulse.run,
    "sick-breathing": sick_breathing.run,
    "sick-heart": sick_heart.run,
    "compressions": compressions.run,
    "alarms": rates.good_enough,
    "pressure": lambda: pressure.run(args.plots),
    "nothing": nothing.run,
    "cost": cost.run,
    "wearable": wearable.run,
    "blur": pictures.blurs,
    "faces": pictures.blinks_and_pulses,
}
parser = argparse.ArgumentParser(
    prog="python -m benchmarks.vital_signs",
    description="Measure the vital-sign estimators' accuracy and cost, and print the figures.",
)
parser.add_argument(
    "parts",
    nargs="*",
    metavar="PART",
    help=f"run only these parts, out of {', '.join(PARTS)} (default: all of them)",
)
parser.add_argument(
    "--plots",
    type=Path,
    metavar="FOLDER",
    help="save the Bland–Altman plots of rates and pressure in this folder (default: no plots)",
)
args = parser.parse_args()
for part in args.parts or PARTS:
    PARTS[part]()
