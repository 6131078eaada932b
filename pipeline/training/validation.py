"""How policies are scored and ranked on a sweep's validation episodes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from envs.arrays import Array, Indices, concatenate, take
from envs.grid.feeder import Feeder
from envs.scenarios.source import Scenarios, ScenarioSource
from envs.simulation.plant import Plant
from envs.simulation.rollout import Episodes, rollout
from solvers.learning.shards import Workers, play_shards
from solvers.policies.policy import Policy

NEAR_ZERO = 1e-3  # of the worth of all demand: a lower bound gives no ratio

# What violations cost a search's objective: if every episode has one, and at most for their depth.
SHARE_WEIGHT, DEPTH_WEIGHT = 0.1, 0.3
ANY_VIOLATION = 0.02  # the score ratio that a trial gives up to keep a violation-free policy

# Slight violations are in this share of the episodes at most, and no deeper than this in any step.
RARE, SHALLOW = 0.05, 0.5
# A policy this far behind the best serves too little to win by its safety. The first gap is to
# the best that is safe or nearly so; the second holds where there is none.
FAR_BEHIND, FAR_BEHIND_IF_NONE_IS_SAFE = 0.1, 0.5
AS_SEVERE = 1.5  # severities within this factor are a tie, which the score ratio decides


def gives_a_ratio(feeder: Feeder, bounds: Array) -> bool:
    """Whether these episodes' bounds are far enough from zero to divide by."""
    worth = (feeder.loads.consumed_kw @ feeder.loads.priority).sum() * feeder.rules.step_hours
    return bool(bounds.mean() > NEAR_ZERO * worth)


@dataclass(frozen=True)
class ValidationResult:
    """How a policy did on the validation episodes."""

    score_ratio: float
    violations: int  # steps and kinds, over all screening episodes
    violating_share: float  # of those episodes
    depth: float | None = 0.0  # their mean `Episodes.depth`; None if an old release did not measure
    slight: bool = False  # there are violations, but rare and shallow, and the filter clears them

    @property
    def credited_ratio(self) -> float:
        """The score ratio, without the part above the bound that breaking limits has earned."""
        return min(self.score_ratio, 1.0) if self.violations else self.score_ratio

    @property
    def severity(self) -> float:
        """The violations' count times their depth."""
        return self.violations * (self.depth or 0.0)

    @property
    def objective(self) -> float:
        """One figure for ASHA and Optuna to maximise."""
        depth = self.depth or 0.0
        penalty = SHARE_WEIGHT * self.violating_share + DEPTH_WEIGHT * depth / (1 + depth)
        return self.credited_ratio - penalty

    @property
    def worth(self) -> float:
        """Picks among one trial's policies, the first of which are safe by barely serving."""
        return self.objective - ANY_VIOLATION * (self.violations > 0)


def best_first(results: Sequence[ValidationResult]) -> list[int]:
    """Return the positions of results on the same episodes, in order. Ties keep their order.

    Safe policies and those with slight violations come before all others. In either group, those
    that are far behind come last. Then less violation wins, and then the higher score ratio.
    """
    tolerable = [each.slight or not each.violations for each in results]
    field = [each for each, ok in zip(results, tolerable, strict=True) if ok or not any(tolerable)]
    gap = FAR_BEHIND if any(tolerable) else FAR_BEHIND_IF_NONE_IS_SAFE
    floor = max((each.credited_ratio for each in field), default=0.0) - gap
    least = min((each.severity for each in field if each.credited_ratio >= floor), default=0.0)

    def place(position: int) -> tuple[float, ...]:
        each = results[position]
        severity = max(each.severity, AS_SEVERE * least)
        behind = each.credited_ratio < floor
        return not tolerable[position], behind, severity, -each.credited_ratio, each.severity

    return sorted(range(len(results)), key=place)


@dataclass(frozen=True)
class Validator:
    """The sweep's validation episodes. The first of them have bounds."""

    source: ScenarioSource
    scenarios: Scenarios
    bounds: Array

    def validate(
        self, policy: Policy, plant: Plant, workers: Workers | None = None
    ) -> ValidationResult:
        """Score the policy's mean action. `workers`, if given, hold the same plant."""
        parts = play_shards(
            plant, workers, _play, lambda rows: (policy, take(self.scenarios, rows)),
            self.scenarios.size,
        )  # fmt: skip
        episodes = concatenate([episodes for episodes, _ in parts])
        broken = episodes.violations.sum(axis=1)
        return ValidationResult(
            score_ratio=float(episodes.score[: len(self.bounds)].sum() / self.bounds.sum()),
            violations=int(broken.sum()),
            violating_share=float((broken > 0).mean()),
            depth=float(episodes.depth.mean()),
            slight=self._is_slight(policy, plant, np.flatnonzero(broken), max(d for _, d in parts)),
        )

    def with_depth(self, old: ValidationResult, policy: Policy, plant: Plant) -> ValidationResult:
        """Complete a result that an earlier release stored."""
        measured = self.validate(policy, plant)
        return replace(old, depth=measured.depth, slight=measured.slight)

    def _is_slight(self, policy: Policy, plant: Plant, unsafe: Indices, deepest: float) -> bool:
        if not 0 < len(unsafe) <= RARE * self.scenarios.size:
            return False
        if deepest > SHALLOW:
            return False
        from solvers.safety import with_safety_filter

        controller = with_safety_filter(policy.controller(plant), plant)
        filtered = rollout(plant, controller, take(self.scenarios, unsafe))
        return not filtered.outcomes.violations.any()


def _play(plant: Plant, shard: tuple[Policy, Scenarios]) -> tuple[Episodes, float]:
    """Return the episodes' totals, and the depth of the deepest step."""
    policy, scenarios = shard
    trajectory = rollout(plant, policy.controller(plant), scenarios)
    return trajectory.episodes(), float(trajectory.outcomes.depth.max())
