"""Where a drawing puts a network's buses, and which phase and voltage it shows for each node."""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Indices, Phasors
from envs.grid.network import Network
from envs.grid.phase_network import GROUND, PhaseNetwork

LOOP_BEND = -0.3  # so that a branch that closes a loop does not hide under the tree's


class Layout(NamedTuple):
    """A place for every bus, and a path for every branch."""

    points: Array  # (buses, 2)
    ends: Indices  # (branches, 2)
    paths: Array  # (branches, corners, 2)
    to_scale: bool


def lay_out(network: Network | PhaseNetwork) -> Layout:
    """Use the file's coordinates if it has them, and otherwise a schematic tree."""
    if isinstance(network, Network):
        ends = np.column_stack([network.parent, np.arange(len(network.parent))])[1:]
        points, corners = _schematic(network.parent)
        return Layout(points, ends, _paths(points, ends, corners[1:]), to_scale=False)
    order, parent = _spanning_tree(network)
    ends = network.branches
    if has_coordinates(network):
        points = network.coordinates.copy()
        known = ~np.isnan(points[:, 0])
        feeding = [(parent[bus], bus) for bus in order if parent[bus] >= 0]
        for near, far in [*feeding, *((b, a) for a, b in reversed(feeding)), *feeding]:
            if known[near] and not known[far]:  # a bus without coordinates lies on its neighbour
                points[far], known[far] = points[near], True
        return Layout(points, ends, points[ends], to_scale=True)
    place = np.argsort(order)
    points, corners = (a[place] for a in _schematic(place[np.maximum(parent[order], 0)]))
    ends = np.take_along_axis(ends, np.argsort(place[ends], axis=1), axis=1)
    in_tree = (parent[ends[:, 1]] == ends[:, 0])[:, None]
    bends = np.where(in_tree, corners[ends[:, 1]], points[ends].mean(axis=1) + LOOP_BEND)
    return Layout(points, ends, _paths(points, ends, bends), to_scale=False)


def has_coordinates(network: Network | PhaseNetwork) -> bool:
    """Whether the file places enough buses for a map. Most leave out their secondaries."""
    if isinstance(network, Network):
        return False
    placed = network.coordinates[~np.isnan(network.coordinates[:, 0])]
    return len(np.unique(placed, axis=0)) > max(1, len(network.bus_names) / 10)


def _paths(points: Array, ends: Indices, bends: Array) -> Array:
    return np.stack([points[ends[:, 0]], bends, points[ends[:, 1]]], axis=1)


def _schematic(parent: Indices) -> tuple[Array, Array]:
    """Return each bus's place, and the bend in the branch that feeds it."""
    depth, lane = tree_layout(parent)
    points = np.column_stack([depth, -lane]).astype(float)
    corners = np.column_stack([depth - 1, -lane]).astype(float)
    if lane.max() > depth.max():  # Axes are wider than tall, so the longer side lies across
        return -points[:, ::-1], -corners[:, ::-1]
    return points, corners


def _spanning_tree(network: PhaseNetwork) -> tuple[Indices, Indices]:
    """Return the buses outward from the first, and each one's parent, which is -1 at a root."""
    neighbours: list[list[int]] = [[] for _ in network.bus_names]
    for a, b in network.branches.tolist():
        neighbours[a].append(b)
        neighbours[b].append(a)
    parent: dict[int, int] = {}
    for root in range(len(neighbours)):
        reached = [root] * (root not in parent)
        parent.setdefault(root, -1)
        for bus in reached:
            new = [other for other in neighbours[bus] if other not in parent]
            parent |= dict.fromkeys(new, bus)
            reached += new
    return np.array(list(parent)), np.array([parent[bus] for bus in range(len(parent))])


def feeding_phase(network: PhaseNetwork) -> Indices:
    """Return the phase that feeds each node, and 0 for a neutral.

    That is its own number, except behind a single-phase transformer: the legs of a centre tap
    are nodes 1 and 2, whichever phase its primary is on.
    """
    order, parent = _spanning_tree(network)
    bus, matrix = network.node_bus, network.admittance
    phase = np.where(network.node_phase <= 3, network.node_phase, 0)
    for node in np.argsort(np.argsort(order)[bus]):
        linked = matrix.indices[matrix.indptr[node] : matrix.indptr[node + 1]]
        feeding = set(phase[linked[bus[linked] == parent[bus[node]]]].tolist()) - {0}
        if phase[node] and len(feeding) == 1:
            phase[node] = feeding.pop()
    return phase


def is_three_wire(network: PhaseNetwork) -> bool:
    """Whether every bus has three phases and most connections lie between them, as on a delta."""
    three_phase = len(network.three_phase_nodes) == len(network.bus_names)
    return three_phase and bool((network.pairs[:, 1] != GROUND).mean() > 0.5)


def shown_voltage(network: PhaseNetwork, voltage: Phasors) -> Array:
    """Return the size of each node's voltage to ground or, on a delta, to the next phase.

    A delta's voltages to ground float, and would look like faults.
    """
    nodes = network.three_phase_nodes[network.off_centre | is_three_wire(network)]
    nodes = np.take_along_axis(nodes, np.argsort(network.node_phase[nodes], axis=1), axis=1)
    shown = np.abs(voltage)
    shown[..., nodes] = np.abs(voltage[..., nodes] - voltage[..., np.roll(nodes, -1, 1)]) / 3**0.5
    return shown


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
