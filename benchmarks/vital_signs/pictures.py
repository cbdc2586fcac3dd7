"""Blur added to real photographs; closures and a pulse added to real faces."""

import time

import numpy as np

from benchmarks.tables import P5_P95, heading, row, spread
from tests.support.inputs import faces, photographs, recordings
from tests.support.inputs.photographs import grey, photograph, smeared
from vital_signs.face.reader import FaceReader
from vital_signs.image import blur

BLURS_EACH, FILM_S = 12, 24


def blurs():
    columns = ("Blurs added", "Correct", "Wrong", "Not found", "False positives")
    heading("Motion blur of 10 to 40 pixels", "Photographs", *columns)
    random = np.random.default_rng(7)
    for kind, names in (("Scenes", photographs.SCENES), ("Textures", photographs.TEXTURES)):
        for spoilt, how in (("", {}), (", with noise and JPEG", {"noise": 2, "quality": 85})):
            right = missed = flagged = 0
            for pixels in map(photograph, names):
                flagged += blur.find(grey(smeared(pixels, 0, 0, **how))) is not None
                for truth in random.uniform((10, 0), (40, 180), (BLURS_EACH, 2)):
                    found = blur.find(grey(smeared(pixels, *truth, **how)))
                    right += photographs.is_recovered(found, *truth)
                    missed += found is None
            count = BLURS_EACH * len(names)
            row(
                kind + spoilt,
                count,
                right,
                count - right - missed,
                missed,
                f"{flagged} of {len(names)}",
            )


def watch(film, rate):
    """The reader, a pulse for each second, and the milliseconds that each frame took."""
    reader, pulses, spent_ms = FaceReader(), [], []
    for number, (time_s, pixels) in enumerate(film):
        began_s = time.perf_counter()
        reader.add(time_s, pixels)
        if time_s >= 10 and number % rate == 0:
            pulses.append(reader.read(time_s)[0].value or np.nan)
        spent_ms.append(1000 * (time.perf_counter() - began_s))
    reader.close()
    return reader, np.array(pulses), spent_ms[1:]  # The first frame loads the model.


def blinks_and_pulses():
    heading(
        "Altered faces at 640×480",
        "Source, frames a second, added pulse",
        "Added blinks found",
        "Other blinks found",
        "Pulse coverage",
        "Largest pulse error",
        "Time for a frame, ms",
    )
    random = np.random.default_rng(3)
    for name, rate, bpm, depth in (
        ("astronaut", 30, 58, 0.008),
        ("astronaut", 15, 132, 0.008),
        ("astronaut", 15, 80, 0.002),
        ("glasses", 30, 96, 0.004),
        ("glasses", 15, None, 0),
        ("footage", 30, 75, 0.008),
        ("footage", 15, 75, 0.008),
    ):
        starts_s = np.arange(0.6, FILM_S - 1, 1.98)  # Between the footage's own blinks.
        closures = np.column_stack([starts_s, starts_s + random.uniform(0.15, 0.3, len(starts_s))])
        film = faces.film(name, FILM_S, rate, closures.tolist(), bpm, depth, sway=4)
        reader, pulses, spent_ms = watch(film, rate)
        found_s = np.array([(e.start_s + e.end_s) / 2 for e in reader.blinks.over(FILM_S).events])
        matched = recordings.matched(found_s, closures.mean(axis=1))
        errors = np.abs(pulses - (bpm or 0))[np.isfinite(pulses)]
        row(
            f"{name}, {rate}, " + (f"{bpm} at {depth:.1%}" if bpm else "none"),
            f"{matched} of {len(closures)}",
            len(found_s) - matched,
            f"{len(errors)} of {len(pulses)}",
            f"{errors.max():.1f}" if len(errors) else "",
            spread(spent_ms, ".0f", P5_P95),
        )
