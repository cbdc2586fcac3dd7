"""Tables of errors, and Bland–Altman plots."""

import numpy as np

from tests.support import SHARED


def data():
    if not (folder := SHARED / "data").is_dir():
        raise SystemExit(f"The recordings are absent: there is no {folder}")
    return folder


def scores(values, references, badly):
    """Coverage, mean absolute error, and the share of the values that are off by over `badly`."""
    errors = np.abs(np.array(values, float) - references)
    errors = errors[np.isfinite(errors)]
    if not len(errors):
        return 0, np.nan, 0
    return len(errors) / len(references), errors.mean(), np.mean(errors > badly)


def cells(values, references, badly):
    answered, error, wrong = scores(values, references, badly)
    return f"{answered:.1%}", f"{error:.2f}", f"{wrong:.1%}"


def bland_altman(path, unit, panels):
    """`panels` gives each title its values and their references."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4 * len(panels), 3.4), layout="constrained")
    for axes, (title, pair) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        values, references = np.array(pair, float)[
            :, np.isfinite(np.array(pair, float)).all(axis=0)
        ]
        errors = values - references
        bias, limit = errors.mean(), 1.96 * errors.std()
        axes.plot((values + references) / 2, errors, ".", markersize=4, alpha=0.5)
        for level, style in ((bias, "-"), (bias - limit, "--"), (bias + limit, "--")):
            axes.axhline(level, color="0.25", linestyle=style, linewidth=0.9)
        agreement = f"bias {bias:+.1f}, limits {bias - limit:+.1f} to {bias + limit:+.1f}"
        axes.set_title(f"{title}\n{agreement}, n = {len(errors)}", fontsize=10)
        axes.set(xlabel=f"mean of ours and the reference, {unit}", ylabel="ours less the reference")
    figure.savefig(path, dpi=80)
