"""The live pulse estimator on real fingertip traces, beside the highest spectral peak.

Run with `python -m benchmarks.pulse`.
"""

import numpy as np
from scipy import signal

from tests.support import SHARED, recordings
from vital_signs import pulse
from vital_signs.finger import Colour
from vital_signs.fingertip import WINDOW_S, FingertipPulse


def spectral_peak(times_s, colours):
    channels = pulse.resample(times_s, colours)
    trace = channels[channels.std(axis=1).argmax()]
    hz, power = signal.periodogram(trace, pulse.RATE_HZ, "hann", 8192, "linear")
    return 60 * hz[np.argmax(power * ((hz >= 0.7) & (hz <= 4)))]


def windows(recording):
    """The reference, our reading and the baseline's, at the end of each consecutive window."""
    estimator, times_s = FingertipPulse(), recording.times_s
    for end_s in np.arange(WINDOW_S, times_s[-1], WINDOW_S):
        inside = (times_s >= end_s - WINDOW_S) & (times_s < end_s)
        for time_s, colour in zip(times_s[inside], recording.colours[inside], strict=True):
            estimator.add(time_s, Colour(tuple(colour)))
        if reference := recording.reference(end_s - WINDOW_S, end_s):
            baseline = spectral_peak(times_s[inside], recording.colours[inside])
            yield reference, estimator.read(end_s).value, baseline


def main():
    data = SHARED / "data"
    if not data.is_dir():
        raise SystemExit(f"The recordings are absent: there is no {data}")
    sets = {
        "welltory": map(recordings.welltory, sorted(data.glob("welltory/subject_*"))),
        "uw-oximetry": map(recordings.uw_oximetry, sorted(data.glob("uw-oximetry/ppg-csv/*/*"))),
    }
    print("| Recordings | Method | Windows | Answered | Mean error, /min | Off by over 10 |")
    print("|---|---|---|---|---|---|")
    for name, members in sets.items():
        table = np.array([row for member in members for row in windows(member)], float)
        for column, method in enumerate(("firstminute", "Highest spectral peak"), 1):
            errors = np.abs(table[:, column] - table[:, 0])
            errors = errors[~np.isnan(errors)]
            figures = (
                f"{len(errors) / len(table):.1%} | {errors.mean():.2f} | {(errors > 10).mean():.1%}"
            )
            print(f"| {name} | {method} | {len(table)} | {figures} |")


if __name__ == "__main__":
    main()
