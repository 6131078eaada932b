"""Solves a coarse problem first, and the whole one only if the exact flow shows a need."""

import numpy as np

from envs.arrays import Array, Mask
from envs.grid.phase_network import PhaseNetwork
from envs.simulation.plant import Plant
from solvers.relaxed.exact import Point, exact_point
from solvers.relaxed.planner import ROUGH_ACCURACY, Plan, Planner, Solved, Solver
from solvers.relaxed.pools import unpool
from solvers.relaxed.program import Coarse, Formulation, Outlook

# The most that the coarse problem may overrate a plan, as a part of its value. With zones, most
# of that is losses in later steps, which the plans of those steps will see.
POOL_ERROR, ZONE_ERROR = 4e-4, 3e-3
ZONE_EXCESS, LEEWAYS = 0.05, 2.5  # the most in a later step: as a part of a limit, and in leeways
EVENNESS = (0.0, 0.25, 0.5, 1.0)  # see `unpool`


class PooledBoundPlanner(Planner):
    """Pools the leeway, which is a relaxation. Only the value of its plan is of use."""

    def __init__(self, plant: Plant, formulation: Formulation) -> None:
        super().__init__(plant.feeder, formulation)
        self._pooled = Planner(plant.feeder, formulation, coarse=Coarse(pooled=True))
        self._plant = plant

    def solve(self, outlook: Outlook) -> Solved:
        """Return the pooled plan if single loads can follow it at little cost."""
        status, pooled = self._pooled.solve(outlook)
        if pooled is not None and status == "optimal":
            rounding = ROUGH_ACCURACY * max(pooled.value, pooled.score_unit)
            for evenness in EVENNESS:
                plan, error = _unpooled(self._plant, outlook, pooled, evenness)
                error += rounding + self._network_error(outlook, pooled, plan)
                if error <= POOL_ERROR * plan.value:
                    return Solved(status, plan._replace(value=plan.value + rounding))
        return super().solve(outlook)

    def _network_error(self, outlook: Outlook, pooled: Plan, plan: Plan) -> float:
        """Estimate how much more score the network takes from `plan` than from `pooled`."""
        if isinstance(self._feeder.network, PhaseNetwork):  # its relaxation has only the balances
            moved = plan.command.pickup - pooled.command.pickup
            kvar = (moved * self._feeder.loads.demand(outlook.window, outlook.demand)[1]).sum(1)
            return _lost_score(self._plant, outlook, plan, kvar)
        before, after = (exact_point(self._plant, outlook, each) for each in (pooled, plan))
        excess = after.excess.max(axis=1, initial=0) - before.excess.max(axis=1, initial=0)
        return _lost_score(self._plant, outlook, plan, _losses(after) - _losses(before), excess)


class ZonedPlanner(Planner):
    """Plans the first step exactly, and the later ones on zones and with a pooled leeway."""

    def __init__(self, plant: Plant, formulation: Formulation, solver: Solver, zones: Mask) -> None:
        super().__init__(plant.feeder, formulation, solver)
        self._zoned = Planner(plant.feeder, formulation, solver, coarse=Coarse(True, zones))
        self._plant = plant

    def solve(self, outlook: Outlook) -> Solved:
        """Return the coarse plan if the exact flow nearly bears it out."""
        if len(outlook.online) > 1:
            status, pooled = self._zoned.solve(outlook)
            if pooled is not None and status == "optimal":
                plan, error = _unpooled(self._plant, outlook, pooled, 0.0)
                if self._holds(outlook, plan, error):
                    return Solved(status, plan)
        return super().solve(outlook)

    def _holds(self, outlook: Outlook, plan: Plan, shedding_cost: float) -> bool:
        """A later step may exceed a limit by what the leeway lets its own plan give up."""
        point = exact_point(self._plant, outlook, plan)
        allowed = min(LEEWAYS * self._feeder.rules.leeway, ZONE_EXCESS)
        lost = _lost_score(self._plant, outlook, plan, _losses(point) - plan.losses[0])
        within = point.excess[1:].max() <= allowed
        return bool(within and shedding_cost + lost <= ZONE_ERROR * plan.value)


def _unpooled(plant: Plant, outlook: Outlook, pooled: Plan, evenness: float) -> tuple[Plan, float]:
    pickup, shedding_cost = unpool(plant.feeder, outlook, pooled.command.pickup, evenness)
    return pooled._replace(command=pooled.command._replace(pickup=pickup)), shedding_cost


def _lost_score(
    plant: Plant, outlook: Outlook, plan: Plan, lost_kw: Array, excess: Array | float = 0.0
) -> float:
    """Price unplanned losses as load that is not served, and an excess as that part of the load."""
    loads = plant.feeder.loads
    demand_kw = loads.demand(outlook.window, outlook.demand)[0]
    served_kw = plan.command.pickup * demand_kw * loads.consumes
    worth = served_kw @ loads.priority * plant.feeder.rules.step_hours
    worth *= plant.feeder.weights(len(worth), outlook.step)
    lost_part = np.maximum(lost_kw.sum(), 0) / max(served_kw.sum(), 1e-9)
    return float(((lost_part + np.maximum(excess, 0)) * worth).sum())


def _losses(point: Point) -> Array:
    """Return each step's losses in kW. Without a flow they are NaN, which fails every test."""
    return np.where(np.isfinite(point.mismatch), point.losses[:, 0], np.nan)
