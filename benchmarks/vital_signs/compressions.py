"""The rate of chest compressions: on recordings, and on simulated things that are not CPR.

NeuroKit2 has no method for this. The baseline is the highest peak of the spectrum.
"""

import time

import numpy as np
from scipy import signal

from benchmarks.tables import P5_P95, heading, row, spread
from benchmarks.vital_signs.report import cells, data
from tests.support.inputs import patients, rescuers
from tests.support.inputs.photographs import SCENES, photograph
from tests.support.inputs.rescuers import accelerations, felt, filmed, frame_times, watched
from vital_signs.compressions.meter import CompressionMeter

OURS = "**firstminute**"
BADLY_PER_MIN = 10
SEEDS = range(1000, 1012)
CODECS = ("libx264", "libvpx")


def _baseline(times_s, values):
    rate_hz = (len(times_s) - 1) / np.ptp(times_s)
    hz, power = signal.periodogram(values, rate_hz, "hann", 16384, axis=0)
    power = power.reshape(len(hz), -1).sum(axis=1) * ((hz > 0.5) & (hz < 220 / 60))
    return 60 * hz[power.argmax()]


def _figure(per_min):
    return "none" if per_min is None else f"{per_min:.1f}"


def _floor_camera():
    columns = ("Windows", "Coverage", "MAE", f"Errors over {BADLY_PER_MIN}")
    heading("CPR seen by a phone on the floor", "Window length", "Method", *columns)
    paths = sorted((data() / "cpr-floor-camera").glob("*_BUV.csv"))
    recordings, unmarked = [rescuers.floor_camera(path) for path in paths], []
    for window_s in (4, 5, 6, 10):
        judged = []
        for times_s, values, marks_s in recordings:
            for result, truth in rescuers.floor_windows(times_s, values, marks_s, window_s):
                within = (times_s >= result.start_s) & (times_s < result.end_s)
                plain = _baseline(times_s[within], values[within])
                judged.append((result.reading.value, plain, truth))
        ours, plain, truths = np.array(judged, float).T
        marked = np.isfinite(truths)
        for method, found in ((OURS, ours), ("Spectral peak", plain)):
            scores = cells(found[marked], truths[marked], BADLY_PER_MIN)
            row(f"{window_s} s", method, marked.sum(), *scores)
        unmarked.append(f"{np.isfinite(ours[~marked]).sum()} of {(~marked).sum()} at {window_s} s")
    print(f"\nUnscored windows that were given a rate: {', '.join(unmarked)}")


def _whole_files():
    heading("CPR on a manikin, by accelerometer", "Manikin's rate", OURS, "Spectral peak")
    for name, per_min in rescuers.MANIKINS.items():
        path = data() / "cpr-accelerometer" / name
        plain = _baseline(*rescuers.manikin(path))
        row(per_min, _figure(rescuers.whole(path).value), _figure(plain))
    columns = ("Clip", "Reference rate", OURS, "Spectral peak of the pixels")
    heading("Other repetitive movement on video", *columns)
    clips = rescuers.repetitions(data() / "repetition-video")
    for path, per_min in sorted(clips.items(), key=lambda clip: clip[1]):
        times_s, frames = zip(*rescuers.frames_of(path), strict=True)
        pixels = [frame.reformat(16, 12, "gray").to_ndarray().ravel() for frame in frames]
        plain = _baseline(np.array(times_s), np.array(pixels, float))
        row(path.stem, *map(_figure, (per_min, rescuers.whole(path).value, plain)))


def _videos(scenes):
    for index, scene in enumerate(scenes):
        yield watched(filmed(scene, frame_times(6, 12, 0.05, index), CODECS[index % 2]))


def _count(name, runs):
    readings = [reading for run in runs for reading in run]
    row(name, f"{sum(reading.value is not None for reading in readings)} of {len(readings)}")


def _not_compressions():
    heading("When nobody is compressing", "Source", "Readings given a rate")
    corridor = data() / "no-cpr-video" / "one-by-one-person-detection.mp4"
    _count("Video of people walking in and out", [watched(rescuers.frames_of(corridor))])
    fingers = sorted((data() / "finger-videos").glob("*.mp4"))
    _count("Video of a fingertip", (watched(rescuers.frames_of(path)) for path in fingers))
    chests = (np.load(path) for path in sorted((data() / "mscardio").glob("*.npz"))[::4])
    _count("A phone on a breathing chest", (felt(c["t"] - c["t"][0], c["xyz"]) for c in chests))

    stills = [rescuers.still(photograph(name)) for name in SCENES]
    places = [*stills, rescuers.rescuer(None), rescuers.footage(corridor)]
    walks = (
        rescuers.walking(places[seed % 9], stills[seed % 7] if seed % 3 else None, seed)
        for seed in SEEDS
    )
    _count("Simulated: a walking camera", _videos(walks))
    lights = map(rescuers.lit, stills[2:], rescuers.LIGHTS)
    _count("Simulated: flickering and flashing light", _videos(lights))
    for gait, running in (("walker", False), ("runner", True)):
        gaits = (accelerations(rescuers.carried(running, seed), 15, seed=seed) for seed in SEEDS)
        _count(f"Simulated: an accelerometer on a {gait}", (felt(*stream) for stream in gaits))
    noises = [patients.nothing(kind, 300, 30, 3, SEEDS[0]) for kind in patients.NOTHINGS]
    _count("Simulated: noise and drift as a motion trace", (felt(t, x[:, 0]) for t, x in noises))
    _count("The same as an accelerometer", (felt(t, 0.2 * x + (0, 0, 1)) for t, x in noises))


def _hand_held():
    truths = (70, 90, 110, 130, 150, 180)
    scenes = map(rescuers.hand_held, map(rescuers.rescuer, truths), [0.004] * 6, SEEDS)
    found = [reading.value for readings in _videos(scenes) for reading in readings[3:6]]
    answered, error, _ = cells(found, np.repeat(truths, 3), BADLY_PER_MIN)
    print(
        "\nA simulated rescuer, filmed by a shaking hand, from the fourth second: "
        f"coverage {answered}, MAE {error}"
    )


def _cpu_ms(work, *arguments):
    began_s = time.process_time()
    work(*arguments)
    return 1000 * (time.process_time() - began_s)


def _cost():
    scene = rescuers.rescuer(110)
    frames = list(rescuers.coded((t, scene(t).resize((640, 480))) for t in np.arange(120) / 15))
    meter = CompressionMeter()
    spent_ms = {
        "Take in a frame": [_cpu_ms(meter.add_frame, *each) for each in frames],
        "Make a reading": [_cpu_ms(meter.read, 8) for _ in range(30)],
        "Baseline: convert a frame to RGB": [_cpu_ms(frame.to_image) for _, frame in frames],
    }
    heading("CPU time at 640×480, in ms", "Work", "Samples", "Median (p5–p95)")
    for work, samples in spent_ms.items():
        row(work, len(samples), spread(samples, ".1f", P5_P95))


def run():
    _floor_camera()
    _whole_files()
    _not_compressions()
    _hand_held()
    _cost()
