"""Transit time, and each method of pressure that there is a reference for."""

import numpy as np
from scipy import signal

from benchmarks.tables import heading, row
from benchmarks.vital_signs import train
from benchmarks.vital_signs.report import bland_altman, data
from tests.support.inputs import patients, recordings
from vital_signs.playback import instruments
from vital_signs.pressure import estimator
from vital_signs.pressure.formulas import Body, Pressures

WINDOW_S = 20
NOMINAL_BODY = Body(65, 170, 75)  # bidmc gives no heights or weights.


def _results(patient, method, *streams, window_s=WINDOW_S):
    return recordings.readings(instruments.pressure(patient, method), window_s, *streams)


def _transit():
    errors = []
    for seed in range(60):
        random = np.random.default_rng(seed)
        bpm, transit_ms = random.uniform(45, 130), random.uniform(170, 330)
        pair = patients.finger_and_sounds(bpm, transit_ms, 30, seed)
        (reading,) = _results(
            estimator.PressureEstimator(), estimator.TRANSIT, *pair, window_s=None
        )
        errors.append(reading.details.get("transit_ms", np.nan) - transit_ms)
    heading("Transit time", "Simulated patients", "Coverage", "Bias, ms", "Largest error, ms")
    answered = f"{np.isfinite(errors).mean():.0%}"
    row(len(errors), answered, f"{np.nanmean(errors):+.1f}", f"{np.nanmax(np.abs(errors)):.1f}")

    columns = ("Coverage", "Median, ms", "5th to 95th percentile, ms", "IQR within a file, ms")
    heading("Transit time on senssmarttech, whole files", "Pulse sensor", *columns)
    for site, column in (("Arm", 3), ("Neck", 1)):
        paths, found = sorted(data().glob("senssmarttech/csv/*_ppg.csv.gz")), []
        for path in paths:
            sounds = recordings.senssmarttech(path.with_name(path.name.replace("ppg", "pcg")))
            pair = (recordings.senssmarttech(path, column).stream, sounds.stream)
            patient = estimator.PressureEstimator(NOMINAL_BODY)  # Adults, some after exercise.
            (reading,) = _results(patient, estimator.TRANSIT, *pair, window_s=None)
            if reading.value is not None:
                found.append((reading.details["transit_ms"], reading.details["spread_ms"]))
        low, median, high = np.percentile(found, (5, 50, 95), axis=0)
        spans = f"{low[0]:.0f} to {high[0]:.0f}", f"median {median[1]:.0f}, 95th {high[1]:.0f}"
        row(site, f"{len(found)} of {len(paths)}", f"{median[0]:.0f}", *spans)


def _pressure_row(name, count, method, values, references):
    errors = (np.array(values, float) - references)[np.isfinite(references).all(axis=1)]
    answered = errors[np.isfinite(errors).all(axis=1)]
    figures = (np.abs(answered).mean(axis=0), answered.mean(axis=0), answered.std(axis=0))
    pairs = (f"{systolic:.1f} / {diastolic:.1f}" for systolic, diastolic in figures)
    wrong = f"{np.mean(np.abs(answered[:, 0]) > 15):.0%}"
    row(name, count, method, f"{len(answered) / count:.0%}", *pairs, wrong)


def _arterial(path):
    """The arterial line's pressures in each window; NaN while it is being flushed."""

    def typical(line, sign):
        turns, _ = signal.find_peaks(sign * line, prominence=15, distance=40)
        return np.median(line[turns]) if len(turns) > 10 else np.nan

    lines = np.load(path)["ABP"][:-1].astype(float).reshape(-1, 125 * WINDOW_S)
    return [[typical(line, 1), typical(line, -1)] for line in lines]


def _intensive_care(guess):
    paths = [path for path in sorted(data().glob("bidmc/*.npz")) if "ABP" in np.load(path)]
    references, held, found = [], [], {}
    for path in paths:
        first, *later = _arterial(path)
        references, held = references + later, held + [first] * len(later)
        runs = ((estimator.SHAPE, False), (estimator.SHAPE, True), (estimator.CAMERA, True))
        for method, calibrated in runs:
            patient = estimator.PressureEstimator(NOMINAL_BODY)
            if calibrated:
                patient.calibrate(Pressures(*first), 0)
            readings = _results(patient, method, recordings.bidmc(path).stream)[1:]
            found.setdefault(method.capitalize() + ", calibrated" * calibrated, []).extend(
                (reading.value, reading.details.get("diastolic")) for reading in readings
            )
    name, references = f"bidmc, {len(paths)} people, windows", np.array(references)
    baselines = {f"Always ppg-bp's mean, {guess[0]:.0f}/{guess[1]:.0f}": [guess] * len(held)}
    baselines["Always the calibrating reading"] = held
    for method, values in (found | baselines).items():
        _pressure_row(name, np.isfinite(references).all(axis=1).sum(), method, values, references)
        name = ""
    return {method: (np.array(found[method], float)[:, 0], references[:, 0]) for method in found}


def run(plots):
    _transit()
    columns = ("Coverage", "MAE", "Bias", "SD of error", "Systolic errors over 15")
    heading("Blood pressure, systolic / diastolic in mmHg", "Data set", "Count", "Method", *columns)
    *beats, everyone = train.load()
    cuffs, predicted, guessed = train.cross_validate(*beats)
    _pressure_row("ppg-bp, people", len(everyone), "Pulse shape", predicted, cuffs)
    _pressure_row("", len(everyone), "Always the mean, same people", guessed, cuffs)
    ward = _intensive_care(np.mean(list(everyone.values()), axis=0))
    gains = np.abs(guessed - cuffs) - np.abs(predicted - cuffs)
    draws = np.random.default_rng(0).integers(len(gains), size=(4000, len(gains)))
    low, high = np.percentile(gains[draws].mean(axis=1), (2.5, 97.5), axis=0).round(1)
    print(f"\nOn ppg-bp the network lowers the MAE by {low} to {high} mmHg (95%, bootstrap).")
    if plots:
        panels = {"Pulse shape, systolic, ppg-bp by person": (predicted[:, 0], cuffs[:, 0])}
        for method in ("Pulse shape", "Camera only, calibrated"):
            panels[f"{method}, systolic, bidmc"] = ward[method]
        bland_altman(plots / "pressure.png", "mmHg", panels)
