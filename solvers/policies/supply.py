"""What the units can deliver, now and over the spans ahead. All of it is traced.

The stores are the turbines and then the storage: the units that hold energy. Energy is in kW times
steps, so that a store's reserve is the output that would empty it in one step.
"""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array
from envs.devices.base import RATING_TOLERANCE
from envs.grid.feeder import Feeder
from envs.simulation.window import Sharing, in_step, reserves_kw, sharing, store_window_kw
from solvers.policies.reading.readings import Readings
from solvers.policies.reading.reserves import VIEWS, always_on_kw, view_weights
from solvers.policies.set_fuel import SetFuel
from solvers.policies.tiers import NEVER, SPANS, Spans

LINGERING = 0.8  # the part of the forecast's present error that is expected to last
DROOP_MARGIN = 5e-4  # of the droop units' ramp or rating: room for the last error in the losses
MARGIN_STEPS = 2  # the fewest for which that margin's energy is kept, with an open end
LEFTOVER = 0.3  # of a step at the minimum load: what a set that can stop may leave in its tank


class Stores(NamedTuple):
    """What the stores can do in a step, (scenarios, stores)."""

    reserve_kw: Array  # less what idling will take
    usable_kw: Array  # the part of it that the rating can deliver by the end
    low_kw: Array
    high_kw: Array


class Supply:
    """The stores' ranges, and the energy and the power that the tiers can count on."""

    def __init__(self, feeder: Feeder, tier_priority: Array) -> None:
        mt, ess, network = feeder.turbines, feeder.storage, feeder.network
        self.feeder, self.set_fuel = feeder, SetFuel(feeder)
        cost = np.concatenate([mt.cost_per_kwh, np.zeros(len(ess))])
        self._worthwhile = (tier_priority[:, None] > cost).astype(float)
        self._rating_kw = feeder.units.p_max_kw[: feeder.units.storage.stop]
        droop_kw = np.minimum(mt.slower_ramp_kw, mt.p_max_kw)[mt.droop]
        battery_kw = np.minimum(ess.charge_max_kw, ess.discharge_max_kw)[ess.droop]
        self.margin_kw = DROOP_MARGIN * float(np.append(droop_kw, battery_kw).min())
        self._forced_kw = always_on_kw(feeder)[0] * feeder.open_ended
        shunts = network.shunt_kw.sum() + 0.01 * np.abs(network.shunt_kvar).sum()
        self._standby_kw = 1.2 * shunts * feeder.droop.dispatched  # the island's own, with no load

    def stores(self, seen: Readings, ahead: Spans, running: Array | None = None) -> Stores:
        """Return the stores' ranges. Droop units stay off their limits, with energy kept for it.

        Args:
            running: The stores that run. Until that is chosen, each set is taken by itself.
        """
        feeder, fuel, steps_left = self.feeder, self.set_fuel, ahead.steps[-1:]
        chosen, online = running is not None, seen.online[:, : feeder.units.storage.stop]
        group = self._before_commitment(online) if running is None else sharing(feeder, running)
        running = online if running is None else running

        margin_kw, standby_kw = self.margin_kw * group.share, self._standby_kw * group.share
        slower_kw = group.ramp_down_kw - 3 * margin_kw[:, feeder.units.turbines]
        group = group._replace(ramp_down_kw=slower_kw)
        kept_kw = self._kept_kw(2 * margin_kw + standby_kw, ahead)
        reserve_kw = np.maximum(reserves_kw(feeder, seen.state) - kept_kw, 0)
        low, high = store_window_kw(feeder, seen.state, reserve_kw, group, steps_left)
        low, high = low + margin_kw, np.maximum(high - margin_kw, margin_kw + standby_kw)

        if feeder.turbines.any_switched:
            is_set, on_kw = fuel.is_set > 0, fuel.least_kw * running
            must_form = fuel.must_last(seen.online)
            # A slow set starts and stops at its very minimum, where the tolerance is the margin.
            low = low - np.minimum(margin_kw, RATING_TOLERANCE / 2 * fuel.least_kw)
            low, high = np.where(is_set, np.maximum(low, on_kw), low), np.maximum(high, on_kw)
            if chosen:
                all_kw = fuel.reserves_kw(seen)
                most_kw = fuel.spendable_kw(all_kw, low, high * running, must_form, steps_left - 1)
                most_kw = np.minimum(high, np.maximum(most_kw - 2 * margin_kw, low))
                high = np.maximum(in_step(np.where(is_set, most_kw, high), group), on_kw)
            reserve_kw = fuel.usable_kw(reserve_kw, seen.can_run)
            reserve_kw = fuel.after_idling_kw(reserve_kw, must_form, steps_left)
        usable_kw = np.minimum(reserve_kw, self._rating_kw * steps_left)
        low = np.minimum(low, high)
        return Stores(in_step(reserve_kw, group), in_step(usable_kw, group), low, high)

    def _before_commitment(self, online: Array) -> Sharing:
        """Return the sharing in which no set is tied to another unit, since it may not run."""
        is_set = self.set_fuel.is_set
        untied = online * (is_set * self.feeder.droop.ignores_p[: len(is_set)])
        group = sharing(self.feeder, online - untied)
        return group._replace(alone=group.alone + untied)

    def _kept_kw(self, each_step_kw: Array, ahead: Spans) -> Array:
        """Return the part of each reserve that is not to be spent on load."""
        mt, ess = self.feeder.turbines, self.feeder.storage
        if mt.any_switched:  # the sets may stop, and leave a battery the whole share
            alone_kw = np.append(0 * mt.droop, ess.droop) * (2 * self.margin_kw + self._standby_kw)
            each_step_kw = np.maximum(each_step_kw, alone_kw)
        steps = ahead.steps[-1:]
        if self.feeder.open_ended:
            # A grid that stays up is of use only to renewables, and a survival target comes first.
            has_use = bool(len(self.feeder.renewables)) * (1 - ahead.guarded)
            steps = np.where(has_use, steps, MARGIN_STEPS)
        return each_step_kw * steps + RATING_TOLERANCE * self.set_fuel.least_kw

    def certain_kw(self, seen: Readings, stores: Stores, ahead: Spans) -> Array:
        """Return the energy that is certain within each span, (scenarios, tiers, spans).

        It is what the stores can deliver, and this step's renewable output. A tier counts only on
        turbines whose fuel costs less than the tier is worth.
        """
        stored = np.minimum(stores.reserve_kw[:, :, None], self._rating_kw[:, None] * ahead.steps)
        if self.feeder.turbines.any_switched:
            fuel, steps = self.set_fuel, ahead.steps
            duty = fuel.duty(
                fuel.reserves_kw(seen), fuel.must_last(seen.online), steps[-1:] - steps
            )
            free = stores.reserve_kw[:, :, None] - fuel.least_kw[:, None] * duty
            stored = np.minimum(stored, np.maximum(free, fuel.least_kw[:, None] * steps))
        return self._worthwhile @ stored + seen.available_kw.sum(axis=1)[:, None, None]

    def full_kw(self, seen: Readings) -> Array:
        """Return the energy of the batteries that work, if they were full: (scenarios, 1)."""
        feeder, ess = self.feeder, self.feeder.storage
        full_kw = ess.reserve_kw(ess.energy_max_kwh, feeder.rules.step_hours)
        return (seen.online[:, feeder.units.storage] @ full_kw)[:, None]

    def held_kw(self, seen: Readings, stores: Stores) -> Array:
        """Return the stores' energy and this step's renewable output, (scenarios, 1)."""
        return (stores.reserve_kw.sum(axis=1) + seen.available_kw.sum(axis=1))[:, None]

    def claimed_kw(
        self, seen: Readings, stores: Stores, ahead: Spans, trust: Array, scale: Array
    ) -> Array:
        """Return what each claim keeps in the stores after each span, (scenarios, claims, spans).

        It keeps no more fuel than there is, as charge that is saved now could not stand in for it.

        Args:
            trust: In the forecast and the deliveries, (scenarios, claims). `scale` likewise
                multiplies the need.
        """
        turbines, shape = self.feeder.units.turbines, (-1, trust.shape[1], SPANS, VIEWS)
        weights = (view_weights(trust) * scale[..., None])[:, :, None]
        charge, fuel = ((each.reshape(shape) * weights).sum(axis=3) for each in seen.reserves[:2])
        tanks = stores.reserve_kw[:, turbines].sum(axis=1)[:, None, None]
        tanks = np.maximum(tanks - self._forced_kw * ahead.steps, 0)
        tanks = tanks + np.clip(trust, 0, 1)[..., None] * seen.reserves.delivered[:, None]
        return np.minimum(charge, self.full_kw(seen)[:, None]) + np.minimum(fuel, tanks)

    def free_kw(
        self, seen: Readings, stores: Stores, ahead: Spans, claimed_kw: Array, trust: Array
    ) -> Array:
        """Return `certain_kw` less what is claimed from each tier, with the deliveries' `trust`.

        Renewable output that the storage has no room for is always free. A span that is
        `Calendar.beyond` the time for which a pickup must last sets no limit.
        """
        held_kw = self.held_kw(seen, stores)
        free_kw = np.minimum(self.certain_kw(seen, stores, ahead), held_kw[:, None] - claimed_kw)
        free_kw = free_kw + np.clip(trust, 0, 1)[..., None] * seen.reserves.delivered[:, None]
        free_kw = np.maximum(free_kw, self.unstored_kw(seen, ahead))
        return free_kw + NEVER * ahead.beyond * (ahead.above + ahead.own)

    def leftover_kw(self, seen: Readings, ahead: Spans) -> Array | float:
        """Return the part of `certain_kw` that may stay in the tanks, too little to run a set.

        A tier must not count it towards what the higher tiers need later.
        """
        fuel = self.set_fuel
        if not len(fuel.sets):
            return 0.0
        part = LEFTOVER + (1 - LEFTOVER) * fuel.must_form(seen.online)
        leftover_kw = part * (seen.can_run @ fuel.least_kw[fuel.sets])[:, None]
        return np.minimum(4 * (ahead.above - ahead.above[..., :1]), leftover_kw[:, :, None])

    def firm_kw(self, seen: Readings, stores: Stores, ahead: Spans) -> Array:
        """Return the power that is certain in each span's last step, (scenarios, spans)."""
        now_kw = np.where(ahead.steps > 1, 0, seen.available_kw.sum(axis=1)[:, None])
        return np.minimum(stores.reserve_kw, self._rating_kw).sum(axis=1)[:, None] + now_kw

    def unstored_kw(self, seen: Readings, ahead: Spans) -> Array:
        """Return the renewable output now less the room in storage, (scenarios, 1, spans).

        With an open end, the least output of a set that must always run counts as renewable.
        """
        ess, running = self.feeder.storage, seen.online[:, self.feeder.units.storage]
        room_kw = ess.room_kw(seen.state.energy_kwh, self.feeder.rules.step_hours) * running
        room = np.minimum(room_kw[:, :, None], ess.charge_max_kw[:, None] * ahead.steps)
        given_kw = seen.available_kw.sum(axis=1)[:, None] + self._forced_kw * ahead.steps
        return (given_kw - room.sum(axis=1))[:, None]

    def expected_kw(self, seen: Readings, ahead: Spans) -> Array:
        """Return `WeatherAhead.later_kw`, corrected by the present error: (scenarios, 1, spans)."""
        error_kw = (seen.available_kw - seen.forecast_kw).sum(axis=1)[:, None]
        change_kw = np.clip(
            error_kw * ahead.lingering, -seen.weather.later_kw, seen.weather.later_kw
        )
        return (seen.weather.later_kw + LINGERING * change_kw)[:, None]
