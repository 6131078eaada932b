"""What fuel is worth to an island that goes dark for want of it.

Sets with a minimum load stop in a whole step, so a little more fuel changes nothing, and then a
little more keeps the island lit for a step longer. The exact gradient sees only the first, and
would spend the fuel early. This is the slope of that staircase.
"""

import numpy as np

from envs.arrays import Array
from envs.grid.feeder import Feeder
from envs.simulation.rollout import Trajectory


def last_fuel_worth(feeder: Feeder, path: Trajectory) -> Array:
    """Return the worth of the fuel left after each step, (steps, scenarios, turbines).

    It is zero unless the next step is dark. Then it is the step's own score for each unit that it
    burnt, and the gain from putting off the shedding, both before the step's weight.
    """
    mt, rules, lit = feeder.turbines, feeder.rules, path.flows.converged
    turbine_kw = path.applied.p_kw[..., feeder.units.turbines]
    forming = (turbine_kw > 0) & mt.droop & mt.switched
    burnt_kw = (turbine_kw + mt.idle_kw * (turbine_kw > 0)).sum(axis=2) + 1e-9
    weights = np.maximum(feeder.weights(len(lit) + 1), 1e-300)[:, None]
    ending = 1 - weights[1:] / weights[:-1]
    worth = np.maximum(path.outcomes.score, 0) / weights[:-1] * (1 + rules.shed_penalty * ending)
    worth[:-1] *= lit[:-1] & ~lit[1:]
    worth[-1] = 0
    return np.asarray(
        (worth / burnt_kw)[..., None] * forming * mt.reserve_kw(np.ones(1), rules.step_hours)
    )
