"""The time to train `141_priority`, against an MPC episode, RLlib's PPO and Adam with a penalty."""

import math
from collections.abc import Sequence
from itertools import product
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
from solvers.learning.cpo.learner import PREFERENCE_WIDTH, CpoLearner
from solvers.learning.cpo.settings import CpoSettings
from solvers.learning.learner import Learner, Training

SEEDS = range(5)
PPO_ALLOWANCE = 30  # times CPO's time to 0.95
LEARNING_RATES = (0.001, 0.003, 0.01)  # Adam gets the best of these
PENALTY = 1.0  # per unit of a row beyond its margin; the reward is a part of all demand's value
PATIENCE_SECONDS = 15


class AdamLearner(CpoLearner):
    """The same network, episodes and gradients, with a penalty in place of the QCLP."""

    def __init__(self, learning_rate: float, boost: float, training: Training) -> None:
        """The preferences' steps are `boost` times as long, as CPO's wider Gaussian allows."""
        super().__init__(CpoSettings(), training)
        self.width, self._boost = 1.0, boost
        self._adam = torch.optim.Adam(self.weights, learning_rate, maximize=True)

    def iterate(self) -> dict[str, float]:
        """Take one step."""
        sample, _ = self.explore()
        broken = sample.rows + self.settings.margin > 0
        gradients = self.simulator.gradients(self.weights, sample, broken)
        for layer, gradient in zip(self.weights, gradients, strict=True):
            layer.grad = gradient[0] - PENALTY * gradient[1:].sum(dim=0)
        preferences = self.weights[-1][self.simulator.decoder.preferences]
        before = preferences.clone()
        self._adam.step()
        preferences.lerp_(before, 1 - self._boost)
        self.update += 1
        return {}


def _tuned_ppo(training: Training) -> PpoLearner:
    """Return the quickest PPO to 0.95 that we found: half the batch, and wider preferences."""
    learner = PpoLearner(PpoSettings(episodes=64), training)
    learner.module.pi.log_std.data[learner.env.decoder.preferences] += math.log(3)
    return learner


class Check(NamedTuple):
    """A policy's standing after some training time."""

    seconds: float
    score_ratio: float
    violations: int


def _time_to(target: float, checks: Sequence[Check]) -> float:
    reached = (c.seconds for c in checks if c.score_ratio >= target and not c.violations)
    return next(reached, math.inf)


def measure() -> dict[str, float]:
    """A target counts once 16 validation episodes reach it with no violation, in untimed checks."""
    plant, source = problem("141_priority")
    validation = source.draw("validation", 16, 0)
    validator = Validator(source, validation, bounds(plant.feeder, validation))
    mpc, day = baseline_controller("mpc", plant, BaselineSettings()), take(validation, slice(1))

    def race(learner: Learner, target: float, patience: float = PATIENCE_SECONDS) -> list[Check]:
        checks: list[Check] = []
        spent = 0.0
        while spent < patience and math.isinf(_time_to(target, checks)):
            spent += cpu_seconds(learner.iterate)
            standing = validator.validate(learner.policy(), plant)
            checks.append(Check(spent, standing.score_ratio, standing.violations))
        return checks

    first = Training(plant, source, 0)
    for learner in (CpoLearner(CpoSettings(), first), AdamLearner(1, 1, first), _tuned_ppo(first)):
        learner.iterate()  # loads the kernels and the libraries
    trainings = [Training(plant, source, seed) for seed in SEEDS]
    cpo, ppo, tuned, mpc_seconds = [], [], [], []
    for training in trainings:  # in turns, so that all meet the same machine
        cpo.append(race(CpoLearner(CpoSettings(), training), 0.99))
        ppo.append(race(PpoLearner(PpoSettings(), training), 0.95))
        tuned.append(race(_tuned_ppo(training), 0.95))
        mpc_seconds += in_turns({"mpc": lambda: rollout(plant, mpc, day)}, 1)["mpc"]
    adam = [
        [_time_to(0.99, race(AdamLearner(rate, boost, t), 0.99, patience=2)) for t in trainings]
        for rate, boost in product(LEARNING_RATES, (1, PREFERENCE_WIDTH))
    ]

    figures = spread("mpc_episode_s", mpc_seconds)
    for name, target, runs in (
        ("cpo", 0.95, cpo), ("cpo", 0.99, cpo), ("ppo", 0.95, ppo), ("tuned_ppo", 0.95, tuned)
    ):  # fmt: skip
        figures |= spread(f"{name}_to_{target}_s", [_time_to(target, checks) for checks in runs])
    figures |= spread("adam_to_0.99_s", min(adam, key=lambda seconds: float(np.median(seconds))))
    allowed = PPO_ALLOWANCE * figures["cpo_to_0.95_s"]
    best = [max(c.score_ratio for c in checks if c.seconds <= allowed) for checks in ppo]
    return (figures | spread("ppo_ratio_in_its_allowance", best)) | {
        "cpo_to_0.99_in_mpc_episodes": figures["cpo_to_0.99_s"] / figures["mpc_episode_s"],
        "adam_over_cpo": figures["adam_to_0.99_s"] / figures["cpo_to_0.99_s"],
        "ppo_over_cpo": figures["ppo_to_0.95_s"] / figures["cpo_to_0.95_s"],
        "tuned_ppo_over_cpo": figures["tuned_ppo_to_0.95_s"] / figures["cpo_to_0.95_s"],
    }
