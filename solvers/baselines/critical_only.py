"""The rule that serves the critical loads alone: the practical ceiling of their survival.

It shares the greedy rule's dispatch, and differs in how much the turbines give:

- While the fuel is ample, they keep the batteries full.
- Otherwise, if a turbine can fail, they keep the batteries as full as wastes no fuel.
- Otherwise they give only what the batteries cannot, now or at a coming peak.
"""

from typing import Any

import numpy as np

from envs.arrays import Array, Mask
from envs.compiling import compiled
from envs.devices.turbine import ramp_top_kw
from envs.simulation.plant import Plant
from envs.simulation.signals import Command, Observation, extended
from envs.simulation.survival import ENOUGH, critical_served
from solvers.baselines.greedy.dispatch import WELL_LOADED, Fleet, Supply
from solvers.baselines.greedy.pool import Pool, battery_step, pool_of
from solvers.baselines.greedy.rule import Rule
from solvers.baselines.greedy.service import Service
from solvers.safety.repair import make_safe

LOOK_AHEAD_HOURS = 24
POOR_OUTPUT, GOOD_OUTPUT = 0.5, 1.25  # times the renewables' forecast
LULL_HOURS = 3  # in poor weather, the renewables first give nothing for so long
POOR_DEMAND = 1.1  # times the later demand
LOSS_MARGIN = 0.01  # of the load: its losses depend on which units serve it
SLIGHT = 0.9 * (1 - ENOUGH)  # of the load: a shortfall that it survives
LAST_STEPS = 2  # a set with the fuel for fewer steps at its rating is about to run dry
HALVINGS = 10


class CriticalOnly(Rule):
    """Serves the critical loads in full while it can, and others only to load a set."""

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant, lambda seen: CriticalService(plant, seen), quick_first=True)

    def _relieved(self, observation: Observation) -> Command:
        """Where the relief would end the survival, try the filter, which moves the units first."""
        feeder, command = self._plant.feeder, super()._relieved(observation)
        level = observation.demand
        if level is None:
            level = np.broadcast_to(feeder.loads.levels[observation.step], command.pickup.shape)
        was_on = critical_served(feeder, observation.state.pickup, level) | (observation.step == 0)
        rows = np.flatnonzero(was_on & ~critical_served(feeder, command.pickup, level))
        if len(rows):
            seen = observation.rows(rows)
            filtered = make_safe(self._plant, seen, self._quick(seen))
            saved = filtered.safe & critical_served(feeder, filtered.applied.pickup, level[rows])
            for whole, part in zip(command, filtered.command, strict=True):
                whole[rows[saved]] = part[saved]
        return command


class CriticalService(Service):
    """The critical loads at one step, and the turbines' output for them."""

    def __init__(self, plant: Plant, observation: Observation) -> None:
        super().__init__(plant, observation, critical_first=True)
        feeder, seen = plant.feeder, observation
        loads, mt = feeder.loads, feeder.turbines
        self._steps_ahead = feeder.steps_ahead(seen.step)
        steps = min(feeder.rules.steps_before(LOOK_AHEAD_HOURS), self._steps_ahead)
        self._wanted = 1.0 * (feeder.critical_loads & loads.consumes)
        self._fleet = Fleet(plant, seen, rations=False)
        self._pools = self._fleet.pools(np.zeros(1, np.int64))
        self._pool: Any = Pool._make(self._pools)  # by name, with a row for each scenario
        self._was_on = seen.state.turbine_kw > 0

        ahead_kw = self._forecast_kw(seen, np.column_stack([self._wanted, ~loads.consumes]))
        self._load_kw, embedded_kw = extended(feeder, ahead_kw, steps).transpose(2, 0, 1).copy()
        self._firm_kw = -embedded_kw - self._no_load_kw
        self._firm_kw[:, 0] = self._embedded_kw.sum(axis=1) - self._no_load_kw
        self._firm_kw[:, 0] += seen.available_kw.sum(axis=1)
        self._renewable_kw = extended(feeder, seen.forecast_kw, steps).sum(axis=2)
        self._renewable_kw[:, 0] = 0

        # Fuel is ample if it would last with no renewables, no deliveries and every set running.
        pool, able = self._pool, self._fleet.able[:, feeder.units.turbines]
        burn_kw = POOR_DEMAND * ahead_kw[..., 0].mean(axis=1) + self._no_load_kw
        burn_kw = np.maximum(burn_kw, able @ mt.p_min_kw) + able @ mt.idle_kw
        fuel = (self._fleet.reserve_kw[:, feeder.units.turbines] * able).sum(axis=1)
        fuel -= (pool.capacity - pool.stored) / np.maximum(pool.round_trip, 1e-9)
        self._ample = fuel >= burn_kw * self._steps_ahead
        # The last fuel is kept for the load that the batteries' rating cannot carry.
        emptying_steps = pool.capacity / np.maximum(pool.discharge_kw, 1e-9)
        failures = feeder.outage.failures
        can_fail = any(failures[name].mttf_hours for name in failures.keys() & set(mt.names))
        self._wary = can_fail & (fuel >= burn_kw * (steps + emptying_steps))

    def plan(self, cap: Array, loss_part: Array, stale: Mask) -> tuple[Array, Array, Supply]:
        """See `Service`."""
        feeder, fleet, pool, planned = self._feeder, self._fleet, self._pool, cap * self._wanted
        mt, turbines, every = feeder.turbines, feeder.units.turbines, fleet.every
        self._load_kw[:, 0] = (planned * self._demand_kw).sum(axis=1)
        load_kw = self._load_kw * (1 + loss_part[:, None])
        net_kw, high_kw = load_kw[:, 0] - self._firm_kw[:, 0], every.high_kw[:, turbines]
        ranges = every.low_kw[:, turbines] * fleet.must_run[:, turbines], high_kw.copy()
        least_kw, room, headroom = _outlook(
            self._pools, load_kw, self._firm_kw, self._renewable_kw, *ranges,
            fleet.rating_kw[:, turbines].copy(), mt.ramp_up_kw, mt.start_kw,
            feeder.rules.steps_before(LULL_HOURS),
        )  # fmt: skip

        full_kw = self._charging_kw(pool.capacity - pool.stored)
        spare_kw = np.where(self._wary, self._charging_kw(headroom), -np.inf)
        extra_kw = np.where(self._ample, full_kw, spare_kw)
        # A set that runs charges the batteries, if that loses less than its idling would later.
        idle_kw = pool.idle_kw.max(axis=1, initial=0)
        pays = pool.round_trip * (net_kw + idle_kw) > net_kw
        useful_kw = net_kw + np.maximum(extra_kw, np.where(pays, self._charging_kw(room), -np.inf))
        even_kw = np.maximum(least_kw, net_kw + extra_kw)

        loaded_kw = WELL_LOADED * np.minimum(mt.p_max_kw, (load_kw[:, 0] + pool.charge_kw)[:, None])
        loaded_kw = np.where(self._was_on | self._wary[:, None], loaded_kw, np.inf)
        worthwhile_kw = np.maximum(np.where(self._ample[:, None], 0, loaded_kw), mt.p_min_kw)
        least_kw = least_kw + self._handover_kw(net_kw)
        supply = fleet.supply(net_kw, np.stack([least_kw, even_kw, useful_kw]), worthwhile_kw)

        # Where the turbines all but carry the load, the rest is not worth the batteries' charge.
        short_kw = net_kw - supply.high_kw[:, turbines].sum(axis=1)
        spared = self._ample & (short_kw > 0) & (short_kw < SLIGHT * load_kw[:, 0])
        storage = spared, feeder.units.storage
        supply.high_kw[storage] = np.minimum(supply.high_kw, supply.low_kw.clip(0))[storage]
        return planned, self._wanted * np.ones_like(cap), supply

    def _handover_kw(self, net_kw: Array) -> Array:
        """Return the output of sets about to run dry, if the others cannot take over at once."""
        mt, units, every = self._feeder.turbines, self._feeder.units, self._fleet.every
        ending = every.reserve_kw[:, units.turbines] < LAST_STEPS * (mt.p_max_kw + mt.idle_kw)
        high_kw = every.high_kw[:, units.turbines]
        others_kw = (high_kw * ~ending).sum(axis=1)
        stored_kw = np.minimum(self._pool.stored / LAST_STEPS, self._pool.discharge_kw)
        too_slow = (others_kw > 0) & (others_kw + stored_kw < POOR_DEMAND * net_kw)
        return np.asarray(too_slow * (high_kw * ending).sum(axis=1))

    def _charging_kw(self, gain: Array) -> Array:
        """Return the power that moves the charge by `gain`, with time to ramp down after it."""
        pool = self._pool
        room_kw = gain.clip(0) / np.maximum(pool.round_trip, 1e-9)
        top_kw = ramp_top_kw(room_kw, np.maximum(pool.ramp_down_kw, 1e-9), self._steps_ahead)
        return np.asarray(np.where(gain > 0, np.minimum(top_kw, pool.charge_kw), gain))


@compiled()
def _outlook(
    pools: tuple[Array, ...], load_kw: Array, firm_kw: Array, renewable_kw: Array, low_kw: Array,
    high_kw: Array, rating_kw: Array, ramp_kw: Array, start_kw: Array, lull_steps: int,
) -> Array:  # fmt: skip
    """Return the turbines' least output, and two charges that the batteries could gain.

    Neither gain costs any renewable output in good weather. The first counts on the load to
    empty the batteries before that output comes, and the second does not.

    Args:
        load_kw: In each step ahead, like `firm_kw` and the forecast `renewable_kw`.
        low_kw: Each turbine's range now, with `high_kw`. It is zero for a set that may stop.
    """
    found, net_kw = np.empty((3, len(load_kw))), np.empty(load_kw.shape[1])
    for row in range(len(load_kw)):
        pool, gained, most_gained, run, longest_run = pool_of(pools, row), 0.0, 0.0, 0.0, 0.0
        for step in range(len(net_kw)):
            load, firm, renewable = load_kw[row, step], firm_kw[row, step], renewable_kw[row, step]
            net_kw[step] = load * (POOR_DEMAND if step else 1 + LOSS_MARGIN)
            net_kw[step] -= firm + POOR_OUTPUT * renewable * (step > lull_steps)
            if step:
                gain = firm + GOOD_OUTPUT * renewable - load
                gain = max(min(gain, pool.charge_kw), -pool.discharge_kw)
                gain *= pool.round_trip if gain > 0 else 1.0
                gained, run = gained + gain, max(run + gain, 0.0)
                most_gained, longest_run = max(most_gained, gained), max(longest_run, run)
        found[1, row] = pool.capacity - pool.stored - most_gained
        found[2, row] = pool.capacity - pool.stored - longest_run

        units = low_kw[row], high_kw[row], rating_kw[row], ramp_kw, start_kw
        part = _least_part(pool, net_kw, units)
        found[0, row] = low_kw[row].sum() * (1 - part) + high_kw[row].sum() * part
    return found


@compiled()
def _least_part(pool: Pool, net_kw: Array, units: tuple[Array, ...]) -> float:
    """Return the least part of the turbines' range that adds nothing to the `_shortfall`."""
    at_least = _shortfall(pool, net_kw, units, 0.0)
    allowed = _shortfall(pool, net_kw, units, 1.0) * (1 + 1e-9) if at_least > 0 else 0.0
    if at_least <= allowed:
        return 0.0
    low, high = 0.0, 1.0
    for _ in range(HALVINGS):
        part = (low + high) / 2
        low, high = (part, high) if _shortfall(pool, net_kw, units, part) > allowed else (low, part)
    return high


@compiled()
def _shortfall(pool: Pool, net_kw: Array, units: tuple[Array, ...], part: float) -> float:
    """Return the energy missed if the turbines give a part of their range now, then their most."""
    low_kw, high_kw, rating_kw, ramp_kw, start_kw = units
    stored, missed = pool.stored, 0.0
    for step in range(len(net_kw)):
        output_kw = 0.0
        for unit in range(len(low_kw)):
            kw = low_kw[unit] + part * (high_kw[unit] - low_kw[unit])
            if step:
                kw = max(kw + ramp_kw[unit], start_kw[unit]) + (step - 1) * ramp_kw[unit]
            output_kw += min(kw, rating_kw[unit] * (high_kw[unit] > 0))
        stored, short = battery_step(pool, stored, net_kw[step] - output_kw, 1.0)
        missed += max(short, 0.0)
    return missed
