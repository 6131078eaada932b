"""The relaxed problem over one window, in CVXPY. Every variable's first axis is the step.

Variables are of order one: a unit's power is a fraction of its rating, a store's energy is in
steps at rated power, and a branch's flow is a fraction of the most that it can carry.
"""

from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from envs.arrays import Array, Indices, Mask
from envs.grid.feeder import Feeder
from envs.simulation.margins import RATING_TOLERANCE, VOLTAGE_TOLERANCE_PU
from envs.simulation.signals import State
from solvers.relaxed.reduction import reduce_network

# Where energy is spare, burning it in slack cones or in storage losses would cost a plan nothing.
WASTE_PRICE = 0.01  # per kWh, times the mean priority
OVERDRAFT_PRICE = 1.1  # per kWh beyond a ration, times the highest priority
# A droop unit never gives quite the planned power. Without this margin, a plan that ramps down on
# its last fuel would leave the next plan infeasible.
LATER_RAMP_DOWN = 0.995  # of the limit, after a plan's first step


@dataclass(frozen=True)
class Formulation:
    """What a problem adds to the paper's relaxation."""

    secant: bool = False  # close Lemma 1's cone from above, which gives the convex hull
    rationed: bool = False  # spend no more fuel and charge than the outlook's ration
    hard_leeway: bool = False  # eq. (13) as a constraint, not at a price
    bounding: bool = False  # the plant's own score, and limits as wide as its tolerances


class Outlook(NamedTuple):
    """One scenario, as a plan takes it to be from `step` to the end of its window."""

    step: int
    state: State  # without the scenario axis
    available_kw: Array  # (window, renewables)
    online: Mask  # (window, units)
    droop_range_pu: Array | None = None  # narrows the first step's hulls, (2, droop units)
    ration: float = 1.0  # the part of its fuel and charge that a rationed plan may spend


class Model:
    """Problem (14), relaxed, for a window's demand. `pose` sets all that else varies."""

    def __init__(self, feeder: Feeder, formulation: Formulation, window: slice) -> None:
        reduced = reduce_network(feeder)
        self.feeder, self.reduced, self.formulation = feeder, reduced, formulation
        self._demand_kw = feeder.loads.demand_kw[window]
        self._demand_kvar = feeder.loads.demand_kvar[window]
        self._steps = steps = len(self._demand_kw)
        self._slack = RATING_TOLERANCE * formulation.bounding
        margin = VOLTAGE_TOLERANCE_PU * formulation.bounding
        self._v_range = (feeder.rules.v_min_pu - margin, feeder.rules.v_max_pu + margin)
        self._parameters: dict[str, cp.Parameter] = {}
        self._constraints: list[cp.Constraint] = []
        self._waste_kw: list[cp.Expression] = []
        self._overdraft_kw: list[cp.Expression] = []
        self.branch_kva = np.minimum(reduced.ceiling_kva, reduced.rating_kva * (1 + self._slack))

        self.pickup = cp.Variable((steps, len(feeder.loads)))  # ρ
        self.p = cp.Variable((steps, len(feeder.units)))
        self.q = cp.Variable((steps, len(feeder.units)))
        self.charge = cp.Variable((steps, len(feeder.storage)))  # discharge is this plus p
        self.v = cp.Variable((steps, reduced.nodes))
        self.flow_p, self.flow_q, self.l = (
            cp.Variable((steps, len(reduced.parent))) for _ in range(3)
        )

        self._add_network()
        self._add_droop()
        self._add_unit_ranges()
        rate = self._add_loads() - self._add_turbines()
        if len(feeder.storage):
            self._add_storage()
        priority = feeder.loads.priority
        mean_priority = np.average(priority, weights=np.maximum(feeder.loads.demand_kw, 0).sum(0))
        if not formulation.bounding:
            rate -= WASTE_PRICE * mean_priority * sum(self._waste_kw)
            rate -= OVERDRAFT_PRICE * priority.max() * sum(self._overdraft_kw)
        unit = mean_priority * min(reduced.base_kva, feeder.units.p_max_kw.sum())
        self.score_unit = float(unit * feeder.rules.step_hours)  # of the objective
        self.problem = cp.Problem(cp.Maximize(rate / unit), self._constraints)

    def pose(self, outlook: Outlook) -> None:
        """Set the parameters."""
        feeder, state, online = self.feeder, outlook.state, outlook.online
        mt, ess, units = feeder.turbines, feeder.storage, feeder.units
        hours = feeder.rules.step_hours
        steps_after = feeder.rules.steps - outlook.step - self._steps
        p_high = online.astype(float)
        p_high[:, units.renewables] *= outlook.available_kw / feeder.renewables.p_max_kw
        fuel = state.fuel / (mt.fuel_per_kwh * mt.p_max_kw * hours)
        energy = (state.energy_kwh - ess.energy_min_kwh) / (ess.discharge_max_kw * hours)
        low, high = (np.tile(end, (self._steps, 1)) for end in self._droop_range())
        if outlook.droop_range_pu is not None:
            low[0], high[0] = np.clip(outlook.droop_range_pu, low[0], high[0])
        values = {
            "online": online.astype(float),
            "p_high": p_high,
            "last_pickup": state.pickup[None],
            "last_output": state.turbine_kw[None] / mt.p_max_kw,
            "fuel": fuel,
            # Nothing is kept that the steps after the window could not use at full power.
            "fuel_ration": np.maximum(outlook.ration * fuel, fuel - steps_after),
            "past_horizon": (self._ramp_down_steps() > steps_after).astype(float),
            "energy": energy[None],
            "energy_kept": np.minimum(
                (1 - outlook.ration) * energy, steps_after / ess.discharge_efficiency
            ),
            "secant_slope": low + high,
            "secant_offset": low * high,
        }
        for name, parameter in self._parameters.items():
            parameter.value = values[name]

    def _parameter(self, name: str, *shape: int) -> cp.Parameter:
        return self._parameters.setdefault(name, cp.Parameter(shape, name=name))

    def _online(self) -> cp.Parameter:
        return self._parameter("online", *self.p.shape)

    def _each_step(self, row: Array | Mask) -> Array:
        return np.tile(row, (self._steps, 1))

    def _change(self, values: cp.Expression, start: str) -> cp.Expression:
        """Return each step's value less the one before; the parameter `start` precedes them."""
        before = self._parameter(start, 1, values.shape[1])
        return values - (cp.vstack([before, values[:-1]]) if self._steps > 1 else before)

    def _add_network(self) -> None:
        """DistFlow (2) with its cone relaxed, and the voltage and current limits (3) and (4)."""
        feeder, c, v, size = self.feeder, self.reduced, self.v, self.branch_kva
        net, units, onto = feeder.network, feeder.units, self.reduced.onto_nodes
        ends, r, x = np.arange(1, c.nodes), c.resistance * size, c.reactance * size
        node_kva = np.concatenate([[size.max(initial=c.base_kva)], size])
        np.maximum.at(node_kva, c.parent, size)
        per_node = sp.diags_array(1 / node_kva)
        shunts = np.flatnonzero(c.node >= 0)
        for flow, z, output, rating, demand, shunt in (
            (self.flow_p, r, self.p, units.p_max_kw, self._demand_kw, net.shunt_kw),
            (self.flow_q, x, self.q, units.q_max_kvar, self._demand_kvar, -net.shunt_kvar),
        ):
            surplus = output @ (onto(c.node[units.bus], rating) @ per_node)
            surplus -= cp.multiply(self.pickup, demand) @ (
                onto(c.node[feeder.loads.bus]) @ per_node
            )
            surplus -= _times(v, np.bincount(c.node[shunts], shunt[shunts]) / node_kva)
            if len(size):
                surplus += flow @ ((onto(ends, size) - onto(c.parent, size)) @ per_node)
                surplus -= self.l @ (onto(c.parent, z * size) @ per_node)
            self._constraints.append(surplus == 0)

        low, high = self._v_range
        self._constraints += [v >= low**2, v <= high**2]
        if not len(size):
            return

        def voltage_above(branch: Indices, r: Array, x: Array) -> cp.Expression:
            drop = 2 * (_times(self.flow_p[:, branch], r) + _times(self.flow_q[:, branch], x))
            return v[:, branch + 1] + drop + _times(self.l[:, branch], r**2 + x**2)

        sides = [2 * self.flow_p, 2 * self.flow_q, self.l - v[:, 1:]]
        self._constraints += [
            _times(v[:, c.parent], c.squared_ratio) == voltage_above(ends - 1, r, x),
            cp.SOC(_flat(self.l + v[:, 1:]), cp.vstack([_flat(side) for side in sides])),
            self.l <= 1,
        ]
        if len(c.joint_branch):
            at_joints = voltage_above(c.joint_branch, *c.joint_impedance.T * size[c.joint_branch])
            self._constraints += [at_joints >= low**2, at_joints <= high**2]
        self._waste_kw.append(cp.sum(self.l @ (np.hypot(r, x) * size)))

    def _droop_range(self) -> tuple[Array, Array]:
        """Return the lowest and the highest voltage that each droop unit may hold."""
        swing = self.feeder.turbines.droop_pu[self.feeder.droop.units] * (1 + self._slack)
        return np.maximum(1 - swing, self._v_range[0]), np.minimum(1 + swing, self._v_range[1])

    def _add_droop(self) -> None:
        """Eq. (11): one frequency shares out P, and Lemma 1 relaxes the voltage law."""
        mt, rules, units = self.feeder.turbines, self.feeder.rules, self.feeder.droop.units
        online = self._online()[:, units]
        sag_hz = cp.Variable((self._steps, 1))
        band_hz = self._slack * (rules.f_max_hz - rules.f_min_hz)
        v = self.v[:, self.reduced.node[mt.bus[units]]]
        # In terms of d = √v − 1 the cone is v − 1 − 2d ≥ d², whose terms are all small. They are
        # scaled by the slope. A unit that is off holds no voltage: `freed` voids its rows.
        slope = mt.droop_pu[units]
        held = 1 - _times(self.q[:, units], slope)
        freed = (self._v_range[1] ** 2 - self._v_range[0] ** 2) * (1 - online)
        width = np.maximum(slope, 0.05)
        self._constraints += [
            self.p[:, units] == cp.multiply(online, sag_hz @ (1 / mt.droop_hz[None, units])),
            sag_hz <= rules.no_load_hz - rules.f_min_hz + band_hz,
            cp.square(_times(held - 1, 1 / width)) <= _times(v + 1 - 2 * held + freed, width**-2),
        ]
        if self.formulation.secant:
            secant = cp.multiply(self._parameter("secant_slope", *v.shape), held)
            self._constraints.append(
                v <= secant - self._parameter("secant_offset", *v.shape) + 2 * freed
            )

    def _add_unit_ranges(self) -> None:
        """Eq. (5a), (9) and the Q limits. Storage has its own range of P."""
        units = self.feeder.units
        q_high = _times(self._online(), np.full(len(units), 1 + self._slack))
        sources = np.flatnonzero(np.array(units.kinds) != "ess")
        p, p_high = self.p[:, sources], self._parameter("p_high", *self.p.shape)[:, sources]
        self._constraints += [p >= 0, p <= p_high, self.q <= q_high, self.q >= -q_high]

    def _add_loads(self) -> cp.Expression:
        """Eq. (12) and (13). Return the value of the load served, less the price of shedding."""
        loads, rules = self.feeder.loads, self.feeder.rules
        worth = loads.priority * loads.consumes * self._demand_kw
        value = cp.sum(cp.multiply(worth, self.pickup))
        fall = _flat(-self._change(self.pickup, "last_pickup") - rules.leeway)
        self._constraints += [self.pickup >= 0, self.pickup <= 1]
        if self.formulation.hard_leeway:
            consumes = self._each_step(loads.consumes).ravel("F")
            self._constraints.append(fall[np.flatnonzero(consumes)] <= 0)
            return value
        price = rules.shed_penalty * worth.ravel("F")
        priced = np.flatnonzero(price > 0)
        return value - price[priced] @ cp.pos(fall[priced]) if len(priced) else value

    def _ramp_down_steps(self) -> Array:
        """Return 1, 2, … up to the steps that the slowest turbine needs to stop."""
        mt = self.feeder.turbines
        longest = min(np.ceil((mt.p_max_kw / mt.ramp_down_kw).max()), self.feeder.rules.steps)
        return np.arange(1.0, longest + 1)

    def _add_turbines(self) -> cp.Expression:
        """Ramps (5) and fuel (6). Return the cost."""
        mt, columns = self.feeder.turbines, self.feeder.units.turbines
        p, tripped = self.p[:, columns], 1 - self._online()[:, columns]
        up, down = ((1 + self._slack) * kw / mt.p_max_kw for kw in (mt.ramp_up_kw, mt.ramp_down_kw))
        change, burnt = self._change(p, "last_output"), cp.sum(p, axis=0)
        fuel_left = self._parameter("fuel", len(mt)) - burnt
        cautious = self.formulation.secant and not self.formulation.bounding
        later_down = down * (LATER_RAMP_DOWN if cautious else 1)
        self._constraints += [
            change <= self._each_step(up),
            -change <= np.vstack([down, self._each_step(later_down)[1:]]) + tripped,
            fuel_left >= 0,
        ]
        if self.formulation.rationed:
            # The fuel left must cover every step of a ramp down that lies within the horizon.
            n = self._ramp_down_steps()
            needed = n[:, None] @ p[-1:] - np.outer(n * (n + 1) / 2, later_down)
            waived = cp.outer(
                cp.multiply(n, self._parameter("past_horizon", len(n))), np.ones(len(mt))
            )
            self._constraints.append(needed <= cp.outer(np.ones(len(n)), fuel_left) + waived)
            beyond = burnt - self._parameter("fuel_ration", len(mt))
            self._overdraft_kw.append(mt.p_max_kw @ cp.pos(beyond))
        cost = cp.sum(p @ (mt.cost_per_kwh * mt.p_max_kw))
        if mt.quadratic_cost.any():
            cost += cp.sum(cp.square(p) @ (mt.quadratic_cost * mt.p_max_kw**2))
        return cost

    def _add_storage(self) -> None:
        """Lemma 2's hull in place of (7), and the state of charge (8)."""
        ess, columns, charge = self.feeder.storage, self.feeder.units.storage, self.charge
        discharge = self.p[:, columns] + charge
        energy = cp.Variable(charge.shape)
        span_kwh = ess.energy_max_kwh - ess.energy_min_kwh
        stored = _times(charge, ess.charge_efficiency)
        stored -= _times(discharge, 1 / ess.discharge_efficiency)
        busy = _times(charge, ess.discharge_max_kw / ess.charge_max_kw) + discharge
        self._constraints += [
            charge >= 0,
            discharge >= 0,
            busy <= self._online()[:, columns],
            self._change(energy, "energy") == stored,
            energy >= 0,
            energy
            <= self._each_step(span_kwh / (ess.discharge_max_kw * self.feeder.rules.step_hours)),
        ]
        self._waste_kw.append(cp.sum((charge + discharge) @ ess.discharge_max_kw))
        if self.formulation.rationed:
            beyond = self._parameter("energy_kept", len(ess)) - energy[-1]
            self._overdraft_kw.append(ess.discharge_max_kw @ cp.pos(beyond))


def _times(values: cp.Expression, factors: Array) -> cp.Expression:
    """Scale each column. CVXPY's fast backend does not broadcast."""
    return cp.multiply(values, np.tile(factors, (values.shape[0], 1)))


def _flat(values: cp.Expression) -> cp.Expression:
    return cp.vec(values, order="F")
