"""The time to train, against an MPC episode, RLlib's PPO and Adam with a penalty."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.measuring import cpu_seconds, in_turns, problem, spread
from envs.arrays import take
from envs.simulation.rollout import rollout
from pipeline.ppo.learner import PpoLearner
from pipeline.ppo.settings import PpoSettings
from pipeline.training.validation import Validator
from solvers.baselines.catalogue import BaselineSettings, baseline_controller
from solvers.bound import bounds
from solvers.learning.cpo.learner import CpoLearner
from solvers.learning.cpo.settings import CpoSettings
from solvers.learning.learner import Learner, Training

SEEDS = range(3)
LEARNING_RATES = (0.001, 0.003, 0.01)  # Adam gets the best of these
PENALTY = 1.0  # per unit of a row beyond its margin; the reward is a part of all demand's value
RACE_SECONDS = 3.0


class AdamLearner(CpoLearner):
    """The same start, decoder, episodes and gradients, with a penalty in place of the QCLP."""

    def __init__(self, learning_rate: float, settings: CpoSettings, training: Training) -> None:
        super().__init__(settings, training)
        self._rate = learning_rate
        self._adam = torch.optim.Adam(self.weights, betas=(0.8, 0.95), eps=1e-12, maximize=True)

    def iterate(self) -> dict[str, float]:
        """Take one step. The learning rate falls as CPO's steps do."""
        batch = self.play(self.weights, *self.episodes(), differentiate=True)
        broken = torch.from_numpy(batch.rows[batch.differentiated] > 0)
        for layer, gradient in zip(self.weights, self.gradients(batch)[1], strict=True):
            layer.grad = gradient[0] - PENALTY * gradient[1:][broken].sum(dim=0)
        self._adam.param_groups[0]["lr"] = self._rate * self.noise / self.settings.noise
        self._adam.step()
        self.update += 1
        return {}


class Result(NamedTuple):
    """A policy on 16 validation episodes, after some training."""

    score_ratio: float
    violations: int
    seconds: float


def _train(learner: Learner, iterations: int, validator: Validator, training: Training) -> Result:
    seconds = sum(cpu_seconds(learner.iterate) for _ in range(iterations))
    found = validator.validate(learner.policy(), training.plant)
    return Result(found.score_ratio, found.violations, seconds)


def _figures(name: str, results: Sequence[Result]) -> dict[str, float]:
    ratios, violations, seconds = zip(*results, strict=True)
    figures = spread(f"{name}_points", ratios, 100) | spread(f"{name}_s", seconds)
    return figures | {f"{name}_violations": sum(violations)}


def _race(feeder: str, plans: int) -> dict[str, float]:
    """Each learner gets about the same CPU time: as many updates as its first three suggest."""
    plant, source = problem(feeder)
    days = source.draw("validation", 16, 0)
    validator = Validator(source, days, bounds(plant.feeder, days))
    makers: dict[str, Callable[[int, Training], Learner]] = {
        "cpo": lambda count, training: CpoLearner(
            CpoSettings(iterations=count, plans=plans), training
        ),
        "ppo": lambda count, training: PpoLearner(PpoSettings(iterations=count), training),
    }
    if plans:
        del makers["ppo"]  # it has no start from plans

    def adam(rate: float, count: int, training: Training) -> Learner:
        return AdamLearner(rate, CpoSettings(iterations=count, plans=plans), training)

    makers |= {f"adam_{rate}": partial(adam, rate) for rate in LEARNING_RATES}
    counts = {}
    for name, make in makers.items():
        seconds = in_turns({name: make(100, Training(plant, source, 0)).iterate}, 3)[name]
        counts[name] = math.ceil(RACE_SECONDS / np.mean(seconds))
    results: dict[str, list[Result]] = {name: [] for name in makers}
    for training in (Training(plant, source, seed) for seed in SEEDS):
        for name, make in makers.items():  # in turns, so that all meet the same machine
            learner = make(counts[name], training)
            learner.policy()  # fits the start, which all share
            results[name].append(_train(learner, counts[name], validator, training))
    adams = [results.pop(f"adam_{rate}") for rate in LEARNING_RATES]
    results["adam"] = max(adams, key=lambda runs: float(np.median([r.score_ratio for r in runs])))

    mpc = baseline_controller("mpc", plant, BaselineSettings())
    day = in_turns({"mpc": lambda: rollout(plant, mpc, take(days, [0]))}, 1)["mpc"]
    figures = spread("mpc_episode_s", day)
    for name, runs in results.items():
        figures |= _figures(name, runs)
    return {f"{feeder}/{key}": value for key, value in figures.items()}


def measure() -> dict[str, float]:
    """Voltage binds on both feeders. `33` starts from the zero action, the other from plans."""
    return _race("33", plans=0) | _race("weak_diesel", plans=CpoSettings().plans)
