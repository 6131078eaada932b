"""Charts of how long the critical loads stay on."""

import calendar
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.evaluation.comparison import Comparison, Summary, Survival, survival_by_month
from pipeline.report.operation_charts import TIME_LABEL, hours, time_axis
from pipeline.report.style import legend_above, line_style, panels

CHANCE_LABEL = "Critical loads still on (%)"


def most_played(rows: list[Summary]) -> list[Summary]:
    """Leave out the controllers that played only a few of the episodes, as an MPC does."""
    most = max(row.survival.episodes for row in rows)
    return [row for row in rows if row.survival.episodes == most]


def survival_chart(comparison: Comparison, rows: list[Summary]) -> Figure:
    """Each controller's curve and interval. A second panel enlarges the target's surroundings."""
    times, first, duration = hours(comparison), rows[0].survival, comparison.feeder.outage.duration
    ratios = (3,) if first.target is None else (3, 2)
    figure, axes = panels(1, len(ratios), 3.6, width_ratios=ratios)
    banded = {row.controller: row.survival.chance for row in most_played(rows)}
    for ax in axes[0]:
        for row in rows:
            style = line_style(comparison, row.controller)
            chance, low, high = (100 * each for each in row.survival.curve)
            if row.controller in banded:
                ax.stairs(high, times, baseline=low, fill=True, color=style["color"], alpha=0.1)
            else:
                style |= {"linestyle": "--", "linewidth": 0.9}
            ax.stairs(chance, times, baseline=None, **style)
        _mark_target(ax, first)
        time_axis(ax, times[-1])
        ax.set(xlabel=TIME_LABEL, ylim=(-2, 102))
    axes[0, 0].set_ylabel(CHANCE_LABEL)
    if duration is not None:
        going_on = 100 * duration.chance(times)
        axes[0, 0].plot(times, going_on, color="0.5", linestyle=":", label="outage goes on")
    if first.target is not None:
        lowest = min(first.target, max(chance.probability for chance in banded.values()))
        reach = min(max(200 * (1 - lowest), 5), 102)
        time_axis(axes[0, 1], min(1.5 * first.hours, times[-1]))
        axes[0, 1].set(title="Near the target", ylim=(100 - reach, 100 + reach / 50))
    legend_above(figure, axes[0, 0])
    return figure


def months_chart(comparison: Comparison, rows: list[Summary]) -> Figure:
    """The curves of the episodes that start in each month."""
    by_name = {row.controller: survival_by_month(comparison, row.controller) for row in rows}
    months, times = sorted(set[int]().union(*by_name.values())), hours(comparison)
    lines = -(-len(months) // 4)
    figure, axes = panels(lines, min(len(months), 4), 0.9 + 1.6 * lines, sharex=True, sharey=True)
    for ax, month in zip(axes.flat, months, strict=False):
        for name, by_month in by_name.items():
            if month in by_month:
                chance = 100 * by_month[month].curve.probability
                ax.stairs(chance, times, baseline=None, **line_style(comparison, name))
        _mark_target(ax, rows[0].survival)
        time_axis(ax, times[-1], most_ticks=5)
        ax.set(title=calendar.month_name[month], ylim=(-4, 106))
        ax.tick_params(labelbottom=True)
    for ax in axes.flat[len(months) :]:
        ax.set_axis_off()
    figure.supxlabel(TIME_LABEL, fontsize="medium")
    figure.supylabel(CHANCE_LABEL, fontsize="medium")
    legend_above(figure, *axes.flat)
    return figure


def _mark_target(ax: Axes, survival: Survival) -> None:
    if survival.target is not None:
        style: dict[str, Any] = {
            "markersize": 7,
            "markeredgewidth": 1.8,
            "label": "target",
            "zorder": 4,
        }
        ax.plot(survival.hours, 100 * survival.target, "kx", **style)
