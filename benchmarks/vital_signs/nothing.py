"""How often each estimator gives a number for a signal that holds none."""

import numpy as np

from benchmarks.tables import heading, row
from tests.support.inputs import patients, recordings
from vital_signs.files.source import Sensor
from vital_signs.playback import instruments


def _count(design, window_s, times_s, values):
    readings = recordings.readings(design, window_s, (times_s, values))
    return f"{sum(reading.value is not None for reading in readings)} of {len(readings)}"


def run():
    signs = ("Pulse, 10 s", "Chest breathing, 32 s", "Heart sounds, 10 s")
    heading("False positives on signals with no sign of life", "Simulated signal", *signs)
    for kind in patients.NOTHINGS:
        times_s, wave = patients.nothing(kind, 20000, 30, 3)
        pulse = _count(instruments.pulse(), 10, times_s, np.add(0.5 * wave, (180, 60, 30)))
        motion = instruments.breathing(Sensor.MOTION)
        breathing = _count(motion, 32, times_s, np.add(0.01 * wave, (0, 0, 1)))
        heart = _count(instruments.heart(), 10, *patients.nothing(kind, 4000, 1000, 1))
        row(kind.capitalize(), pulse, breathing, heart)
    steady_s = patients.beats(70, 20000, unevenness=0.005)
    times_s, colours = patients.finger(70, 20000, peaks_s=steady_s, sway=0)
    colours += np.random.default_rng(0).normal(0, 0.05, colours.shape)
    breathless = _count(instruments.breathing(Sensor.FINGER), 32, times_s, colours)
    print(f"\nBreathing rates from a steady pulse with no breathing in it: {breathless}")
    uneven = _count(instruments.breathing(Sensor.FINGER), 32, *patients.finger(70, 20000, sway=0))
    print(f"The same, with beats that come 1.5% early or late at random: {uneven}")
