"""The real recordings, read in place, each with its reference."""

import contextlib
import csv
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import openpyxl

from vital_signs.files.source import Block
from vital_signs.playback import windows
from vital_signs.wearable.ecg import Ecg


@dataclass
class Recording:
    name: str
    times_s: np.ndarray
    values: np.ndarray
    reference: Callable  # The mean rate between two times, or None where there is none.

    @property
    def stream(self):
        return self.times_s, self.values

    def blocks(self):
        for first in range(0, len(self.times_s), 2000):
            yield Block(self.times_s[first : first + 2000], self.values[first : first + 2000])

    def judged(self, design, window_s=None):
        """Each result that has a reference, with it."""
        for result in windows.measure(design, [self.blocks()], window_s):
            if reference := self.reference(result.start_s, result.end_s):
                yield result, reference


def readings(design, window_s, *streams):
    """Each stream is times and values."""
    blocks = [Recording("", *stream, None).blocks() for stream in streams]
    return [result.reading for result in windows.measure(design, blocks, window_s)]


def errors(members, design, window_s):
    """NaN for a window that was not answered."""
    judged = (pair for member in members for pair in member.judged(design, window_s))
    return np.array([abs((result.reading.value or np.nan) - truth) for result, truth in judged])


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


def mean_rate(at_s):
    def reference(start_s, end_s):
        within = at_s[(at_s >= start_s) & (at_s < end_s)]
        return 60 / np.diff(within).mean() if len(within) > 2 else None

    return reference


def _mean_by_second(values):
    def reference(start_s, end_s):
        within = np.array(values[round(start_s) : round(end_s)], float)
        known = end_s <= len(values) and np.mean(within > 0) > 0.8
        return within[within > 0].mean() if known else None

    return reference


def uw_breathing(path):
    """Against a capnograph. Its readings stand five columns to the right of their headings."""
    with (path.parents[2] / "gt" / path.name).open(encoding="utf-8-sig") as file:
        heading, *rows = csv.reader(file)
    column = heading.index("RR CO2 3") + 5
    cells = [row[column].strip() if len(row) > column else "" for row in rows]
    rates = [float(cell) if cell.isdigit() else np.nan for cell in cells]
    return replace(uw_oximetry(path), reference=_mean_by_second(rates))


def but_ppg(folder, quality):
    """Nemcova, Smisek and others. The reference is an ECG; `quality` is 1 for good, 0 for poor."""
    with (folder / "myData.csv").open() as file:
        for row in csv.DictReader(file, delimiter=" "):
            if int(row["Quality"]) == quality:
                trace, bpm = np.array(row["Signal"].split(), float)[:, None], float(row["RefHR"])
                yield Recording(row["ID"], np.arange(len(trace)) / 30, trace, lambda *_, x=bpm: x)


def bidmc(path, signal="PLETH", against="breaths"):
    """Pimentel and others, 2017: against the first person's marked breaths, or the monitor's HR."""
    trace, stem = np.load(path)[signal].astype(float), str(path).removesuffix("Signals.npz")
    name = "Breaths.csv" if against == "breaths" else "Numerics.csv"
    table = np.genfromtxt(stem + name, delimiter=",", skip_header=1)
    reference = (
        mean_rate(table[:, 0] / 125) if against == "breaths" else _mean_by_second(table[:, 1])
    )
    return Recording(path.stem, np.arange(len(trace)) / 125, trace[:, None], reference)


def chest_motion(path):
    """Paoli. The breathing was paced, at the number of seconds in the name."""
    table = np.loadtxt(path, delimiter=",")
    rate = 60 / int(re.search(r"(\d+)sbreathing", path.name)[1])
    return Recording(path.stem, table[:, 0], table[:, 1:4], lambda *_: rate)


def senssmarttech(path, column=1):
    """Lazovic and others. The reference is the median rate of the whole recording's ECG."""
    with (path.parents[1] / "Demographics.csv").open() as file:
        name = path.name.removesuffix(".csv.gz")
        bpm = next(float(row[13]) for row in csv.reader(file) if name in row)
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    return Recording(name, table[:, 0] / 1000, table[:, [column]], lambda *_: bpm)


def iphone_heart_sounds(folder):
    """Bentley, Nordehn, Coimbra and Mannor, 2011: each file, with its marked S1s and S2s."""
    with (folder / "set_a_timing.csv").open() as file:
        rows = list(csv.DictReader(file))
    for name in sorted({row["fname"] for row in rows}):
        marks = [(r["sound"], int(r["location"]) / 44100) for r in rows if r["fname"] == name]
        yield folder / name, marks


def matched_sounds(events, marks, within_s=0.06):
    """How many sounds are right, were found, and were marked. Some files are marked only in part,
    so sounds found before the first mark or after the last do not count."""
    first_s, last_s = marks[0][1] - within_s, marks[-1][1] + within_s
    found = [(e.kind, e.start_s) for e in events if first_s <= e.start_s <= last_s]
    right = sum(any(k == kind and abs(t - at) <= within_s for k, t in found) for kind, at in marks)
    return np.array([right, len(found), len(marks)])


def ppg_bp(folder):
    """Liang and others, 2018: each person's number, cuff pressures, and three traces at 1 kHz."""
    with contextlib.closing(openpyxl.load_workbook(folder / "PPG-BP dataset.xlsx")) as book:
        rows = list(book.active.values)[2:]
    for row in rows:
        paths = sorted(folder.glob(f"{row[1]}_*.txt"))
        yield row[1], row[6:8], [np.array(path.read_text().split(), float) for path in paths]


def mit_bih(header):
    """Moody and Mark, 2001: both leads as stored, at 360 Hz, and when each annotated beat was."""
    packed = np.fromfile(header.with_suffix(".dat"), np.uint8).reshape(-1, 3).astype(int)
    leads = np.column_stack(
        [packed[:, 0] | (packed[:, 1] & 15) << 8, packed[:, 2] | packed[:, 1] >> 4 << 8]
    )
    words, at, beats = iter(np.fromfile(header.with_suffix(".atr"), "<u2").tolist()), 0, []
    for word in words:
        code, number = word >> 10, word & 1023
        if code == 59:  # A long interval.
            at += next(words) << 16 | next(words)
        elif code == 63:  # A text of that many bytes.
            for _ in range((number + 1) // 2):
                next(words)
        elif code < 59:
            at += number
            beats += [at / 360] * (1 <= code <= 13 or code in (25, 30, 34, 35, 38))
    return (leads + 2048) % 4096 - 2048, np.array(beats)


def heartbeats(samples, rate_hz):
    """Fed to the detector as a monitor does it, a few seconds at a time."""
    ecg, found_s, step = Ecg(rate_hz), [], 4 * rate_hz
    for first in range(0, len(samples), step):
        ecg.add(samples[first : first + step].tolist())
        found_s += ecg.take_beats(is_last=first + step >= len(samples))
    return np.array(found_s)


def matched(found_s, true_s, within_s=0.15):
    """How many pair off, each with one other at most (ANSI/AAMI EC57's 150 ms)."""
    count = place = 0
    for at_s in true_s:
        place = max(place, int(np.searchsorted(found_s, at_s - within_s)))
        if place < len(found_s) and found_s[place] <= at_s + within_s:
            count, place = count + 1, place + 1
    return count
