"""A feeder as a schematic tree, on Axes that the caller owns."""

from collections import Counter

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke
from matplotlib.transforms import ScaledTranslation
from numpy.typing import ArrayLike

from envs.arrays import Array, Indices
from envs.grid.feeder import Feeder
from envs.grid.network import Network

NAME_POINTS = 6.5
DEVICE_POINTS = 8.0
LONGEST_NAME = 18


def draw_feeder(
    ax: Axes, feeder: Feeder | Network, bus_values: ArrayLike | None = None, label: str = ""
) -> None:
    """Draw the tree, with the devices if there are any. Lengths mean nothing.

    Every bus is named where there is room; otherwise the root and the devices' buses are.

    Args:
        bus_values: One figure per bus, in the network's order, shown as a colour.
        label: What `bus_values` are, for the colour bar.
    """
    network = feeder.network if isinstance(feeder, Feeder) else feeder
    depth, lane = tree_layout(network.parent)
    points = np.column_stack([depth, -lane]).astype(float)
    corners = np.column_stack([depth - 1, -lane])
    if lane.max() > depth.max():  # Axes are wider than tall, so the longer side lies across
        points, corners = -points[:, ::-1], -corners[:, ::-1]
    cells = np.ptp(points, axis=0) + 2
    pitch = np.array(ax.bbox.size) * 72 / ax.figure.dpi / cells  # points between neighbours
    diameter = float(np.clip(0.7 * pitch.min(), 3.0, 8))

    branches = np.stack([points[network.parent], corners, points], axis=1)[1:]
    ax.add_collection(LineCollection(list(branches), colors="0.6", linewidths=diameter / 6))
    colours = "0.3" if bus_values is None else np.asarray(bus_values, dtype=float)
    dots = ax.scatter(points[:, 0], points[:, 1], s=diameter**2, c=colours, linewidths=0, zorder=2)
    if bus_values is not None:
        bar = ax.figure.colorbar(dots, ax=ax, fraction=0.03, pad=0.01)
        bar.set_label(label, parse_math=False)

    named = {0}
    if isinstance(feeder, Feeder):
        _mark_devices(ax, feeder, points, diameter)
        named |= set(feeder.units.bus.tolist())
    name_width = 0.62 * NAME_POINTS * min(max(map(len, network.buses)), LONGEST_NAME)
    if pitch[0] > name_width and pitch[1] > 1.7 * NAME_POINTS:
        named = set(range(len(points)))
    for bus in sorted(named):
        _name_bus(ax, network.buses[bus], points[bus], diameter)

    ax.set_xlim(points[:, 0].min() - cells[0] / 40, points[:, 0].max() + cells[0] / 20)
    ax.set_ylim(points[:, 1].min() - cells[1] / 12, points[:, 1].max() + cells[1] / 12)
    ax.set_axis_off()


def tree_layout(parent: Indices) -> tuple[Indices, Indices]:
    """Return each bus's depth and lane, such that no two branches cross.

    A bus's longest subtree goes straight on. Each lateral takes the first lane that is clear
    along its whole length, the farthest lateral first.
    """
    count = len(parent)
    depth, height, lane = (np.zeros(count, np.int64) for _ in range(3))
    children: list[list[int]] = [[] for _ in range(count)]
    for bus in range(1, count):
        depth[bus] = depth[parent[bus]] + 1
        children[parent[bus]].append(bus)
    for bus in range(count - 1, 0, -1):
        height[parent[bus]] = max(height[parent[bus]], height[bus] + 1)

    last_taken = np.full(depth.max() + 1, -1)  # by depth
    heads = [0]
    while heads:
        bus = heads.pop()
        span = slice(max(depth[bus] - 1, 0), depth[bus] + height[bus] + 1)
        lane[bus] = last_taken[span] = last_taken[span].max() + 1
        while children[bus]:
            *laterals, onward = sorted(children[bus], key=lambda child: height[child])
            heads += reversed(laterals)
            lane[onward], bus = lane[bus], onward
    return depth, lane


def _mark_devices(ax: Axes, feeder: Feeder, points: Array, diameter: float) -> None:
    """Put a symbol below each device's bus; those that share a bus stand side by side."""
    mt, ess = feeder.turbines, feeder.storage
    kinds = (
        ("droop turbine", mt.bus[mt.droop], "*", "#d55e00", 1.6),
        ("turbine", mt.bus[~mt.droop], "o", "#e69f00", 1.0),
        ("droop battery", ess.bus[ess.droop], "*", "#0072b2", 1.6),
        ("storage", ess.bus[~ess.droop], "s", "#56b4e9", 0.9),
        ("renewable", feeder.renewables.bus, "^", "#009e73", 1.0),
    )
    placed: Counter[int] = Counter()
    for kind, buses, marker, colour, size in kinds:
        for number, bus in enumerate(buses):
            across, down = DEVICE_POINTS * (0.7 + 1.2 * placed[bus]), (diameter + DEVICE_POINTS) / 2
            placed[bus] += 1
            shift = ScaledTranslation(across / 72, -down / 72, ax.figure.dpi_scale_trans)
            ax.plot(
                *points[bus], marker=marker, markersize=size * DEVICE_POINTS, color=colour,
                markeredgecolor="black", markeredgewidth=0.5, linestyle="none", zorder=3,
                transform=ax.transData + shift, clip_on=False, label="" if number else kind,
            )  # fmt: skip
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=5, frameon=False, fontsize=8)


def _name_bus(ax: Axes, name: str, point: Array, diameter: float) -> None:
    shown = name if len(name) <= LONGEST_NAME else f"{name[: LONGEST_NAME - 1]}…"
    ax.annotate(
        shown, tuple(point), xytext=(1.5, diameter / 2 + 1), textcoords="offset points",
        fontsize=NAME_POINTS, parse_math=False, zorder=4,
        path_effects=[withStroke(linewidth=2, foreground="white")],
    )  # fmt: skip
