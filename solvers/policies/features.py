"""What a policy's network reads. Its number of inputs does not grow with the buses.

Policies store weights for this layout, so a change needs a new policy format version.
"""

import numpy as np

from envs.arrays import Array, stack
from envs.autodiff.tape import Tape
from envs.grid.feeder import Feeder
from envs.simulation.signals import Observation
from solvers.policies import tiers
from solvers.policies.reading.readings import Reader, Readings
from solvers.policies.supply import Stores, Supply

CLOCK_BUMPS = 9
CAUTIOUS = 0.5  # the part of the forecast that the cautious view of the energy counts on
POOR_TRUST = 0.35  # likewise, in the cautious view of the reserves


class Features:
    """Turns observations into readings, and readings into the network's inputs."""

    def __init__(self, feeder: Feeder) -> None:
        loads, steps = feeder.loads, tiers.table_rows(feeder)
        self.feeder, self.tiers = feeder, tiers.load_tiers(feeder)
        self.shares = tiers.load_shares(loads, self.tiers)
        self.tier_priority = loads.priority @ self.shares
        self.read = Reader(feeder, self.tiers, self.tier_priority)
        self.supply, self.last_row = Supply(feeder, self.tier_priority), steps - 1
        self.calendar = stack([tiers.calendar(feeder, step) for step in range(steps)])
        clock = _clock(feeder)
        self.tape = Tape(self._inputs, self.read.layout.width, [clock, *self.calendar])
        self.size = self.tape.size
        # The inputs from here on are the total demand, the time and the trips.
        self.calendar_start = self.size - len(feeder.units) - clock.shape[1] - 2

    def __call__(self, observation: Observation) -> Array:
        """Return the network's inputs, scaled to about ±1."""
        return self.tape(self.read(observation), min(observation.step, self.last_row))

    def spans(self, seen: Readings, calendar: tuple[Array, ...]) -> tiers.Spans:
        """Join one step of `calendar` and the demand that was read."""
        demand, shape = seen.demand, (-1, len(self.tiers), tiers.SPANS)
        by_tier = demand.above, demand.own, demand.peak_above, demand.peak_own
        return tiers.Spans(*calendar, *(field.reshape(shape) for field in by_tier))

    def _inputs(self, readings: Array, clock: Array, *calendar: Array) -> Array:
        """In order: the stores, the load served, what each tier can have, weather, time, trips."""
        seen, supply = self.read.unpack(readings), self.supply
        ahead = self.spans(seen, calendar)
        mt, ess, rules = self.feeder.turbines, self.feeder.storage, self.feeder.rules
        stores = supply.stores(seen, ahead)
        full_kw = ess.reserve_kw(ess.energy_max_kwh, rules.step_hours) + supply.margin_kw
        usual_fuel = np.where(mt.fuel > 0, mt.fuel, mt.fuel_max)
        tank_kw = mt.reserve_kw(usual_fuel, rules.step_hours) + supply.margin_kw
        steps = tiers.window_steps(self.feeder)
        typical_kw = np.clip(tank_kw / steps, 0.1 * mt.p_max_kw, mt.p_max_kw)
        # A store reads against an even drain, which matters more as time runs out.
        evenly = 1.5 * steps / (ahead.steps[-1:] + steps / 4)
        devices = [
            stores.reserve_kw * evenly / np.concatenate([tank_kw, full_kw]),
            stores.reserve_kw[:, len(mt) :] * (2 / full_kw),
            seen.state.turbine_kw / typical_kw,
            seen.state.pickup @ (2 * self.shares),
        ]
        certain, later = supply.certain_kw(seen, stores, ahead), supply.expected_kw(seen, ahead)
        at_most = stores.reserve_kw[:, : len(mt)].sum(axis=1)[:, None] + full_kw.sum()
        parts = [
            tiers.lasting(ahead, certain + later),
            tiers.lasting(ahead, certain + CAUTIOUS * later),
            tiers.carried(
                ahead, (supply.firm_kw(seen, stores, ahead) + seen.weather.peak_kw)[:, None]
            ),
            tiers.spilling(ahead, certain + later, supply.unstored_kw(seen, ahead) + later),
            tiers.lasting(ahead, certain),
            tiers.closing(ahead, seen.weather.later_kw, at_most),
        ]
        if self.read.reserves.claims:
            parts += self._reserves(seen, stores, ahead, later)
        per_kw = 3 / self.feeder.renewables.p_max_kw
        inputs = [
            np.concatenate(devices, axis=1) - 1,
            1.5 * np.tanh(1.5 * (np.concatenate(parts, axis=1) - 0.5)),
            seen.available_kw * per_kw - 0.5,
            (seen.available_kw - seen.forecast_kw) * (2 * per_kw),
            seen.weather.binned - 0.5,
            2 * (seen.demand.soon - 1),
            clock[None],
            1 - seen.online,
        ]
        return np.concatenate(inputs, axis=1)

    def _reserves(
        self, seen: Readings, stores: Stores, ahead: tiers.Spans, later: Array
    ) -> list[Array]:
        """Return how the claims compare with the stores, and the demand's shape through the day."""
        supply, count, found = self.supply, len(self.tiers), []
        ones = np.ones((1, self.read.reserves.claims))
        held_kw = stores.reserve_kw.sum(axis=1)[:, None] + supply.margin_kw
        for trust in (POOR_TRUST, 1.0):
            claimed = supply.claimed_kw(seen, stores, ahead, trust * ones, ones)
            free = supply.free_kw(seen, stores, ahead, claimed[:, :count], trust * ones[:, :count])
            found += [claimed[..., 0] / held_kw, tiers.lasting(ahead, free + trust * later)]
        total_kw = (ahead.peak_above + ahead.peak_own)[:, -1, :7]
        mean_kw = self.feeder.loads.consumed_kw.sum(axis=1).mean()
        return [*found, total_kw[:, 2:] / mean_kw - 0.5]


def _clock(feeder: Feeder) -> Array:
    """Return the time, and bumps that let a policy keep a schedule.

    With an open end, time is the chance that the outage has ended.
    """
    steps = tiers.table_rows(feeder)
    step = np.arange(steps)
    if feeder.open_ended:
        passed = 1 - feeder.weights(steps)
        clock = [2 * passed - 1, 2 / (1 + step)]
    else:
        passed = step / max(steps - 1, 1)
        clock = [2 * step / steps - 1, 2 / (steps - step), 2 / (1 + step)]
    if feeder.target_steps:
        clock.append(2 * np.maximum(1 - step / feeder.target_steps, 0))
    apart = passed[:, None] * (CLOCK_BUMPS - 1) - np.arange(CLOCK_BUMPS)
    return np.column_stack([*clock, 2 * np.exp(-(apart**2))])
