"""Charts of how long the critical loads stay on."""

import calendar

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.evaluation.comparison import Comparison, Summary, survival_by_month
from pipeline.report.operation_charts import TIME_LABEL, hours, time_axis
from pipeline.report.style import legend_above, line_style, panels

CHANCE_LABEL = "Critical loads still on (%)"


def survival_chart(comparison: Comparison, rows: list[Summary]) -> Figure:
    """Each controller's curve and interval. A second panel enlarges the target's surroundings."""
    feeder, times = comparison.feeder, hours(comparison)
    target, has_target = feeder.critical, rows[0].survival.target is not None
    figure, axes = panels(1, 1 + has_target, 3.6, width_ratios=(3, 2)[: 1 + has_target])
    for ax in axes[0]:
        for row in rows:
            style = line_style(comparison, row.controller)
            chance, low, high = (100 * each for each in row.survival.curve)
            # A step's figure holds from just after its start, since a shortfall begins there.
            ax.stairs(chance, times, baseline=None, **style)
            ax.stairs(high, times, baseline=low, fill=True, color=style["color"], alpha=0.13)
        time_axis(ax, times[-1])
        ax.set(xlabel=TIME_LABEL, ylim=(-2, 102))
        if has_target:
            assert target.hours is not None and target.probability is not None
            _mark(ax, [target.hours], 100 * target.probability)
    axes[0, 0].set_ylabel(CHANCE_LABEL)
    if feeder.outage.duration is not None:
        going_on = 100 * feeder.outage.duration.chance(times)
        axes[0, 0].plot(times, going_on, color="0.5", linestyle=":", label="outage goes on")
    if has_target:
        assert target.hours is not None and target.probability is not None
        reach = max(500 * (1 - target.probability), 5)
        time_axis(axes[0, 1], min(1.5 * target.hours, times[-1]))
        axes[0, 1].set(title="Near the target", ylim=(max(100 - reach, 0), 100 + reach / 50))
    legend_above(figure, axes[0, 0])
    return figure


def months_chart(comparison: Comparison, rows: list[Summary]) -> Figure:
    """The curves of the episodes that start in each month."""
    by_name = {row.controller: survival_by_month(comparison, row.controller) for row in rows}
    months, times = sorted(set[int]().union(*by_name.values())), hours(comparison)
    target, lines = comparison.feeder.critical, -(-len(months) // 4)
    figure, axes = panels(lines, min(len(months), 4), 0.9 + 1.6 * lines, sharex=True, sharey=True)
    for ax, month in zip(axes.flat, months, strict=False):
        for name, by_month in by_name.items():
            if month in by_month:
                chance = 100 * by_month[month].curve.probability
                ax.stairs(chance, times, baseline=None, **line_style(comparison, name))
        if rows[0].survival.target is not None:
            _mark(ax, [target.hours or 0], 100 * rows[0].survival.target)
        time_axis(ax, times[-1], most_ticks=5)
        ax.set(title=calendar.month_name[month], ylim=(-4, 106))
    for ax in axes.flat[len(months) :]:
        ax.set_axis_off()
    figure.supxlabel(TIME_LABEL, fontsize="medium")
    figure.supylabel(CHANCE_LABEL, fontsize="medium")
    legend_above(figure, *axes.flat)
    return figure


def _mark(ax: Axes, at_hours: list[float], percent: float) -> None:
    ax.plot(at_hours, [percent], "kx", markersize=7, markeredgewidth=1.8, label="target", zorder=4)
