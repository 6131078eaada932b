"""Commands that are safe although some readings are estimates.

Every estimate has a range. All are taken to the end at which supply is scarce, and all to the end
at which it is in surplus. The filter is run on these two extremes and on the estimates in turn,
until one command is safe on all three.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Mask
from envs.grid.feeder import Feeder
from envs.simulation.signals import Observation, State
from envs.simulation.survival import ENOUGH
from solvers.runtime.filtered_policy import FilteredPolicy
from solvers.safety.check import Verdict

COUNTED = 0.5  # of its expected output: the most that an unread renewable unit is told to give
NARROW = 1 / 3  # of the ranges: what is tried if no command is safe over the whole of them
MAX_PASSES = 6


class Uncertainty(NamedTuple):
    """How far the truth may lie from an observation. It is zero for what was measured."""

    fuel: Array
    turbine_kw: Array
    energy_kwh: Array
    less_demand: Array  # levels
    more_demand: Array
    unread: Mask  # the renewable units that may give nothing


class Outcome(NamedTuple):
    """A decision on estimates."""

    observation: Observation  # with as much of the unread output as was counted on
    verdict: Verdict  # on that observation
    filtered: bool
    holds: bool  # whether the command is safe at both extremes too
    spread_kw: Array  # by unit: how far its output at an extreme lies from the expected one
    may_shed: bool  # whether protection sheds load at the scarce extreme


def decide_on_estimates(
    policy: FilteredPolicy, observation: Observation, uncertainty: Uncertainty
) -> Outcome:
    """Return a command that is safe at both extremes, or else over as much as can be had.

    A critical load that is on is never shed as a precaution: that is the very harm to avoid.
    """
    feeder = policy.feeder
    seen = _counting_on(observation, np.where(uncertainty.unread, COUNTED, 1.0))
    proposed = policy.propose(seen)
    first = policy.guard(seen, proposed)
    if not any(field.any() for field in uncertainty):
        no_spread_kw = np.zeros(len(feeder.units))
        return Outcome(seen, first, first.command is not proposed, True, no_spread_kw, False)

    extremes = _extremes(feeder, seen, uncertainty, 1.0)
    verdict = _best(policy, seen, first, _starts(policy, seen, first, extremes[0]), extremes)
    holds = verdict is not None
    if verdict is None:
        narrower = _extremes(feeder, seen, uncertainty, NARROW)
        verdict = _best(policy, seen, first, [first], narrower) or first
    sent = policy.to_send(seen, verdict)
    scarce, surplus = (policy.plant.respond(each, sent).applied for each in extremes)
    spread_kw = np.abs(np.vstack([scarce.p_kw, surplus.p_kw]) - verdict.applied.p_kw).max(axis=0)
    may_shed = bool((scarce.pickup < ENOUGH * verdict.applied.pickup).any())
    return Outcome(seen, verdict, verdict.command is not proposed, holds, spread_kw, may_shed)


def _starts(
    policy: FilteredPolicy, seen: Observation, first: Verdict, scarce: Observation
) -> Iterator[Verdict]:
    """Yield the commands to search from: the policy's for the estimates, then for scarcity.

    The filter sheds load before it starts a set, but the policy starts one if it sees the need.
    """
    yield first
    for_scarcity = policy.propose(scarce)
    if (scarce.available_kw < seen.available_kw).any():  # first without wasting the unread output
        p_kw, renewables = for_scarcity.p_kw.copy(), policy.feeder.units.renewables
        p_kw[:, renewables] = first.applied.p_kw[:, renewables]
        yield policy.guard(seen, for_scarcity._replace(p_kw=p_kw))
    yield policy.guard(seen, for_scarcity)


def _best(
    policy: FilteredPolicy, seen: Observation, first: Verdict, starts: Iterable[Verdict],
    extremes: Sequence[Observation],
) -> Verdict | None:  # fmt: skip
    """Return the first safe command that serves the critical loads as `first` does.

    Otherwise return the one that serves them most, unless it sheds one that is on.
    """
    critical, found = policy.feeder.critical_loads, []
    demand_kw = policy.feeder.loads.demand(seen.step, seen.demand)[0][0] * critical
    on = critical & (np.minimum(seen.state.pickup, first.applied.pickup)[0] >= ENOUGH)

    def served_kw(verdict: Verdict) -> float:
        return float(verdict.applied.pickup[0] @ demand_kw)

    for start in starts:
        verdict = _safe_on_all(policy, seen, start, extremes)
        if verdict is not None and (verdict.applied.pickup[0, on] >= ENOUGH).all():
            if served_kw(verdict) >= ENOUGH * served_kw(first):
                return verdict
            found.append(verdict)
    return max(found, key=served_kw, default=None)


def _counting_on(observation: Observation, part: Array) -> Observation:
    """Lower the output now, and its forecast alike, so that the policy infers no lasting error."""
    forecast_kw = observation.forecast_kw.copy()
    forecast_kw[:, 0] *= part
    return observation._replace(
        available_kw=observation.available_kw * part, forecast_kw=forecast_kw
    )


def _extremes(
    feeder: Feeder, seen: Observation, uncertainty: Uncertainty, width: float
) -> tuple[Observation, Observation]:
    """Return the observation with supply at its scarcest and in most surplus."""
    mt, ess, state = feeder.turbines, feeder.storage, seen.state
    assert seen.demand is not None

    def moved(by: float) -> State:
        running_kw = np.maximum(state.turbine_kw + by * uncertainty.turbine_kw, mt.p_min_kw)
        energy_kwh = state.energy_kwh + by * uncertainty.energy_kwh
        doubted = (uncertainty.turbine_kw > 0) & (state.turbine_kw > 0)
        return State(
            np.maximum(state.fuel + by * uncertainty.fuel, 0),
            np.where(doubted, np.minimum(running_kw, mt.p_max_kw), state.turbine_kw),
            energy_kwh.clip(ess.energy_min_kwh, ess.energy_max_kwh),
            state.pickup,
        )

    less = np.maximum(seen.demand - width * uncertainty.less_demand, 0)
    more = seen.demand + width * uncertainty.more_demand * (seen.demand > 0)
    consumes, available_kw = (
        feeder.loads.consumes,
        seen.available_kw * (1 - width * uncertainty.unread),
    )
    return (
        seen._replace(
            state=moved(-width), demand=np.where(consumes, more, less), available_kw=available_kw
        ),
        seen._replace(state=moved(width), demand=np.where(consumes, less, more)),
    )


def _safe_on_all(
    policy: FilteredPolicy, seen: Observation, verdict: Verdict, extremes: Sequence[Observation]
) -> Verdict | None:
    """Return the verdict on `seen` of a command that is safe at the extremes too, or None."""
    for _ in range(MAX_PASSES):
        if not verdict.safe[0]:
            return None
        command = sent = policy.to_send(seen, verdict)
        for extreme in extremes:
            there = policy.guard(extreme, command)
            if not there.safe[0]:
                return None
            command = there.command
        if command is sent:
            return verdict
        verdict = policy.guard(seen, command)
    return None
