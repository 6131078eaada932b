"""Holding a controller against the survival target, and whether any could meet it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from envs.arrays import Indices, take
from envs.grid.outage_words import target_words
from envs.scenarios.distinct import distinct_episodes
from envs.scenarios.source import Scenarios, ScenarioSource
from envs.scenarios.weather.splits import Split
from envs.simulation.plant import Plant, local_plant
from envs.simulation.signals import Controller
from envs.simulation.survival import play_survival
from envs.simulation.survival_curve import Chance, survival_curve
from solvers.baselines.catalogue import BaselineSettings, baseline_controller
from solvers.baselines.forecast import fit_hedge
from solvers.learning.shards import Workers, play_shards

ControllerFor = Callable[[Plant], Controller]
# The quick look plays so many steps times buses, within these counts of episodes.
QUICK_BUS_STEPS, QUICK_EPISODES = 200_000, (8, 128)
MORE_DEVICES = "Add fuel, storage or units, or lower feeder.critical."


@dataclass(frozen=True)
class TargetEpisodes:
    """The arguments of a draw, which is made anew each time, as it could fill the memory."""

    source: ScenarioSource
    split: Split
    count: int
    seed: int
    batch: int = 0

    def survived(
        self, controller_for: ControllerFor, plant: Plant, workers: Workers | None = None
    ) -> Indices:
        """Return the steps that each episode survives, up to the target's."""
        parts = self.source.draw_in_parts(self.split, self.count, self.seed, self.batch)
        return np.concatenate([_survived(controller_for, plant, workers, part) for part in parts])

    def survival(
        self, controller_for: ControllerFor, plant: Plant, workers: Workers | None = None
    ) -> float:
        """Return the share of the episodes that survive to the target's hour."""
        survived = self.survived(controller_for, plant, workers)
        return float((survived >= plant.feeder.target_steps).mean())


class Ceiling(NamedTuple):
    """The survival of `critical_only` at the target's hours, on a few episodes."""

    episodes: int
    chance: Chance
    warnings: list[str]  # one, if the target lies above the whole interval


def critical_only(source: ScenarioSource) -> ControllerFor:
    """Return the baseline that serves the critical loads alone."""
    hedge = fit_hedge(source)
    return lambda plant: baseline_controller("critical_only", plant, BaselineSettings(), hedge)


def quick_ceiling(source: ScenarioSource) -> Ceiling:
    """Play `critical_only` on enough training episodes to see a target that is far out of reach."""
    feeder, steps = source.feeder, source.feeder.target_steps
    count = int(np.clip(QUICK_BUS_STEPS // (steps * len(feeder.network.buses)), *QUICK_EPISODES))
    episodes = TargetEpisodes(source, "train", count, seed=0)
    survived = episodes.survived(critical_only(source), local_plant(feeder))
    chance = survival_curve(survived, steps).after(steps)
    if chance.high >= (feeder.critical.probability or 0):
        return Ceiling(count, chance, [])
    hours = np.median(survived[survived < steps]) * feeder.rules.step_hours
    warning = (
        f"The devices fall short of {target_words(feeder.critical)}. Even critical_only, which "
        f"serves nothing else, lasts that long in only {chance.probability:.0%} of {count} "
        f"outages, and in the others typically {hours:g} hours. {MORE_DEVICES}"
    )
    return Ceiling(count, chance, [warning])


def _survived(
    controller_for: ControllerFor, plant: Plant, workers: Workers | None, scenarios: Scenarios
) -> Indices:
    distinct, rows = distinct_episodes(scenarios)
    shards = play_shards(
        plant, workers, _play, lambda shard: (controller_for, take(distinct, shard)), distinct.size
    )
    return np.asarray(np.concatenate(shards)[rows])


def _play(plant: Plant, shard: tuple[ControllerFor, Scenarios]) -> Indices:
    controller_for, scenarios = shard
    return play_survival(plant, controller_for(plant), scenarios, plant.feeder.target_steps)
