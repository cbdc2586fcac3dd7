"""Heart sounds on patients and on what is no heart, and whom a pressure is given for."""

import numpy as np
from scipy import signal

from benchmarks.tables import heading, row
from benchmarks.vital_signs.report import data
from control_protocol import patient
from control_protocol.messages import Measured
from control_protocol.ranges import GOOD_QUALITY
from tests.support.inputs import murmurs, patients, recordings
from vital_signs.heart import heart_sounds
from vital_signs.playback import instruments
from vital_signs.pressure import estimator
from vital_signs.pressure.formulas import Body, Pressures

_BASELINE = "Autocorrelation"


def _heard(stream):
    return recordings.readings(instruments.heart(), None, stream)[0]


def _autocorrelation(stream):
    """The plain method: the best lag of the envelope, if it matches by 0.3 or more."""
    band = signal.butter(3, (25, 250), "bandpass", fs=1000, output="sos")
    sound = signal.sosfiltfilt(band, signal.resample_poly(murmurs.at_8_khz(stream), 1, 8))
    envelope = signal.resample_poly(np.abs(sound), 1, 20)
    envelope -= envelope.mean()
    match = signal.correlate(envelope, envelope)[len(envelope) - 1 :]
    lag = 14 + match[14:101].argmax()  # At 50 Hz, from 214 down to 30 a minute.
    return 3000 / lag if match[lag] > 0.3 * match[0] else None


def _rate_rows(name, streams, references):
    readings = [_heard(stream) for stream in streams]
    methods = {
        "**firstminute**": [reading.value for reading in readings],
        _BASELINE: [_autocorrelation(stream) for stream in streams],
    }
    for method, values in methods.items():
        given = np.array(values, float)
        answered = np.isfinite(given)
        errors, ratios = np.abs(given - references)[answered], (given / references)[answered]
        shares = (answered.mean(), np.mean(errors <= 5), np.mean(np.abs(ratios - 1) <= 0.1))
        flagged = sum(reading.details.get("irregular", False) for reading in readings)
        counts = ((ratios < 0.6).sum(), (ratios > 1.7).sum(), flagged if name else "")
        row(name, len(given) if name else "", method, *(f"{s:.1%}" for s in shares), *counts)
        name = ""


def _hearts():
    columns = ("Coverage", "Within 5", "Within 10%", "Halved", "Doubled", "Marked irregular")
    heading("Heart sounds of patients, whole files", "Data set", "Files", "Method", *columns)
    paths, marks = zip(*murmurs.cinc2016(data() / "cinc2016-heart-sounds"), strict=True)
    streams = [murmurs.sound(path) for path in paths]
    references = np.array([60 / np.diff(s1_s).mean() for s1_s in marks])
    _rate_rows("cinc2016-heart-sounds", streams, references)
    for name, codec in murmurs.CODECS.items():
        coded = [murmurs.through_codec(murmurs.through_microphone(s), codec) for s in streams]
        _rate_rows(f"The same, by a simulated phone microphone and {name}", coded, references)
    rhythms = [murmurs.fibrillating(bpm, 10, seed=1000 + bpm) for bpm in range(50, 170, 3)]
    streams = [patients.heart(60 / np.diff(s1_s).mean(), 10, s1_s=s1_s) for s1_s in rhythms]
    references = np.array([recordings.mean_rate(s1_s)(0, 10) for s1_s in rhythms])
    _rate_rows("Simulated atrial fibrillation, 50 to 170", streams, references)
    rates = np.arange(130, 302, 3)
    streams = [
        murmurs.alternating(bpm, (1, 0.7, 0.5)[n % 3], (0, 0.5)[n % 2], seed=n)
        for n, bpm in enumerate(rates)
    ]
    _rate_rows("Simulated, 130 to 300, two in three with alternate beats softer", streams, rates)


def _not_hearts():
    columns = (
        "Files",
        "Rates from **firstminute**",
        "Of those, good",
        "Rates from autocorrelation",
    )
    heading("Sounds with no heart in them", "Sounds", *columns)
    real = [murmurs.sound(path) for path in sorted(data().glob("not-hearts/*/*"))]
    beats = [
        murmurs.ticking(110, 880, length_s, kind, echo_s)
        for length_s in (0.03, 0.08)
        for kind in ("pip", "gated")
        for echo_s in (0, 0.3, 0.8)
    ]
    codecs = murmurs.CODECS.values()
    sets = {
        "not-hearts": real,
        "not-hearts, through Opus": [murmurs.through_codec(s, "libopus") for s in real],
        "Simulated clocks, metronomes and clicks, 200 to 3500 Hz": list(
            murmurs.machines(100, seed=5000)
        ),
        "Simulated CPR beat, with and without echo and codecs": beats
        + [murmurs.through_codec(beat, codec) for beat in beats for codec in codecs],
    }
    for name, streams in sets.items():
        given = [r for r in map(_heard, streams) if r.value is not None]
        good = sum(reading.quality >= GOOD_QUALITY for reading in given)
        plain = sum(_autocorrelation(stream) is not None for stream in streams)
        row(name, len(streams), len(given), good, plain)


def _after_the_last_sound():
    delays_s = []
    for bpm in (35, 50, 70, 110, 160):
        s1_s, sounds = patients.beats(bpm, 12), heart_sounds.HeartSounds()
        times_s, sound = patients.heart(bpm, 20, s1_s=s1_s[s1_s < 12])
        sound += np.random.default_rng(bpm).normal(0, 0.2, sound.shape)
        for piece in np.split(np.arange(len(sound)), 80):
            sounds.add_samples(times_s[piece], sound[piece])
            if (now_s := times_s[piece[-1]]) > 11 and sounds.read(now_s).value is not None:
                delays_s.append(now_s - s1_s[s1_s < 12][-1])
    print(f"\nWhen a simulated heart stops, the latest rate is {max(delays_s):.1f} s after its S1.")


def _pressure():
    methods = (estimator.TRANSIT, estimator.SHAPE, estimator.CAMERA)
    heading("Who gets a blood pressure, simulated", "Patient", *map(str.capitalize, methods))
    for name, figures, bpm, cuff in (
        ("6 months, pulse 130", (0.5, None, None), 130, None),
        ("8 years, calibrated at 100/60", (8, 128, 26), 90, Pressures(100, 60)),
        ("Not described, pulse 150", (None, None, None), 150, None),
        ("Adult", (40, 175, 75), 75, None),
        ("Adult, calibrated at 135/85", (40, 175, 75), 75, Pressures(135, 85)),
    ):
        streams, shown = patients.finger_and_sounds(bpm, 220, 25), []
        for method in methods:
            person = estimator.PressureEstimator(Body.if_known(*figures))
            if cuff:
                person.calibrate(cuff, 0)
            needed = streams if method == estimator.TRANSIT else streams[:1]
            (reading,) = recordings.readings(instruments.pressure(person, method), None, *needed)
            said = Measured.model_validate(reading, from_attributes=True)
            shown.append("no number" if said.value is None else patient.figure(said))
        row(name, *shown)


def run():
    _hearts()
    _not_hearts()
    _after_the_last_sound()
    _pressure()
