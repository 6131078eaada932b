"""The energy that a tier must leave in the stores, for higher tiers and for the survival target.

Tier k leaves tier j enough until the time T at which w_j S(T) = w_k S(now), where w is a tier's
priority less the price of fuel. With a tank alone, that rule is optimal. Energy is in kW times
steps. docs/decoder.md has the equations.
"""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Indices, check_shape
from envs.compiling import compiled
from envs.grid.feeder import Feeder
from envs.scenarios.events import expected_deliveries
from envs.simulation.layout import Layout
from envs.simulation.signals import Observation
from solvers.policies import tiers

# The reserves are worked out for this many degrees of trust in the forecast and the deliveries,
# from none upwards. The action chooses between them.
VIEWS, TRUST_STEP = 4, 0.35
LOSSES = 1.03  # the supply that a load takes, over its demand
TYPICAL_LOAD = 0.85  # of a set that starts and stops, as a part of its rating


class ReserveReadings(NamedTuple):
    """What must be left after each span. The first two are (scenarios, claims × spans × views).

    There is a claim on each tier, and then one for the survival target, if there is one.
    """

    charge: Array  # it may be in the batteries or in the tanks
    fuel: Array  # it must be in the tanks, since the batteries cannot hold it for so long
    delivered: Array  # the fuel that is expected within each span, (scenarios, spans)
    per_step: Array  # by claim: one over the mean of the steps that it covers


def keeps_reserves(feeder: Feeder) -> bool:
    """Tell whether a feeder needs these. If not, the spans to its last step say all."""
    return bool(feeder.open_ended or feeder.target_steps or feeder.outage.deliveries)


class ReserveReader:
    """Works the reserves out from an observation's forecasts. They do not depend on its state."""

    def __init__(self, feeder: Feeder, members: Array, tier_priority: Array) -> None:
        """Take the feeder, its `tiers.load_tiers`, and their priorities."""
        self._feeder, mt, ess = feeder, feeder.turbines, feeder.storage
        self.claims = (len(members) + bool(feeder.target_steps)) * keeps_reserves(feeder)
        width = self.claims * tiers.SPANS * VIEWS
        delivered = tiers.SPANS * keeps_reserves(feeder)
        self.layout = Layout(
            ReserveReadings, charge=width, fuel=width, delivered=delivered, per_step=self.claims
        )
        if not self.claims:
            return
        self._peak_kw = np.ascontiguousarray((LOSSES * members * feeder.loads.peak[0]).T)
        price = mt.cost_per_kwh.min() if len(mt) else 0.0
        worth = np.maximum(tier_priority - price, 0.1 * tier_priority + 1e-9)
        self._ends = [_claim_steps(feeder, worth, row) for row in range(tiers.table_rows(feeder))]
        mean_kw = members @ feeder.loads.consumed_kw.mean(axis=0) + 1e-9
        self._per_step = [(ends > 0) @ mean_kw / (ends @ mean_kw + 1e-300) for ends in self._ends]
        self._kw_per_fuel = mt.reserve_kw(np.ones(len(mt)), feeder.rules.step_hours) * (
            TYPICAL_LOAD * mt.p_max_kw / (TYPICAL_LOAD * mt.p_max_kw + mt.idle_kw)
        )
        full_kw = ess.reserve_kw(ess.energy_max_kwh, feeder.rules.step_hours)
        round_trip = ess.charge_efficiency * ess.discharge_efficiency
        self._batteries = np.array([full_kw, ess.charge_max_kw * round_trip, ess.discharge_max_kw])
        self._round_trip = float(round_trip.mean()) if len(ess) else 1.0
        self._always_on = always_on_kw(feeder)

    def __call__(self, observation: Observation, last: Indices) -> Array:
        """Return packed `ReserveReadings` for each scenario, given each span's last step."""
        feeder, (step, _, _, forecast_kw, online, _, levels, last_delivery) = (
            self._feeder,
            observation,
        )
        count, row = len(online), min(step, len(self._ends) - 1)
        ends, per_step = self._ends[row], self._per_step[row][None].repeat(count, 0)
        if levels is None:
            levels = feeder.loads.levels[None, step:]
        steps = max(ends.max(), last[-1] + 1)
        delivered_kw = np.zeros((1, steps))
        if feeder.outage.deliveries:
            fuel = expected_deliveries(feeder, step, last_delivery, steps)
            delivered_kw = (fuel * online[:, None, feeder.units.turbines]) @ self._kw_per_fuel
        check_shape("the forecast", forecast_kw, (count, *forecast_kw.shape[1:]))
        charge, fuel = _needs(
            levels @ self._peak_kw, forecast_kw.sum(axis=2), delivered_kw, feeder.forecast_steps,
            ends, last, online[:, feeder.units.storage] @ self._batteries.T, self._round_trip,
            *self._always_on,
        )  # fmt: skip
        within = np.broadcast_to(delivered_kw.cumsum(axis=1)[:, last], (count, len(last)))
        by_view = charge.reshape(count, -1), fuel.reshape(count, -1)
        return self.layout.pack(ReserveReadings(*by_view, within, per_step))


def view_weights(trust: Array) -> Array:
    """Return weights that interpolate between the views, on a new last axis.

    A trust below zero raises the first view's need, in proportion.
    """
    place = np.minimum(trust / TRUST_STEP, VIEWS - 1)[..., None]
    inside = np.maximum(place, 0)
    hats = np.maximum(np.minimum(inside - np.arange(VIEWS), np.arange(VIEWS) - inside) + 1, 0)
    return hats * (1 + np.maximum(-trust, 0)[..., None])


def _claim_steps(feeder: Feeder, worth: Array, step: int) -> Indices:
    """Return for how many steps from `step` each claim covers each tier, (claims, tiers)."""
    ahead, hours, duration = (
        feeder.steps_ahead(step),
        feeder.rules.step_hours,
        feeder.outage.duration,
    )
    ratio = worth[:, None] / worth
    steps = np.full(ratio.shape, ahead)
    if duration is not None:
        later = duration.hours_until(np.minimum(ratio, 1), step * hours) / hours
        steps = np.minimum(np.ceil(later), ahead)
    steps = steps * (ratio < 1)
    if feeder.target_steps:
        steps = np.vstack([steps, max(feeder.target_steps - step, 0) * np.eye(1, len(worth))])
    return steps.astype(np.int64)


def always_on_kw(feeder: Feeder) -> tuple[float, float]:
    """Return the least output of a set that must run in every step, and its further idling.

    The fuel's reserve already allows for the idling at `TYPICAL_LOAD`.
    """
    mt = feeder.turbines
    if feeder.storage.droop.any() or not mt.switched[mt.droop].all():
        return 0.0, 0.0
    unit = np.flatnonzero(mt.droop)[(mt.p_min_kw + mt.idle_kw)[mt.droop].argmin()]
    typical_kw, least_kw = TYPICAL_LOAD * mt.p_max_kw[unit], mt.p_min_kw[unit]
    return float(least_kw), float(mt.idle_kw[unit] * max(1 - least_kw / typical_kw, 0))


@compiled()
def _needs(
    tier_kw: Array, renewable_kw: Array, delivered_kw: Array, day: int, ends: Indices,
    last: Indices, batteries: Array, round_trip: float, least_kw: float, idle_kw: float,
) -> tuple[Array, Array]:  # fmt: skip
    """Walk back from each claim's end, and return `ReserveReadings.charge` and `fuel`.

    Args:
        tier_kw: The demand, (scenarios or 1, steps, tiers). Its last `day` repeats, and so does
            that of `renewable_kw`.
        batteries: By scenario, their joint capacity, and their charge and discharge ratings.
    """
    count, steps = len(renewable_kw), delivered_kw.shape[1]
    charge_after = np.zeros((count, len(ends), len(last), VIEWS))
    fuel_after = np.zeros_like(charge_after)
    at_demand, at_weather = (
        _places(tier_kw.shape[1], day, steps),
        _places(len(renewable_kw[0]), day, steps),
    )
    charge, fuel = np.empty(VIEWS), np.empty(VIEWS)
    for row in range(count):
        demand, arrivals = tier_kw[row % len(tier_kw)], delivered_kw[row % len(delivered_kw)]
        capacity, charge_kw, discharge_kw = batteries[row]
        for claim, end in enumerate(ends):
            charge[:], fuel[:], span = 0.0, 0.0, len(last) - 1
            for step in range(end.max() - 1, 0, -1):
                load_kw, sun_kw = -least_kw, renewable_kw[row, at_weather[step]]
                for tier in range(len(end)):
                    load_kw += demand[at_demand[step], tier] * (step < end[tier])
                for view in range(VIEWS):
                    net_kw = load_kw - view * TRUST_STEP * sun_kw
                    drawn = min(max(net_kw, round_trip * net_kw, -charge_kw), discharge_kw)
                    stored = max(charge[view] + drawn, 0.0)
                    burnt = fuel[view] + max(net_kw - discharge_kw, 0.0) + least_kw + idle_kw
                    burnt += max(stored - capacity, 0.0) - view * TRUST_STEP * arrivals[step]
                    charge[view] = max(min(stored, capacity) + min(burnt, 0.0), 0.0)
                    fuel[view] = max(burnt, 0.0)
                while span >= 0 and last[span] >= step - 1:
                    if last[span] == step - 1:
                        charge_after[row, claim, span], fuel_after[row, claim, span] = charge, fuel
                    span -= 1
    return charge_after, fuel_after


@compiled()
def _places(given: int, day: int, steps: int) -> Indices:
    """Return where each step lies in a forecast of `given` steps whose last day repeats."""
    step = np.arange(steps)
    return np.where(step < given, step, np.maximum(given - day + (step - given) % day, 0))
