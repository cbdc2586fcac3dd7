"""Sick patients' pulses: real recordings read in place, and simulated ones."""

import csv

import numpy as np

from tests.support.inputs import patients
from tests.support.inputs.recordings import Recording
from vital_signs.ppg.fingertip import FingertipPulse

LIU_RHYTHMS = (
    "Sinus rhythm",
    "Premature ventricular beats",
    "Premature atrial beats",
    "Ventricular tachycardia",
    "Supraventricular tachycardia",
    "Atrial fibrillation",
)


def alarm(path):
    """Clifford and others, 2015. The reference is the ECG's rate, in whole 10 s windows."""
    with (path.parent / "rates.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["record"] == path.stem]
    rates = {float(row["start_s"]): float(row["bpm"]) for row in rows}
    with np.load(path) as record:
        pleth, first_s = record["pleth"], float(record["start_s"])
    times_s, known = first_s + np.arange(len(pleth)) / 250, pleth != -32768
    values = pleth[known, None].astype(float)
    return Recording(path.stem, times_s[known], values, lambda start_s, _: rates.get(start_s))


def liu(folder):
    """Liu and others, 2022: each 10 s segment's patient, rhythm, and times with values."""
    with np.load(folder / "segments.npz") as file:
        segments = list(zip(file["patient"], file["label"], file["ppg"], strict=True))
    for patient, label, trace in segments:
        yield patient, LIU_RHYTHMS[label], (np.arange(1000) / 100, trace[:, None].astype(float))


def _rounded(phase):
    return np.exp(-(((phase - 0.3) / 0.2) ** 2))


def _steep(phase):
    return (phase.clip(0) / 0.14) ** 2 * np.exp(2 - 2 * phase.clip(0) / 0.14)


def _notched(phase):
    return np.exp(-(((phase - 0.2) / 0.1) ** 2)) + 0.4 * np.exp(-(((phase - 0.55) / 0.13) ** 2))


def _draining(phase):
    return (1 - np.cos(np.pi * (phase / 0.3).clip(0, 1))) / 2 * np.exp(-phase.clip(0) / 0.6)


SHAPES = {"rounded": _rounded, "steep": _steep, "notched": _notched, "draining": _draining}


def simulated(bpm, seconds, rate_hz=30, shape="steep", alternans=0, until_s=np.inf, seed=0):
    """Times, a wave of beats about 1 high, and when each began. Every second beat is smaller by
    the share `alternans`. Up to 60 samples a second, the times are as uneven as a camera's."""
    random = np.random.default_rng(seed)
    times_s = np.arange(round(seconds * rate_hz)) / rate_hz
    if rate_hz <= 60:
        times_s[1:] += random.uniform(-0.003, 0.003, len(times_s) - 1)
    intervals_s = 60 / bpm * random.normal(1, 0.012, round(seconds * bpm / 55) + 8)
    beats_s = np.cumsum(intervals_s) - (3 + random.random()) * 60 / bpm
    beats_s, length_s = beats_s[beats_s < min(until_s, seconds)], min(60 / bpm, 0.9)
    wave = np.zeros_like(times_s)
    for number, at_s in enumerate(beats_s):
        near = slice(*np.searchsorted(times_s, (at_s - length_s, at_s + 5 * length_s)))
        size = 1 - alternans * (number % 2)
        wave[near] += size * SHAPES[shape]((times_s[near] - at_s) / length_s)
    return times_s, wave, beats_s


def on_camera(wave, noise=0.02, seed=0):
    """R, G and B of a fingertip that a beat of 1 dims by 1%. `noise` is a share of that too."""
    grain = np.random.default_rng(seed).normal(0, noise, (len(wave), 3))
    return (1 - 0.01 * (wave[:, None] + grain)) * (220, 40, 15)


FLICKERS = ("sawtooth", "square", "blip", "decay", "steps")


def flicker(kind, times_s, period_s=1.0):
    """What a camera adds to its picture when it adjusts itself or sends a keyframe; about 1."""
    count, phase = np.divmod(times_s / period_s + 0.41, 1)
    levels = np.random.default_rng(0).normal(0, 0.7, int(count[-1]) + 1)
    return {
        "sawtooth": 1 - phase,
        "square": 1.0 * (phase < 0.5),
        "blip": 1.0 * (np.diff(count, prepend=0) > 0),
        "decay": np.exp(-phase / 0.25),
        "steps": levels[count.astype(int)],
    }[kind]


def each_second(times_s, values, step_s=1.0):
    """The time and the reading at each step, as a live call takes them."""
    finger, first = FingertipPulse(), 0
    for now_s in np.arange(np.floor(times_s[0]) + step_s, times_s[-1], step_s):
        last = np.searchsorted(times_s, now_s)
        finger.add_samples(times_s[first:last], values[first:last])
        first = last
        yield now_s, finger.read(now_s)


AFTERMATHS = ("flat", "white noise", "pink noise", "slow drift", "ripple")


def arrest(bpm, aftermath, rate_hz=30, shape="steep", size=0.1, seconds=24, seed=0):
    """Times, values and when the last beat rose, about 11 s in. What follows it is `size` times as
    large as a beat. Over 60 samples a second it is a sensor's trace, and otherwise a camera's."""
    times_s, wave, beats_s = simulated(bpm, seconds, rate_hz, shape, until_s=11.5, seed=seed)
    if aftermath == "ripple":
        after = np.sin(2 * np.pi * 50 * times_s)
    else:
        after = patients.nothing(aftermath, seconds, rate_hz, 1, seed)[1][:, 0]
    first = np.searchsorted(times_s, beats_s[-1] + min(0.9, 60 / bpm))
    wave[first:] += size * (after[first:] - (after[first] if aftermath == "slow drift" else 0))
    colours = on_camera(wave, 0 if aftermath == "flat" else 0.02, seed)
    return times_s, colours if rate_hz <= 60 else -colours[:, :1], beats_s[-1] + 0.1
