"""The operator's rule: spread the energy evenly over the steps left, and serve by priority."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Indices, Mask, take
from envs.devices.turbine import ramp_top_kw
from envs.grid.feeder import Feeder
from envs.grid.phase_network import PhaseNetwork
from envs.simulation.limits import power_range_kw, switching
from envs.simulation.plant import VIOLATION_KINDS, Plant
from envs.simulation.signals import Command, Decision, Observation, net_demand
from envs.simulation.window import in_step, reserves_kw, sharing, store_window_kw
from solvers.baselines.forecast import Hedge, hedged_forecast_kw
from solvers.safety.reserves import spendable_kw

CENTRING_ROUNDS = 3  # of power flows, to learn the voltage level
BALANCING_ROUNDS = 8  # with those; the rest let the losses settle
BACK_OFF_ROUNDS = 7
DROOP_Q_RANGE = 0.6  # the part of their Q rating that the droop units may use to shift voltages
COVER_HOURS = 2.0  # a set starts when the batteries could not carry their part for this long
ABOVE_MINIMUM = 0.002  # of a set's rating, for its share of any mismatch
NETWORK_LIMITS = np.isin(
    VIOLATION_KINDS, ("voltage", "current", "droop_q", "unbalance", "phase_current", "blackout")
)


class Supply(NamedTuple):
    """Each unit's range in this step, and the output that it could keep up: (scenarios, units)."""

    low_kw: Array
    steady_kw: Array
    high_kw: Array
    running: Mask
    lasting_kw: Array  # the output of all units that could be kept up, (scenarios,)


@dataclass(frozen=True)
class Greedy:
    """A controller that solves no optimisation problem. It is also the MPC's safe command."""

    plant: Plant
    hedge: Hedge

    def __call__(self, observation: Observation, /) -> Decision:
        """Serve what the supply can keep up; serve less where the network cannot carry that."""
        supply = _supply(self.plant, self.hedge, observation)
        priority = self.plant.feeder.loads.priority
        command = self._balanced(observation, supply, np.ones(len(supply.low_kw)), priority)
        rows = np.flatnonzero(self._overloads(observation, command))
        if not len(rows):
            return Decision(command)
        observation, supply = observation.rows(rows), take(supply, rows)
        less = self._backed_off(observation, supply, priority, take(command, rows))
        if isinstance(self.plant.feeder.network, PhaseNetwork) and np.ptp(priority):
            # The loads that matter most may crowd one phase, where all loads together do not.
            even = self._backed_off(
                observation, supply, np.ones_like(priority), take(command, rows)
            )
            better = self._better(observation, even, less)
            _put_rows(less, better, take(even, better))
        _put_rows(command, rows, less)
        return Decision(command)

    def _backed_off(
        self, observation: Observation, supply: Supply, priority: Array, command: Command
    ) -> Command:
        """Bisect for the most load that the network carries. Failing that, keep `command`."""
        fraction = np.full(len(supply.low_kw), 0.5)
        for depth in range(2, BACK_OFF_ROUNDS + 2):
            trial = self._balanced(observation, supply, fraction, priority)
            safe = ~self._overloads(observation, trial)
            _put_rows(command, safe, take(trial, safe))
            fraction += np.where(safe, 1, -1) * 0.5**depth
        return command

    def _better(self, observation: Observation, first: Command, second: Command) -> Mask:
        """Tell where the first command breaks fewer limits, or as many and scores more."""
        a, b = (self.plant.respond(observation, each).outcome for each in (first, second))
        fewer = b.violations.sum(axis=1) - a.violations.sum(axis=1)
        return np.asarray((fewer > 0) | ((fewer == 0) & (a.score > b.score)))

    def _overloads(self, observation: Observation, command: Command) -> Mask:
        violations = self.plant.respond(observation, command).outcome.violations
        return np.asarray(violations[:, NETWORK_LIMITS].any(axis=1))

    def _balanced(
        self, observation: Observation, supply: Supply, fraction: Array, priority: Array
    ) -> Command:
        """Serve `fraction` of the load wanted, with losses counted and voltages centred."""
        feeder, running = self.plant.feeder, supply.running
        droop, rules = feeder.droop.units, feeder.rules
        q_max = feeder.units.q_max_kvar * running
        droop_q_max = q_max[:, droop].sum(axis=1)
        q_max[:, droop] = 0
        loss_kw, aim, q_kvar = np.zeros((3, len(running)))
        for number in range(BALANCING_ROUNDS):
            pickup, p_kw = _dispatch(feeder, observation, supply, fraction, priority, loss_kw)
            command = Command(pickup, p_kw, _spread(q_kvar, -q_max, q_max))
            demand = net_demand(feeder, observation.step, command, observation.demand)
            flow = self.plant.power_flow.solve(demand, running[:, droop])
            loss_kw = (flow.droop_kw - demand.kw.sum(axis=1)) * flow.converged
            if number < CENTRING_ROUNDS:
                voltage = flow.voltage_pu
                middle = (voltage.min(axis=1) + voltage.max(axis=1)) / 2
                high_by = (middle - (rules.v_min_pu + rules.v_max_pu) / 2) * flow.converged
                aim += high_by / feeder.droop.swing_pu.max()
                aim = aim.clip(-DROOP_Q_RANGE, DROOP_Q_RANGE)
            q_kvar = command.q_kvar.sum(axis=1) + flow.droop_kvar.sum(axis=1) - aim * droop_q_max
        command.q_kvar[:, droop] = flow.droop_kvar
        return command


def _put_rows(command: Command, rows: Indices | Mask, parts: Command) -> None:
    for whole, part in zip(command, parts, strict=True):
        whole[rows] = part


def _supply(plant: Plant, hedge: Hedge, observation: Observation) -> Supply:
    feeder = plant.feeder
    rules, state, stores = feeder.rules, observation.state, slice(feeder.units.storage.stop)
    mt, steps_left = feeder.turbines, rules.steps - observation.step
    wind_kw = hedged_forecast_kw(feeder, hedge, observation).sum(axis=1)
    reserve_kw, running = spendable_kw(plant, observation), observation.online
    if mt.any_switched:
        running = _running(feeder, observation, wind_kw.sum(axis=1) / steps_left)
    low, high = power_range_kw(feeder, observation)
    group = sharing(feeder, running)
    least, most = store_window_kw(feeder, state, reserve_kw, group, steps_left)
    low[:, stores], high[:, stores] = np.minimum(least, most), most

    steady = np.hstack([in_step(reserve_kw, group), wind_kw]) / steps_left
    if mt.any_switched:
        sets = np.flatnonzero(mt.switched)
        on = running[:, sets]
        # A set runs for a part of the time, so those that run burn the others' fuel for them.
        fuel_kw = (reserve_kw * observation.online[:, stores])[:, sets].sum(axis=1) / steps_left
        fuel_kw -= on @ mt.idle_kw[sets]
        margin_kw = np.clip(
            np.minimum(mt.stop_kw[sets], most[:, sets]) - mt.p_min_kw[sets],
            0,
            ABOVE_MINIMUM * mt.p_max_kw[sets],
        )
        least_kw = mt.p_min_kw[sets] + margin_kw
        if len(lone := feeder.droop.units) == 1 and lone[0] in sets:
            # The island goes dark when this set stops, so it keeps the fuel for each later step.
            floor_kw = least_kw[:, sets == lone]
            spare_kw = reserve_kw[:, lone] - steps_left * (floor_kw + mt.idle_kw[lone])
            above_kw = ramp_top_kw(np.maximum(spare_kw, 0), mt.ramp_down_kw[lone], steps_left)
            high[:, lone] = np.minimum(high[:, lone], floor_kw + above_kw)
        low[:, sets] = on * np.maximum(low[:, sets], least_kw)
        high[:, sets] = np.maximum(high[:, sets], low[:, sets])
        steady[:, sets] = _spread(fuel_kw, 0 * high[:, sets], high[:, sets])
    steady[:, stores] = steady[:, stores].clip(low[:, stores], high[:, stores])
    lasting_kw = steady.sum(axis=1)
    if _cycles_sets(feeder):
        full_steps = reserve_kw[:, sets] / (mt.p_max_kw + mt.idle_kw)[sets]
        duty = np.minimum(full_steps / steps_left, 1) * switching(feeder, observation)[0][:, sets]
        lasting_kw += duty @ mt.p_max_kw[sets] - steady[:, sets].sum(axis=1)
    return Supply(low, steady, high, running, lasting_kw)


def _cycles_sets(feeder: Feeder) -> bool:
    """Tell whether a set can only give its rating, which a forming battery must then even out."""
    mt = feeder.turbines
    return bool(feeder.storage.droop.any() and (mt.p_min_kw == mt.p_max_kw).any())


def _running(feeder: Feeder, observation: Observation, wind_kw: Array) -> Mask:
    """Start sets, the longest-lasting first, until the supply can carry the load to be served.

    That load is what the fuel, the charge and the mean `wind_kw` could keep up. Batteries count
    for what they could give for `COVER_HOURS`. One set runs if nothing else can form the grid.
    """
    mt, units, rules, state = feeder.turbines, feeder.units, feeder.rules, observation.state
    steps_left, stores = rules.steps - observation.step, slice(units.storage.stop)
    can, must = switching(feeder, observation)
    reserve_kw = reserves_kw(feeder, state) * observation.online[:, stores]
    low, high = power_range_kw(feeder, observation)
    cover = np.clip(COVER_HOURS / rules.step_hours, 1, steps_left)
    high[:, units.storage] = np.minimum(
        high[:, units.storage], reserve_kw[:, units.storage] / cover
    )
    lasts = reserve_kw[:, units.turbines] / (mt.p_max_kw + mt.idle_kw)
    stored_kw = (lasts * can) @ mt.p_max_kw + reserve_kw[:, units.storage].sum(axis=1)
    wanted_kw = np.maximum(feeder.loads.demand(observation.step, observation.demand)[0], 0)
    held_kw = (feeder.loads.floor(state.pickup, rules.leeway) * wanted_kw).sum(axis=1)
    load_kw = np.clip(stored_kw / steps_left + wind_kw, held_kw, wanted_kw.sum(axis=-1))
    intake_kw = wanted_kw.sum(axis=-1) - _cycles_sets(feeder) * low[:, units.storage].sum(axis=1)

    running, rows = observation.online.copy(), np.arange(len(can))
    running[:, units.turbines] = must
    for unit in np.argsort(-lasts, axis=1, kind="stable").T:
        short = (high * running).sum(axis=1) < load_kw
        unformed = ~running[:, feeder.droop.units].any(axis=1)
        fits = running[:, units.turbines] @ mt.p_min_kw + mt.p_min_kw[unit] < intake_kw
        running[rows, unit] |= can[rows, unit] & np.where(unformed, mt.droop[unit], short & fits)
    return running


def _dispatch(
    feeder: Feeder,
    observation: Observation,
    supply: Supply,
    fraction: Array,
    priority: Array,
    loss_kw: Array,
) -> tuple[Array, Array]:
    """Return pickups and outputs. Turbines take up a mismatch, then storage, then curtailment."""
    loads, units = feeder.loads, feeder.units
    mt, ess, res = units.turbines, units.storage, units.renewables
    low, steady, high, _, lasting_kw = supply
    demand_kw = loads.demand(observation.step, observation.demand)[0]
    embedded_kw = -np.minimum(demand_kw, 0).sum(axis=-1)
    wanted_kw = np.maximum(demand_kw, 0)
    held = loads.floor(observation.state.pickup, feeder.rules.leeway)

    spare_kw = embedded_kw - loss_kw
    load_kw = np.maximum(lasting_kw + spare_kw, (held * wanted_kw).sum(axis=1))
    load_kw = np.minimum(load_kw, high.sum(axis=1) + spare_kw).clip(0, wanted_kw.sum(axis=-1))
    load_kw = fraction * load_kw
    if feeder.turbines.any_switched:  # something must take up the minimum loads
        load_kw = np.clip(low.sum(axis=1) - loss_kw, load_kw, wanted_kw.sum(axis=-1))
    pickup = _by_priority(priority, wanted_kw, held, load_kw)

    need_kw = load_kw - spare_kw
    p_kw = high.copy()
    others_kw = steady[:, mt.stop :].sum(axis=1)
    p_kw[:, mt] = _spread(need_kw - others_kw, low[:, mt], steady[:, mt])
    p_kw[:, ess] = steady[:, ess]
    for group in (mt, ess):
        short_kw = need_kw - p_kw.sum(axis=1)
        limit = np.where(short_kw[:, None] > 0, high[:, group], low[:, group])
        p_kw[:, group] = _spread(short_kw + p_kw[:, group].sum(axis=1), p_kw[:, group], limit)
    free_kw = np.maximum(p_kw[:, res].sum(axis=1) + embedded_kw, 1e-300)
    kept = 1 - (np.clip(p_kw.sum(axis=1) - need_kw, 0, free_kw) / free_kw)[:, None]
    p_kw[:, res] *= kept
    return np.where(loads.consumes, pickup, kept * (demand_kw < 0)), p_kw


def _spread(total: Array, start: Array, end: Array) -> Array:
    """Move all columns alike from `start` towards `end`, until each row sums to `total`."""
    room = (end - start).sum(axis=1)
    part = np.divide(total - start.sum(axis=1), room, out=np.zeros(len(room)), where=room != 0)
    return start + part.clip(0, 1)[:, None] * (end - start)


def _by_priority(priority: Array, demand_kw: Array, held: Array, load_kw: Array) -> Array:
    """Fill the pickups up to `held` and then up to one, each time from the highest priority."""
    order = np.argsort(-priority, kind="stable")
    _, first, rank = np.unique(-priority[order], return_index=True, return_inverse=True)
    pickup, left_kw = np.zeros_like(held), load_kw[:, None]
    for layer in (held[:, order], 1 - held[:, order]):
        class_kw = np.add.reduceat(layer * demand_kw[..., order], first, axis=1)
        for_class = left_kw - (class_kw.cumsum(axis=1) - class_kw)
        filled = np.clip(for_class, 0, class_kw) / np.maximum(class_kw, 1e-300)
        pickup[:, order] += layer * filled[:, rank]
        left_kw = left_kw - class_kw.sum(axis=1, keepdims=True)
    return pickup
