"""A smooth stand-in for survival: how far an episode is from keeping its critical loads on.

An episode that keeps them on has a negative shortfall: minus its least reserve. One that does not
has a positive one: the energy that they lacked. Both are in days of their mean demand.
"""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array, merge_leading_axes
from envs.grid.feeder import Feeder
from envs.scenarios.source import Scenarios
from envs.simulation.rollout import Trajectory
from envs.simulation.signals import Command
from envs.simulation.survival import survived_steps
from envs.simulation.window import reserves_kw


class Shortfall(NamedTuple):
    """Each episode's shortfall, and its gradient by the set-points."""

    days: Array
    slopes: Command  # (steps, scenarios, ...)


def shortfall(feeder: Feeder, scenarios: Scenarios, path: Trajectory) -> Shortfall:
    """Measure a trajectory of the target's steps.

    The gradient is that of the reserve in the worst step, which for a lost episode is the first
    that falls short: a kWh more by then is a kWh less that is lacking.
    """
    units, loads, (steps, count) = feeder.units, feeder.loads, path.flows.converged.shape
    level = loads.levels[None] if scenarios.demand is None else scenarios.demand
    demand_kw = level.swapaxes(0, 1)[:steps] * (loads.peak[0] * feeder.critical_loads)
    online = scenarios.online[:, :steps].swapaxes(0, 1)
    offered_kw = scenarios.actual_kw[:, :steps].swapaxes(0, 1) * online[..., units.renewables]
    net_kw = demand_kw.sum(axis=2) - offered_kw.sum(axis=2)

    # Where the turbines' ratings cannot carry the critical loads, only the charge is a reserve.
    counted = online[..., : units.storage.stop].copy()
    held_kw = reserves_kw(feeder, merge_leading_axes(path.states)).reshape(steps, count, -1)
    able_kw = np.minimum(held_kw[..., units.turbines], feeder.turbines.p_max_kw)
    able_kw *= counted[..., units.turbines]
    rating_kw = counted[..., units.turbines] @ feeder.turbines.p_max_kw
    weak = (rating_kw < net_kw) & (able_kw.sum(axis=2) >= rating_kw)
    counted[..., units.turbines] &= ~weak[..., None]
    reserve_kw = (held_kw * counted).sum(axis=2) + weak * rating_kw - net_kw

    survived, episodes = survived_steps(feeder, scenarios, path.applied.pickup), np.arange(count)
    lost = survived < steps
    worst = np.where(lost, survived, reserve_kw.argmin(axis=0))
    lacking_kw = ((1 - path.applied.pickup) * demand_kw).sum(axis=(0, 2))
    mean_kw = loads.consumed_kw.mean(axis=0) @ feeder.critical_loads
    mean_kw = mean_kw or loads.peak[0] @ feeder.critical_loads  # if they are off in these steps
    day_kw = mean_kw * 24 / feeder.rules.step_hours
    days = np.where(lost, lacking_kw, -np.maximum(reserve_kw[worst, episodes], 0)) / day_kw

    slopes, ess = Command(*map(np.zeros_like, path.applied)), feeder.storage
    before = np.arange(steps)[:, None, None] < worst[:, None]
    slopes.p_kw[..., : units.storage.stop] = before * counted[worst, episodes] / day_kw
    charging = path.applied.p_kw[..., units.storage] < 0
    round_trip = ess.charge_efficiency * ess.discharge_efficiency
    slopes.p_kw[..., units.storage] *= np.where(charging, round_trip, 1)
    return Shortfall(days, slopes)
