"""Pulse, breathing and heart rate, beside NeuroKit2 and the constant guess."""

import functools
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from unittest import mock

import neurokit2
import numpy as np
from scipy import signal

from benchmarks.tables import heading, row
from benchmarks.vital_signs.report import bland_altman, cells, data, scores
from control_protocol.ranges import GOOD_QUALITY
from tests.support.inputs import recordings
from tests.support.inputs.signals import fingertip_frames, write_video
from vital_signs.breathing import pulse_breathing
from vital_signs.files.recording import Recording
from vital_signs.files.source import Sensor
from vital_signs.heart import heart_sounds
from vital_signs.playback import instruments, windows
from vital_signs.ppg import pulse

PEER_HZ = 100


def _each(load, pattern, **options):
    return [load(path, **options) for path in sorted(data().glob(pattern))]


@functools.cache
def pulse_sets():
    return {
        "welltory": _each(recordings.welltory, "welltory/subject_*"),
        "uw-oximetry": _each(recordings.uw_oximetry, "uw-oximetry/ppg-csv/*/*"),
        "bidmc": _each(recordings.bidmc, "bidmc/*.npz", against="HR"),
        "but-ppg, good": list(recordings.but_ppg(data() / "but-ppg", 1)),
        "but-ppg, poor": list(recordings.but_ppg(data() / "but-ppg", 0)),
        "senssmarttech, arm": [_by_ecg(path, 3) for path in _sens("ppg")],
    }


@functools.cache
def breathing_sets():
    return {
        "bidmc": _each(recordings.bidmc, "bidmc/*.npz"),
        "uw-oximetry": _each(recordings.uw_breathing, "uw-oximetry/ppg-csv/*/*"),
    }


def _sens(kind):
    return sorted(data().glob(f"senssmarttech/csv/*_{kind}.csv.gz"))


@functools.cache
def _ecg_beats_s(name):
    """NeuroKit2 loses beats in some leads, so the lead and sign with the evenest beats is used."""
    table = np.loadtxt(data() / f"senssmarttech/csv/{name}_ecg.csv.gz", delimiter=",", skiprows=1)
    leads = (neurokit2.ecg_clean(sign * lead, 500) for lead in table.T[1:] for sign in (1, -1))
    found = (table[neurokit2.ecg_peaks(x, 500)[1]["ECG_R_Peaks"], 0] / 1000 for x in leads)
    return min((at for at in found if len(at) > 10), key=lambda at: np.abs(np.diff(at, 2)).mean())


def _by_ecg(path, column=1):
    recording = recordings.senssmarttech(path, column)
    return replace(recording, reference=recordings.mean_rate(_ecg_beats_s(recording.name[:-4])))


def _ours(members, design, window_s):
    judged = [(m, *pair) for m in members for pair in m.judged(design, window_s)]
    values = [result.reading.value for _, result, _ in judged]
    return judged, np.array(values, float), np.array([reference for *_, reference in judged])


def _peer(judged, references, estimate):
    """On whichever channel serves it better over the whole set."""

    def on(channel, member, result):
        grid_s = np.arange(result.start_s, result.end_s, 1 / PEER_HZ)
        trace = np.interp(grid_s, member.times_s, member.values[:, channel])
        try:
            with warnings.catch_warnings(action="ignore"):
                return estimate(-trace if member.values.shape[1] == 3 else trace)
        except (ValueError, IndexError, TypeError, KeyError):
            return np.nan

    channels = range(min(2, judged[0][0].values.shape[1]))
    tried = [np.array([on(c, m, result) for m, result, _ in judged], float) for c in channels]
    return min(tried, key=lambda values: np.nan_to_num(np.abs(values - references), nan=15).mean())


def _peaks(trace):
    return neurokit2.ppg_findpeaks(neurokit2.ppg_clean(trace, PEER_HZ), PEER_HZ)["PPG_Peaks"]


def _neurokit_pulse(trace):
    return 60 * PEER_HZ / np.median(np.diff(_peaks(trace)))


def _neurokit_breathing(trace):
    beats = neurokit2.signal_rate(_peaks(trace), PEER_HZ, len(trace))
    return _neurokit_chest(neurokit2.ecg_rsp(beats, PEER_HZ))


def _neurokit_chest(trace):
    breaths = neurokit2.rsp_findpeaks(neurokit2.rsp_clean(trace, PEER_HZ), PEER_HZ)["RSP_Peaks"]
    return 60 * PEER_HZ / np.diff(breaths).mean()


def _compare(title, sets, design, window_s, badly, peer):
    columns = ("Coverage", "MAE", f"Errors over {badly}")
    heading(title, "Data set", "Windows", "Method", *columns)
    panels = {}
    for name, members in sets.items():
        judged, values, references = _ours(members, design, window_s)
        panels[name] = (values, references)
        row(name, len(judged), "**firstminute**", *cells(values, references, badly))
        if peer is not None:
            row("", "", "NeuroKit2", *cells(_peer(judged, references, peer), references, badly))
        guess = np.full(len(judged), references.mean())
        row("", "", f"Always {guess[0]:.1f}", *cells(guess, references, badly))
    return panels


def _as_motion(recording):
    """An impedance trace of the chest, scaled to a quiet breath's tilt."""
    tilt = 0.01 * signal.detrend(recording.values[:, 0]) / recording.values.std()
    return replace(recording, values=np.add(np.outer(tilt, (0, 1, 0)), (0, 0, 1)))


def _chest():
    design = instruments.breathing(Sensor.MOTION)
    paced = {"chest-motion, whole files": _each(recordings.chest_motion, "chest-motion/*.txt")}
    panels = _compare("Breathing from the chest", paced, design, None, 1, _neurokit_chest)
    values, references = panels["chest-motion, whole files"]
    print(f"\nPaced {references.round(2).tolist()}, measured {values.tolist()}")
    belts = {
        "bidmc RESP": list(map(_as_motion, _each(recordings.bidmc, "bidmc/*.npz", signal="RESP")))
    }
    peer = lambda trace: _neurokit_chest(-trace)  # noqa: E731
    return panels | _compare("Breathing from chest impedance, 32 s", belts, design, 32, 3, peer)


def _through_video():
    """The first 41 s of each welltory trace, drawn with a sensor's noise and then encoded."""
    columns = ("Windows", "Coverage", "MAE", "Errors over 10")
    heading("Pulse through H.264 at 320×240, a keyframe every 2 s", *columns)
    pairs = []
    with tempfile.TemporaryDirectory() as folder:
        for member in pulse_sets()["welltory"]:
            frames = fingertip_frames(*(part[member.times_s < 41] for part in member.stream))
            path = write_video(Path(folder, "a.mp4"), frames, g="60", sc_threshold="0")
            blocks = Recording(path, [Sensor.FINGER]).blocks(Sensor.FINGER)
            for start_s, end_s, reading in windows.measure(instruments.pulse(), [blocks], 10):
                pairs.append((reading.value, member.reference(start_s, end_s)))
    row(len(pairs), *cells(*np.array(pairs, float).T, 10))


def _sounds():
    counts = 0
    for path, marks in recordings.iphone_heart_sounds(data() / "iphone-heart-sounds"):
        blocks = Recording(path, [Sensor.SOUND]).blocks(Sensor.SOUND)
        (result,) = windows.measure(instruments.heart(), [blocks], None)
        counts += recordings.matched_sounds(result.reading.events, marks)
    right, found, marked = counts
    return (
        marked,
        f"{right / found:.3f}",
        f"{right / marked:.3f}",
        f"{2 * right / (found + marked):.3f}",
    )


def _left_out(title, sets, design, window_s, badly, allowed, module, setting, grid):
    """Choose the one threshold on the other sets: the laxest that keeps them within `allowed`."""
    runs = {}
    for value in grid:
        with mock.patch.object(module, setting, value):
            runs[value] = {name: _ours(sets[name], design, window_s)[1:] for name in sets}
    for name in sets:
        pooled = {
            value: np.concatenate([pair for other, pair in run.items() if other != name], axis=1)
            for value, run in runs.items()
        }
        chosen = next((v for v in grid if scores(*pooled[v], badly)[2] <= allowed), grid[-1])
        shipped = getattr(module, setting)
        row(title, name, f"{chosen} (shipped: {shipped})", *cells(*runs[chosen][name], badly))


def good_enough():
    """What the alarms' demand for good quality lets through, and what it keeps out."""
    errors = ("Gross errors among the good", "Gross errors among the rest")
    columns = ("Sign", "Data set", "Windows with a number", "Good", *errors)
    heading("Quality threshold for alarms", *columns)
    chest = {"chest-motion": _each(recordings.chest_motion, "chest-motion/*.txt")}
    sounds = {"senssmarttech": [_by_ecg(path) for path in _sens("pcg")]}
    fingers = {name: pulse_sets()[name] for name in ("welltory", "uw-oximetry", "bidmc")}
    for sign, sets, design, window_s, badly in (
        ("Pulse", fingers, instruments.pulse(), 10, 10),
        ("Breathing, pulse", breathing_sets(), instruments.breathing(Sensor.FINGER), 32, 3),
        ("Breathing, chest", chest, instruments.breathing(Sensor.MOTION), 32, 3),
        ("Heart sounds", sounds, instruments.heart(), 10, 5),
    ):
        for name, members in sets.items():
            judged, values, references = _ours(members, design, window_s)
            good = np.array([result.reading.quality >= GOOD_QUALITY for _, result, _ in judged])
            given, wrong = np.isfinite(values), np.abs(values - references) > badly
            shares = (
                f"{wrong[part].sum()} of {part.sum()}" for part in (given & good, given & ~good)
            )
            row(sign, name, given.sum(), f"{good[given].mean():.0%}", *shares)


def run(plots):
    panels = _compare("Pulse, 10 s", pulse_sets(), instruments.pulse(), 10, 10, _neurokit_pulse)
    _through_video()
    breathing = instruments.breathing(Sensor.FINGER)
    title = "Breathing from the pulse, 32 s"
    breaths = _compare(title, breathing_sets(), breathing, 32, 3, _neurokit_breathing)
    breaths["bidmc impedance, as chest motion"] = _chest()["bidmc RESP"]

    heart, title = instruments.heart(), "Heart rate from sounds"
    by_window = {"senssmarttech, 10 s": [_by_ecg(path) for path in _sens("pcg")]}
    heard = _compare(title, by_window, heart, 10, 5, None)
    whole = {"senssmarttech, whole files": list(map(recordings.senssmarttech, _sens("pcg")))}
    heard |= _compare(title, whole, heart, None, 5, None)
    heading("S1 and S2 on iphone-heart-sounds", "Annotated sounds", "Precision", "Recall", "F1")
    row(*_sounds())

    columns = ("Coverage", "MAE", "Gross errors")
    labels = ("Sign", "Data set left out", "Threshold tuned on the others")
    heading("Leaving one data set out", *labels, *columns)
    fingers = {n: pulse_sets()[n] for n in ("welltory", "uw-oximetry", "bidmc", "but-ppg, good")}
    grid = (4.5, 5.5, 6.5, 8, 10)  # Noise passes anything lower.
    _left_out("Pulse", fingers, instruments.pulse(), 10, 10, 0.01, pulse, "MIN_EVIDENCE", grid)
    grid = (0.05, 0.1, 0.15, 0.2, 0.3)
    _left_out(
        "Breathing", breathing_sets(), breathing, 32, 3, 0.1, pulse_breathing, "MIN_LEAD", grid
    )
    heading("The heart sounds' threshold", "Threshold", "F1 on iphone-heart-sounds", *columns)
    for value in (1.2, heart_sounds.MIN_EVIDENCE, 2.4):
        with mock.patch.object(heart_sounds, "MIN_EVIDENCE", value):
            rate = cells(*_ours(by_window["senssmarttech, 10 s"], heart, 10)[1:], 5)
            row(value, _sounds()[-1], *rate)

    if plots:
        shown = {name: panels[name] for name in ("welltory", "uw-oximetry", "bidmc")}
        bland_altman(plots / "pulse.png", "/min", shown)
        bland_altman(plots / "breathing.png", "/min", breaths)
        bland_altman(plots / "heart-rate.png", "/min", heard)
