"""Which sets run, and how the units share the load. Every array's first axis is the scenario."""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Indices, Mask
from envs.devices.turbine import ramp_top_kw
from envs.grid.feeder import Feeder
from envs.simulation.limits import power_range_kw, switching
from envs.simulation.plant import Plant
from envs.simulation.signals import Observation
from envs.simulation.window import in_step, sharing, store_window_kw
from solvers.safety.reserves import spendable_kw

INSIDE = 1e-4  # of a forming unit's rating: room at each end of its range, for any mismatch
WELL_LOADED = 0.8  # of its rating: a set that runs stays on while this much of its output is of use


class Supply(NamedTuple):
    """The units that run, and their ranges in this step: (scenarios, units)."""

    running: Mask
    low_kw: Array
    high_kw: Array
    reserve_kw: Array  # of the stores alone
    turbine_kw: Array  # what all turbines together should give, (scenarios,)


class Fleet:
    """The units as they are at one step."""

    def __init__(self, plant: Plant, observation: Observation, rations: bool) -> None:
        """With `rations`, a set that alone forms the grid keeps the fuel to run to the end."""
        feeder = self._feeder = plant.feeder
        mt, turbines = feeder.turbines, feeder.units.turbines
        self._observation, self._steps_left = observation, feeder.steps_ahead(observation.step)
        self.reserve_kw = spendable_kw(plant, observation)
        self.able, self.must_run = observation.online.copy(), observation.online.copy()
        self.able[:, turbines], self.must_run[:, turbines] = switching(feeder, observation)
        # The island goes dark when its one forming set stops.
        formers = self.able & feeder.droop.ignores_q
        self._lone = (formers & (formers.sum(axis=1) == 1)[:, None])[:, turbines] & mt.switched
        self._lone &= rations
        self._group = sharing(feeder, self.able)
        self.every = self._ranges(self.able)
        ratings = np.tile(feeder.units.p_max_kw[: feeder.units.storage.stop], (len(formers), 1))
        self.rating_kw = in_step(ratings, self._group)  # of the stores, if all run that can

        # Turbines that always run come first, then the sets that run, then the longest-lasting.
        lasts = self.reserve_kw[:, turbines] / (mt.p_max_kw + mt.idle_kw)
        able, was_on = self.able[:, turbines], observation.state.turbine_kw > 0
        # Where only sets can form the grid, one of them must always run.
        self._unformed = ~np.asarray((formers & _never_stops(feeder)).any(axis=1))
        forms = self._unformed[:, None] & mt.droop
        keys = (-lasts * (1 + was_on), ~forms, np.broadcast_to(mt.switched, able.shape), ~able)
        self._order = np.lexsort(keys, axis=1)

    def pools(self, starts: Indices) -> tuple[Array, ...]:
        """Return the fields of `Pool` for the batch, given the steps at which the spans start."""
        feeder, state, supply = self._feeder, self._observation.state, self.every
        mt, ess, units, group = feeder.turbines, feeder.storage, feeder.units, self._group
        able, online = self.able[:, units.turbines], self.able[:, units.storage]
        rating_kw, discharge_kw = (
            self.rating_kw[:, units.turbines],
            self.rating_kw[:, units.storage],
        )
        # A store counts for no more than its rating can use in the steps left.
        fuel = np.minimum(
            supply.reserve_kw[:, units.turbines], (rating_kw + mt.idle_kw) * self._steps_left
        )
        stored = supply.reserve_kw[:, units.storage]
        round_trip = ess.charge_efficiency * ess.discharge_efficiency
        room = ess.room_kw(state.energy_kwh, feeder.rules.step_hours) * round_trip * online
        now_kw = supply.high_kw[:, units.turbines]
        ramped_kw = now_kw[:, None] + starts[:, None] * mt.change_range_kw[1]
        top_kw = np.minimum(ramped_kw, (rating_kw * (fuel > 0))[:, None]).sum(axis=2)
        charge_kw = online @ ess.charge_max_kw
        figures = (
            stored.sum(axis=1),
            (stored + room).sum(axis=1),
            charge_kw,
            (discharge_kw * (1 - INSIDE)).sum(axis=1),
            online @ (ess.charge_max_kw * round_trip) / np.maximum(charge_kw, 1e-300),
            fuel.sum(axis=1),
            np.maximum(
                able @ mt.reserve_kw(mt.fuel_max, feeder.rules.step_hours), fuel.sum(axis=1)
            ),
            (state.turbine_kw * able).sum(axis=1),
            (np.maximum(group.ramp_down_kw, mt.p_min_kw) * able).sum(axis=1),
            top_kw,
            *(self._in_order(kw * able) for kw in (rating_kw, mt.p_min_kw, mt.idle_kw)),
            (able & ~mt.switched).sum(axis=1) + self._unformed,
        )
        return tuple(np.ascontiguousarray(figure) for figure in figures)

    def supply(
        self, net_kw: Array, outputs_kw: Array, worthwhile_kw: Array | None = None
    ) -> Supply:
        """Start the sets that are needed, and choose the turbines' output.

        Args:
            net_kw: The load to serve, less the free generation.
            outputs_kw: Of `pool.turbine_outputs`, (3, scenarios).
            worthwhile_kw: A set that is not needed runs if more of its output than this is of
                use: (scenarios, turbines). By default it only stays on, while `WELL_LOADED`.
        """
        feeder, (least_kw, even_kw, useful_kw) = self._feeder, outputs_kw
        mt, units, every = feeder.turbines, feeder.units, self.every
        if not mt.any_switched:
            return every._replace(high_kw=every.high_kw.copy(), turbine_kw=even_kw)
        least_kw = np.maximum(least_kw, net_kw - every.high_kw[:, units.storage].sum(axis=1))
        useful_kw = np.minimum(useful_kw, net_kw - every.low_kw[:, units.storage].sum(axis=1))
        running, rows = self.must_run.copy(), np.arange(len(net_kw))
        if worthwhile_kw is None:
            was_on = self._observation.state.turbine_kw > 0
            worthwhile_kw = np.where(was_on, WELL_LOADED * mt.p_max_kw, np.inf)
        for unit in self._order.T:
            running_kw = (every.high_kw * running)[:, units.turbines].sum(axis=1)
            needed = running_kw < least_kw
            of_use = useful_kw > running_kw + worthwhile_kw[rows, unit]
            unformed = ~running[:, feeder.droop.units].any(axis=1)
            starts = np.where(unformed, mt.droop[unit], needed | of_use)
            running[rows, unit] |= self.able[rows, unit] & starts
        # A set that could stop later runs hard now, since its idling costs the same.
        optional = (running[:, units.turbines] & mt.switched).sum(axis=1) > self._unformed
        turbine_kw = np.where(optional, np.maximum(useful_kw, least_kw), even_kw)
        return self._ranges(running)._replace(turbine_kw=turbine_kw)

    def _in_order(self, values: Array) -> Array:
        return np.take_along_axis(values, self._order, axis=1)

    def _ranges(self, running: Mask) -> Supply:
        """Return the units' ranges in this step, if these run."""
        feeder, seen = self._feeder, self._observation
        stores, group = slice(feeder.units.storage.stop), sharing(feeder, running)
        low, high = power_range_kw(feeder, seen)
        least, most = store_window_kw(feeder, seen.state, self.reserve_kw, group, self._steps_left)
        low[:, stores], high[:, stores] = np.minimum(least, most), most
        inside = np.minimum(INSIDE * feeder.units.p_max_kw, (high - low) / 2)
        inside *= feeder.droop.ignores_q | ~_never_stops(feeder)
        low, high = low + inside, high - inside
        if self._lone.any():
            turbines = feeder.units.turbines
            lasting_kw = self._lasting_kw().clip(low[:, turbines], high[:, turbines])
            high[:, turbines] = np.where(self._lone, lasting_kw, high[:, turbines])
        return Supply(running, low, high, in_step(self.reserve_kw, group), np.zeros(len(low)))

    def _lasting_kw(self) -> Array:
        """Return the most that each set can give and still have fuel for its minimum to the end."""
        mt = self._feeder.turbines
        floor_kw = mt.p_min_kw + 2 * INSIDE * mt.p_max_kw
        spare_kw = self.reserve_kw[:, : len(mt)] - self._steps_left * (floor_kw + mt.idle_kw)
        return floor_kw + ramp_top_kw(spare_kw.clip(0), mt.ramp_down_kw, self._steps_left)


def _never_stops(feeder: Feeder) -> Mask:
    """Tell which units are not sets that start and stop."""
    found = np.ones(len(feeder.units), bool)
    found[feeder.units.turbines] = ~feeder.turbines.switched
    return found


def share_out(feeder: Feeder, supply: Supply, need_kw: Array) -> Array:
    """Return outputs that sum to `need_kw`, or to the nearest that the stores' ranges allow.

    The batteries take what the turbines' chosen output leaves, then the turbines move, and last
    the renewables are curtailed. Stores give in proportion to their energy.
    """
    units, low, high = feeder.units, supply.low_kw, supply.high_kw
    mt, ess, res = units.turbines, units.storage, units.renewables
    net_kw = need_kw - high[:, res].sum(axis=1)
    turbine_kw = supply.turbine_kw.clip(
        net_kw - high[:, ess].sum(axis=1), net_kw - low[:, ess].sum(axis=1)
    )
    p_kw = np.empty(low.shape)
    p_kw[:, mt] = _by_reserve(turbine_kw, supply, mt)
    p_kw[:, ess] = _by_reserve(net_kw - p_kw[:, mt].sum(axis=1), supply, ess)
    p_kw[:, res] = spread(need_kw - p_kw[:, : ess.stop].sum(axis=1), low[:, res], high[:, res])
    return p_kw


def rebalanced(feeder: Feeder, supply: Supply, need_kw: Array, p_kw: Array) -> Array:
    """Return outputs near `p_kw` that sum to `need_kw`. The forming units move first."""
    for moves in (feeder.droop.ignores_q, True):
        ends = np.where((p_kw.sum(axis=1) < need_kw)[:, None], supply.high_kw, supply.low_kw)
        p_kw = spread(need_kw, p_kw, np.where(moves, ends, p_kw))
    return p_kw


def _by_reserve(total_kw: Array, supply: Supply, stores: slice) -> Array:
    """Share an output by the stores' reserves, and what that leaves by their room to move."""
    low, high, reserve = (kw[:, stores] for kw in supply[1:4])
    part = total_kw.clip(0) / np.maximum(reserve.sum(axis=1), 1e-9)
    kw = np.clip(part[:, None] * reserve, low, high)
    return spread(total_kw, kw, np.where((kw.sum(axis=1) < total_kw)[:, None], high, low))


def spread(total: Array, start: Array, end: Array) -> Array:
    """Move all columns alike from `start` towards `end`, until each row sums to `total`."""
    room = (end - start).sum(axis=1)
    part = np.divide(total - start.sum(axis=1), room, out=np.zeros(len(room)), where=room != 0)
    return start + part.clip(0, 1)[:, None] * (end - start)
