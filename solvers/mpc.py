"""Model predictive control on the relaxed problem (section III)."""

import numpy as np

from envs.arrays import Array, concatenate, take
from envs.plant import Plant
from envs.signals import Command, Decision, Observation
from solvers.greedy import Greedy
from solvers.relaxed.model import Formulation, Outlook
from solvers.relaxed.planner import Plan, Planner, Solved, Solver

NARROW_HULL_PU = 0.003  # half its width; the droop voltage is then off by at most 5e-6 p.u.
PERSISTENCE = 0.6  # the part of the forecast's present error that is expected to last
RESERVE = 0.25  # the part of the next step's forecast that a plan does not count on
RESERVE_FADE = 0.8  # per further step, since there is more time to lower the load
FULL_RESERVE_ERROR = 0.03  # the present error from which all the reserve is held


class Mpc:
    """Plans `window` steps ahead for each scenario, and sends the plan's first step."""

    def __init__(self, plant: Plant, window: int, formulation: Formulation, solver: Solver):
        self._plant, self._window, self._refined = plant, window, formulation.secant
        self._planner = Planner(plant.feeder, formulation, solver)

    def __call__(self, observation: Observation, /) -> Decision:
        """Decide one step. The notes hold each solve's status and its first step's gaps."""
        rows = range(len(observation.online))
        decisions = [self._decide(observation.rows(slice(row, row + 1))) for row in rows]
        return Decision(
            concatenate([decision.command for decision in decisions]),
            {key: np.concatenate([d.notes[key] for d in decisions]) for key in decisions[0].notes},
        )

    def outlook(self, observation: Observation) -> Outlook:
        """Return the window as the first scenario of `observation` expects it."""
        now, expected_kw = observation.available_kw[0], observation.forecast_kw[0, : self._window]
        if self._refined:
            rating_kw = self._plant.feeder.renewables.p_max_kw
            expected_kw = np.minimum(_hedged(now, expected_kw), rating_kw)
        return Outlook(
            step=observation.step,
            state=take(observation.state, 0),
            available_kw=np.vstack([now, expected_kw[1:]]),
            online=np.tile(observation.online[0], (len(expected_kw), 1)),
        )

    def _decide(self, observation: Observation) -> Decision:
        outlook = self.outlook(observation)
        solved = self._planner.solve(outlook)
        if self._refined and solved.plan is not None:
            solved = self._repaired(observation, outlook, solved, solved.plan)
        plan = solved.plan or self._safe_plan(observation)
        notes: dict[str, Array] = {
            "solve_inaccurate": np.array([solved.status == "inaccurate"], float),
            "solve_failed": np.array([solved.plan is None], float),
            "cone_gap": plan.cone_gap[:1],
            "droop_gap_pu": plan.droop_gap_pu[:1],
            "charge_kw": plan.charge_kw[:1],
            "discharge_kw": plan.discharge_kw[:1],
        }
        return Decision(_first_step(plan), notes)

    def _repaired(
        self, observation: Observation, outlook: Outlook, solved: Solved, plan: Plan
    ) -> Solved:
        """Where a power flow shows that the hull's slack would break a limit, narrow the hull."""
        if not self._violations(observation, plan):
            return solved
        droop = self._plant.feeder.droop
        held_pu = 1 - droop.pu_per_kvar * plan.command.q_kvar[0, droop.units]
        narrow = held_pu + NARROW_HULL_PU * np.array([[-1], [1]])
        again = self._planner.solve(outlook._replace(droop_range_pu=narrow))
        if again.plan is None:
            return solved
        fewer = self._violations(observation, again.plan) <= self._violations(observation, plan)
        return again if fewer else solved

    def _violations(self, observation: Observation, plan: Plan) -> int:
        return int(self._plant.respond(observation, _first_step(plan)).outcome.violations.sum())

    def _safe_plan(self, observation: Observation) -> Plan:
        """Stand in for a failed solve with the operator's rule, which relaxes nothing."""
        feeder, command = self._plant.feeder, Greedy(self._plant)(observation).command
        storage_kw = command.p_kw[:, feeder.units.storage]
        return Plan(
            value=np.nan,
            score_unit=np.nan,
            command=command,
            charge_kw=np.maximum(-storage_kw, 0),
            discharge_kw=np.maximum(storage_kw, 0),
            cone_gap=np.zeros((1, len(feeder.network.buses))),
            droop_gap_pu=np.zeros((1, len(feeder.droop.units))),
        )


def _hedged(now_kw: Array, forecast_kw: Array) -> Array:
    """Correct a forecast by its present error, and hold a reserve. An exact one stays as it is.

    Shedding in a lull costs far more than serving a little less, so it pays to expect less.
    """
    total_kw = forecast_kw[0].sum()
    if total_kw <= 0:
        return forecast_kw
    error = (now_kw - forecast_kw[0]) / total_kw
    reserve = RESERVE * min(np.abs(error).sum() / FULL_RESERVE_ERROR, 1)
    fade = RESERVE_FADE ** np.arange(-1, len(forecast_kw) - 1)[:, None]
    return np.asarray(forecast_kw * (1 + PERSISTENCE * min(error.sum(), 1)) * (1 - reserve * fade))


def _first_step(plan: Plan) -> Command:
    return take(plan.command, slice(0, 1))
