"""How far the fuel goes in sets that start and stop. Arrays are (scenarios, stores).

Such a set idles away some of its fuel, cannot burn the last of it below its minimum load and, where
nothing else forms the grid, must keep some for every step to a known end.
"""

import numpy as np

from envs.arrays import Array
from envs.grid.feeder import Feeder
from envs.simulation.window import reserves_kw
from solvers.policies.reading.readings import Readings
from solvers.policies.reading.reserves import TYPICAL_LOAD


class SetFuel:
    """Traced arithmetic on reserves. It leaves those of the other stores as they are."""

    def __init__(self, feeder: Feeder) -> None:
        mt, none = feeder.turbines, np.zeros(len(feeder.storage))
        self._feeder = feeder
        self.is_set: Array = np.append(mt.switched, none)
        self.sets = np.flatnonzero(self.is_set)
        self.onto_stores = np.eye(len(self.is_set))[self.sets]
        self._rating_kw = feeder.units.p_max_kw[: len(self.is_set)]
        self._forms = feeder.droop.ignores_q[: len(self.is_set)]
        self._idle_kw = np.append(mt.idle_kw, none)
        self.least_kw = np.append(mt.p_min_kw, none) + 1e-6 * self._rating_kw * self.is_set
        self._least_burn_kw = 1.002 * (self.least_kw + self._idle_kw) + (1 - self.is_set)

        # Ones where the row's set comes first in keeping fuel: the larger ones do.
        place = np.argsort(np.argsort(-self._rating_kw, kind="stable"))
        self._before = (place[:, None] < place).astype(float)

    def must_form(self, online: Array) -> Array:
        """Return 1 where only a set can form the grid, (scenarios, 1)."""
        always = self._forms * (1 - self.is_set)
        return 1 - (online[:, : len(always)] * always).max(axis=1)[:, None]

    def must_last(self, online: Array) -> Array:
        """Return `must_form` where the end is known. Nothing can last to an open one."""
        return self.must_form(online) * (not self._feeder.open_ended)

    def usable_kw(self, reserve_kw: Array, can_run: Array) -> Array:
        """Return the reserves without those of the sets that cannot run."""
        return reserve_kw * (can_run @ self.onto_stores + (1 - self.is_set))

    def reserves_kw(self, seen: Readings) -> Array:
        """Return the whole reserve of each store that can run."""
        return self.usable_kw(reserves_kw(self._feeder, seen.state), seen.can_run)

    def largest(self, reserve_kw: Array) -> Array:
        """Return 1 for the largest forming set that has fuel for a step."""
        able = (reserve_kw >= self._least_burn_kw) * self._forms * self.is_set
        return able * np.maximum(1 - able @ self._before, 0)

    def after_idling_kw(self, reserve_kw: Array, must_form: Array, steps_left: Array) -> Array:
        """Return what the reserves can deliver, if each set runs for as few steps as is likely."""
        busy = reserve_kw / (TYPICAL_LOAD * self._rating_kw + self._idle_kw)
        # Where one must always run, the smaller ones take their turns, and the largest the rest.
        forms = self._forms * self.is_set
        even_kw = (reserve_kw @ forms)[:, None] / steps_left + 1e-9
        turns = reserve_kw / np.minimum(even_kw, self._rating_kw + self._idle_kw) * forms
        largest = self.largest(reserve_kw)
        relieved = (np.maximum(turns - 1, 0) * (1 - largest)).sum(axis=1)[:, None]
        turns = must_form * (turns * (1 - largest) + largest * (steps_left - relieved))
        steps = np.minimum(np.maximum(busy, turns), reserve_kw / self._least_burn_kw)
        steps = np.maximum(steps, 1) if self._feeder.open_ended else np.clip(steps, 1, steps_left)
        return np.maximum(reserve_kw - self._idle_kw * steps, 0)

    def duty(self, reserve_kw: Array, must_form: Array, steps: Array) -> Array:
        """Return for how many of these steps each set alone can form the grid.

        The shape is (scenarios, stores, spans).
        """
        forms = self._forms * self.is_set
        lasts = np.floor(reserve_kw / self._least_burn_kw) * forms
        others = (lasts.sum(axis=1)[:, None] - lasts)[:, :, None]
        return np.maximum(steps - others, 0) * (must_form * forms)[:, :, None]

    def spendable_kw(
        self, reserve_kw: Array, least_kw: Array, most_kw: Array, must_form: Array, later: Array
    ) -> Array:
        """Return each set's highest output that leaves some set the fuel for each `later` step.

        Args:
            most_kw: What each may give otherwise; zero if it is off.
        """
        burn_kw, forms = self._least_burn_kw, self._forms * self.is_set
        runs = np.minimum(most_kw / np.maximum(self.least_kw, 1e-9), 1)
        surely = self.steps_after(reserve_kw, most_kw, runs)
        at_best = self.steps_after(reserve_kw, np.minimum(least_kw, most_kw), runs)
        lacking = must_form * np.maximum(later - (surely @ forms)[:, None], 0)
        more = np.maximum(at_best - surely, 0) * forms
        taken = np.minimum(more, np.maximum(lacking - more @ self._before, 0))
        binds = np.minimum(taken, 1)
        free_kw = reserve_kw - self._idle_kw - binds * (surely + taken) * burn_kw
        return free_kw - binds * self._ramping_kw(np.minimum(free_kw, most_kw))

    def steps_after(self, reserve_kw: Array, output_kw: Array, runs: Array | float) -> Array:
        """Return for how many steps at its least output each set has fuel, after this step."""
        left_kw = reserve_kw - output_kw - runs * self._idle_kw - self._ramping_kw(output_kw)
        return np.floor(np.maximum(left_kw, 0) / self._least_burn_kw)

    def _ramping_kw(self, output_kw: Array) -> Array:
        """Return what ramping down from an output takes, beyond the minimum load."""
        above_kw, units = np.maximum(output_kw - self.least_kw, 0), self._feeder.units
        ramping_kw = self._feeder.turbines.ramping_down_kw(above_kw[:, units.turbines])
        return np.concatenate([ramping_kw, 0 * above_kw[:, units.storage]], axis=1)

    def without_leftover_kw(self, reserve_kw: Array, output_kw: Array) -> Array:
        """Move an output that would leave too little fuel for a step at the minimum load.

        The set then burns all its fuel now or, if its rating forbids that, keeps that step's.
        """
        all_kw, least_kw = reserve_kw - self._idle_kw, 1.1 * self._least_burn_kw
        moved_kw = np.where(all_kw < self._rating_kw, all_kw, all_kw - least_kw)
        return np.where(all_kw - output_kw < least_kw, moved_kw, output_kw)
