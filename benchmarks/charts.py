"""The charts of the manual."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure

_METHODS = {"splathloc": "#0072b2", "hloc recipe": "#555555"}
_OUTCOMES = {"right": "#7fc8b2", "wrong": "#c2360c", "refused": "#dddddd"}


class Row(NamedTuple):
    """One scene. Each list has splathloc's figure, and then the baseline's."""

    label: str
    counts: Sequence[tuple[int, int, int]]  # right, wrong and refused
    milliseconds: Sequence[float]


def comparison(rows: Sequence[Row], path: Path) -> None:
    figure = Figure((9, 1.3 + 0.19 * len(rows)), layout="constrained")
    *bars, times = figure.subplots(1, 3, sharey=True)
    labels = [row.label for row in rows]
    counts = np.swapaxes([row.counts for row in rows], 0, 1)  # (methods, scenes, outcomes)
    for axes, method, own in zip(bars, _METHODS, counts, strict=True):
        shares, totals = 100 * own / own.sum(1, keepdims=True), own.sum(0)
        for (outcome, colour), share, end in zip(
            _OUTCOMES.items(), shares.T, shares.cumsum(1).T, strict=True
        ):
            axes.barh(
                labels, share, left=end - share, color=colour, label=outcome if axes is bars[0] else None
            )
        axes.set_title("{}\n{} right, {} wrong, {} refused".format(method, *totals), size="medium")
        axes.set(xlim=(0, 100), xlabel="% of the photos")
    medians = np.transpose([row.milliseconds for row in rows])
    times.hlines(labels, *medians, color=_OUTCOMES["refused"], zorder=0)
    for (method, colour), own in zip(_METHODS.items(), medians, strict=True):
        times.scatter(own, labels, 18, colour, label=method)
    times.set_title("Median time of a query", size="medium")
    times.set(xscale="log", xlabel="ms", ylim=(len(rows) - 0.5, -0.5))
    times.set_xticks(ticks := [10, 30, 100, 300, 1000], labels=map(str, ticks))
    bars[0].set_ylabel("Scene (tolerance in its own unit, and in degrees)")
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    _save(figure, path)


def reliability(
    confidence: Sequence[float], right: Sequence[float], counts: Sequence[int], path: Path
) -> None:
    figure = Figure((3.6, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], color=_OUTCOMES["refused"], zorder=0)
    axes.scatter(confidence, right, 4 * np.sqrt(counts), _METHODS["splathloc"])
    axes.set(xlabel="confidence", ylabel="share in the right place")
    _save(figure, path)


def _save(figure: Figure, path: Path) -> None:
    """With its text as text, and the same bytes for the same figures."""
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}):
        figure.savefig(path, metadata={"Date": None})
    print(f"\nDrew {path}")
