"""How long the critical loads stay on."""

import numpy as np

from envs.arrays import Array, Indices, Mask, take
from envs.grid.feeder import Feeder
from envs.scenarios.source import Scenarios
from envs.simulation.plant import Plant
from envs.simulation.rollout import black_start, respond_and_observe
from envs.simulation.signals import Controller

ENOUGH = 0.99  # of a critical load's demand
FEW_LEFT = 0.9  # of the episodes in play: with fewer alive, the others are dropped


def critical_served(feeder: Feeder, pickup: Array, level: Array) -> Mask:
    """Tell where every critical load gets enough, given (..., loads) pickups and demand levels."""
    short = (pickup < ENOUGH - 1e-9) & (level > 0)
    return ~np.asarray(short[..., feeder.critical_loads].any(axis=-1))


def survived_steps(feeder: Feeder, scenarios: Scenarios, pickup: Array) -> Indices:
    """Count the steps before the first shortfall, given applied (steps, scenarios, loads)."""
    level = feeder.loads.levels[None] if scenarios.demand is None else scenarios.demand
    served = critical_served(feeder, pickup, level.swapaxes(0, 1)[: len(pickup)])
    return np.asarray(np.logical_and.accumulate(served).sum(axis=0))


def play_survival(
    plant: Plant, controller: Controller, scenarios: Scenarios, steps: int | None = None
) -> Indices:
    """Return `survived_steps`, up to `steps`. It records nothing else, and stops lost episodes."""
    feeder, rows = plant.feeder, np.arange(scenarios.size)
    survived, alive = np.zeros(scenarios.size, np.int64), np.ones(scenarios.size, bool)
    seen = black_start(feeder, scenarios)
    for step in range(steps or feeder.rules.steps):
        response, after = respond_and_observe(plant, scenarios, seen, controller(seen).command)
        level = feeder.loads.levels[step] if seen.demand is None else seen.demand
        alive &= critical_served(feeder, response.applied.pickup, level)
        survived[rows] += alive
        if after is None or not alive.any():
            break
        seen = after
        if alive.mean() < FEW_LEFT:
            seen, scenarios = seen.rows(alive), take(scenarios, alive)
            rows, alive = rows[alive], alive[alive]
    return survived
