"""Which sets run: the cheapest of a few line-ups, at costs that the action shifts.

With the zero action a set starts as late as the target load allows, which leaves the storage room
for renewables and spends little fuel on idling. The choice passes no gradient: that of a blend of
line-ups disagrees with finite differences, since a start that is put off is made up for later.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from envs.arrays import Array
from envs.grid.feeder import Feeder
from solvers.policies.reading.readings import Readings
from solvers.policies.set_fuel import SetFuel
from solvers.policies.supply import Stores

MOST_SETS_IN_FULL = 4  # with more, a line-up is a run of neighbours
# Costs are in kW of fuel: per kW that is short, per kW of surplus, and per kW that breaks a limit.
SHORT, SURPLUS, FORBIDDEN = 10.0, 1.0, 1e3
CRITICAL = 300.0  # per kW by which a survival target's loads are short
HEADROOM = 0.05  # of the target load: the sets that run leave room for this, and so for the losses
WEAR = 0.03  # of a set's rating: the cost of running it, beside its idling


class Need(NamedTuple):
    """What the target pickups ask of the stores."""

    kw: Array  # the load less the renewables, summed over each span: (scenarios, spans)
    critical_kw: Array  # likewise for the critical loads alone, while their target holds
    peak_kw: Array  # the first, in each span's last step
    load_kw: Array  # these three are for this step, (scenarios, 1)
    load_kvar: Array
    most_kw: Array  # with every load served


class LineUp(NamedTuple):
    """A choice of sets, as 0 or 1 by (scenarios, stores). Any other store counts as on."""

    running: Array
    stopping: Array  # on, but only until it has ramped down


class Commitment:
    """Chooses among a feeder's line-ups. It is traced, as a part of the targets."""

    def __init__(self, feeder: Feeder, fuel: SetFuel) -> None:
        self._feeder, self._fuel, mt = feeder, fuel, feeder.turbines
        self.sets, self.is_set = fuel.sets, fuel.is_set
        self._line_ups = _line_ups(len(self.sets))
        self._rating_kw = mt.p_max_kw[self.sets]
        dearer = mt.cost_per_kwh[self.sets] - mt.cost_per_kwh.min(initial=np.inf)
        dearer /= 2 * feeder.loads.priority[feeder.loads.priority > 0].min()
        self._cost_kw = mt.idle_kw[self.sets] + (WEAR + dearer) * self._rating_kw

    def others_kw(self, stores: Stores, steps: Array) -> Array:
        """Return what the other stores can deliver within each span, (scenarios, spans)."""
        later_kw = self._feeder.units.p_max_kw[: len(self.is_set), None] * (steps - 1)
        most = np.minimum(stores.reserve_kw[:, :, None], stores.high_kw[:, :, None] + later_kw)
        return (1 - self.is_set) @ most

    def __call__(
        self, seen: Readings, stores: Stores, steps: Array, need: Need, start_bias: Array
    ) -> LineUp:
        """Return the cheapest line-up. `start_bias` lowers each set's cost, by its rating."""
        forms = self._feeder.turbines.droop[self.sets]
        wanted = self._line_ups * seen.can_run[:, None]  # (scenarios, line-ups, sets)
        on = np.maximum(wanted, seen.must_run[:, None])
        own_kw = self._running_cost_kw(seen, stores, steps, need) - start_bias * self._rating_kw
        dark = 10 * (1 - (wanted * forms).max(axis=2))
        if not self._feeder.open_ended:
            dark = dark + self._dark_later(seen, stores, steps, on)
        cost_kw = (
            (wanted * own_kw[:, None]).sum(axis=2)
            + SHORT * self._short(seen, stores, steps, need, wanted, on)
            + self._surplus_cost(seen, stores, need, on)
            + FORBIDDEN * self._out_of_step_kw(seen, stores, on)
            + FORBIDDEN * self._rating_kw.sum() * self._fuel.must_form(seen.online) * dark
        )
        if self._feeder.target_steps:
            critical = need._replace(kw=need.critical_kw, load_kvar=0 * need.load_kvar)
            cost_kw = cost_kw + CRITICAL * self._short(seen, stores, steps, critical, wanted, on)
        # A tie goes to the earlier line-up.
        dearer = cost_kw / self._rating_kw.mean() + 1e-7 * np.arange(len(self._line_ups))
        cheapest = (dearer <= dearer.min(axis=1)[:, None])[:, :, None]
        running, chosen = ((cheapest & (x > 0)).max(axis=1) for x in (on, wanted))
        onto = self._fuel.onto_stores
        return LineUp(running @ onto + (1 - self.is_set), (running - chosen) @ onto)

    def _running_cost_kw(self, seen: Readings, stores: Stores, steps: Array, need: Need) -> Array:
        """Return each set's cost, (scenarios, sets).

        A set is dear if it has little fuel beyond the peaks that it must carry. The smaller sets
        are emptied first, so that no last step is left with a little fuel in every tank.
        """
        sets, mt = self.sets, self._feeder.turbines
        able_kw = np.minimum(stores.reserve_kw, self._feeder.units.p_max_kw[: len(self.is_set)])
        without_kw = (able_kw.sum(axis=1)[:, None] - able_kw[:, sets])[:, :, None]
        rating_kw, peak_kw = self._rating_kw[:, None], need.peak_kw[:, None, 1:]
        needed = np.clip(0.5 + 10 * (peak_kw - without_kw) / rating_kw, 0, 1)
        owed_kw = (needed * np.minimum(peak_kw, rating_kw)) @ (steps[1:] - steps[:-1])
        free_kw = stores.reserve_kw[:, sets] - owed_kw
        scarce = np.clip(1 - free_kw / self._rating_kw, 0, 1)
        scarce = scarce * np.minimum(owed_kw / (0.1 * self._rating_kw), 1)

        all_kw = self._fuel.reserves_kw(seen)
        smaller = (1 - self._fuel.largest(all_kw))[:, sets] * self._fuel.must_form(seen.online)
        alone_kw = np.minimum(need.kw[:, :1], self._rating_kw) + mt.idle_kw[sets]
        last = all_kw[:, sets] < np.maximum(alone_kw, 1e-9)  # this step would empty it
        draining = smaller * last * (1 - scarce)
        return self._cost_kw * (1 - 1.5 * draining) + scarce * self._cost_kw.max()

    def _dark_later(self, seen: Readings, stores: Stores, steps: Array, on: Array) -> Array:
        """Return for how many later steps each line-up leaves no forming set any fuel."""
        sets, fuel = self.sets, self._fuel
        all_kw = fuel.reserves_kw(seen)
        forms = self._feeder.turbines.droop[sets]
        if_off = fuel.steps_after(all_kw, 0 * all_kw, 0.0)[:, sets] * forms
        if_on = fuel.steps_after(all_kw, stores.low_kw, 1.0)[:, sets] * forms
        lit = if_off.sum(axis=1)[:, None] - (on * (if_off - if_on)[:, None]).sum(axis=2)
        return np.maximum(steps[-1:] - 1 - lit, 0)

    def _short(
        self, seen: Readings, stores: Stores, steps: Array, need: Need, wanted: Array, on: Array
    ) -> Array:
        """Return by how much each line-up leaves the need unmet, in its worst span or in Q."""
        feeder, sets = self._feeder, self.sets
        later_kw = feeder.turbines.starting_kw(steps - 1)[sets]
        fuel_kw = (stores.reserve_kw[:, sets] * seen.can_run)[:, :, None]
        if_off = np.minimum(fuel_kw, later_kw)
        gain = np.minimum(fuel_kw, stores.high_kw[:, sets, None] + later_kw) - if_off
        left = need.kw - self.others_kw(stores, steps) - if_off.sum(axis=1)
        left = np.minimum(left, gain.sum(axis=1))  # no line-up can mend more
        leaving_kw = ((on - wanted) * stores.low_kw[:, None, sets]).sum(axis=2)
        short_kw = (left[:, None] - wanted @ gain).max(axis=2) - leaving_kw

        q_max = feeder.units.range_kvar()[1]
        others_kvar = (seen.online @ q_max - seen.online[:, sets] @ q_max[sets])[:, None]
        return np.maximum(np.maximum(short_kw, need.load_kvar - others_kvar - on @ q_max[sets]), 0)

    def _surplus_cost(self, seen: Readings, stores: Stores, need: Need, on: Array) -> Array:
        """Price the least output that the target load cannot take, and that no load could."""
        own_kw = (on * stores.low_kw[:, None, self.sets]).sum(axis=2)
        least_kw = own_kw + (stores.low_kw @ (1 - self.is_set))[:, None]
        wasted_kw = least_kw + seen.available_kw.sum(axis=1)[:, None] - need.load_kw
        return (
            SURPLUS * np.clip(wasted_kw, 0, own_kw)
            + SURPLUS * np.maximum(least_kw - need.load_kw, 0)
            + FORBIDDEN * np.maximum(least_kw - 0.99 * need.most_kw, 0)
        )

    def _out_of_step_kw(self, seen: Readings, stores: Stores, on: Array) -> Array | float:
        """Return by how much droop units with fixed set-points lack a frequency that suits all."""
        droop = self._feeder.droop
        if droop.dispatched:
            return 0.0
        running = on @ self._fuel.onto_stores + (1 - self.is_set)
        forming = running[..., droop.units] * seen.online[:, None, droop.units]
        low_hz = stores.low_kw[:, None, droop.units] / droop.kw_per_hz
        high_hz = stores.high_kw[:, None, droop.units] / droop.kw_per_hz
        low_hz, high_hz = np.where(forming, low_hz, -np.inf), np.where(forming, high_hz, np.inf)
        gap_hz = low_hz.max(axis=2) - high_hz.min(axis=2)
        return np.maximum(gap_hz, 0) * droop.kw_per_hz.sum()


def _line_ups(sets: int) -> Array:
    """Return the candidates, (line-ups, sets)."""
    if sets <= MOST_SETS_IN_FULL:
        return np.array(list(product([0.0, 1.0], repeat=sets)))
    runs = [np.roll(np.arange(sets) < n, at) for n in range(sets + 1) for at in range(sets)]
    return np.unique(runs, axis=0).astype(float)
