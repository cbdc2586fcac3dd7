"""What a live pulse costs, and whether a long file needs more memory than a short one."""

import os
import subprocess
import sys
import tempfile
import time
import wave
from pathlib import Path

import av
import numpy as np

from benchmarks.tables import heading, repeated, row, spread
from tests.support.inputs import patients
from tests.support.inputs.signals import fingertip_frames, write_video
from vital_signs.files.media import FrameColours
from vital_signs.meter import Meter

SECONDS, RUNS = 40, 3


def _live():
    times_s, colours = patients.finger(72, SECONDS)
    frames = [
        (time_s, av.VideoFrame.from_ndarray(pixels, "rgb24").reformat(format="yuv420p"))
        for time_s, pixels in fingertip_frames(times_s, colours, (640, 480))
    ]
    title, forms = "CPU use at 640×480 and 30 frames a second", {"Share of one core": ".1%"}
    repeated(title, forms, lambda: _shares(frames), RUNS)


def _shares(frames):
    for what in ("pulse", "breathing"):
        meter, sampler, due_s, began_s = Meter(what), FrameColours(), 1, time.process_time()
        for time_s, frame in frames:
            meter.finger.add(time_s, sampler.of(frame))
            if time_s >= due_s:
                meter.read(time_s)
                due_s += 1
        yield f"Live {what}, read every second", (time.process_time() - began_s) / SECONDS
    began_s = time.process_time()
    for _, frame in frames:
        frame.to_ndarray(format="rgb24").mean(axis=(0, 1))
    spent_s = time.process_time() - began_s
    yield "Baseline: only each whole frame's mean colour", spent_s / SECONDS


def _write(path, seconds):
    if path.suffix == ".wav":
        with wave.open(str(path), "wb") as wav:
            wav.setparams((1, 2, 16000, 0, "NONE", ""))
            minute = (8000 * patients.heart(60, 60, 16000)[1]).astype("<i2").tobytes()
            wav.writeframes(minute * (seconds // 60))
    elif path.suffix == ".csv":
        table = np.column_stack(patients.finger(72, seconds))
        np.savetxt(path, table, "%.3f", ",", header="time,R,G,B", comments="")
    else:
        write_video(path, fingertip_frames(*patients.finger(72, seconds), (64, 48)))


def _peak(what, path):
    """Measured by a small parent, since a child's peak starts from its parent's size."""
    command = [sys.executable, "-m", "firstminute", "measure", what, str(path), "--window=10"]
    parent = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=-3);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    began_s = time.monotonic()
    peak_kb = int(subprocess.check_output([sys.executable, "-c", parent, *command]))
    return peak_kb / 1024, time.monotonic() - began_s


def run():
    _live()
    columns = ("Sign, file type", "One-minute file", "One-hour file")
    heading("Peak memory and run time of `firstminute measure`", *columns)
    with tempfile.TemporaryDirectory() as folder:
        for what, name in (("pulse", "a.csv"), ("pulse", "a.mp4"), ("heart-sounds", "a.wav")):
            path, figures = Path(folder, name), []
            for seconds in (60, 3600):
                _write(path, seconds)
                peaks_mb, times_s = zip(*(_peak(what, path) for _ in range(RUNS)), strict=True)
                figures.append(f"{spread(peaks_mb, '.0f')} MB, {spread(times_s, '.1f')} s")
            row(f"{what}, {path.suffix}", *figures)
    print(f"\n{os.cpu_count()} cores")
