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
parser = argparse.ArgumentParser()
parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
parser.add_argument("--plots", type=Path, help="where the Bland–Altman plots go")
args = parser.parse_args()
for part in args.parts or PARTS:
    PARTS[part]()
