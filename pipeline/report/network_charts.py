"""Charts of the network's voltages and currents under each controller."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from envs.grid.phase_network import PhaseNetwork
from pipeline.checking.drawing import draw_feeder, draw_phases
from pipeline.checking.layout import shown_voltage
from pipeline.evaluation.comparison import Comparison
from pipeline.evaluation.node_voltages import node_voltages
from pipeline.report.operation_charts import TIME_LABEL, stairs
from pipeline.report.style import WIDTH_INCHES, legend_above, line_style, panels


def _voltage_pu(comparison: Comparison, name: str) -> Any:
    """Return voltages of shape (steps, episodes, buses), masked in a blackout."""
    return np.ma.masked_equal(comparison.trajectories[name].flows.voltage_pu, 0)


def feeder_chart(comparison: Comparison, name: str) -> Figure:
    """The lowest voltage that each bus saw under one controller."""
    figure, axes = panels(1, 1, 4.2)
    lowest = _voltage_pu(comparison, name).min(axis=(0, 1))
    values = None if lowest.count() == 0 else lowest.filled()
    draw_feeder(axes[0, 0], comparison.feeder, values, "Lowest voltage (p.u.)")
    return figure


def phase_map(comparison: Comparison, name: str, network: PhaseNetwork) -> Figure:
    """The lowest voltage that each node of a multi-phase island saw under one controller."""
    episodes = (shown_voltage(network, each) for each in node_voltages(comparison, name))
    lowest = np.ma.stack([np.ma.masked_equal(each, 0).min(axis=0) for each in episodes]).min(axis=0)
    figure = Figure((WIDTH_INCHES, 4.2), layout="constrained")
    values = lowest.filled(0) if lowest.count() else None
    draw_phases(figure, comparison.feeder, values, "Lowest voltage (p.u.)")
    return figure


def phase_limits_chart(comparison: Comparison, featured: str, network: PhaseNetwork) -> Figure:
    """The highest unbalance and phase current of each step, and one controller's by phase."""
    figure, axes = panels(1, 3, 3.0)
    readings = (
        ("unbalance", network.unbalance_max, "Voltage unbalance (%)"),
        ("phase_current", 1.0, "Phase current (% of rating)"),
    )
    for ax, (reading, limit, title) in zip(axes[0, :2], readings, strict=True):
        for name, run in comparison.trajectories.items():
            highest = getattr(run.flows, reading).max(axis=(1, 2))
            stairs(ax, comparison, 100 * highest, **line_style(comparison, name))
        ax.axhline(100 * limit, color="0.3", linestyle="--", linewidth=0.9, label="limits")
        ax.set(title=title, xlabel=TIME_LABEL, ylim=(0, 1.05 * ax.get_ylim()[1]))
    _bars_by_phase(axes[0, 2], comparison, featured)
    legend_above(figure, axes[0, 0])
    return figure


def _bars_by_phase(ax: Axes, comparison: Comparison, name: str) -> None:
    feeder = comparison.feeder
    network, units = feeder.network, feeder.droop.units
    assert isinstance(network, PhaseNetwork)
    highest = comparison.trajectories[name].flows.phase_current.max(axis=(0, 1)).reshape(-1, 3)
    phases = network.node_phase[network.three_phase_nodes_at(feeder.units.bus[units])]
    places = np.arange(len(units))[:, None] + 0.27 * (phases - 2)
    bars = ax.barh(places.ravel(), 100 * highest.ravel(), 0.24, color="0.7")
    if len(units) <= 4:
        ax.bar_label(bars, [f"phase {n}" for n in phases.ravel()], label_type="center", fontsize=7)
    ax.axvline(100, color="0.3", linestyle="--", linewidth=0.9)
    ax.set_yticks(range(len(units)), [feeder.units.names[unit] for unit in units], parse_math=False)
    ax.set(title=f"By unit, under {name}", xlabel="Highest phase current (%)")
    ax.invert_yaxis()
    ax.grid(False)


def voltage_chart(comparison: Comparison) -> Figure:
    """The lowest and the highest voltage of each step, over all buses and episodes."""
    rules = comparison.feeder.rules
    figure, axes = panels(1, 2, 3.0, sharey=True)
    sides = (("Lowest", np.ma.min), ("Highest", np.ma.max))
    for ax, (side, extreme) in zip(axes[0], sides, strict=True):
        for name in comparison.trajectories:
            values = extreme(_voltage_pu(comparison, name), axis=(1, 2)).filled(np.nan)
            stairs(ax, comparison, values, **line_style(comparison, name))
        for limit in (rules.v_min_pu, rules.v_max_pu):
            ax.axhline(limit, color="0.3", linestyle="--", linewidth=0.9, label="limits")
        ax.set(title=side, xlabel=TIME_LABEL)
    axes[0, 0].set_ylabel("Voltage (p.u.)")
    legend_above(figure, axes[0, 0])
    return figure
