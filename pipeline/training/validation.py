"""How policies are scored and ranked on a sweep's validation episodes."""

from dataclasses import dataclass

from envs.arrays import Array
from envs.scenarios.source import Scenarios, ScenarioSource
from envs.simulation.plant import Plant
from envs.simulation.rollout import Episodes, rollout
from solvers.policies.policy import Policy

VIOLATION_WEIGHT = 0.1  # what violations in every episode cost a search's objective
ANY_VIOLATION = 0.02  # the score ratio that a trial gives up to keep a violation-free policy


@dataclass(frozen=True)
class ValidationResult:
    """How a policy did on the validation episodes."""

    score_ratio: float
    violations: int  # steps and kinds, over all screening episodes
    violating_share: float  # of those episodes

    @classmethod
    def of(cls, episodes: Episodes, score_ratio: float) -> "ValidationResult":
        """Count the episodes' violations."""
        broken = episodes.violations.sum(axis=1)
        return cls(float(score_ratio), int(broken.sum()), float((broken > 0).mean()))

    @property
    def objective(self) -> float:
        """One figure for ASHA and Optuna to maximise."""
        return self.score_ratio - VIOLATION_WEIGHT * self.violating_share

    @property
    def worth(self) -> float:
        """Picks among a trial's policies; by `rank`, one that barely serves would win."""
        return self.objective - ANY_VIOLATION * (self.violations > 0)

    @property
    def rank(self) -> tuple[bool, float]:
        """Larger is better: violation-free first."""
        return self.violations == 0, self.objective


@dataclass(frozen=True)
class Validator:
    """The sweep's validation episodes. The first of them have bounds."""

    source: ScenarioSource
    scenarios: Scenarios
    bounds: Array

    def validate(self, policy: Policy, plant: Plant) -> ValidationResult:
        """Score the policy's mean action."""
        episodes = rollout(plant, policy.controller(plant), self.scenarios).episodes()
        ratio = episodes.score[: len(self.bounds)].sum() / self.bounds.sum()
        return ValidationResult.of(episodes, ratio)
