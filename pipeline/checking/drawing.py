"""A feeder as a map or a schematic tree, on a figure that the caller owns."""

from collections import Counter
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Bbox, ScaledTranslation
from numpy.typing import ArrayLike

from envs.arrays import Array, Indices
from envs.grid.feeder import Feeder
from envs.grid.network import Network
from envs.grid.phase_network import PhaseNetwork
from pipeline.checking.layout import feeding_phase, is_three_wire, lay_out

NAME_POINTS = 6.5
LETTER_POINTS = 0.62 * NAME_POINTS  # across
DEVICE_POINTS = 8.0
NAMED_BUSES = 60
LONGEST_NAME = 18
LEGEND: dict[str, Any] = {"ncols": 5, "frameon": False, "fontsize": 8}


def draw_feeder(
    ax: Axes, feeder: Feeder | Network, bus_values: ArrayLike | None = None, label: str = ""
) -> None:
    """Draw a balanced network's tree, with the devices if there are any. Lengths mean nothing.

    Every bus is named where there is room; otherwise the root and the devices' buses are.

    Args:
        bus_values: One figure per bus, in the network's order, shown as a colour.
        label: What `bus_values` are, for the colour bar.
    """
    network = feeder.balanced_network if isinstance(feeder, Feeder) else feeder
    points, _, paths, _ = lay_out(network)
    cells = np.ptp(points, axis=0) + 2
    pitch = np.array(ax.bbox.size) * 72 / ax.figure.dpi / cells  # points between neighbours
    diameter = float(np.clip(0.7 * pitch.min(), 3.0, 8))

    ax.add_collection(LineCollection(list(paths), colors="0.6", linewidths=diameter / 6))
    colours = "0.3" if bus_values is None else np.asarray(bus_values, dtype=float)
    dots = ax.scatter(points[:, 0], points[:, 1], s=diameter**2, c=colours, linewidths=0, zorder=2)
    if bus_values is not None:
        _colour_bar(dots, [ax], label)

    named = {0}
    if isinstance(feeder, Feeder):
        _mark_devices(ax, feeder, feeder.units.bus, points, diameter)
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), **LEGEND)
        named |= set(feeder.units.bus.tolist())
    name_width = LETTER_POINTS * min(max(map(len, network.buses)), LONGEST_NAME)
    if pitch[0] > name_width and pitch[1] > 1.7 * NAME_POINTS:
        named = set(range(len(points)))
    for bus in sorted(named):
        _name_bus(ax, network.buses[bus], points[bus], diameter)

    ax.set_xlim(points[:, 0].min() - cells[0] / 40, points[:, 0].max() + cells[0] / 20)
    ax.set_ylim(points[:, 1].min() - cells[1] / 12, points[:, 1].max() + cells[1] / 12)
    ax.set_axis_off()


def draw_phases(
    figure: Figure, feeder: Feeder | PhaseNetwork, node_values: Array | None, label: str
) -> None:
    """Draw a multi-phase network once for each phase, and fit the figure's height to that.

    Each phase's lowest bus, the devices' buses and the root are named where there is room, and so
    is every bus of a small network. Where nodes lie on one another, the lowest shows.
    """
    network = feeder.network if isinstance(feeder, Feeder) else feeder
    assert isinstance(network, PhaseNetwork)
    (points, ends, paths, to_scale), phases = lay_out(network), feeding_phase(network)
    across, up = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
    width = figure.get_figwidth() - 1  # inches, beside the colour bar
    if to_scale and across < 2.2 * up:
        figure.set_figheight(1 + min(width / 3 * up / max(across, 1e-9), 0.6 * width))
        axes = figure.subplots(1, 3)
    else:
        figure.set_figheight(1 + 3 * max(width * (up / across if to_scale else 0.25), 1.2))
        axes = figure.subplots(3, 1)
    diameter = float(np.clip(60 / len(points) ** 0.5, 2, 8))
    values = np.zeros(len(phases)) if node_values is None else node_values
    scale = Normalize(values[phases > 0].min(), values[phases > 0].max())
    to_name = []

    for phase, ax in enumerate(axes, start=1):
        nodes = np.flatnonzero(phases == phase)
        nodes = nodes[np.argsort(-values[nodes], kind="stable")]
        buses, named = network.node_bus[nodes], [0]
        present = np.isin(ends, buses).all(axis=1)
        for some, shade in ((paths[~present], "0.88"), (paths[present], "0.55")):
            ax.add_collection(LineCollection(list(some), colors=shade, linewidths=diameter / 6))
        colours: Any = {"c": "0.3"} if node_values is None else {"c": values[nodes], "norm": scale}
        dots = ax.scatter(*points[buses].T, s=diameter**2, linewidths=0, zorder=2, **colours)
        if isinstance(feeder, Feeder):
            on_phase = network.terminals[np.isin(network.terminals[:, 1:], nodes).any(axis=1), 0]
            at = np.where(
                np.isin(feeder.units.bus, on_phase), network.point_bus[feeder.units.bus], -1
            )
            _mark_devices(ax, feeder, at, points, diameter)
            named = [*at[at >= 0], *named]
        title = f"Phases {phase}–{phase % 3 + 1}" if is_three_wire(network) else f"Phase {phase}"
        if node_values is not None and len(nodes):
            lowest = _shortened(network.bus_names[buses[-1]])
            title += f"\nlowest: {values[nodes[-1]]:.3f} at bus {lowest}"
            named = [buses[-1], *named]
        to_name.append([*named, *(sorted(buses) if len(points) <= NAMED_BUSES else ())])
        ax.set_title(title, parse_math=False, loc="left", fontsize=9)
        ax.set_aspect("equal" if to_scale else "auto")
        ax.margins(0.05, 0.08)
        ax.set_axis_off()
    if node_values is not None:
        _colour_bar(dots, list(axes), label)
    if isinstance(feeder, Feeder):
        kinds = {
            line.get_label(): line for ax in axes for line in ax.get_legend_handles_labels()[0]
        }
        figure.legend(handles=list(kinds.values()), loc="outside lower center", **LEGEND)
    figure.draw_without_rendering()  # which settles how far apart the buses lie
    for ax, named in zip(axes, to_name, strict=True):
        _name_without_overlap(ax, {network.bus_names[bus]: points[bus] for bus in named}, diameter)


def _colour_bar(dots: PathCollection, axes: list[Axes], label: str) -> None:
    bar = axes[0].figure.colorbar(dots, ax=axes, fraction=0.03, pad=0.01)
    bar.set_label(label, parse_math=False)


def _mark_devices(ax: Axes, feeder: Feeder, at: Indices, points: Array, diameter: float) -> None:
    """Put a symbol below each device's bus, unless that is -1. Several stand side by side."""
    mt, ess, units = feeder.turbines, feeder.storage, feeder.units
    kinds = (
        ("droop turbine", at[units.turbines][mt.droop], "*", "#d55e00", 1.6),
        ("turbine", at[units.turbines][~mt.droop], "o", "#e69f00", 1.0),
        ("droop battery", at[units.storage][ess.droop], "*", "#0072b2", 1.6),
        ("storage", at[units.storage][~ess.droop], "s", "#56b4e9", 0.9),
        ("renewable", at[units.renewables], "^", "#009e73", 1.0),
    )
    placed: Counter[int] = Counter()
    for kind, buses, marker, colour, size in kinds:
        for number, bus in enumerate(buses[buses >= 0]):
            across, down = DEVICE_POINTS * (0.7 + 1.2 * placed[bus]), (diameter + DEVICE_POINTS) / 2
            placed[bus] += 1
            shift = ScaledTranslation(across / 72, -down / 72, ax.figure.dpi_scale_trans)
            ax.plot(
                *points[bus], marker=marker, markersize=size * DEVICE_POINTS, color=colour,
                markeredgecolor="black", markeredgewidth=0.5, linestyle="none", zorder=3,
                transform=ax.transData + shift, clip_on=False, label="" if number else kind,
            )  # fmt: skip


def _shortened(name: str) -> str:
    return name if len(name) <= LONGEST_NAME else f"{name[: LONGEST_NAME - 1]}…"


def _name_without_overlap(ax: Axes, places: dict[str, Array], diameter: float) -> None:
    """Name the buses in turn, but none whose name would cover an earlier one."""
    taken: list[Bbox] = []
    for name, point in places.items():
        left, bottom = ax.transData.transform(point) * 72 / ax.figure.dpi
        width = LETTER_POINTS * len(_shortened(name)) + 2
        box = Bbox.from_bounds(left, bottom, width, NAME_POINTS)
        if not box.count_overlaps(taken):
            taken.append(box)
            _name_bus(ax, name, point, diameter)


def _name_bus(ax: Axes, name: str, point: Array, diameter: float) -> None:
    ax.annotate(
        _shortened(name), tuple(point), xytext=(1.5, diameter / 2 + 1), textcoords="offset points",
        fontsize=NAME_POINTS, parse_math=False, zorder=4,
        path_effects=[withStroke(linewidth=2, foreground="white")],
    )  # fmt: skip
