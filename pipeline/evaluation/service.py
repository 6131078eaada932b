"""How well the loads of each priority were served."""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Mask
from envs.grid.feeder import Feeder
from pipeline.evaluation.comparison import Comparison

MOST_GROUPS = 6  # in a table for people; with more priorities, neighbours share a group


class Service(NamedTuple):
    """One controller's figures, each of shape (episodes, groups)."""

    demand_kwh: Array
    not_served_kwh: Array
    service_hours: Array  # each hour counts by the part of the group's demand that was served


def priority_groups(comparison: Comparison, most: int | None = MOST_GROUPS) -> list[Array]:
    """Return the loads' priorities, highest first, in no more than `most` groups."""
    loads = comparison.feeder.loads
    priorities = np.unique(loads.priority[loads.consumes])[::-1]
    return np.array_split(priorities, min(len(priorities), most or len(priorities)))


def group_name(group: Array) -> str:
    """Return a name such as `5`, or `2 to 3`."""
    return f"{group[0]:g}" if len(group) == 1 else f"{group[-1]:g} to {group[0]:g}"


def expected_hours(feeder: Feeder) -> Array:
    """Return each step's hours, times the chance that the outage still goes on."""
    return feeder.rules.step_hours * feeder.weights(feeder.rules.steps)


def service(
    comparison: Comparison, name: str, groups: list[Array], expected: bool = True
) -> Service:
    """Return the service that a controller gave. A step without demand counts as served.

    Args:
        expected: Whether a step counts as in the score, by the chance that the outage goes on.
    """
    loads = comparison.feeder.loads
    members = np.column_stack([np.isin(loads.priority, g) & loads.consumes for g in groups])
    return _service(comparison, name, members, expected)


def other_loads_served(comparison: Comparison, name: str) -> float | None:
    """Return the part of their expected demand that the loads get that are not critical."""
    others = comparison.feeder.loads.consumes & ~comparison.feeder.critical_loads
    demand_kwh, lost_kwh, _ = _service(comparison, name, others[:, None], True)
    return float(1 - lost_kwh.sum() / demand_kwh.sum()) if demand_kwh.any() else None


def _service(comparison: Comparison, name: str, members: Mask, expected: bool) -> Service:
    feeder, pickup = comparison.feeder, comparison.trajectories[name].applied.pickup
    hours = expected_hours(feeder)[:, None, None] if expected else feeder.rules.step_hours
    by_load_kw = comparison.demand(pickup.shape[1])[0]
    demand_kw, lost_kw = by_load_kw @ members, (by_load_kw * (1 - pickup)) @ members
    served = 1 - lost_kw / np.where(demand_kw > 0, demand_kw, 1)
    return Service(*((hours * part).sum(axis=0) for part in (demand_kw, lost_kw, served)))
