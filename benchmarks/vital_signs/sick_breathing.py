"""Quiet, slow, fast and gasping breaths, beside NeuroKit2."""

import itertools
import warnings

import neurokit2
import numpy as np
from scipy import signal

from benchmarks.tables import heading, row
from benchmarks.vital_signs.report import cells, data
from tests.support.inputs import breathers, recordings
from vital_signs.files.source import Sensor
from vital_signs.playback import instruments

_CHEST, _FINGER = instruments.breathing(Sensor.MOTION), instruments.breathing(Sensor.FINGER)
_PEER_HZ = 50
_WINDOW_S = 32


def _peer_breaths(trace):
    peaks = neurokit2.rsp_findpeaks(neurokit2.rsp_clean(trace, _PEER_HZ), _PEER_HZ)["RSP_Peaks"]
    return 60 * _PEER_HZ / np.diff(peaks).mean()


def _peer(stream, end_s):
    """On the axis that moves most, or on the intervals between a pulse's beats."""
    grid_s = np.arange(end_s - _WINDOW_S, end_s, 1 / _PEER_HZ)
    rows = signal.detrend([np.interp(grid_s, stream[0], column) for column in stream[1].T])
    try:
        with warnings.catch_warnings(action="ignore"):
            if len(rows) > 1:
                return _peer_breaths(rows[rows.std(axis=1).argmax()])
            beats = neurokit2.ppg_findpeaks(neurokit2.ppg_clean(rows[0], _PEER_HZ), _PEER_HZ)
            rate = neurokit2.signal_rate(beats["PPG_Peaks"], _PEER_HZ, len(grid_s))
            return _peer_breaths(neurokit2.ecg_rsp(rate, _PEER_HZ))
    except (ValueError, IndexError, TypeError, KeyError):
        return np.nan


def _both(streams):
    """Our readings of every window, and NeuroKit2's rates."""
    each = [(stream, recordings.readings(_CHEST, _WINDOW_S, stream)) for stream in streams]
    peers = [_peer(s, _WINDOW_S * (i + 1)) for s, readings in each for i in range(len(readings))]
    return [reading for _, readings in each for reading in readings], np.array(peers)


def _shares(readings):
    patterns = [reading.details.get("pattern") for reading in readings]
    counts = [sum(r.value is not None for r in readings), *map(patterns.count, ("none", "gasping"))]
    return [f"{count / len(readings):.1%}" for count in counts]


def _chests(members):
    columns = ("Given a rate", "Reported still", "Reported gasping", "Given a rate by NeuroKit2")
    heading("Quiet breathing, no breathing and gasping, 32 s", "Signal", "Windows", *columns)
    random = np.random.default_rng(0)
    gasping = [
        breathers.chest(96, breathers.gasps(at_s, depth_g, shape), bpm=bpm)
        for every_s, shape in itertools.product((4, 5, 10, 20), breathers.GASP_SHAPES)
        for depth_g, bpm in ((0.015, 0), (0.05, 50), (0.3, 0))
        for at_s in [np.cumsum(every_s * random.uniform(0.75, 1.25, 30)) - every_s / 2]
    ]
    tables = itertools.product((0.0005, 0.002, 0.006), (0, 0.01), (0, 0.005), (0, 1.1, 10.2))
    for name, streams in (
        ("mscardio", [member.stream for member in members]),
        ("mscardio, breaths filtered out", map(breathers.without_breaths, members)),
        ("Simulated gasps, every 4 to 20 s", gasping),
        ("Simulated table", [breathers.table(128, *t, seed=i) for i, t in enumerate(tables)]),
    ):
        readings, peers = _both(streams)
        row(name, len(readings), *_shares(readings), f"{np.isfinite(peers).mean():.1%}")


def _quiet(members):
    columns = ("Readings", "Given a rate", "Reported still", "Reported gasping")
    heading("mscardio, with other window lengths", "Read as", *columns)
    for name, window_s in (("20 s windows", 20), ("30 s windows", 30), ("Whole files", None)):
        readings = [r for m in members for r in recordings.readings(_CHEST, window_s, m.stream)]
        row(name, len(readings), *_shares(readings))
    calls = [list(breathers.live(*member.stream).values()) for member in members]
    row("Every second", sum(map(len, calls)), *_shares(list(itertools.chain(*calls))))
    for pattern, words in (("none", "still"), ("gasping", "gasping")):
        count = sum(any(r.details.get("pattern") == pattern for r in call) for call in calls)
        print(f"\nPeople ever reported {words}, read every second: {count} of {len(calls)}")
    rates = [[r.value for r in recordings.readings(_CHEST, _WINDOW_S, m.stream)] for m in members]
    steps = [abs(a - b) for each in rates for a, b in itertools.pairwise(each) if a and b]
    print(
        f"\nNeighbouring windows differ by a median of {np.median(steps):.1f} a minute, and by over"
        f" 4 in {np.sum(np.array(steps) > 4)} of {len(steps)} pairs."
    )


def _slow():
    members = map(breathers.capnobase, sorted(data().glob("capnobase/*.npz")))
    ours, peers, truths = np.array(
        [
            (result.reading.value, _peer(member.stream, result.end_s), truth)
            for member in members
            for result, truth in member.judged(_FINGER, _WINDOW_S)
        ],
        float,
    ).T
    columns = ("Windows", "Method", "Coverage", "MAE", "Errors over 3", "Doubled")
    heading("Breathing from capnobase's pulse, 32 s", "Reference rate", *columns)
    for name, part in (("All", truths > 0), ("7 to 11", np.abs(truths - 9) < 2.5)):
        for method, values in (("**firstminute**", ours[part]), ("NeuroKit2", peers[part])):
            doubled = np.sum(values >= np.maximum(12, 1.5 * truths[part]))
            share = f"{doubled / np.isfinite(values).sum():.1%}"
            row(name, part.sum(), method, *cells(values, truths[part], 3), share)


def _fast():
    columns = ("Coverage", "MAE", "Errors over 5")
    title = "Simulated infants at 50 to 90 a minute, with hearts at 120 to 180"
    heading(title, "Depth, g", "Windows", "Method", *columns)
    cases = list(itertools.product((50, 60, 70, 80, 90), (120, 135, 150, 165, 180)))
    truths = np.repeat([rate for rate, _ in cases], 2)
    for depth_g in (0.005, 0.01, 0.03):
        readings, peers = _both(
            breathers.chest(64, breathers.breaths(rate, depth_g, seed=seed), bpm=bpm, seed=seed)
            for seed, (rate, bpm) in enumerate(cases)
        )
        ours = [reading.value for reading in readings]
        row(depth_g, len(truths), "**firstminute**", *cells(ours, truths, 5))
        row("", "", "NeuroKit2", *cells(peers, truths, 5))


def run():
    members = [breathers.mscardio(path) for path in sorted(data().glob("mscardio/*.npz"))]
    _chests(members)
    _quiet(members)
    _slow()
    _fast()
