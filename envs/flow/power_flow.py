"""The one interface through which anything asks for power flows, and its local solver."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from envs.arrays import Array, Indices, Mask, check_shape
from envs.flow import distflow
from envs.grid.feeder import Feeder
from envs.grid.network import Network

TOLERANCE = 1e-8


class Flow(NamedTuple):
    """Solved power flows, one row per scenario. A row that did not converge is all zero.

    A balanced network has no readings of `unbalance` and `phase_current`. On a multi-phase one,
    `voltage_pu` is across each pair of terminals of the loads and units.
    """

    voltage_pu: Array  # magnitudes, (scenarios, nodes)
    loading: Array  # current over rating, (scenarios, rated conductors)
    droop_kw: Array  # what the droop units share, beyond any dispatched set-points: (scenarios,)
    droop_kvar: Array  # (scenarios, droop units)
    unbalance: Array  # negative over positive sequence, (scenarios, three-phase buses)
    phase_current: Array  # over its rating, (scenarios, three phases of each droop unit)
    sweeps: Indices  # that it took
    solution: Array  # in the back end's own variables, for its adjoint

    @property
    def converged(self) -> Mask:
        """Whether each scenario has a solution."""
        return self.sweeps > 0


class Seeds(NamedTuple):
    """The derivatives of one scalar per scenario by the results of its power flow."""

    voltage_pu: Array
    loading: Array
    droop_kw: Array
    droop_kvar: Array
    unbalance: Array
    phase_current: Array

    @classmethod
    def zeros(cls, flow: Flow) -> "Seeds":
        """Return seeds of the right shapes, to be filled in."""
        return cls(*(np.zeros(getattr(flow, name).shape) for name in cls._fields))

    def check(self, flow: Flow, nodes: int) -> None:
        """Raise `ValueError` unless `flow` has so many voltages, and the seeds have its shapes."""
        for place, seed in enumerate(self):
            if seed.shape != flow[place].shape:
                check_shape(self._fields[place], seed, flow[place].shape)
        check_shape("the flow's voltages", flow.voltage_pu, (len(flow.solution), nodes))


class Demand(NamedTuple):
    """Load less commanded generation, or a gradient by it: (scenarios, buses)."""

    kw: Array
    kvar: Array

    def check(self, count: int, buses: int) -> None:
        """Raise `ValueError` unless both fields have this shape."""
        if not self.kw.shape == self.kvar.shape == (count, buses):
            for field in self:
                check_shape("the net demand", field, (count, buses))


class PowerFlow(Protocol):
    """Batched islanded power flows. `online` is (scenarios, droop units): those that run."""

    def solve(self, demand: Demand, online: Mask) -> Flow:
        """Solve the island, with its droop laws, for each scenario."""

    def adjoint(self, flow: Flow, online: Mask, seeds: Seeds) -> Demand:
        """Return each scenario's gradient, by the net demand, of the scalar behind `seeds`."""


class LocalPowerFlow:
    """Solves DistFlow in this process."""

    def __init__(self, feeder: Feeder, tolerance: float = TOLERANCE) -> None:
        network, droop = feeder.balanced_network, feeder.droop
        scale_kva = float(np.abs(feeder.loads.demand_kw).sum(axis=1).max())
        units = feeder.units.bus[droop.units], droop.kw_per_hz, droop.pu_per_kvar
        tree = _tree(network, *units, 1.0, scale_kva)
        self._tree, self._tolerance = tuple(tree), tolerance
        self._buses, self._lines, self._units = len(tree.links), len(tree.rated), len(droop.units)

    def solve(self, demand: Demand, online: Mask) -> Flow:
        """See `PowerFlow`."""
        (kw, kvar), count = demand, len(online)
        if not kw.shape == kvar.shape == (count, self._buses) or online.shape[1] != self._units:
            demand.check(count, self._buses)
            check_shape("the units online", online, (count, self._units))
        return _solve(self._tree, self._lines, online, kw, kvar, self._tolerance)

    def adjoint(self, flow: Flow, online: Mask, seeds: Seeds) -> Demand:
        """See `PowerFlow`."""
        seeds.check(flow, self._buses)
        count = len(flow.solution)
        check_shape("the flow's loading", flow.loading, (count, self._lines))
        check_shape("the seeds of Q", seeds.droop_kvar, (count, self._units))
        check_shape("the units online", online, (count, self._units))
        found = np.empty((count, self._buses)), np.empty((count, self._buses))
        given = map(np.ascontiguousarray, (online, flow.solution, *seeds[:4]))
        distflow.adjoint(self._tree, *given, self._tolerance, *found, count == 1 or None)
        return Demand(*found)


def _solve(
    tree: tuple[Any, ...], lines: int, online: Mask, kw: Array, kvar: Array, tolerance: float
) -> Flow:
    count, buses = shape = kw.shape
    voltage_pu, loading, none = np.empty(shape), np.empty((count, lines)), np.empty((count, 0))
    droop_kw, droop_kvar = np.empty(count), np.empty(online.shape)
    sweeps, solution = np.zeros(count, np.int64), np.empty((count, 3, buses))
    distflow.solve(
        tree, np.ascontiguousarray(online), kw, kvar, tolerance,
        voltage_pu, loading, droop_kw, droop_kvar, sweeps, solution, count == 1 or None,
    )  # fmt: skip
    return Flow(voltage_pu, loading, droop_kw, droop_kvar, none, none, sweeps, solution)


def solve_substation_fed(network: Network, demand: Demand, tolerance: float = 1e-10) -> Flow:
    """Solve with the root as a slack bus, which is one droop unit with no slope."""
    scale_kva = max(float(np.abs(network.load_kw).sum() + np.abs(network.load_kvar).sum()), 1.0)
    slack, count = (np.zeros(1, np.int64), np.ones(1), np.zeros(1)), len(demand.kw)
    tree = _tree(network, *slack, float(network.source_pu), scale_kva)
    demand.check(count, len(network.buses))
    return _solve(tuple(tree), len(tree.rated), np.ones((count, 1), bool), *demand, tolerance)


def _tree(
    network: Network, bus: Indices, kw_per_hz: Array, slope: Array, set_point_pu: float,
    scale_kva: float,
) -> distflow.Tree:  # fmt: skip
    figures = np.column_stack(
        [
            network.resistance,
            network.reactance,
            network.squared_ratio,
            network.shunt_kw,
            network.shunt_kvar,
        ]
    )
    depth = np.zeros(len(network.buses))
    for j, i in enumerate(network.parent[1:], start=1):
        depth[j] = depth[i] + 1
    order = np.argsort(depth, kind="stable")
    links = np.column_stack([order, np.maximum(network.parent[order], 0)])
    rated = np.flatnonzero(np.isfinite(network.current_limit_kva))
    return distflow.Tree(
        links, network.parent, figures, rated, network.current_limit_kva[rated],
        bus, kw_per_hz, slope, _sensitivity(network, bus, slope), set_point_pu, scale_kva,
    )  # fmt: skip


def _sensitivity(network: Network, bus: Indices, slope: Array) -> Array:
    """Return `Tree.sensitivity`, in the lossless model."""
    on_path, by_root = np.zeros((len(bus), len(network.buses))), np.empty(len(bus))
    reach = on_path.copy()  # how much of a change in v at a bus arrives at each unit
    for unit, j in enumerate(bus):
        ratio = 1.0
        while j > 0:
            on_path[unit, j], reach[unit, j] = 1.0, ratio
            ratio, j = ratio * network.squared_ratio[j], network.parent[j]
        by_root[unit] = ratio / 2
    by_p, by_q = ((reach * z) @ on_path.T for z in (network.resistance, network.reactance))
    return np.column_stack([by_p, by_root, by_q + np.diag(slope)])
