"""The survival target as a row of the QCLP.

One outage in a hundred decides a target of 0.99, and a batch has too few to show it. So a large
pool is ranked by `shortfall` now and then. The row is the mean shortfall of the episodes at the
edge: those just around the last that may be lost. Every update plays them beside its own.
"""

from typing import Any

import numpy as np

from envs.arrays import Array, Indices, take
from envs.scenarios.source import Scenarios
from envs.simulation.plant import Plant
from envs.simulation.rollout import rollout
from envs.simulation.survival import play_survival
from solvers.baselines.catalogue import BaselineSettings, baseline_controller
from solvers.learning import network
from solvers.learning.cpo.pathwise import Played, Shard, play_edge
from solvers.learning.cpo.shortfall import shortfall
from solvers.learning.learner import Training
from solvers.learning.shards import play_shards
from solvers.policies.decoder import Decoder
from solvers.policies.policy import Policy

EDGE_EPISODES = 12
FEWEST, MOST = 256, 1024  # episodes in the pool
POOL_BUS_STEPS = 4e6  # a large problem gets a smaller pool
# Training aims one standard error of so many outages above the target, since others will test it.
TESTED_OUTAGES = 200
START_STRIDES = {"caution": (0.3, 0.6, 1.5), "backup": (0.6, 1.8)}  # by field of `Action`
NEAR_CEILING = 0.002  # of the episodes: these may be lost beside those that `critical_only` loses


def pool_size(plant: Plant) -> int:
    """Return how many episodes show the target's edge."""
    feeder = plant.feeder
    enough = min(max(EDGE_EPISODES / max(_lost_part(plant), 1e-9), FEWEST), MOST)
    affordable = POOL_BUS_STEPS / (len(feeder.network.buses) * feeder.target_steps)
    return int(max(min(enough, affordable), 2 * EDGE_EPISODES))


def _lost_part(plant: Plant) -> float:
    """Return the part of the episodes that training aims to lose at most."""
    allowed = 1 - (plant.feeder.critical.probability or 0)
    return float(max(allowed - np.sqrt(allowed * (1 - allowed) / TESTED_OUTAGES), 0))


class SurvivalRow:
    """Holds the pool, without the episodes that even `critical_only` loses, and its edge."""

    def __init__(self, training: Training, pool: Scenarios, decoder: Decoder) -> None:
        self._training, self._decoder, plant = training, decoder, training.plant
        parts = self._play(_ceiling, pool, None)
        reachable = np.concatenate(parts) >= plant.feeder.target_steps
        self._size, self.pool = pool.size, take(pool, reachable)
        spare = _lost_part(plant) - (1 - reachable.mean())
        self.allowed = int(max(spare, NEAR_CEILING) * pool.size)  # episodes of `pool` to lose
        self.edge: Indices = np.zeros(0, np.int64)

    def shortfalls(self, weights: list[Array]) -> Array:
        """Return each of the pool's episodes' shortfall under the mean action."""
        if not self.pool.size:
            return np.zeros(0)
        options = self._decoder.options
        policy = Policy("cpo", self._training.plant.feeder, network.as_layers(weights), options)
        return np.concatenate(self._play(_shortfalls, self.pool, policy))

    def cautious_start(self, weights: list[Array]) -> list[Array]:
        """Raise the last layer's bias for caution, and then for backup, until few enough are lost.

        The gradient would do the first too, but it cannot see a set that starts sooner.
        """
        columns = self._decoder.targets.actions.columns
        best, fewest = weights, (self.shortfalls(weights) > 0).sum()
        for name, strides in START_STRIDES.items():
            before = best
            for stride in strides:
                if fewest <= self.allowed:
                    return best
                moved = [*before[:-1], before[-1].copy()]
                moved[-1][columns[name], -1] += stride
                if (lost := (self.shortfalls(moved) > 0).sum()) < fewest:
                    best, fewest = moved, lost
        return best

    def find_edge(self, weights: list[Array]) -> float:
        """Choose the edge's episodes anew, and return the chance of survival."""
        days = self.shortfalls(weights)
        first = max(self.allowed - EDGE_EPISODES // 2, 0)
        self.edge = np.argsort(-days, kind="stable")[first : self.allowed + EDGE_EPISODES // 2]
        return float((days <= 0).sum() / self._size)

    def play(self, whole: Shard) -> Played | None:
        """Play the edge with the weights of `whole`, without noise. None if it has no episode."""
        if not len(self.edge):
            return None
        plant, actions = self._training.plant, whole.noise.shape[2]
        noise = np.zeros((plant.feeder.target_steps, len(self.edge), actions), whole.noise.dtype)
        return play_edge(plant, whole._replace(scenarios=take(self.pool, self.edge), noise=noise))

    def _play(self, function: Any, scenarios: Scenarios, policy: Policy | None) -> list[Array]:
        plant, workers = self._training.plant, self._training.workers
        return play_shards(
            plant, workers, function, lambda rows: (policy, take(scenarios, rows)), scenarios.size
        )


def _ceiling(plant: Plant, shard: tuple[None, Scenarios]) -> Indices:
    controller = baseline_controller("critical_only", plant, BaselineSettings())
    return play_survival(plant, controller, shard[1], plant.feeder.target_steps)


def _shortfalls(plant: Plant, shard: tuple[Policy, Scenarios]) -> Array:
    policy, scenarios = shard
    path = rollout(plant, policy.controller(plant), scenarios, plant.feeder.target_steps)
    return shortfall(plant.feeder, scenarios, path).days
