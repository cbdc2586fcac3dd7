"""Quiet, slow, fast and gasping breathers: recordings of some, and simulations of the rest."""

import numpy as np
from scipy import signal

from tests.support.inputs import patients
from tests.support.inputs.recordings import Recording, mean_rate
from vital_signs.breathing.chest import ChestBreathing

SENSOR_HZ = 50
GASP_SHAPES = ("bell", "snatch", "rebound")
_TILT = np.array([0.3, 0.95, 0.1])


def mscardio(path):
    """Rahman and Taebi, 2025, in m/s². There is no reference."""
    arrays = np.load(path)
    return Recording(path.stem, arrays["t"].astype(float), arrays["xyz"] / 1000, None)


def capnobase(path):
    """Karlen and others, 2013: against the breaths that a rater marked, where the CO2 is clean."""
    arrays = np.load(path)
    trace, rate = arrays["pleth"].astype(float), mean_rate(arrays["breaths_s"])
    spoilt_s = arrays["co2_artifacts_s"].reshape(-1, 2)

    def reference(start_s, end_s):
        is_spoilt = ((spoilt_s[:, 0] < end_s) & (spoilt_s[:, 1] > start_s)).any()
        return None if is_spoilt else rate(start_s, end_s)

    return Recording(path.stem, np.arange(len(trace)) / 100, trace[:, None], reference)


def without_breaths(recording, from_s=25):
    """A real heartbeat, and fidgets, with no breaths: all under 0.75 Hz is filtered out."""
    times_s, values = (part[recording.times_s > from_s] for part in recording.stream)
    above = signal.butter(6, 0.75, "highpass", fs=len(times_s) / np.ptp(times_s), output="sos")
    beats = signal.sosfiltfilt(above, values, axis=0)
    return times_s - times_s[0], beats + np.median(values, axis=0)


def live(times_s, values, from_s=1):
    """What a call would be told, by the second."""
    chest, readings, first = ChestBreathing(), {}, 0
    for now_s in range(from_s, int(times_s[-1]) + 1):
        last = np.searchsorted(times_s, now_s)
        chest.add_samples(times_s[first:last], values[first:last])
        readings[now_s], first = chest.read(now_s), last
    return readings


def chest(seconds, *movements, bpm=72, beat_g=0.005, noise_g=0.0015, seed=0):
    """Simulated: uneven times, and x, y, z in g. Each movement gives a tilt for each time."""
    random = np.random.default_rng(seed)
    times_s = (np.arange(seconds * SENSOR_HZ + 2) + random.uniform(0, 0.3)) / SENSOR_HZ
    times_s += random.uniform(0, 0.1 / SENSOR_HZ, len(times_s))
    values = random.normal((0, 0, 1), noise_g, (len(times_s), 3))
    for movement in movements:
        values += np.outer(movement(times_s), _TILT)
    if bpm:
        beats_s = patients.beats(bpm, seconds, seed)
        after_s = times_s - beats_s[np.searchsorted(beats_s, times_s) - 1]
        ringing = np.exp(-after_s / 0.12) * np.sin(2 * np.pi * 4.5 * after_s)
        heave = np.exp(-(((after_s - 0.15) / 0.08) ** 2))
        values += beat_g * (np.outer(ringing, (0.4, 1, 0.6)) + np.outer(heave, (0.3, 0.2, 0.6)))
    return times_s, values


def breaths(rate, depth_g, start_s=0, end_s=np.inf, unevenness=0.05, moving=1, seed=0):
    """Smooth breaths, in for two fifths and out for three, over the `moving` share of each."""

    def tilt(times_s):
        starts_s = patients.beats(rate, times_s[-1], seed, unevenness)
        cycles = np.interp(times_s, starts_s, np.arange(len(starts_s)))
        began_s = starts_s[cycles.astype(int)]
        phase = np.interp(cycles % 1, (0, 0.4 * moving, moving), (0, np.pi, 2 * np.pi))
        return depth_g * (1 - np.cos(phase)) / 2 * (began_s < end_s) * (times_s >= start_s)

    return tilt


def gasps(at_s, depth_g, shape="bell", length_s=0.8, seed=0):
    """Brief jerks, whose depths differ by up to a half."""

    def one(share):
        if shape == "snatch":  # In at once, and out slowly.
            return np.where(share < 0.25, 4 * share.clip(0), np.exp(-2 * (share.clip(0) - 0.25)))
        turns = 2 if shape == "rebound" else 1
        return np.sin(turns * np.pi * share.clip(0, 1)) * np.sin(np.pi * share.clip(0, 1))

    def tilt(times_s):
        depths_g = depth_g * np.random.default_rng(seed).uniform(0.75, 1.25, len(at_s))
        return depths_g @ one((times_s - np.array(at_s)[:, None]) / length_s)

    return tilt


def table(seconds, noise_g, step_g=0, drift_g=0, shake_hz=0, seed=0):
    """Simulated: a phone on a table, whose sensor rounds to `step_g`, in a building that shakes."""
    random = np.random.default_rng(seed)
    times_s, values = chest(seconds, bpm=0, noise_g=noise_g, seed=seed)
    walk = random.normal(size=values.shape).cumsum(axis=0) / np.sqrt(60 * SENSOR_HZ)
    values += drift_g * walk  # By about that much in a minute.
    values += np.outer(0.003 * np.sin(2 * np.pi * shake_hz * times_s), (0.3, 0.2, 1))
    return times_s, step_g * np.round(values / step_g) if step_g else values


def finger(bpm, seconds, movement, seed=0):
    """Simulated: a fingertip whose baseline and beats are swayed by that share of a beat."""
    times_s, colours = patients.finger(bpm, seconds, seed, sway=0, size=lambda t: 1 + movement(t))
    return times_s, colours - np.outer(0.015 * movement(times_s), (220, 40, 15))
