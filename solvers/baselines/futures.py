"""What an MPC with a moving window plans for: the window itself, and a few futures after it."""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Indices, Mask, take
from envs.flow.power_flow import Demand
from envs.grid.feeder import Feeder
from envs.scenarios.events import delivery_odds
from envs.simulation.plant import Plant
from envs.simulation.signals import Observation, extended
from solvers.baselines.forecast import Hedge, expected_demand, hedged_forecast_kw
from solvers.relaxed.program import Outlook, Tail


class Future(NamedTuple):
    """One way in which the outage may go on."""

    chance: float
    reserves: float  # how many of the hedge's reserves its renewables lack
    luck: float  # the quantile of the fuel that has come, at every step


# From the poorest. The last one's early fuel makes a plan keep room in the tanks.
FUTURES = (
    Future(0.08, 6, 0.04),
    Future(0.27, 2.5, 0.21),
    Future(0.5, 0.5, 0.6),
    Future(0.15, 0.5, 0.97),
)
DOUBTFUL_WINDOW = 5  # the most steps while a delivery may come, since a window has one future
NEAR_BLOCKS = 20  # their lengths grow steadily from one step
FAR_DAYS = np.array([1, 2, 3, 7])  # in each later pair of blocks; the last takes all that is left
DAYLIGHT = 10 / 24  # the part of a day in a pair's first block


class Futures:
    """Turns observations into outlooks with a `Tail`."""

    def __init__(self, plant: Plant, hedge: Hedge) -> None:
        self._feeder, self._hedge = plant.feeder, hedge
        self._no_reserve = hedge._replace(reserve=np.zeros_like(hedge.reserve))
        self._no_load, self._loss_part = _network_draw(plant)

    def outlook(self, observation: Observation, window: int) -> Outlook:
        """Return the outlook of the first scenario. The window has the hedged forecast."""
        feeder, step, seen = self._feeder, observation.step, observation.rows(slice(1))
        steps = feeder.steps_ahead(step)
        window = min(window, steps)
        seen = seen._replace(forecast_kw=extended(feeder, seen.forecast_kw, steps))
        if seen.demand_forecast is not None:
            seen = seen._replace(demand_forecast=extended(feeder, seen.demand_forecast, steps))
        levels = expected_demand(feeder, self._hedge, seen)
        levels = None if levels is None else levels[0]
        hedged_kw = hedged_forecast_kw(feeder, self._hedge, seen)[0]
        delivered = _delivered(feeder, seen, steps)
        if np.ptp(delivered[:, window - 1], axis=0).any():
            window = min(window, DOUBTFUL_WINDOW)
        counted = np.diff(delivered[0, :window], axis=0, prepend=0)
        outlook = Outlook(
            step, take(seen.state, 0), hedged_kw[:window], np.tile(seen.online, (window, 1)),
            None if levels is None else levels[:window],
            delivered=counted if feeder.outage.deliveries else None,
        )  # fmt: skip
        if window == steps:
            return outlook

        likely_kw = hedged_forecast_kw(feeder, self._no_reserve, seen)[0]
        # The errors of many days partly cancel.
        days = np.maximum(np.arange(steps) * feeder.rules.step_hours / 24, 1)[:, None]
        chances, reserves, _ = np.transpose(FUTURES)
        short_kw = reserves[:, None, None] * (likely_kw - hedged_kw) / np.sqrt(days)
        available_kw = np.maximum(likely_kw - short_kw, 0).sum(axis=2)[:, window:]
        demand = np.array(feeder.loads.demand(slice(step, None), levels))[:, window:]
        blocks, repeats = _blocks(feeder, window, available_kw[-1] - demand[0].sum(axis=1))
        delivered = delivered[:, window:] - delivered[0, window - 1]
        # Without deliveries the last two futures are one, and without renewables too all are.
        count = len(FUTURES)
        if not feeder.outage.deliveries:
            count = count - 1 if len(feeder.renewables) else 1
        chances = np.append(chances[: count - 1], chances[count - 1 :].sum())
        tail = Tail(
            blocks, repeats, chances, available_kw[:count], delivered[:count], demand,
            self._no_load, self._loss_part,
        )  # fmt: skip
        return outlook._replace(tail=tail)


def _network_draw(plant: Plant) -> tuple[Array, float]:
    """Return the kW and kvar without load, and the losses as a part of the mean demand."""
    loads, buses = plant.feeder.loads, len(plant.feeder.network.buses)
    mean = [
        np.bincount(loads.bus, each.mean(axis=0) * loads.consumes, buses) for each in loads.profile
    ]
    demand = Demand(*(np.array([0 * each, each], float) for each in mean))
    flow = plant.power_flow.solve(demand, np.ones((2, len(plant.feeder.droop.units)), bool))
    no_load = np.array([max(flow.droop_kw[0], 0), flow.droop_kvar[0].sum()])
    return no_load, max(float((flow.droop_kw[1] - no_load[0]) / mean[0].sum() - 1), 0.0)


def _delivered(feeder: Feeder, observation: Observation, steps: int) -> Array:
    """Return the fuel that has come by each step in each future, (futures, steps, turbines)."""
    mt, quantiles = feeder.turbines, np.array([future.luck for future in FUTURES])[:, None, None]
    fuel, last = np.zeros((len(FUTURES), steps, len(mt))), observation.last_delivery
    last_steps: Indices = np.full((1, len(mt)), -1) if last is None else last
    for delivery in feeder.outage.deliveries:
        unit = mt.names.index(delivery.unit)
        chance, passed = delivery_odds(
            feeder, delivery, observation.step, last_steps[:, unit], steps
        )
        at_most = np.ones((len(passed) + 1, steps))  # the chance that no more than so many come
        for comes in chance.T * passed:
            at_most[1:] += comes * (at_most[:-1] - at_most[1:])
            at_most[0] *= 1 - comes
        fuel[..., unit] += delivery.fuel * (at_most < quantiles).sum(axis=1)
    return fuel


def _blocks(feeder: Feeder, window: int, surplus_kw: Array) -> tuple[Mask, Array]:
    """Return `Tail.blocks` and `Tail.repeats`, given the renewables' surplus in the tail's steps.

    Blocks that grow longer reach at least a day ahead. Each later pair stands for some days: one
    block for the hours with the most surplus, and one for the rest of those days.
    """
    steps, day = len(surplus_kw), feeder.rules.steps_per_day or 0
    near, light = steps, round(DAYLIGHT * day)
    if light and steps + window >= 3 * day and steps >= 2 * day:
        first = max(day - window, 1)
        one_day = np.tile(surplus_kw[steps - day :], 2)
        dawn = np.convolve(one_day, np.ones(light), "valid")[:day].argmax() + steps
        near = first + int(dawn - first) % day
    numbers = np.arange(1, NEAR_BLOCKS + 1)
    ends = numbers + np.round(max(near - NEAR_BLOCKS, 0) * (numbers / NEAR_BLOCKS) ** 2)
    block = np.searchsorted(ends, np.arange(near), side="right")
    repeats = np.ones(NEAR_BLOCKS)
    if near < steps:
        later_day, time = np.divmod(np.arange(steps - near), day)
        pair = np.searchsorted(FAR_DAYS.cumsum()[:-1], later_day, side="right")
        block = np.append(block, block[-1] + 1 + 2 * pair + (time >= light))
        days = np.bincount(pair[time == 0])
        repeats = np.ones(NEAR_BLOCKS + 2 * len(days))
        repeats[block[near] : block[near] + 2 * len(days)] = days.repeat(2)
    return block == np.arange(len(repeats))[:, None], repeats
