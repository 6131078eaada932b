"""Model predictive control on the relaxed problem (section III)."""

import numpy as np

from envs.arrays import Array, concatenate, take
from envs.grid.phase_network import PhaseNetwork
from envs.simulation.limits import switching
from envs.simulation.plant import Plant
from envs.simulation.signals import Command, Decision, Observation
from solvers.baselines.commitment import commit, commit_first_step
from solvers.baselines.forecast import Hedge, expected_demand, hedged_forecast_kw
from solvers.baselines.futures import Futures
from solvers.baselines.greedy import Greedy
from solvers.baselines.ration import window_ration
from solvers.relaxed.choice import network_planner
from solvers.relaxed.model import Formulation, Outlook
from solvers.relaxed.planner import Plan, Solved, Solver
from solvers.safety.repair import make_safe

NARROW_HULL_PU = 0.003  # half its width; the droop voltage is then off by at most 5e-6 p.u.


class Mpc:
    """Plans `window` steps ahead for each scenario, and sends the plan's first step.

    Without the secant this is the paper's MPC. With it, the forecast is hedged too, and a plan
    that would break a limit is made again. With dispatched set-points, sets that start and stop
    or a linearised network, the safety filter mends what is left. So it does for a window that
    moves, whose plan goes on in a `Tail`.
    """

    def __init__(
        self, plant: Plant, window: int, formulation: Formulation, solver: Solver, hedge: Hedge
    ):
        self._plant, self._window, self._refined = plant, window, formulation.secant
        self._planner = network_planner(plant, formulation, solver)
        self._hedge, self._formulation = hedge, formulation
        feeder = plant.feeder
        self._linearised = isinstance(feeder.network, PhaseNetwork)
        dispatched = feeder.droop.dispatched or feeder.turbines.any_switched
        self._filtered = self._refined and (dispatched or self._linearised)
        self._futures = Futures(plant, hedge) if formulation.moving else None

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
        if self._futures is not None:
            return self._futures.outlook(observation, self._window)
        feeder, hedge, state = self._plant.feeder, self._hedge, take(observation.state, 0)
        if self._refined:
            expected_kw = hedged_forecast_kw(feeder, hedge, observation)[0]
        else:
            expected_kw = np.vstack([observation.available_kw[0], observation.forecast_kw[0, 1:]])
        expected_kw = expected_kw[: self._window]
        online = np.tile(observation.online[0], (len(expected_kw), 1))
        outlook = Outlook(observation.step, state, expected_kw, online)
        levels = expected_demand(feeder, hedge if self._refined else None, observation)
        if levels is not None:
            levels = levels[0]
            outlook = outlook._replace(demand=levels[: self._window])
        if not self._formulation.rationed:
            return outlook
        # The reserve is largest in the window, and would draw a larger ration into it.
        no_reserve = hedge._replace(reserve=np.zeros_like(hedge.reserve))
        likely_kw = hedged_forecast_kw(feeder, no_reserve, observation)[0]
        ration = window_ration(feeder, state, likely_kw, self._window, levels)
        return outlook._replace(ration=ration)

    def _decide(self, observation: Observation) -> Decision:
        feeder, solved = self._plant.feeder, self._solve(observation)
        plan = solved.plan or self._safe_plan(observation)
        notes: dict[str, Array] = {
            "solve_inaccurate": np.array([solved.status == "inaccurate"], float),
            "solve_failed": np.array([solved.plan is None], float),
            "charge_kw": plan.charge_kw[:1],
            "discharge_kw": plan.discharge_kw[:1],
        }
        if not self._linearised:
            notes |= {"cone_gap": plan.cone_gap[:1], "droop_gap_pu": plan.droop_gap_pu[:1]}
        command = _first_step(plan)
        if self._linearised and not feeder.droop.dispatched:
            # A slight error in the losses overloads units that are planned at their limit.
            # Protection takes off just that much, where the filter would keep a wide margin.
            applied, _, outcome = self._plant.respond(observation, command)
            command = command if outcome.violations.any() else applied
        if self._filtered or (self._futures and self._violations(observation, plan)):
            command = make_safe(self._plant, observation, command).command
        return Decision(command, notes)

    def _solve(self, observation: Observation) -> Solved:
        feeder = self._plant.feeder
        if not feeder.plain_outage:
            able = observation.online.copy()
            able[:, feeder.units.turbines] = switching(feeder, observation)[0]
            if not able[:, feeder.droop.units].any():  # the island is dark, whatever is planned
                nothing = Command(0 * observation.state.pickup, *np.zeros((2, *able.shape)))
                return Solved("optimal", self._as_plan(nothing))
        outlook = self.outlook(observation)
        if not feeder.turbines.any_switched:
            solved = self._planner.solve(outlook)
        elif self._formulation.moving:
            outlook, solved = commit_first_step(feeder, self._planner, outlook)
        else:
            outlook, solved = commit(feeder, self._formulation, self._planner, outlook)
        if self._refined and not self._linearised and solved.plan is not None:
            return self._repaired(observation, outlook, solved, solved.plan)
        return solved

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
        return self._as_plan(Greedy(self._plant, self._hedge)(observation).command)

    def _as_plan(self, command: Command) -> Plan:
        feeder, mt = self._plant.feeder, self._plant.feeder.turbines
        storage_kw = command.p_kw[:, feeder.units.storage]
        return Plan(
            value=np.nan,
            score_unit=np.nan,
            command=command,
            charge_kw=np.maximum(-storage_kw, 0),
            discharge_kw=np.maximum(storage_kw, 0),
            cone_gap=np.zeros((1, len(feeder.network.buses))),
            droop_gap_pu=np.zeros((1, len(feeder.droop.units))),
            on=mt.told_to_run(command.p_kw[:, feeder.units.turbines])[:, mt.switched].astype(float),
            losses=np.zeros((2, 1)),
        )


def _first_step(plan: Plan) -> Command:
    return take(plan.command, slice(0, 1))
