"""Charts of how each controller ran the island."""

from itertools import compress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator

from envs.arrays import Array
from pipeline.evaluation.comparison import Comparison, Estimate, Summary
from pipeline.evaluation.terminal import counted
from pipeline.report.style import legend_above, line_style, panels

KIND_COLOURS = {"turbines": "#e69f00", "renewables": "#009e73", "storage": "#56b4e9"}
TIME_LABEL = "Time since the black start (h)"
LONG_HOURS = 72  # longer episodes get panels as wide as the page, and ticks at whole days


def example_episodes(comparison: Comparison) -> list[int]:
    """Return the episodes with the lowest and the highest bound, of those that all have run."""
    bounds = _shared_bounds(comparison)
    return list(dict.fromkeys([int(bounds.argmin()), int(bounds.argmax())]))


def shown_episode(comparison: Comparison) -> int:
    """Return the episode with the lowest bound, or the median one if the outage has odds.

    The lowest would then be one whose set fails at once, or whose fuel never comes.
    """
    order = _shared_bounds(comparison).argsort(kind="stable")
    return int(order[0 if comparison.feeder.plain_outage else len(order) // 2])


def _shared_bounds(comparison: Comparison) -> Array:
    shared = min(run.decision_seconds.shape[1] for run in comparison.trajectories.values())
    return comparison.bounds[:shared]


def hours(comparison: Comparison) -> Array:
    """Return the times at which steps start, and the end of the horizon."""
    rules = comparison.feeder.rules
    return np.arange(rules.steps + 1.0) * rules.step_hours


def stairs(ax: Axes, comparison: Comparison, values: Array, **style: Any) -> None:
    """Draw one value per step, held for the length of the step."""
    ax.plot(hours(comparison), np.append(values, values[-1]), drawstyle="steps-post", **style)
    time_axis(ax, hours(comparison)[-1])


def time_axis(ax: Axes, end_hours: float, most_ticks: int = 8) -> None:
    """Let the horizontal axis run from the black start to this hour."""
    ax.set_xlim(0, end_hours)
    if end_hours > LONG_HOURS:
        ax.xaxis.set_major_locator(MultipleLocator(24 * np.ceil(end_hours / 24 / most_ticks)))


def _mark_events(ax: Axes, comparison: Comparison, episode: int) -> None:
    """Draw a line where a unit goes out, and a triangle where fuel comes."""
    scenarios, times = comparison.scenarios, hours(comparison)
    for name, online in zip(
        comparison.feeder.units.names, scenarios.online[episode].T, strict=True
    ):
        if not online.all():
            hour = times[online.argmin()]
            ax.axvline(hour, color="#a3330b", linewidth=1, linestyle="--")
            place: dict[str, Any] = {
                "xycoords": ("data", "axes fraction"),
                "textcoords": "offset points",
            }
            style = {"color": "#a3330b", "fontsize": 8, "rotation": 90, "va": "top", **place}
            ax.annotate(f"{name} is out", (hour, 1), (3, -2), **style)
    if scenarios.delivered is not None and (came := scenarios.delivered[episode].any(axis=1)).any():
        on_top: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(times[:-1][came], np.ones(came.sum()), "kv", label="fuel comes", **on_top)


def score_chart(comparison: Comparison, rows: list[Summary]) -> Figure:
    """Score ratios, and paired differences to the first controller."""
    figure, axes = panels(1, min(len(rows), 2), 0.9 + 0.3 * len(rows), sharey=True)
    for place, row in enumerate(rows):
        colour = line_style(comparison, row.controller)["color"]
        for ax, estimate in zip(axes[0], (row.score_ratio, row.difference), strict=False):
            _dot(ax, estimate or Estimate(0.0), place, colour)
    left = axes[0, 0]
    labels = [row.controller + " (violations)" * any(row.violations.values()) for row in rows]
    left.set_yticks(range(len(rows)), labels)
    left.set(ylim=(len(rows) - 0.5, -0.5), xlabel="Score (% of the bound)")
    left.axvline(100, color="0.4", linewidth=0.8)
    for ax in axes[0, 1:]:
        ax.axvline(0, color="0.4", linewidth=0.8)
        ax.set_xlabel(f"Difference to {rows[0].controller} on the same episodes (points)")
    return figure


def _dot(ax: Axes, estimate: Estimate, place: int, colour: str) -> None:
    if estimate.low is not None and estimate.high is not None:
        ax.plot([100 * estimate.low, 100 * estimate.high], [place, place], color=colour)
    ax.plot(100 * estimate.value, place, "o", color=colour, markersize=5)


def load_chart(comparison: Comparison) -> Figure:
    """Load restored over time, above the forecast and actual renewable output."""
    feeder, scenarios = comparison.feeder, comparison.scenarios
    episodes = example_episodes(comparison)
    ratios = (2, 1) if len(feeder.renewables) else (2,)
    is_long = hours(comparison)[-1] > LONG_HOURS
    down, across = (len(episodes), 1) if is_long else (1, len(episodes))
    figure, grid = panels(
        down * len(ratios),
        across,
        1 + (1.1 if is_long else 1.4) * down * sum(ratios),
        sharex=True,
        sharey="row",
        height_ratios=ratios * down,
    )
    axes = grid.reshape(down, len(ratios)).T if is_long else grid
    demand_kw = comparison.demand(max(episodes) + 1)[0] @ feeder.loads.consumes
    for (top, *below), episode in zip(axes.T, episodes, strict=True):
        for name, run in comparison.trajectories.items():
            served_kw = run.outcomes.served_kwh[:, episode] / feeder.rules.step_hours
            stairs(top, comparison, served_kw, **line_style(comparison, name))
        stairs(top, comparison, demand_kw[:, episode], color="0.5", linestyle=":", label="demand")
        top.set_title(f"Episode {episode}: a bound of {comparison.bounds[episode]:,.0f} kWh")
        _mark_events(top, comparison, episode)
        for ax in below:
            online = scenarios.online[episode, :, feeder.units.renewables]
            forecast_kw = scenarios.forecast_kw[episode].sum(axis=1)
            actual_kw = (scenarios.actual_kw[episode] * online).sum(axis=1)
            stairs(ax, comparison, forecast_kw, color="0.5", linestyle="--", label="forecast")
            stairs(ax, comparison, actual_kw, color="0.15", label="actual")
    labels = ("Load restored (kW)", "Renewables (kW)")[: len(ratios)] * down
    for ax, label in zip(grid[:, 0], labels, strict=True):
        ax.set(ylabel=label, ylim=(0, None))
    for ax in axes[1:, 0]:
        place = {"loc": "lower right", "bbox_to_anchor": (1, 0.92)} if is_long else {"loc": "best"}
        ax.legend(ncols=2, **place)
    for ax in grid[-1]:
        ax.set_xlabel(TIME_LABEL)
    legend_above(figure, *axes[0])
    return figure


def dispatch_chart(comparison: Comparison, episode: int) -> Figure:
    """Each controller's generation by kind of unit. Charging lies below zero."""
    units, count = comparison.feeder.units, len(comparison.trajectories)
    rows, height = (count, 1.5) if hours(comparison)[-1] > LONG_HOURS else (-(-count // 4), 2.1)
    figure, axes = panels(rows, -(-count // rows), 0.7 + height * rows, sharex=True, sharey=True)
    for ax, (name, run) in zip(axes.flat, comparison.trajectories.items(), strict=False):
        p_kw = run.applied.p_kw[:, episode]
        level = np.zeros(len(p_kw))
        for kind, colour in KIND_COLOURS.items():
            kw = p_kw[:, getattr(units, kind)]
            if kw.size:
                top = level + kw.clip(min=0).sum(axis=1)
                ax.stairs(
                    top, hours(comparison), baseline=level, fill=True, color=colour, label=kind
                )
                ax.stairs(kw.clip(max=0).sum(axis=1), hours(comparison), fill=True, color=colour)
                level = top
        served_kw = run.outcomes.served_kwh[:, episode] / comparison.feeder.rules.step_hours
        stairs(ax, comparison, served_kw, color="0.1", linewidth=1.1, label="load restored")
        ax.set_title(name)
    for ax in axes.flat[count:]:
        ax.set_axis_off()
    figure.supxlabel(TIME_LABEL, fontsize="medium")
    figure.supylabel("Power (kW)", fontsize="medium")
    legend_above(figure, axes[0, 0])
    return figure


def commitment_chart(comparison: Comparison, episode: int) -> Figure:
    """When each set that starts and stops was running, under each controller."""
    mt, names = comparison.feeder.turbines, list(comparison.trajectories)
    sets, times = np.flatnonzero(mt.switched), hours(comparison)
    figure, axes = panels(len(sets), 1, 0.5 + len(sets) * (0.4 + 0.22 * len(names)), sharex=True)
    for ax, unit in zip(axes[:, 0], sets, strict=True):
        for place, (name, run) in enumerate(comparison.trajectories.items()):
            on = run.applied.p_kw[:, episode, unit] > 0
            starts, stops = times[np.diff(on, prepend=False, append=False)].reshape(-1, 2).T
            spans = list(zip(starts, stops - starts, strict=True))
            ax.broken_barh(spans, (place - 0.35, 0.7), color=line_style(comparison, name)["color"])
            said = f"  {(stops - starts).sum():.4g} h, {counted(len(spans), 'start')}"
            ax.text(times[-1], place, said, va="center")
        ax.set_yticks(range(len(names)), names)
        ax.set(title=f"{mt.names[unit]} runs", ylim=(len(names) - 0.5, -0.5))
        time_axis(ax, times[-1])
    axes[-1, 0].set_xlabel(TIME_LABEL)
    return figure


def stores_chart(comparison: Comparison, episode: int) -> Figure:
    """The fuel and the charge that are left at the start of each step."""
    mt = comparison.feeder.turbines
    present = (len(mt) > 0, len(comparison.feeder.storage) > 0)
    is_long = hours(comparison)[-1] > LONG_HOURS
    figure, axes = (
        panels(sum(present), 1, 0.6 + 2.2 * sum(present))
        if is_long
        else panels(1, sum(present), 3.0)
    )
    labels = compress(("Fuel left, as output (kWh)", "State of charge (kWh)"), present)
    for name, run in comparison.trajectories.items():
        stores = (run.states.fuel[:, episode] / mt.fuel_per_kwh, run.states.energy_kwh[:, episode])
        for ax, kwh in zip(axes.flat, compress(stores, present), strict=True):
            ax.plot(hours(comparison)[:-1], kwh.sum(axis=1), **line_style(comparison, name))
    for ax, label in zip(axes.flat, labels, strict=True):
        ax.set(xlabel=TIME_LABEL, ylabel=label, ylim=(0, None))
        time_axis(ax, hours(comparison)[-1])
    _mark_events(axes[0, 0], comparison, episode)
    legend_above(figure, axes[0, 0])
    return figure
