"""Controllers on the same episodes, and the figures that compare them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from envs.arrays import Array, Indices, take
from envs.grid.feeder import Feeder
from envs.scenarios.source import Scenarios
from envs.scenarios.weather.start_times import StartTimes
from envs.simulation.plant import VIOLATION_KINDS
from envs.simulation.rollout import Trajectory
from envs.simulation.survival import survived_steps
from envs.simulation.survival_curve import CONFIDENCE, Chance, SurvivalCurve, survival_curve
from pipeline.training.validation import gives_a_ratio


@dataclass(frozen=True)
class Comparison:
    """Every trajectory covers the first episodes of `scenarios`: a slow controller's, fewer."""

    feeder: Feeder
    scenarios: Scenarios
    bounds: Array
    trajectories: dict[str, Trajectory]  # by controller; the others are set against the first
    unfiltered: dict[str, Trajectory] = field(default_factory=dict)  # without the safety filter
    weeks: Indices | None = None  # of each episode, on measured weather
    # One episode's decision time, for each controller whose trajectory was decided as a batch.
    alone_seconds: dict[str, float] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)  # the error of each missing baseline
    # The steps survived by each controller that played more episodes for its survival. These go
    # on from `scenarios`, and `weeks` and `start_times` cover them too.
    survived: dict[str, Indices] = field(default_factory=dict)
    start_times: StartTimes | None = None

    def survived_steps(self, name: str) -> Indices:
        """Return the steps that a controller survived in each episode of its trajectory."""
        pickup = self.trajectories[name].applied.pickup
        return survived_steps(self.feeder, take(self.scenarios, slice(pickup.shape[1])), pickup)

    def demand(self, count: int) -> tuple[Array, Array]:
        """Return the first episodes' kW and kvar, each of shape (steps, episodes, loads)."""
        loads, levels = self.feeder.loads, self.scenarios.demand
        if levels is not None:
            return loads.demand(slice(None), levels[:count].swapaxes(0, 1))
        kw, kvar = (own[:, None].repeat(count, axis=1) for own in loads.demand(slice(None), None))
        return kw, kvar


@dataclass(frozen=True)
class Curve:
    """One trial's score ratio on the validation episodes, as it trained."""

    gamma: float
    trust_region: float
    seed: int
    iterations: list[int]
    score_ratio: list[float]


class Estimate(NamedTuple):
    """A figure with its confidence interval. One episode, or one week, gives no interval."""

    value: float  # NaN where the bounds are near zero or below
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class Survival:
    """How long one controller kept the critical loads on."""

    episodes: int
    weeks: int | None  # of measured weather, in which they start
    curve: SurvivalCurve
    hours: float  # the target's; without one, those of a whole episode
    chance: Chance  # of surviving `hours`
    target: float | None  # the chance that is asked for; None too if the episodes end before it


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
    """One controller's figures. Energies are means per episode, and counts are totals."""

    controller: str
    episodes: int
    weeks: int | None  # of measured weather, that they come from
    score_ratio: Estimate
    difference: Estimate | None  # its score ratio less the first controller's; None for that one
    served_kwh: float
    shed_kwh: float
    violations: dict[str, int]  # steps with each kind
    decision_seconds: float  # a batch's time over its episodes, or an MPC's median episode
    batched: bool
    alone_seconds: float  # with one episode at a time
    inaccurate_solves: int
    failed_solves: int
    filter: FilterEffect | None
    survival: Survival


def summaries(comparison: Comparison) -> list[Summary]:
    """Return one summary per controller, in the comparison's order."""
    return [_summary(comparison, name) for name in comparison.trajectories]


def paired_difference(comparison: Comparison, name: str, other: str) -> Estimate:
    """Return `name`'s score ratio less `other`'s, over the episodes that both ran."""
    ours, theirs = (comparison.trajectories[key].episodes().score for key in (name, other))
    shared = min(len(ours), len(theirs))
    return _ratio(ours[:shared] - theirs[:shared], comparison)


def _ratio(scores: Array, comparison: Comparison) -> Estimate:
    """Return Σ score / Σ bound of the first episodes, with Student's interval."""
    count = len(scores)
    bounds = comparison.bounds[:count]
    if not gives_a_ratio(comparison.feeder, bounds):
        return Estimate(float("nan"))
    ratio = float(scores.sum() / bounds.sum())
    weeks = None if comparison.weeks is None else comparison.weeks[:count]
    samples = count if weeks is None else len(set(weeks))
    if samples < 2:
        return Estimate(ratio)
    if weeks is None:
        standard_error = np.std(scores - ratio * bounds, ddof=1) / np.sqrt(count) / bounds.mean()
    else:
        # A week's windows overlap and share their weather, so the jackknife leaves out whole weeks.
        others = [weeks != week for week in np.unique(weeks)]
        if not all(gives_a_ratio(comparison.feeder, bounds[kept]) for kept in others):
            return Estimate(ratio)
        resampled = [scores[kept].sum() / bounds[kept].sum() for kept in others]
        standard_error = np.std(resampled) * np.sqrt(samples - 1)
    reach = float(stdtrit(samples - 1, (1 + CONFIDENCE) / 2) * standard_error)
    return Estimate(ratio, ratio - reach, ratio + reach)


def _summary(comparison: Comparison, name: str) -> Summary:
    trajectory, first = comparison.trajectories[name], next(iter(comparison.trajectories))
    episodes, weeks = trajectory.episodes(), comparison.weeks
    # An MPC compiles its problems in each process's first episode, which the median leaves out.
    seconds = float(np.median(episodes.decision_seconds))
    return Summary(
        controller=name,
        episodes=len(episodes.score),
        weeks=None if weeks is None else len(set(weeks[: len(episodes.score)])),
        score_ratio=_ratio(episodes.score, comparison),
        difference=None if name == first else paired_difference(comparison, name, first),
        served_kwh=float(episodes.served_kwh.mean()),
        shed_kwh=float(episodes.shed_kwh.mean()),
        violations=_violations(trajectory),
        decision_seconds=seconds,
        batched=name in comparison.alone_seconds,
        alone_seconds=comparison.alone_seconds.get(name, seconds),
        inaccurate_solves=int(np.sum(trajectory.notes.get("solve_inaccurate", 0))),
        failed_solves=int(np.sum(trajectory.notes.get("solve_failed", 0))),
        filter=_filter_effect(comparison, name) if name in comparison.unfiltered else None,
        survival=survival(comparison, name),
    )


def survival(comparison: Comparison, name: str, month: int | None = None) -> Survival:
    """Return a controller's survival in all its episodes, or in those that start in a month."""
    feeder, survived = comparison.feeder, comparison.survived.get(name)
    survived = comparison.survived_steps(name) if survived is None else survived
    rows = np.arange(len(survived))
    if month is not None:
        rows = np.flatnonzero(_months(comparison, name) == month)
    weeks = None if comparison.weeks is None else comparison.weeks[rows]
    curve = survival_curve(survived[rows], feeder.rules.steps, weeks)
    steps, hours, target = feeder.target_steps, feeder.critical.hours, feeder.critical.probability
    if hours is None or steps > feeder.rules.steps:
        steps, hours, target = (
            feeder.rules.steps,
            feeder.rules.steps * feeder.rules.step_hours,
            None,
        )
    count = None if weeks is None else len(set(weeks))
    return Survival(len(rows), count, curve, hours, curve.after(steps), target)


def survival_by_month(comparison: Comparison, name: str) -> dict[int, Survival]:
    """Return the survival by the month of the start; nothing if the weather has no dates."""
    months = np.unique(_months(comparison, name)).tolist()
    return {month: survival(comparison, name, month) for month in months}


def _months(comparison: Comparison, name: str) -> Indices:
    count = len(comparison.survived.get(name, comparison.trajectories[name].decision_seconds[0]))
    months = comparison.start_times and comparison.start_times.months
    return np.array(months or [], np.int64)[:count]


def _violations(trajectory: Trajectory) -> dict[str, int]:
    counts = trajectory.outcomes.violations.sum(axis=(0, 1)).tolist()
    return dict(zip(VIOLATION_KINDS, counts, strict=True))


def _filter_effect(comparison: Comparison, name: str) -> FilterEffect:
    before, notes = comparison.unfiltered[name], comparison.trajectories[name].notes
    return FilterEffect(
        score_ratio_before=_ratio(before.episodes().score, comparison),
        violations_before=_violations(before),
        mean_change_kw=float(notes["filter_change_kw"].mean()),
        max_change_kw=float(notes["filter_change_kw"].max()),
        unsafe=[(int(e), int(step)) for e, step in np.argwhere(notes["filter_unsafe"].T)],
    )
