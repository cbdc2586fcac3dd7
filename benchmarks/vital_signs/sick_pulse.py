"""The fingertip pulse where it is fast, uneven, lost or absent, beside NeuroKit2."""

import itertools
import warnings

import neurokit2
import numpy as np

from benchmarks.tables import heading, row
from benchmarks.vital_signs.report import data
from control_protocol.ranges import GOOD_QUALITY
from tests.support.inputs import arrhythmias, recordings
from tests.support.inputs.arrhythmias import each_second, on_camera, simulated
from vital_signs.playback import instruments

_PEER_HZ = 100
_OURS, _PEER = "**firstminute**", "NeuroKit2"
_LIVE_S = 60  # Of each healthy recording.


def _peer(times_s, values, end_s):
    """NeuroKit2's rate over the 10 s before that time. It has no quality and no note."""
    trace = np.interp(np.arange(end_s - 10, end_s, 1 / _PEER_HZ), times_s, values[:, 0])
    try:
        with warnings.catch_warnings(action="ignore"):
            clean = neurokit2.ppg_clean(-trace if values.shape[1] == 3 else trace, _PEER_HZ)
            peaks = neurokit2.ppg_findpeaks(clean, _PEER_HZ)["PPG_Peaks"]
            return 60 * _PEER_HZ / np.median(np.diff(peaks))
    except (ValueError, IndexError):
        return np.nan


def _first_windows(streams):
    """Our readings, our values and NeuroKit2's, for the first 10 s of each."""
    readings = [recordings.readings(instruments.pulse(), 10, stream)[0] for stream in streams]
    peer = np.array([_peer(*stream, 10) for stream in streams])
    return readings, np.array([reading.value for reading in readings], float), peer


def _shares(*masks):
    return [f"{np.mean(mask):.1%}" for mask in masks]


def _alarm(name):
    return arrhythmias.alarm(data() / f"cinc2015-alarms/{name}.npz")


def _fast_hearts():
    columns = ("Read as over 100", "Read as 100 or less", "Read as 100 or less, with good quality")
    heading("Tachycardia of 120 or more, in cinc2015-alarms", "Windows", "Method", *columns)
    records = map(arrhythmias.alarm, sorted(data().glob("cinc2015-alarms/*.npz")))
    judged = [
        (result.reading, _peer(*record.stream, result.end_s))
        for record in records
        for result, bpm in record.judged(instruments.pulse(), 10)
        if bpm >= 120
    ]
    ours, peer = np.array([(reading.value, peer) for reading, peer in judged], float).T
    good = np.array([reading.quality >= GOOD_QUALITY for reading, _ in judged])
    row(len(ours), _OURS, *_shares(ours > 100, ours <= 100, good & (ours <= 100)))
    row("", _PEER, *_shares(peer > 100, peer <= 100, peer <= 100))


def _rhythms():
    columns = ("Segments", "Method", "Coverage", "A number with no note", "60 to 100 with no note")
    heading("Arrhythmias, in liu-arrhythmias", "Rhythm", *columns)
    segments = list(arrhythmias.liu(data() / "liu-arrhythmias"))
    for rhythm in arrhythmias.LIU_RHYTHMS:
        readings, ours, peer = _first_windows([s for _, name, s in segments if name == rhythm])
        plain = np.where([reading.note is None for reading in readings], ours, np.nan)
        for first, given, bare in (
            ((rhythm, len(ours), _OURS), ours, plain),
            (("", "", _PEER), peer, peer),
        ):
            row(*first, *_shares(given > 0, bare > 0, (bare >= 60) & (bare <= 100)))


def _racing():
    columns = ("Windows", "Method", "Within 10%", "Over 10% too low", "Over 10% too high")
    heading("Simulated pulses of 220 to 300", "Samples a second", *columns)
    cases = list(
        itertools.product((220, 250, 275, 300), arrhythmias.SHAPES, (0, 0.25, 0.5), (0.03, 0.15))
    )
    truth = np.array([case[0] for case in cases])
    for rate_hz in (250, 30, 15):
        streams = []
        for seed, (bpm, shape, alternans, noise) in enumerate(cases, 1000):
            times_s, wave, _ = simulated(bpm, 10.1, rate_hz, shape, alternans, seed=seed)
            colours = on_camera(wave, noise, seed)
            streams.append((times_s, colours if rate_hz <= 60 else -colours[:, :1]))
        _, ours, peer = _first_windows(streams)
        for first, values in (((rate_hz, len(cases), _OURS), ours), (("", "", _PEER), peer)):
            error = values / truth - 1
            row(*first, *_shares(np.abs(error) <= 0.1, error < -0.1, error > 0.1))


def _arrests():
    heading(
        "When the pulse stops, read every second",
        "Signal after the last beat",
        "Cases",
        "Cases with a number after 3 s",
        "NeuroKit2: cases with a number at 4 s",
        "Latest number, s after the beat",
        "Cases `lost` within 6 s",
    )
    record = _alarm("a161l")
    part = (record.times_s > 275) & (record.times_s < 315)
    sets = {"cinc2015-alarms a161l": [(record.times_s[part], record.values[part], 294.5)]}
    sizes = [(kind, 0.1) for kind in arrhythmias.AFTERMATHS] + [
        ("pink noise", 0.3),
        ("pink noise", 1),
    ]
    cases = list(zip((35, 60, 80, 110, 150, 200), itertools.cycle(arrhythmias.SHAPES)))
    for kind, size in sizes:
        sets[f"Simulated {kind}" + (f", {size:.0%} of a beat" if kind != "flat" else "")] = [
            arrhythmias.arrest(bpm, kind, (30, 125)[seed % 2], shape, size, 21, seed)
            for seed, (bpm, shape) in enumerate(cases, 1000)
        ]
    for name, members in sets.items():
        latest_s, lost, peer = [], 0, 0
        for times_s, values, last_s in members:
            after = [(at_s - last_s, reading) for at_s, reading in each_second(times_s, values)]
            latest_s.append(max((since_s for since_s, r in after if r.value), default=0))
            lost += any(s <= 6 and r.details.get("pattern") == "lost" for s, r in after)
            peer += np.isfinite(_peer(times_s, values, last_s + 4))
        row(name, len(members), np.sum(np.array(latest_s) > 3), peer, f"{max(latest_s):.1f}", lost)


def _interference():
    columns = ("Readings", f"Numbers from {_OURS}", f"Numbers from {_PEER}")
    heading("Ripple and flicker", "Signal", *columns)
    for name in ("a167l", "a172s"):
        record = _alarm(name)
        part = (record.times_s > 260) & (record.times_s < 291)
        stream = (record.times_s[part], record.values[part])
        after = [(r.value, _peer(*stream, at_s)) for at_s, r in each_second(*stream) if at_s >= 275]
        given = np.isfinite(np.array(after, float)).sum(axis=0)
        row(f"Ripple in cinc2015-alarms {name}", len(after), *given)
    times_s = np.arange(303) / 30
    flickers = [
        (
            times_s,
            on_camera(0 * times_s, 0.03, seed)
            + size * arrhythmias.flicker(kind, times_s)[:, None] * tint,
        )
        for seed, (kind, size, tint) in enumerate(
            itertools.product(arrhythmias.FLICKERS, (-3, -0.5, 0.5, 3), ((1, 0.2, 0.1), (1, 0, -1)))
        )
    ]
    beating = (
        simulated(60, 10.1, 30, shape, seed=seed)
        for shape in arrhythmias.SHAPES
        for seed in range(10)
    )
    pulses = [(times_s, on_camera(wave, 0.03)) for times_s, wave, _ in beating]
    for name, streams in (("flicker, once a second", flickers), ("pulse of 60", pulses)):
        _, ours, peer = _first_windows(streams)
        row(f"Simulated {name}", len(streams), np.isfinite(ours).sum(), np.isfinite(peer).sum())


def _healthy():
    columns = (
        "Windows marked irregular",
        "Hours read every second",
        "`lost` reports",
        "`unfound` reports",
    )
    heading("False warnings in healthy people", "Data set", *columns)
    for name, load, pattern in (
        ("welltory", recordings.welltory, "welltory/subject_*"),
        ("uw-oximetry", recordings.uw_oximetry, "uw-oximetry/ppg-csv/*/*"),
    ):
        noted, runs, seconds = [], [], 0
        for member in map(load, sorted(data().glob(pattern))):
            part = member.times_s < _LIVE_S
            readings = [r for _, r in each_second(member.times_s[part], member.values[part])]
            whole = recordings.readings(instruments.pulse(), 10, member.stream)
            noted += [r.details["irregular"] for r in whole if r.value]
            runs += [
                key for key, _ in itertools.groupby(r.details.get("pattern") for r in readings)
            ]
            seconds += len(readings)
        row(
            name,
            *_shares(noted),
            f"{seconds / 3600:.2f}",
            runs.count("lost"),
            runs.count("unfound"),
        )


def run():
    for table in (_fast_hearts, _rhythms, _racing, _arrests, _interference, _healthy):
        table()
