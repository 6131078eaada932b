"""The network's formulations. Each balances P and Q, and holds the limits that it can see."""

from typing import Protocol

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from envs.arrays import Array, Indices
from envs.grid.phase_network import PhaseNetwork
from envs.simulation.margins import VOLTAGE_TOLERANCE_PU
from solvers.relaxed.least_losses import least_losses
from solvers.relaxed.program import Outlook, Program, Reader, flat, times
from solvers.relaxed.reduction import reduce_network


class NetworkModel(Protocol):
    """A formulation adds its variables and constraints to the program that it is given."""

    nodes: int  # a measure of its size

    def __init__(self, program: Program) -> None: ...

    def gaps(self, read: Reader) -> tuple[Array, Array]:
        """Return a solution's `Plan.cone_gap` and `Plan.droop_gap_pu`."""


class NoNetwork:
    """One balance of P and one of Q, with the outlook's losses."""

    nodes = 1

    def __init__(self, program: Program) -> None:
        self._program = program
        self._add_balances()

    def _add_balances(self) -> None:
        program = self._program
        losses = program.parameter((2, program.steps), self._losses)
        for part, (left, rating) in enumerate(self._left_for_the_network()):
            program.constraints.append((left - cp.multiply(losses[part], self._lit)) / rating == 0)

    def _losses(self, outlook: Outlook) -> Array:
        return np.zeros((2, self._program.steps)) if outlook.losses is None else outlook.losses

    @property
    def _lit(self) -> cp.Expression | float:
        return 1.0 if self._program.dark is None else 1 - self._program.dark[:, 0]

    def _left_for_the_network(self) -> list[tuple[cp.Expression, float]]:
        """Return the output less the load in each step, and the units' rating: for P, then Q."""
        program, units = self._program, self._program.feeder.units
        return [
            (output @ rating - cp.sum(cp.multiply(program.pickup, demand), axis=1), rating.sum())
            for output, rating, demand in (
                (program.p, units.p_max_kw, program.demand_kw),
                (program.q, units.q_max_kvar, program.demand_kvar),
            )
        ]

    def gaps(self, read: Reader) -> tuple[Array, Array]:
        """See `NetworkModel`. Nothing is planned that could have a gap."""
        feeder, steps = self._program.feeder, len(read(self._program.p))
        buses, droop_units = len(feeder.network.buses), len(feeder.droop.units)
        return np.zeros((steps, buses)), np.zeros((steps, droop_units))


class LeastLosses(NoNetwork):
    """A true relaxation of a multi-phase network, which may draw anything above `least_losses`."""

    def _add_balances(self) -> None:
        program, network = self._program, self._program.feeder.network
        assert isinstance(network, PhaseNetwork)
        rules, margin = program.feeder.rules, VOLTAGE_TOLERANCE_PU
        floors = least_losses(network, rules.v_min_pu - margin, rules.v_max_pu + margin)
        for floor, (left, rating) in zip(floors, self._left_for_the_network(), strict=True):
            if np.isfinite(floor):
                program.constraints.append((left - floor * self._lit) / rating >= 0)
        program.waste_kw.append(cp.sum(self._left_for_the_network()[0][0]))


class DistFlow:
    """The paper's relaxation. A branch's flow is a fraction of the most that it can carry."""

    def __init__(self, program: Program) -> None:
        self._program, rules = program, program.feeder.rules
        self._reduced = reduced = reduce_network(program.feeder, program.headroom)
        self.nodes = reduced.nodes
        margin = VOLTAGE_TOLERANCE_PU * program.formulation.bounding
        self._v_range = (rules.v_min_pu - margin, rules.v_max_pu + margin)
        self._kva = np.minimum(reduced.ceiling_kva, reduced.rating_kva * (1 + program.slack))
        self._v = cp.Variable((program.steps, reduced.nodes))
        self._flow_p, self._flow_q, self._l = (
            cp.Variable((program.steps, len(reduced.parent))) for _ in range(3)
        )
        self._droop_nodes = reduced.node[program.feeder.units.bus[program.feeder.droop.units]]
        self._add_balances()
        self._add_voltage_limits(self._v)
        if len(reduced.parent):
            self._add_branches()
        self._add_voltage_droop()

    def gaps(self, read: Reader) -> tuple[Array, Array]:
        """See `NetworkModel`."""
        v, program, reduced = read(self._v), self._program, self._reduced
        cone = v[:, 1:] * read(self._l) - read(self._flow_p) ** 2 - read(self._flow_q) ** 2
        cone *= (self._kva / reduced.base_kva) ** 2
        droop = program.feeder.droop
        held_pu = 1 - droop.swing_pu * read(program.q)[:, droop.units]
        planned_pu = np.sqrt(np.maximum(v[:, self._droop_nodes], 0))
        by_bus = np.pad(cone, ((0, 0), (0, 1)))[:, reduced.branch]  # branch -1 reads the zeros
        return by_bus, planned_pu - held_pu

    def _add_balances(self) -> None:
        """DistFlow's (2) balances of P and Q at each node."""
        program, c, size = self._program, self._reduced, self._kva
        feeder, onto = program.feeder, c.onto_nodes
        net, units = feeder.network, feeder.units
        ends, r, x = np.arange(1, c.nodes), c.resistance * size, c.reactance * size
        node_kva = np.concatenate([[size.max(initial=c.base_kva)], size])
        np.maximum.at(node_kva, c.parent, size)
        per_node = sp.diags_array(1 / node_kva)
        shunts = np.flatnonzero(c.node >= 0)
        for flow, z, output, rating, demand, shunt in (
            (self._flow_p, r, program.p, units.p_max_kw, program.demand_kw, net.shunt_kw),
            (self._flow_q, x, program.q, units.q_max_kvar, program.demand_kvar, -net.shunt_kvar),
        ):
            surplus = output @ (onto(c.node[units.bus], rating) @ per_node)
            surplus -= cp.multiply(program.pickup, demand) @ (
                onto(c.node[feeder.loads.bus]) @ per_node
            )
            surplus -= times(self._v, np.bincount(c.node[shunts], shunt[shunts]) / node_kva)
            if len(size):
                surplus += flow @ ((onto(ends, size) - onto(c.parent, size)) @ per_node)
                surplus -= self._l @ (onto(c.parent, z * size) @ per_node)
            program.constraints.append(surplus == 0)

    def _add_voltage_limits(self, v: cp.Expression) -> None:
        """Eq. (3). A dark island has no voltage."""
        (low, high), lit = self._v_range, 1 - self._program.darkness(v.shape[1])
        self._program.constraints += [v >= low**2 * lit, v <= high**2]

    def _add_branches(self) -> None:
        """DistFlow's (2) voltage drops, its cone relaxed, and the current limits (4)."""
        c, v, size, current = self._reduced, self._v, self._kva, self._l
        r, x = c.resistance * size, c.reactance * size

        def voltage_above(branch: Indices, r: Array, x: Array) -> cp.Expression:
            drop = 2 * (times(self._flow_p[:, branch], r) + times(self._flow_q[:, branch], x))
            return v[:, branch + 1] + drop + times(current[:, branch], r**2 + x**2)

        sides = [2 * self._flow_p, 2 * self._flow_q, current - v[:, 1:]]
        self._program.constraints += [
            times(v[:, c.parent], c.squared_ratio) == voltage_above(np.arange(len(size)), r, x),
            cp.SOC(flat(current + v[:, 1:]), cp.vstack([flat(side) for side in sides])),
            current <= 1,
        ]
        if len(c.joint_branch):
            to_end = c.joint_impedance.T * size[c.joint_branch]
            self._add_voltage_limits(voltage_above(c.joint_branch, *to_end))
        self._program.waste_kw.append(cp.sum(current @ (np.hypot(r, x) * size)))

    def _droop_range(self, outlook: Outlook) -> Array:
        """Return the lowest and the highest voltage of each droop unit, (2, steps, units)."""
        program = self._program
        swing = program.feeder.droop.swing_pu * (1 + program.slack)
        ends = np.maximum(1 - swing, self._v_range[0]), np.minimum(1 + swing, self._v_range[1])
        both = np.stack([program.each_step(end) for end in ends])
        if outlook.droop_range_pu is not None:
            both[:, 0] = np.clip(outlook.droop_range_pu, *ends)
        return both

    def _add_voltage_droop(self) -> None:
        """Eq. (11)'s voltage law, relaxed by Lemma 1."""
        program, droop = self._program, self._program.feeder.droop
        v = self._v[:, self._droop_nodes]
        # In terms of d = √v − 1 the cone is v − 1 − 2d ≥ d², whose terms are all small. They are
        # scaled by the slope. A unit that is off holds no voltage: `freed` voids its rows.
        held = 1 - times(program.q[:, droop.units], droop.swing_pu)
        span = self._v_range[1] ** 2 - self._v_range[0] ** 2
        freed = span * (1 - program.running[:, droop.units]) + program.darkness(v.shape[1])
        width = np.maximum(droop.swing_pu, 0.05)
        program.constraints.append(
            cp.square(times(held - 1, 1 / width)) <= times(v + 1 - 2 * held + freed, width**-2)
        )
        if program.formulation.secant:
            slope = program.parameter(v.shape, lambda seen: self._droop_range(seen).sum(axis=0))
            offset = program.parameter(v.shape, lambda seen: self._droop_range(seen).prod(axis=0))
            program.constraints.append(v <= cp.multiply(slope, held) - offset + 2 * freed)
