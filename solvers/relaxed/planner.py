"""Solves relaxed problems: compiles each once per process, and falls back between solvers."""

from typing import Any, Literal, NamedTuple

import cvxpy as cp
import numpy as np

from envs.arrays import Array
from envs.grid.feeder import Feeder
from envs.grid.feeder_record import fingerprint
from envs.simulation.signals import Command
from solvers.relaxed.model import Formulation, Model, Outlook

Solver = Literal["clarabel", "scs"]
Status = Literal["optimal", "inaccurate", "infeasible", "failed"]
STATUSES: dict[str, Status] = {
    cp.OPTIMAL: "optimal",
    cp.OPTIMAL_INACCURATE: "inaccurate",
    cp.INFEASIBLE: "infeasible",
    cp.INFEASIBLE_INACCURATE: "infeasible",
}

CACHED_NODE_STEPS = 60_000  # nodes times steps, over all the compiled problems that are kept
# Compiling with parameters takes time and memory in proportion to variables × parameters: gigabytes
# at a thousand buses. Above this product, compiling afresh is a small part of each solve.
LARGEST_PARAMETRIC = 4_000_000
ACCURACY = 1e-6  # of an optimal value, relative
_CLARABEL = {
    "direct_solve_method": "qdldl",
    "max_threads": 1,
    "tol_gap_abs": ACCURACY,
    "tol_gap_rel": ACCURACY,
    "tol_feas": 1e-7,
}
_QUICK = (cp.CLARABEL, {**_CLARABEL, "iterative_refinement_enable": False})
_CAREFUL = (cp.CLARABEL, {**_CLARABEL, "max_step_fraction": 0.9})
_SCS = (cp.SCS, {"eps_abs": ACCURACY, "eps_rel": ACCURACY, "max_iters": 20_000})
ATTEMPTS: dict[Solver, tuple[tuple[str, dict[str, Any]], ...]] = {
    "clarabel": (_QUICK, _CAREFUL, _SCS),
    "scs": (_SCS,),
}


class Plan(NamedTuple):
    """A relaxed problem's solution. Every array's first axis is the step."""

    value: float  # the objective, in score units
    score_unit: float  # the least value that the solver's accuracy refers to
    command: Command  # with charge and discharge netted
    charge_kw: Array
    discharge_kw: Array
    cone_gap: Array  # v·l − |S|² of the line that feeds each bus, over `base_kva` squared
    droop_gap_pu: Array  # the planned voltage less the one that the droop law gives


class Solved(NamedTuple):
    """How a solve ended. There is a plan if it is optimal or inaccurate."""

    status: Status
    plan: Plan | None = None


_models: dict[object, Model] = {}  # the least recently used first


class Planner:
    """Plans for one feeder. A result depends on the outlook alone, never on earlier solves."""

    def __init__(self, feeder: Feeder, formulation: Formulation, solver: Solver = "clarabel"):
        self._feeder, self._formulation, self._solver = feeder, formulation, solver
        self._fingerprint = fingerprint(feeder)

    def model(self, outlook: Outlook) -> Model:
        """Return the posed problem. Windows with the same demand share one."""
        loads, window = self._feeder.loads, slice(outlook.step, outlook.step + len(outlook.online))
        demand = loads.demand_kw[window].tobytes() + loads.demand_kvar[window].tobytes()
        key = (self._fingerprint, self._formulation, demand)
        model = _models.pop(key, None) or Model(self._feeder, self._formulation, window)
        while _models and sum(kept.v.size for kept in _models.values()) > CACHED_NODE_STEPS:
            del _models[next(iter(_models))]
        _models[key] = model
        model.pose(outlook)
        return model

    def solve(self, outlook: Outlook) -> Solved:
        """Try each solver in turn until one is sure; failing that, keep an inaccurate plan."""
        model, best = self.model(outlook), Solved("failed")
        for solver, options in ATTEMPTS[self._solver]:
            solved = _attempt(model, outlook, solver, options)
            if solved.status == "optimal":
                return solved
            if best.plan is None:
                best = solved
            if solved.status == "infeasible":
                break
        return best


def _attempt(model: Model, outlook: Outlook, solver: str, options: dict[str, Any]) -> Solved:
    """Go around `Problem.solve`, which keeps the solver's state and warns on the terminal."""
    problem = model.problem
    variables, parameters = (
        sum(x.size for x in xs) for xs in (problem.variables(), problem.parameters())
    )
    afresh = variables * parameters > LARGEST_PARAMETRIC
    data, chain, inverse = problem.get_problem_data(solver, ignore_dpp=afresh, solver_opts={})
    try:
        raw = chain.solver.solve_via_data(data, False, False, dict(options))
    except (cp.SolverError, ValueError):
        return Solved("failed")
    solution = chain.invert(raw, inverse)
    status = STATUSES.get(solution.status, "failed")
    if status in ("infeasible", "failed"):
        return Solved(status)
    return Solved(status, _read_plan(model, outlook, solution))


def _read_plan(model: Model, outlook: Outlook, solution: Any) -> Plan:
    def read(variable: cp.Variable) -> Array:
        values = solution.primal_vars[variable.id] if variable.size else []
        return np.reshape(values, variable.shape)

    feeder, reduced, droop = model.feeder, model.reduced, model.feeder.droop
    units, v = feeder.units, read(model.v)
    p_kw, q_kvar = read(model.p) * units.p_max_kw, read(model.q) * units.q_max_kvar
    charge_kw = read(model.charge) * feeder.storage.discharge_max_kw
    gap = v[:, 1:] * read(model.l) - read(model.flow_p) ** 2 - read(model.flow_q) ** 2
    gap *= (model.branch_kva / reduced.base_kva) ** 2
    planned_pu = np.sqrt(np.maximum(v[:, reduced.node[units.bus[droop.units]]], 0))
    droop_gap = planned_pu - (1 - droop.pu_per_kvar * q_kvar[:, droop.units])
    return Plan(
        value=float(solution.opt_val) * model.score_unit,
        score_unit=model.score_unit,
        command=Command(read(model.pickup).clip(0, 1), p_kw, q_kvar),
        charge_kw=charge_kw,
        discharge_kw=p_kw[:, units.storage] + charge_kw,
        cone_gap=np.pad(gap, ((0, 0), (0, 1)))[:, reduced.branch],  # branch -1 reads the zeros
        droop_gap_pu=droop_gap * outlook.online[:, droop.units],
    )
