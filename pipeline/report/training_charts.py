"""Charts of a sweep's trials."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from envs.arrays import Indices
from pipeline.evaluation.comparison import Curve
from pipeline.report.style import COLOURS, legend_above, panels

MOST_CURVE_GROUPS = 4
MOST_MAP_CELLS = 8  # a side
RATIO_LABEL = "Validation score (% of the bound)"


def drawable(curves: Sequence[Curve]) -> list[Curve]:
    """Drop the points that are not numbers, and then the trials that have none."""
    kept = []
    for curve in curves:
        ratios = np.array(curve.score_ratio, float)
        finite = np.isfinite(ratios)
        if finite.any():
            iterations = np.array(curve.iterations)[finite].tolist()
            kept.append(replace(curve, iterations=iterations, score_ratio=ratios[finite].tolist()))
    return kept


def _groups(values: Sequence[float], most: int) -> tuple[list[str], Indices]:
    """Return labels, and each value's group: one per value, or `most` ranges if there are more."""
    distinct = np.unique(values)
    parts = np.array_split(distinct, min(most, len(distinct)))
    labels = [f"{p[0]:.4g}" if len(p) == 1 else f"{p[0]:.3g} to {p[-1]:.3g}" for p in parts]
    return labels, np.searchsorted([part[-1] for part in parts], values)


def learning_chart(curves: Sequence[Curve]) -> Figure:
    """A panel per γ and a line per trust region, with the range over their trials."""
    gammas, panel = _groups([curve.gamma for curve in curves], MOST_CURVE_GROUPS)
    regions, line = _groups([curve.trust_region for curve in curves], MOST_CURVE_GROUPS)
    figure, axes = panels(1, len(gammas), 3.4, sharex=True, sharey=True)
    for column, (ax, gamma) in enumerate(zip(axes[0], gammas, strict=True)):
        for number, region in enumerate(regions):
            trials = list(compress(curves, (panel == column) & (line == number)))
            _band(ax, trials, COLOURS[number], f"trust region {region}")
        ax.set(title=f"γ = {gamma}", xlabel="Iteration")
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes[0, 0].set_ylabel(RATIO_LABEL)
    legend_above(figure, *axes[0])
    return figure


def _band(ax: Axes, trials: Sequence[Curve], colour: str, label: str) -> None:
    reached: dict[int, list[float]] = defaultdict(list)
    for trial in trials:
        for iteration, ratio in zip(trial.iterations, trial.score_ratio, strict=True):
            reached[iteration].append(100 * ratio)
    x = sorted(reached)
    low, mean, high = ([figure(reached[i]) for i in x] for figure in (np.min, np.mean, np.max))
    ax.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
    ax.plot(x, mean, color=colour, label=label, marker="." if len(x) < 15 else "")


def map_chart(curves: Sequence[Curve]) -> Figure:
    """The mean of the trials' last scores, by γ and trust region."""
    gammas, row = _groups([curve.gamma for curve in curves], MOST_MAP_CELLS)
    regions, column = _groups([curve.trust_region for curve in curves], MOST_MAP_CELLS)
    total, count = np.zeros((2, len(gammas), len(regions)))
    np.add.at(total, (row, column), [100 * curve.score_ratio[-1] for curve in curves])
    np.add.at(count, (row, column), 1)
    mean = np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)

    figure, axes = panels(1, 1, max(2.6, 1.0 + 0.45 * len(gammas)))
    ax = axes[0, 0]
    image = ax.imshow(mean, cmap="viridis", origin="lower", aspect="auto")
    figure.colorbar(image, ax=ax, pad=0.01, label="Score (% of the bound)")
    for y, x in np.argwhere(count > 0):
        ink = "black" if image.norm(mean[y, x]) > 0.55 else "white"
        ax.text(
            x, y, f"{mean[y, x]:.2f} (n={count[y, x]:.0f})", ha="center", va="center", color=ink
        )
    ax.set_xticks(range(len(regions)), [label.replace(" to ", " to\n") for label in regions])
    ax.set_yticks(range(len(gammas)), gammas)
    ax.set(xlabel="Trust region", ylabel="Discount γ")
    ax.grid(False)
    return figure
