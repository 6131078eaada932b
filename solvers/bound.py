"""The bound: the relaxed problem over the whole horizon, knowing all that will happen."""

import numpy as np

from envs.arrays import Array, take
from envs.errors import InputError
from envs.grid.feeder import Feeder
from envs.scenarios.source import Scenarios
from envs.simulation.rollout import start_state
from solvers.relaxed.choice import bound_planner
from solvers.relaxed.model import Outlook
from solvers.relaxed.planner import ACCURACY

NEGLIGIBLE = 1e-7  # the summed weight of the last steps, for which nothing is planned


def foresight(
    feeder: Feeder, scenarios: Scenarios, episode: int, steps: int | None = None
) -> Outlook:
    """Return an episode, or its first `steps`, as a plan sees it that knows all of it."""
    one, at = take(scenarios, slice(episode, episode + 1)), (0, slice(steps))
    delivered = None
    if one.delivered is not None:
        delivered = one.delivered[at].copy()
        delivered[0] = 0  # it is in the state
    demand = None if one.demand is None else one.demand[at]
    start = take(start_state(feeder, one), 0)
    return Outlook(0, start, one.actual_kw[at], one.online[at], demand, delivered=delivered)


def bounds(feeder: Feeder, scenarios: Scenarios) -> Array:
    """Return, for each episode, a score that no violation-free controller can beat.

    It knows the weather, the deliveries and the failures. It does not know an unknown end.
    """
    planner, loads, weights = (
        bound_planner(feeder),
        feeder.loads,
        feeder.weights(feeder.rules.steps),
    )
    steps = int((weights[::-1].cumsum() > NEGLIGIBLE).sum())
    values = np.zeros(scenarios.size)
    for episode in range(scenarios.size):
        status, plan = planner.solve(foresight(feeder, scenarios, episode, steps))
        if status == "infeasible":
            raise InputError(
                f"feeder {feeder.name}: no controller can run this island within its limits, "
                "even with every load off. Check the transformer ratios, shunts and current "
                "limits against the voltage limits and the units' ramps, fuel, p_min_kw and "
                "q_max_kvar."
            )
        if status != "optimal" or plan is None:
            raise InputError(
                f"feeder {feeder.name}: neither Clarabel nor SCS could solve the bound (status: "
                f"{status}). Look for figures in the wrong unit with pipeline.check."
            )
        # Round up, past the solver's duality gap and the dead band of the plant's protection.
        values[episode] = plan.value + 2 * ACCURACY * max(abs(plan.value), plan.score_unit)
        levels = None if scenarios.demand is None else scenarios.demand[episode, steps:]
        unplanned_kw = loads.demand(slice(steps, None), levels)[0].clip(0)
        values[episode] += weights[steps:] @ unplanned_kw @ loads.priority * feeder.rules.step_hours
    return values
