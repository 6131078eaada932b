"""The time to train `141_priority`, against an MPC episode, RLlib's PPO and Adam with a penalty."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from benchmarks.measuring import cpu_seconds, in_turns, problem, spread
from envs.arrays import take
from envs.rollout import rollout
from pipeline.ppo.learner import PpoLearner
from pipeline.ppo.settings import PpoSettings
from pipeline.trial import Judge
from solvers.baselines import BaselineSettings, baseline_controller
from solvers.bound import bounds
from solvers.cpo.learner import CpoLearner
from solvers.cpo.settings import CpoSettings
from solvers.learner import Learner, Training

SEEDS = range(5)
PPO_SEEDS = range(3)
PPO_ALLOWANCE = 30  # times CPO's time to 0.95
LEARNING_RATES = (0.001, 0.003, 0.01)  # Adam gets the best of these
PENALTY = 1.0  # per unit of a row beyond its margin; the reward is a part of all demand's value
PATIENCE_SECONDS = 10


class AdamLearner(CpoLearner):
    """The same network, episodes and gradients, with a penalty in place of the QCLP."""

    def __init__(self, learning_rate: float, training: Training) -> None:
        super().__init__(CpoSettings(), training)
        self._adam = torch.optim.Adam(self.weights, learning_rate, maximize=True)

    def iterate(self) -> dict[str, float]:
        """Take one step."""
        sample, _ = self.explore()
        broken = sample.rows + self.settings.margin > 0
        gradients = self.simulator.gradients(self.weights, sample, broken)
        for layer, gradient in zip(self.weights, gradients, strict=True):
            layer.grad = gradient[0] - PENALTY * gradient[1:].sum(dim=0)
        self._adam.step()
        self.update += 1
        return {}


def measure() -> dict[str, float]:
    """A target counts once 16 validation episodes reach it with no violation, in untimed checks."""
    plant, source = problem("141_priority")
    validation = source.draw("validation", 16, 0)
    judge = Judge(source, validation, bounds(plant.feeder, validation))

    def race(learner: Learner, targets: Sequence[float], limit: float) -> tuple[list[float], float]:
        """Return the time to each target, infinite if missed, and the best ratio."""
        reached, spent, best = [math.inf] * len(targets), 0.0, 0.0
        while math.isinf(reached[-1]) and spent < limit:
            spent += cpu_seconds(learner.iterate)
            standing = judge.standing(learner.policy(), plant)
            best = max(best, standing.score_ratio)
            for number, target in enumerate(targets):
                if standing.score_ratio >= target and not standing.violations:
                    reached[number] = min(reached[number], spent)
        return reached, best

    CpoLearner(CpoSettings(), Training(plant, source, 0)).iterate()  # loads the kernels
    trainings = [Training(plant, source, seed) for seed in SEEDS]
    cpo = [race(CpoLearner(CpoSettings(), t), (0.95, 0.99), PATIENCE_SECONDS)[0] for t in trainings]
    figures = spread("cpo_to_0.95_s", [each[0] for each in cpo])
    figures |= spread("cpo_to_0.99_s", [each[1] for each in cpo])

    mpc, day = baseline_controller("mpc", plant, BaselineSettings()), take(validation, slice(1))
    figures |= spread("mpc_episode_s", in_turns({"": lambda: rollout(plant, mpc, day)}, 3)[""])
    figures["cpo_to_0.99_in_mpc_episodes"] = figures["cpo_to_0.99_s"] / figures["mpc_episode_s"]

    adam = [
        [race(AdamLearner(rate, t), [0.99], PATIENCE_SECONDS / 2)[0][0] for t in trainings]
        for rate in LEARNING_RATES
    ]
    figures |= spread("adam_to_0.99_s", min(adam, key=lambda seconds: float(np.median(seconds))))
    figures["adam_over_cpo"] = figures["adam_to_0.99_s"] / figures["cpo_to_0.99_s"]

    allowed = PPO_ALLOWANCE * figures["cpo_to_0.95_s"]
    ppo = [race(PpoLearner(PpoSettings(), trainings[seed]), [0.95], allowed) for seed in PPO_SEEDS]
    figures |= {"ppo_allowed_s": allowed} | spread("ppo_to_0.95_s", [each[0][0] for each in ppo])
    return figures | spread("ppo_best_ratio", [each[1] for each in ppo])
