"""The real fingertip recordings, read in place, each with its reference pulse."""

import csv
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass
class Recording:
    name: str
    times_s: np.ndarray
    colours: np.ndarray
    reference: Callable  # The mean pulse between two times, or None where there is none.


def welltory(folder):
    """Neshitov, Tyapochkin, Smorodnikova and Pravdin, 2021. The reference is a chest strap."""
    table = np.loadtxt(folder / "PPG.csv", delimiter=",", skiprows=1)
    intervals_s = np.array((folder / "RR.txt").read_text().split(), float) / 1000
    beats_s = np.cumsum(intervals_s)

    def reference(start_s, end_s):
        within = intervals_s[(beats_s >= start_s) & (beats_s < end_s)]
        return 60 / within.mean() if len(within) > 2 else None

    return Recording(folder.name, table[:, 0] / 1000, table[:, 1:], reference)


def uw_oximetry(path):
    """Hoffman and others, 2022. The reference is a pulse oximeter, once a second."""
    colours = np.loadtxt(path, delimiter=",", skiprows=1)
    with (path.parents[2] / "gt" / path.name).open(encoding="utf-8-sig") as file:
        cells = [row["Pulse 5"] or "" for row in csv.DictReader(file)]
    pulses = [float(cell) for cell in cells if cell.replace(".", "").isdigit()]

    def reference(start_s, end_s):
        return np.mean(pulses[round(start_s) : round(end_s)]) if end_s <= len(pulses) else None

    return Recording(path.stem, np.arange(len(colours)) / 30, colours, reference)
