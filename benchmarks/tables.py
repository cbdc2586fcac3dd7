"""Printing figures as Markdown."""

import sys
from collections import defaultdict

import numpy as np

P5_P95 = (5, 95)


def heading(title, *columns):
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def spread(samples, form, percentiles=(0, 100)):
    """The median and its spread, as `15 (12–52)`; the median alone if the spread rounds to none."""
    median, low, high = (format(p, form) for p in np.percentile(samples, [50, *percentiles]))
    return median if low == high else f"{median} ({low}–{high})"


def repeated(title, forms, run, runs):
    """A table of each figure's median and range over several runs.

    `forms` gives each column's format by its heading. `run()` yields rows of a name and then
    figures; a row may leave out the last columns. Each run's own figures go to stderr.
    """
    measured = defaultdict(list)
    for number in range(1, runs + 1):
        for name, *figures in run():
            measured[name].append(figures)
            progress(f"Run {number}, {name}", figures, forms)
    summary(title, forms, measured, runs)


def progress(name, figures, forms):
    print(f"{name}:", *map(format, figures, forms.values()), file=sys.stderr)


def summary(title, forms, measured, runs):
    """`measured` has each run's figures, by the name of their row."""
    heading(f"{title}: median (lowest–highest) of {runs} runs", "", *forms)
    for name, rows in measured.items():
        cells = list(map(spread, np.transpose(rows), forms.values()))
        row(name, *cells, *[""] * (len(forms) - len(cells)))
