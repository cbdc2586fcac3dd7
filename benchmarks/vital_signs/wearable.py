"""Heartbeats and lossless packing on MIT-BIH, beside NeuroKit2 and xz."""

import io
import lzma
import time

import neurokit2
import numpy as np

from benchmarks.tables import heading, row, spread
from benchmarks.vital_signs.report import data
from tests.support.inputs import recordings
from vital_signs.packing import file

RATE_HZ, RUNS = 360, 3


def run():
    records = {h.stem: recordings.mit_bih(h) for h in sorted(data().glob("mit-bih/*.hea"))}
    columns = ("Sensitivity", "Precision", "NeuroKit2 sensitivity", "NeuroKit2 precision")
    heading("ECG beat detection", "Record, lead", "Beats", *columns)
    for name, (leads, true_s) in records.items():
        for number, lead in enumerate(leads.T, 1):
            cleaned = neurokit2.ecg_clean(lead.astype(float), RATE_HZ)
            theirs_s = neurokit2.ecg_peaks(cleaned, RATE_HZ)[1]["ECG_R_Peaks"] / RATE_HZ
            cells = []
            for found_s in (recordings.heartbeats(lead, RATE_HZ), theirs_s):
                matched = recordings.matched(found_s, true_s)
                cells += [f"{matched / len(true_s):.2%}", f"{matched / len(found_s):.2%}"]
            row(f"{name}, {number}", len(true_s), *cells)

    baselines = ("Delta + xz, text", "Delta + xz, 16-bit", "Delta + xz, 8-bit")
    ours = ("`signal pack`", "Half-second blocks", "Seconds to pack", "To unpack")
    heading("Lossless compression, in bits per sample", "Record", *baselines, *ours)
    for name, (leads, _) in records.items():
        steps, lines = np.diff(leads, axis=0, prepend=0), as_lines(leads)
        forms = (b"".join(as_lines(steps)), *(steps.T.astype(t).tobytes() for t in ("<i2", "i1")))
        sizes = [len(lzma.compress(form, preset=9)) for form in forms]
        packed, *times_s = zip(*(_round_trip(b"".join(lines)) for _ in range(RUNS)), strict=True)
        writer = file.Writer(live := io.BytesIO())
        for first in range(0, len(lines), RATE_HZ // 2):
            writer.write(lines[first : first + RATE_HZ // 2])
        row(
            name,
            *(f"{8 * n / leads.size:.2f}" for n in (*sizes, packed[0], live.tell())),
            *(spread(each, ".1f") for each in times_s),
        )


def _round_trip(text):
    """Its packed size, and the CPU seconds to pack it and to unpack it."""
    began_s = time.process_time()
    file.pack(io.BytesIO(text), packed := io.BytesIO())
    packed_s = time.process_time()
    assert b"".join(file.read(io.BytesIO(packed.getvalue()))) == text
    return packed.tell(), packed_s - began_s, time.process_time() - packed_s


def as_lines(leads):
    return [b"%d,%d\n" % tuple(pair) for pair in leads.tolist()]
