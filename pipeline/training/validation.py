"""How policies are scored and ranked on a sweep's validation episodes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from statistics import fmean
from typing import Any, Self

import numpy as np

from envs.arrays import Array, Indices, concatenate, take
from envs.grid.feeder import Feeder
from envs.scenarios.distinct import Distinct, distinct_episodes
from envs.scenarios.source import Scenarios, ScenarioSource
from envs.simulation.plant import Plant, local_plant
from envs.simulation.rollout import Episodes, rollout
from pipeline.checking.duration import target_episodes
from pipeline.checking.survival_target import TargetEpisodes
from pipeline.config.sweep_config import SweepSettings
from solvers.learning.shards import Workers, play_shards
from solvers.policies.decoded_policy import untrained
from solvers.policies.policy import Policy

NEAR_ZERO = 1e-3  # of the worth of all demand: a lower bound gives no ratio

# What violations cost a search's objective: if every episode has one, and at most for their depth.
SHARE_WEIGHT, DEPTH_WEIGHT = 0.1, 0.3
ANY_VIOLATION = 0.02  # the score ratio that a trial gives up to keep a violation-free policy
# What a missed survival target costs, in score ratio: more than any policy gains by missing it, and
# more again for each part of the episodes that it lacks. So 0.001 of survival is worth 0.05.
MISSED_TARGET, SHORTFALL_WEIGHT = 10, 50

# Slight violations are in this share of the episodes at most, and no deeper than this in any step.
RARE, SHALLOW = 0.05, 0.5
# A policy this far behind the best serves too little to win by its safety. The first gap is to
# the best that is safe or nearly so; the second holds among the other policies.
FAR_BEHIND, FAR_BEHIND_IF_UNSAFE = 0.1, 0.5
AS_SEVERE = 1.5  # severities within this factor are a tie, which the score ratio decides
# The filter solves QPs at each step that it mends, so it replays a sample of the episodes: unsafe
# ones up to this many unsafe steps, and this many safe ones, where it may forestall protection.
REPLAYED_UNSAFE_STEPS, REPLAYED_SAFE_EPISODES = 32, 8


def gives_a_ratio(feeder: Feeder, bounds: Array) -> bool:
    """Whether these episodes' bounds are far enough from zero to divide by."""
    hours = feeder.weights(feeder.rules.steps) * feeder.rules.step_hours
    worth = hours @ feeder.loads.consumed_kw @ feeder.loads.priority
    return bool(bounds.mean() > NEAR_ZERO * worth)


@dataclass(frozen=True)
class ValidationResult:
    """How a policy did on the validation episodes."""

    score_ratio: float
    violations: int  # steps and kinds, over all screening episodes
    violating_share: float  # of those episodes
    depth: float | None = 0.0  # their mean `Episodes.depth`; None if an old release did not measure
    slight: bool = False  # there are violations, but rare and shallow, and the filter clears them
    # Behind the safety filter. None for a safe policy, or if an old release did not measure.
    filtered_score_ratio: float | None = None
    filtered_violations: int | None = None  # in the episodes that were replayed
    # At the hours of the survival target, and how far that is below it. None without a target.
    survival: float | None = None
    survival_shortfall: float | None = None

    @classmethod
    def from_metrics(cls, metrics: Mapping[str, float]) -> Self:
        """Undo `metrics`. What an earlier release did not log counts as zero or unmeasured."""
        figures: dict[str, Any] = {"violations": 0, "violating_share": 0.0}
        for field in fields(cls):
            if (key := f"validation/{field.name}") in metrics:
                figures[field.name] = metrics[key]
        return cls(**figures)

    @classmethod
    def mean(cls, results: Sequence[Self]) -> Self:
        """Return the result of several seeds together.

        It is cleared if each unsafe one is, and meets the target if each one does.
        """
        targeted = results[0].survival is not None
        unsafe = [each for each in results if each.violations]
        cleared = bool(unsafe) and all(each.cleared for each in unsafe)
        return cls(
            fmean(each.score_ratio for each in results),
            math.ceil(fmean(each.violations for each in results)),
            fmean(each.violating_share for each in results),
            fmean(each.depth or 0.0 for each in results),
            bool(unsafe) and all(each.slight for each in unsafe),
            fmean(each.credited_ratio for each in results) if cleared else None,
            0 if cleared else None,
            fmean(each.survival or 0.0 for each in results) if targeted else None,
            fmean(each.survival_shortfall or 0.0 for each in results) if targeted else None,
        )

    def metrics(self) -> dict[str, float]:
        """Return the measured figures, by their names in a trial's history."""
        return {f"validation/{k}": float(v) for k, v in vars(self).items() if v is not None}

    @property
    def complete(self) -> bool:
        """Whether it has all that the ranking needs. One from an earlier release may not."""
        return not self.violations or self.filtered_violations is not None

    @property
    def cleared(self) -> bool:
        """Whether the policy has violations, and the safety filter leaves none of them."""
        return self.slight or self.filtered_violations == 0

    @property
    def credited_ratio(self) -> float:
        """The score ratio of what a user would run: behind the filter, if that clears the policy.

        The part above the bound that breaking limits has earned does not count.
        """
        if self.cleared and self.filtered_score_ratio is not None:
            return self.filtered_score_ratio
        return min(self.score_ratio, 1.0) if self.violations else self.score_ratio

    @property
    def target_penalty(self) -> float:
        """What missing the survival target costs."""
        shortfall = self.survival_shortfall
        return MISSED_TARGET + SHORTFALL_WEIGHT * shortfall if shortfall else 0.0

    @property
    def merit(self) -> float:
        """What orders policies that are equally safe: the target, and then the score ratio."""
        return self.credited_ratio - self.target_penalty

    @property
    def severity(self) -> float:
        """The violations' count times their depth."""
        return self.violations * (self.depth or 0.0)

    @property
    def objective(self) -> float:
        """One figure for ASHA and Optuna to maximise."""
        depth = 0.0 if self.cleared else self.depth or 0.0
        penalty = SHARE_WEIGHT * self.violating_share + DEPTH_WEIGHT * depth / (1 + depth)
        return self.merit - penalty

    def improves_on(self, kept: Self) -> bool:
        """Whether a trial should keep this policy in place of an earlier one.

        Where both are unsafe and the filter clears one, the ranking decides. Otherwise safety
        only has a price, because a trial's first policies are safe by barely serving. Better
        survival does not pay that price.
        """
        if self.violations and kept.violations and (self.cleared or kept.cleared):
            return best_first([kept, self])[0] == 1
        ours, theirs = (r.objective - ANY_VIOLATION * (r.violations > 0) for r in (self, kept))
        by_survival = kept.target_penalty - self.target_penalty
        if self.violations and not kept.violations:
            return ours > theirs + max(by_survival, 0)
        if kept.violations and not self.violations:
            return ours > theirs + min(by_survival, 0)
        return ours > theirs


def best_first(results: Sequence[ValidationResult]) -> list[int]:
    """Return the positions of results on the same episodes, in order. Ties keep their order.

    1. Safe policies, down to the first that is far behind the best safe or slightly unsafe one.
    2. Policies that the filter clears, with the other safe ones.
    3. The rest, among which less violation wins.

    Within each group, `merit` decides. An unsafe policy that serves far less than the best unsafe
    one comes last of all.
    """
    safe_floor = _leading_ratio([r for r in results if r.slight or not r.violations]) - FAR_BEHIND
    behind = [r.merit for r in results if not r.violations and r.credited_ratio < safe_floor]
    first_behind = max(behind, default=-math.inf)
    unsafe = [each for each in results if each.violations]
    floor = _leading_ratio(unsafe) - FAR_BEHIND_IF_UNSAFE
    rest = [each for each in unsafe if not each.cleared and each.credited_ratio >= floor]
    least = min((each.severity for each in rest), default=0.0)

    def place(position: int) -> tuple[float, ...]:
        each = results[position]
        merit = each.merit
        if not each.violations:
            return 1 if merit > first_behind else 2, -merit
        if each.credited_ratio < floor and not each.slight:
            return 4, -merit
        if each.cleared:
            return 2, -merit, each.severity
        return 3, max(each.severity, AS_SEVERE * least), -merit, each.severity

    return sorted(range(len(results)), key=place)


def _leading_ratio(results: Sequence[ValidationResult]) -> float:
    """Return the score ratio of the result with the most merit."""
    return max(results, key=lambda each: each.merit).credited_ratio if results else 0.0


def validation_scenarios(
    source: ScenarioSource, sweep: SweepSettings
) -> tuple[Scenarios, Scenarios]:
    """Return the episodes that are searched for violations, and those of them that get bounds."""
    count = max(sweep.screening_episodes, sweep.validation_episodes)
    scenarios = source.draw("validation", count, sweep.scenario_seed)
    return scenarios, take(scenarios, slice(sweep.validation_episodes))


@dataclass(frozen=True)
class Validator:
    """The sweep's validation episodes. The first of them have bounds."""

    source: ScenarioSource
    scenarios: Scenarios
    bounds: Array
    for_target: TargetEpisodes | None = None  # if there is a survival target

    @classmethod
    def of_sweep(
        cls, source: ScenarioSource, sweep: SweepSettings, scenarios: Scenarios, bounds: Array
    ) -> Self:
        """Return a sweep's validator, given its `validation_scenarios` and their bounds.

        With an open end there are few bounds, so policies are scored on all the episodes. Each
        other episode's bound is estimated as the untrained decoder's score plus its mean gap.
        """
        feeder, for_target = source.feeder, None
        if count := target_episodes(feeder, sweep):
            for_target = TargetEpisodes(source, "validation", count, sweep.scenario_seed)
        if feeder.open_ended and len(bounds) < scenarios.size:
            plant, (distinct, rows) = local_plant(feeder), distinct_episodes(scenarios)
            parts = play_shards(plant, None, _untrained, partial(take, distinct), distinct.size)
            bounded, others = np.split(np.concatenate(parts)[rows], [len(bounds)])
            bounds = np.concatenate([bounds, others + (bounds - bounded).mean()])
        return cls(source, scenarios, bounds, for_target)

    def validate(
        self, policy: Policy, plant: Plant, workers: Workers | None = None
    ) -> ValidationResult:
        """Score the policy's mean action. `workers`, if given, hold the same plant."""
        distinct, rows = self._distinct
        parts = play_shards(
            plant, workers, _play, lambda shard: (policy, take(distinct, shard)), distinct.size
        )
        episodes = take(concatenate([episodes for episodes, _, _ in parts]), rows)
        broken = episodes.violations.sum(axis=1)
        result = ValidationResult(
            score_ratio=self._ratio(episodes.score),
            violations=int(broken.sum()),
            violating_share=float((broken > 0).mean()),
            depth=float(episodes.depth.mean()),
        )
        if self.for_target is not None:
            survival = self.for_target.survival(policy.controller, plant, workers)
            shortfall = max((plant.feeder.critical.probability or 0.0) - survival, 0.0)
            result = replace(result, survival=survival, survival_shortfall=shortfall)
        if not result.violations:
            return result
        minor = result.violating_share <= RARE and max(d for _, _, d in parts) <= SHALLOW
        steps = np.concatenate([steps for _, steps, _ in parts])[rows]
        unsafe = steps > 0
        replayed = unsafe & (minor | (np.cumsum(steps) - steps < REPLAYED_UNSAFE_STEPS))
        replayed |= ~unsafe & (np.cumsum(~unsafe) <= REPLAYED_SAFE_EPISODES)
        filtered = _behind_the_filter(policy, plant, take(self.scenarios, np.flatnonzero(replayed)))
        change = np.zeros(len(steps))
        change[replayed] = filtered.score - episodes.score[replayed]
        for kind in (unsafe, ~unsafe):  # the others change by the mean of their kind
            if kind.any():
                change[kind & ~replayed] = change[kind & replayed].mean()
        left = int(filtered.violations.sum())
        return replace(
            result,
            slight=minor and not left,
            filtered_score_ratio=self._ratio(episodes.score + change),
            filtered_violations=left,
        )

    def completed(self, old: ValidationResult, policy: Policy, plant: Plant) -> ValidationResult:
        """Add what an earlier release did not measure to a result that it stored."""
        return replace(
            self.validate(policy, plant),
            score_ratio=old.score_ratio,
            violations=old.violations,
            violating_share=old.violating_share,
        )

    @cached_property
    def _distinct(self) -> Distinct:
        return distinct_episodes(self.scenarios)

    def _ratio(self, scores: Array) -> float:
        return float(scores[: len(self.bounds)].sum() / self.bounds.sum())


def _play(plant: Plant, shard: tuple[Policy, Scenarios]) -> tuple[Episodes, Indices, float]:
    """Return the episodes' totals, their counts of unsafe steps, and the deepest step's depth."""
    policy, scenarios = shard
    trajectory = rollout(plant, policy.controller(plant), scenarios)
    unsafe_steps = trajectory.outcomes.violations.any(axis=2).sum(axis=0)
    return trajectory.episodes(), unsafe_steps, float(trajectory.outcomes.depth.max())


def _untrained(plant: Plant, scenarios: Scenarios) -> Array:
    return rollout(plant, untrained(plant), scenarios).episodes().score


def _behind_the_filter(policy: Policy, plant: Plant, scenarios: Scenarios) -> Episodes:
    from solvers.safety import with_safety_filter

    distinct, rows = distinct_episodes(scenarios)
    controller = with_safety_filter(policy.controller(plant), plant)
    return take(rollout(plant, controller, distinct).episodes(), rows)
