"""Controllers on the same episodes, and the figures that compare them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from envs.arrays import Array
from envs.grid.feeder import Feeder
from envs.scenarios.source import Scenarios
from envs.simulation.plant import VIOLATION_KINDS
from envs.simulation.rollout import Trajectory

CONFIDENCE = 0.95


@dataclass(frozen=True)
class Comparison:
    """Every trajectory covers the first episodes of `scenarios`: a slow controller's, fewer."""

    feeder: Feeder
    scenarios: Scenarios
    bounds: Array
    trajectories: dict[str, Trajectory]  # by controller; the others are set against the first
    unfiltered: dict[str, Trajectory] = field(default_factory=dict)  # without the safety filter


@dataclass(frozen=True)
class Curve:
    """One trial's score ratio on the validation episodes, as it trained."""

    gamma: float
    trust_region: float
    seed: int
    iterations: list[int]
    score_ratio: list[float]


class Estimate(NamedTuple):
    """A figure with its confidence interval. One episode gives no interval."""

    value: float  # NaN where the bounds sum to zero or less
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class FilterEffect:
    """What the safety filter did to one controller."""

    score_ratio_before: Estimate
    violations_before: dict[str, int]
    mean_change_kw: float  # of the command in a step, kW and kvar summed
    max_change_kw: float
    unsafe: list[tuple[int, int]]  # the episodes and steps at which no safe command existed


@dataclass(frozen=True)
class Summary:
    """One controller's figures. Energies and times are means per episode; counts are totals."""

    controller: str
    episodes: int
    score_ratio: Estimate
    difference: Estimate | None  # its score ratio less the first controller's; None for that one
    served_kwh: float
    shed_kwh: float
    violations: dict[str, int]  # steps with each kind
    decision_seconds: float
    inaccurate_solves: int
    failed_solves: int
    filter: FilterEffect | None


def summaries(comparison: Comparison) -> list[Summary]:
    """Return one summary per controller, in the comparison's order."""
    return [_summary(comparison, name) for name in comparison.trajectories]


def paired_difference(comparison: Comparison, name: str, other: str) -> Estimate:
    """Return `name`'s score ratio less `other`'s, over the episodes that both ran."""
    ours, theirs = (comparison.trajectories[key].episodes().score for key in (name, other))
    shared = min(len(ours), len(theirs))
    return _ratio(ours[:shared] - theirs[:shared], comparison.bounds)


def _ratio(scores: Array, bounds: Array) -> Estimate:
    """Return Σ score / Σ bound, with Student's interval for a ratio of means."""
    count = len(scores)
    bounds = bounds[:count]
    if bounds.sum() <= 0:
        return Estimate(float("nan"))
    ratio = float(scores.sum() / bounds.sum())
    if count < 2:
        return Estimate(ratio)
    standard_error = np.std(scores - ratio * bounds, ddof=1) / np.sqrt(count) / bounds.mean()
    reach = float(stdtrit(count - 1, (1 + CONFIDENCE) / 2) * standard_error)
    return Estimate(ratio, ratio - reach, ratio + reach)


def _summary(comparison: Comparison, name: str) -> Summary:
    trajectory, first = comparison.trajectories[name], next(iter(comparison.trajectories))
    episodes = trajectory.episodes()
    return Summary(
        controller=name,
        episodes=len(episodes.score),
        score_ratio=_ratio(episodes.score, comparison.bounds),
        difference=None if name == first else paired_difference(comparison, name, first),
        served_kwh=float(episodes.served_kwh.mean()),
        shed_kwh=float(episodes.shed_kwh.mean()),
        violations=_violations(trajectory),
        decision_seconds=float(episodes.decision_seconds.mean()),
        inaccurate_solves=int(np.sum(trajectory.notes.get("solve_inaccurate", 0))),
        failed_solves=int(np.sum(trajectory.notes.get("solve_failed", 0))),
        filter=_filter_effect(comparison, name) if name in comparison.unfiltered else None,
    )


def _violations(trajectory: Trajectory) -> dict[str, int]:
    counts = trajectory.outcomes.violations.sum(axis=(0, 1)).tolist()
    return dict(zip(VIOLATION_KINDS, counts, strict=True))


def _filter_effect(comparison: Comparison, name: str) -> FilterEffect:
    before, notes = comparison.unfiltered[name], comparison.trajectories[name].notes
    return FilterEffect(
        score_ratio_before=_ratio(before.episodes().score, comparison.bounds),
        violations_before=_violations(before),
        mean_change_kw=float(notes["filter_change_kw"].mean()),
        max_change_kw=float(notes["filter_change_kw"].max()),
        unsafe=[(int(e), int(step)) for e, step in np.argwhere(notes["filter_unsafe"].T)],
    )
