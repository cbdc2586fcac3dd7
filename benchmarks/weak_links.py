"""Each caller on each link, behind NAT: voice, video, a picture, and a change of network.

    python -m benchmarks.weak_links [--runs N] [--jobs N] [--callers ...] [--links ...]

It needs the right to make network namespaces. Each run loses other packets.
"""

import argparse
import contextlib
import itertools
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks import tables
from control_protocol.messages import preview_name
from tests.support import until
from tests.support.links import Network, scene
from tests.support.links.calls import CALLERS, call_over, voice_in

SETTLE_S, WATCH_S, ALONE_S = 5, 25, 10
PICTURE_S, RETURN_S = 240, 20
IN_FLIGHT_S = 0.7  # What was on its way before a change of network does not count.
NEVER = float("inf")

_VOICE = {"Loss, %": ".1f", "Mean delay, ms": ".0f", "95th percentile, ms": ".0f"}
TABLES = {
    "Voice": _VOICE,
    "Video": {
        "Frames a second": ".1f",
        "Width": ".0f",
        "Longest freeze, s": ".1f",
        "Garbled, %": ".1f",
        "Garbled if 1 in 20 is left out, %": ".0f",
    },
    "A picture": {"Usable, s": ".1f", "Whole, s": ".0f", "Size, kB": ".0f"},
    "Back after a change of network": {"Voice, s": ".1f", "Command, s": ".1f", "Video, s": ".1f"},
    "With UDP blocked": {"TCP is tried, s": ".1f", "Connected, s": ".1f"},
}


def _voice(passages):
    loss, delays_s = voice_in(passages)
    return 100 * loss, 1000 * np.mean(delays_s), 1000 * np.percentile(delays_s, 95)


def _seconds_until(attempt, start_s, limit_s):
    with contextlib.suppress(AssertionError):
        until(attempt, limit_s, lambda: time.sleep(0.1))
        return time.monotonic() - start_s
    return NEVER


def _video(watcher, start_s, end_s):
    times_s = [at_s for at_s, _ in watcher.video if start_s < at_s < end_s]
    frames = [frame for at_s, frame in watcher.video if at_s < end_s]
    widths, garbled = np.transpose(scene.decode(frames))
    damaged = scene.decode(f for n, f in enumerate(frames, 1) if n % 20 or f.keyframe)
    return (
        len(times_s) / (end_s - start_s),
        np.median(widths[-len(times_s) :]),
        np.diff([start_s, *times_s, end_s]).max(),
        100 * garbled.mean(),
        100 * np.transpose(damaged)[1].mean(),
    )


def _picture(call):
    def sizes():
        return {image["name"]: image["size"] for image in call.get("images")}

    start_s, name = time.monotonic(), call.apply("snapshot")
    usable_s = _seconds_until(lambda: {name, preview_name(name)} & {*sizes()}, start_s, PICTURE_S)
    whole_s = _seconds_until(lambda: name in sizes(), start_s, PICTURE_S)
    return usable_s, whole_s, sizes().get(name, 0) / 1000


def _change(network, trial):
    network.move()
    start_s = time.monotonic()
    is_obeyed = trial.call.control("rotation", 0)["status"] == "applied"
    command_s = time.monotonic() - start_s if is_obeyed else NEVER

    def back_s(frames):
        def first():
            return next((at - start_s for at, _ in frames if at > start_s + IN_FLIGHT_S), None)

        _seconds_until(first, start_s, RETURN_S)
        return first() or NEVER

    return back_s(trial.watcher.sound), command_s, back_s(trial.watcher.video)


def _trial(who, link, seed):
    """Yields a table's name, what the row is of, and its figures."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Network(link, seed) as network,
        call_over(network, who, Path(folder)) as trial,
    ):
        until(lambda: trial.watcher.video, RETURN_S)
        time.sleep(SETTLE_S)
        network.passages()
        start_s = time.monotonic()
        time.sleep(WATCH_S)
        end_s = time.monotonic()
        yield "Voice", ", with video", _voice(network.passages())
        yield "A picture", "", _picture(trial.call)
        yield "Voice", ", with a picture too", _voice(network.passages())
        yield "Back after a change of network", "", _change(network, trial)
        trial.call.apply("camera", False)
        time.sleep(1)
        network.passages()
        time.sleep(ALONE_S)
        yield "Voice", ", alone", _voice(network.passages())
    yield "Video", "", _video(trial.watcher, start_s, end_s)


def _without_udp(stack, link, seed):
    """From the agent's first packet."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Network(link, seed) as network,
        network.server(Path(folder), "--auto-answer") as server,
    ):
        network.block("meta l4proto udp")
        with network.agent(server, stack) as agent:
            agent.expect("^Connected")
            connected_s = time.monotonic()
            agent.expect("so the call goes over TCP")
            passages = network.passages()
    first_s, tcp_s = passages[0].at_s, next(p.at_s for p in passages if not p.is_udp)
    return tcp_s - first_s, connected_s - first_s


def _run(job):
    link, who, seed = job
    rows = list(_trial(who, link, seed))
    if who != "page":
        rows.append(("With UDP blocked", "", _without_udp(who, link, seed)))
    return [(title, f"{link}, {who}{of}", figures) for title, of, figures in rows]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=3, help="how many calls to make at once")
    parser.add_argument("--callers", nargs="+", default=CALLERS, choices=CALLERS)
    parser.add_argument("--links", nargs="+", default=("lte", "weak", "edge"))
    given = parser.parse_args()
    measured = {title: {} for title in TABLES}
    jobs = itertools.product(given.links, given.callers, range(1, given.runs + 1))
    with ProcessPoolExecutor(given.jobs) as pool:
        for title, name, figures in itertools.chain.from_iterable(pool.map(_run, jobs)):
            measured[title].setdefault(name, []).append(figures)
            tables.progress(f"{title}, {name}", figures, TABLES[title])
    for title, forms in TABLES.items():
        tables.summary(title, forms, measured[title], given.runs)


if __name__ == "__main__":
    main()
