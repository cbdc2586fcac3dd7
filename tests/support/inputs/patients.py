"""Simulated vital signs whose every figure is known, and signals that hold none."""

import wave

import numpy as np
from scipy import signal

NOTHINGS = ("white noise", "pink noise", "random walk", "slow drift", "stepped drift", "flat")


def beats(bpm, seconds, seed=0, unevenness=0.015):
    """When each S1 comes."""
    count = round(seconds * bpm / 60 * 1.5) + 4
    intervals_s = 60 / bpm * np.exp(np.random.default_rng(seed).normal(0, unevenness, count))
    return np.cumsum(intervals_s) - 2 * intervals_s[0]


def _bumps(times_s, at_s, shape):
    """The sum of `shape` placed at each time; it must have died away within two beats."""
    nearest = np.searchsorted(at_s, times_s)
    around = [(nearest + step).clip(0, len(at_s) - 1) for step in (-3, -2, -1, 0)]
    return sum(
        shape(times_s - at_s[index]) * (index == nearest + step)
        for step, index in zip((-3, -2, -1, 0), around, strict=True)
    )


def finger(bpm, seconds, seed=0, peaks_s=None, breaths=15, sway=0.1, size=None):
    """Uneven frame times and R, G, B. Each beat peaks at one of `peaks_s`."""
    random = np.random.default_rng(seed)
    times_s = np.cumsum(random.uniform(0.03, 0.0367, round(seconds * 30))) - 0.03
    peaks_s = beats(bpm, seconds, seed) if peaks_s is None else peaks_s
    pace = min(1, 80 / bpm)

    def shape(after_s):
        main = np.exp(-((after_s / pace / np.where(after_s < 0, 0.085, 0.12)) ** 2))
        return main + 0.4 * np.exp(-(((after_s / pace - 0.32) / 0.12) ** 2))

    breath = sway * np.sin(2 * np.pi * breaths / 60 * times_s)
    blood = _bumps(times_s, peaks_s, shape) * (1 + breath) * (size(times_s) if size else 1) + breath
    colours = np.outer(1 - 0.015 * blood, (220, 40, 15))
    return times_s, colours + random.normal(0, 0.03, colours.shape)


def heart(bpm, seconds, rate_hz=2000, seed=0, s1_s=None, ejection_s=None, s2=0.6):
    """Times, and one column of sound within about ±1."""
    times_s = np.arange(round(seconds * rate_hz)) / rate_hz
    s1_s = beats(bpm, seconds, seed) if s1_s is None else s1_s
    ejection_s = ejection_s or max(0.16, 0.41 - 0.0014 * bpm)

    def thud(after_s, pitch_hz, width_s):
        return np.exp(-((after_s / width_s) ** 2)) * np.cos(2 * np.pi * pitch_hz * after_s)

    sound = _bumps(
        times_s, s1_s, lambda t: thud(t, 48, 0.025) + s2 * thud(t - ejection_s, 75, 0.016)
    )
    return times_s, (sound + np.random.default_rng(seed).normal(0, 0.03, len(sound)))[:, None]


def finger_and_sounds(bpm, transit_ms, seconds, seed=0, rate_hz=2000):
    s1_s = beats(bpm, seconds, seed)
    peaks_s = s1_s + transit_ms / 1000
    return finger(bpm, seconds, seed, peaks_s), heart(bpm, seconds, rate_hz, seed, s1_s)


def chest(rate, seconds, depth_g=0.03, seed=0, still=(0, 0)):
    """Uneven times and x, y, z in g, with a heartbeat. Nothing breathes during `still`."""
    random = np.random.default_rng(seed)
    times_s = np.cumsum(random.uniform(0.015, 0.025, round(seconds * 50)))
    breathing_s = times_s - (times_s - still[0]).clip(0, still[1] - still[0])
    tilt = np.outer(-depth_g / 2 * np.cos(2 * np.pi * rate / 60 * breathing_s), (0.3, 0.95, 0.1))
    tilt[:, 2] += 1 + 0.003 * np.sin(3.8 * times_s) ** 16
    return times_s, tilt + random.normal(0, 0.002, tilt.shape)


def nothing(kind, seconds, rate_hz, columns, seed=0):
    """Times, and columns that move by about 1."""
    times_s = np.arange(round(seconds * rate_hz)) / rate_hz
    white = np.random.default_rng(seed).normal(size=(len(times_s), columns))
    drift = (8 * np.sin(2 * np.pi * times_s / 170) + 2 * np.sin(times_s / 9))[:, None]
    spectrum = np.fft.rfft(white, axis=0)
    pink = np.fft.irfft(spectrum / np.arange(1, len(spectrum) + 1)[:, None] ** 0.5, len(white), 0)
    return times_s, {
        "white noise": white,
        "pink noise": pink / pink.std(),
        "random walk": signal.lfilter([0.1], [1, -0.9995], white, axis=0),
        "slow drift": drift + 0.02 * white,
        "stepped drift": np.round(3 * drift + 0 * white),
        "flat": 0 * white,
    }[kind]


def write_table(path, heading, times_s, values):
    np.savetxt(path, np.column_stack([times_s, values]), "%.4f", ",", header=heading, comments="")
    return path


def write_wav(path, sound, rate_hz):
    with wave.open(str(path), "wb") as wav:
        wav.setparams((1, 2, rate_hz, 0, "NONE", ""))
        wav.writeframes((12000 * sound).astype("<i2").tobytes())
    return path


def ecg(at_s, times_s, seed=0):
    """In a converter's counts: P, QRS and T for each of `at_s`, on a wandering, humming base."""
    waves = ((-0.16, 0.025, 25), (-0.025, 0.008, -30), (0, 0.011, 260), (0.028, 0.009, -60))

    def beat(after_s):
        each = (*waves, (0.2, 0.045, 60))
        return sum(size * np.exp(-(((after_s - at) / width) ** 2)) for at, width, size in each)

    base = 512 + 20 * np.sin(1.3 * times_s) + 4 * np.sin(2 * np.pi * 50 * times_s + 1)
    noise = np.random.default_rng(seed).normal(0, 2, len(times_s))
    return (_bumps(times_s, at_s, beat) + base + noise).round().astype(int)


def sensor_lines(course, seconds, rate_hz=200):
    """`course` has rows of a time, then the heart rate, temperature and pressure at that time."""
    times_s = np.arange(round(seconds * rate_hz)) / rate_hz
    when_s, *signs = np.transpose(course)
    bpm, degrees, mmhg = (np.interp(times_s, when_s, sign) for sign in signs)
    beats_so_far = np.cumsum(bpm) / 60 / rate_hz
    levels = ecg(np.interp(np.arange(0.5, beats_so_far[-1]), beats_so_far, times_s), times_s)
    return [b"%d,%.1f,%.0f\n" % row for row in zip(levels, degrees, mmhg, strict=True)]
