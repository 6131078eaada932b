"""Solves relaxed problems: compiles each once per process, and falls back between solvers."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, Literal, NamedTuple

import cvxpy as cp
import highspy
import numpy as np

from envs.arrays import Array, Mask
from envs.devices.turbine import TRICKLE_KW
from envs.grid.feeder import Feeder
from envs.grid.feeder_record import fingerprint
from envs.grid.phase_network import PhaseNetwork
from envs.simulation.signals import Command
from solvers.relaxed.model import Formulation, Model, Outlook
from solvers.relaxed.networks.balances import LeastLosses, NetworkModel
from solvers.relaxed.networks.distflow import DistFlow
from solvers.relaxed.networks.linearised import Linearised
from solvers.relaxed.program import Coarse
from solvers.relaxed.tail import tail_shape

Solver = Literal["clarabel", "scs", "highs"]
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
# A sweep solves one bound's problem for every episode. After a few, a larger compilation pays.
FEW_BOUNDS, LARGEST_REPEATED = 8, 12_000_000
LARGEST_MOVING = 25_000_000  # a window that moves has one problem for hundreds of steps
ACCURACY = 1e-6  # of an optimal value, relative
ROUGH_ACCURACY = 5e-5  # where pools or sparse tangents make the problem less exact than that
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
# Limits on the gap and the nodes, and none on time, so that no result depends on the clock.
_HIGHS = {
    "mip_rel_gap": 1e-3,
    "mip_max_nodes": 50,
    "mip_allow_restart": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pscost_minreliable": 0,
    "threads": 1,
}
ATTEMPTS: dict[Solver, tuple[tuple[str, dict[str, Any]], ...]] = {
    "clarabel": (_QUICK, _CAREFUL, _SCS),
    "scs": (_SCS,),
    "highs": ((cp.HIGHS, _HIGHS),),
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
    on: Array  # from 0 to 1, for each set that starts and stops
    losses: Array  # kW and kvar, (2, steps)


class Solved(NamedTuple):
    """How a solve ended. There is a plan if it is optimal or inaccurate."""

    status: Status
    plan: Plan | None = None


_models: dict[object, Model] = {}  # the least recently used first


class Planner:
    """Plans for one feeder. A result depends on the outlook alone, never on earlier solves."""

    def __init__(
        self,
        feeder: Feeder,
        formulation: Formulation,
        solver: Solver = "clarabel",
        network: type[NetworkModel] | None = None,
        coarse: Coarse | None = None,
    ):
        """By default the network is a true relaxation, of the kind that the feeder allows."""
        network = network or (LeastLosses if isinstance(feeder.network, PhaseNetwork) else DistFlow)
        self._feeder, self._formulation, self._solver = feeder, formulation, solver
        self._network, self._fingerprint = network, fingerprint(feeder)
        self._coarse = coarse or Coarse()

    def model(self, outlook: Outlook) -> Model:
        """Return the posed problem. Windows share one if their demand is the same, or is given."""
        demand: object = (len(outlook.online), outlook.headroom)
        if outlook.demand is None:
            demand = np.array(self._feeder.loads.demand(outlook.window, None)).tobytes()
        coarse = (self._coarse.pooled, self._coarse.zones is None, self._coarse.block_steps)
        later = (outlook.delivered is None, tail_shape(self._feeder, outlook))
        key = (self._fingerprint, self._formulation, self._network, coarse, demand, later)
        model = _models.pop(key, None)
        model = model or Model(
            self._feeder, self._formulation, self._network, outlook, self._coarse
        )
        while sum(kept.steps * kept.network.nodes for kept in _models.values()) > CACHED_NODE_STEPS:
            del _models[next(iter(_models))]
        _models[key] = model
        model.pose(outlook)
        return model

    def solve(self, outlook: Outlook) -> Solved:
        """Try each solver in turn until one is sure; failing that, keep an inaccurate plan."""
        model, best = self.model(outlook), Solved("failed")
        model.solves += 1
        rough = self._coarse.pooled and self._formulation.bounding
        rough |= outlook.tangents is not None and len(outlook.tangents.sparse) > 0
        for solver, options in ATTEMPTS[self._solver]:
            if rough and solver == cp.CLARABEL:
                options = options | {"tol_gap_rel": ROUGH_ACCURACY}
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
    repeated = model.formulation.bounding and model.solves > FEW_BOUNDS
    largest = LARGEST_REPEATED if repeated else LARGEST_PARAMETRIC
    afresh = variables * parameters > (LARGEST_MOVING if model.formulation.moving else largest)
    try:
        data, chain, inverse = problem.get_problem_data(solver, ignore_dpp=afresh, solver_opts={})
    except ValueError:  # CVXPY's back end for many parameters fails on one that is times zero
        data, chain, inverse = problem.get_problem_data(solver, ignore_dpp=True, solver_opts={})
    if isinstance(model.network, Linearised) and outlook.tangents is not None:
        data = model.network.with_tangents(data, outlook.tangents, model.waste_price)
    try:
        with _own_highs_threads() if solver == cp.HIGHS else nullcontext():
            raw = chain.solver.solve_via_data(data, False, False, dict(options))
    except (cp.SolverError, ValueError):
        return Solved("failed")
    solution = chain.invert(raw, inverse)
    status = STATUSES.get(solution.status, "failed")
    if solver == cp.HIGHS and solution.status == cp.USER_LIMIT and np.isfinite(solution.opt_val):
        status = "inaccurate"  # the best that it found within its nodes
    if status in ("infeasible", "failed"):
        return Solved(status)
    return Solved(status, _read_plan(model, outlook, solution))


@contextmanager
def _own_highs_threads() -> Iterator[None]:
    """HiGHS keeps its first solve's threads, and fails any solve that asks for another number."""
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def _read_plan(model: Model, outlook: Outlook, solution: Any) -> Plan:
    def read(variable: cp.Variable) -> Array:
        values = solution.primal_vars[variable.id] if variable.size else []
        return np.reshape(values, variable.shape)

    feeder, units = model.feeder, model.feeder.units
    p_kw, q_kvar = read(model.p) * units.p_max_kw, read(model.q) * units.q_max_kvar
    charge_kw = read(model.charge) * feeder.storage.discharge_max_kw
    pickup, on, running = read(model.pickup).clip(0, 1), read(model.on), outlook.online.copy()
    running[:, np.flatnonzero(feeder.turbines.switched)] = on > 0.5
    if outlook.commitment is not None:
        follow_commitment(feeder, outlook.commitment, p_kw, q_kvar)
    cone_gap, droop_gap_pu = model.network.gaps(read)
    served = pickup * np.array(feeder.loads.demand(outlook.window, outlook.demand))
    return Plan(
        value=float(solution.opt_val) * model.score_unit,
        score_unit=model.score_unit,
        command=Command(pickup, p_kw, q_kvar),
        charge_kw=charge_kw,
        discharge_kw=p_kw[:, units.storage] + charge_kw,
        cone_gap=cone_gap,
        droop_gap_pu=droop_gap_pu * running[:, feeder.droop.units],
        on=on,
        losses=np.array([p_kw, q_kvar]).sum(axis=2) - served.sum(axis=2),
    )


def follow_commitment(feeder: Feeder, commitment: Mask, p_kw: Array, q_kvar: Array) -> None:
    """Remove the solver's rounding in place, since the plant reads on and off from the power."""
    where = slice(len(commitment)), np.flatnonzero(feeder.turbines.switched)
    p_kw[where] = commitment * np.maximum(p_kw[where], TRICKLE_KW)
    q_kvar[where] *= commitment
