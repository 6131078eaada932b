"""The rounds of prices and exact power flows that take targets to a safe command.

A round settles the prices, solves the power flow, and adds what that shows: the losses, and the
limits that break. Three methods follow each other, until the power flow finds a command safe:

1. Single tangents, one for each family's worst limit. They are exact while few limits bind.
2. Ceilings for the local limits, and a joint tangent for the rest of each family.
3. Backing off: as 2, but no load may rise again, so that the excess dies away.
"""

from copy import deepcopy
from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Indices, Mask, take
from envs.compiling import compiled, dot
from envs.flow.power_flow import Demand, Flow, Seeds
from envs.simulation.plant import Plant
from envs.simulation.signals import Command, DemandMap, command_layout
from solvers.policies.dispatch import ceilings, prices, tangents
from solvers.policies.dispatch.local_limits import LocalLimits
from solvers.policies.dispatch.prices import Problem
from solvers.policies.dispatch.tangents import PRECISION

SINGLE_ROUNDS, JOINT_ROUNDS, BACK_OFF_ROUNDS = 30, 12, 30
PATIENT_ROUNDS = 10  # after these, single tangents aim ever further inside the limits
# Single tangents are given up with more broken local limits than the first figure, or with more
# broken limits of any kind than the second after as many rounds as the third.
MANY_LOCAL, MANY_BROKEN, SHORT_TRIAL = 5, 50, 3


class Step(NamedTuple):
    """What the power flows of one step need beside the set-points."""

    levels: Array  # of the loads, in one row for all scenarios or in one each
    demand_map: DemandMap
    forming: Mask  # the droop units that run
    command: Command  # views of `Problem.x`


class _Checked(NamedTuple):
    """The power flows of some scenarios' set-points."""

    demand: Demand
    flow: Flow
    excess: Array  # beyond the aim, by row of the plant's table

    def rows(self, rows: Mask) -> "_Checked":
        return _Checked(take(self.demand, rows), take(self.flow, rows), self.excess[rows])

    def depth(self) -> Array:
        """Return each scenario's summed excess. It is zero only where every limit is held."""
        summed = self.excess.sum(axis=1, where=self.excess > PRECISION)
        return np.where(self.flow.converged, summed, np.inf)


class Rounds:
    """Runs the rounds on one plant, `margin` inside the network's limits."""

    def __init__(self, plant: Plant, margin: float, tolerance_kw: float, many_limits: bool) -> None:
        """Take how far the balance may be off. `Decoder` explains `many_limits`."""
        self._plant, self._margin, self._tolerance_kw = plant, margin, tolerance_kw
        self._many_limits, self._local = many_limits, LocalLimits(plant)
        self._columns, families = command_layout(plant.feeder).columns, plant.margins.families
        self._first_q = self._columns["q_kvar"].start
        self._family_ends = np.flatnonzero(np.append(families[1:] != families[:-1], True)) + 1

    def __call__(self, problem: Problem, step: Step, rows: Indices, safe: Mask) -> Problem:
        """Solve the scenarios in `rows`, and mark in `safe` whether each ends within its limits.

        Returns:
            The problem for the gradient. Its `x` is final, but its prices and ceilings are those
            before backing off, which hides what binds.
        """
        rows = self._single_tangents(problem, step, rows, safe)
        if len(rows):
            shape = problem.x.shape
            none = np.full(shape, np.inf), np.full(shape, -1), np.zeros(shape)
            problem = problem._replace(ceiling=none[0], holder=none[1], held_slope=none[2])
            rows = self._joint_tangents(problem, step, np.sort(rows), safe)
        if len(rows):
            prices.settle(problem, rows)
            self._back_off(deepcopy(problem)._replace(x=problem.x), step, rows, safe)
        return problem

    def _single_tangents(self, problem: Problem, step: Step, rows: Indices, safe: Mask) -> Indices:
        """Give each family's worst limit a tangent. Return the scenarios that need more."""
        sources, left, local = np.zeros(problem.prices.shape, np.int64), rows[:0], self._local
        slots = self._family_ends, sources, problem.prices, problem.counts
        for number in range(SINGLE_ROUNDS):
            _, flow, excess = checked = self._check(problem, step, rows)
            most = MANY_BROKEN if number >= SHORT_TRIAL else excess.size
            if self._many_limits and _has_many(excess, flow.sweeps, local.possible, most):
                local.look_at(excess[_with_many(excess, flow.sweeps, local.possible, most)])
                many = _with_many(excess, flow.sweeps, local.possible, most)
                left, rows = np.append(left, rows[many]), rows[~many]
                _, flow, excess = checked = checked.rows(~many)
            chosen = tangents.review(excess, flow.sweeps, number < PATIENT_ROUNDS, rows, *slots)
            if len(chosen):
                limits, aimed = tangents.aims(chosen, excess, max(number - PATIENT_ROUNDS, 0))
                slopes = self._slopes(step, rows, flow, chosen, self._plant.margins.seeds(limits))
                tangents.write(problem, chosen, rows, slopes, aimed)
            if number == SINGLE_ROUNDS - 1:
                left = np.append(left, rows[(checked.depth() > 0) & step.forming[rows].any(1)])
            rows = self._unfinished(problem, checked, chosen[:, 0], rows, safe)
            if not len(rows):
                break
        return left

    def _joint_tangents(self, problem: Problem, step: Step, rows: Indices, safe: Mask) -> Indices:
        """Hold the broken limits jointly. Return the scenarios that need more."""
        for _ in range(JOINT_ROUNDS):
            checked = self._check(problem, step, rows)
            broken = np.flatnonzero(checked.depth())
            self._hold_jointly(problem, step, rows, checked, afresh=True)
            rows = self._unfinished(problem, checked, broken, rows, safe)
            if not len(rows):
                break
        return rows

    def _back_off(self, problem: Problem, step: Step, rows: Indices, safe: Mask) -> None:
        """Hold the broken limits jointly and ever further inside, and let no load rise.

        A scenario that is still unsafe at the end gets the command that broke its limits least.
        """
        best, least = problem.x.copy(), np.full(len(safe), np.inf)
        for number in range(BACK_OFF_ROUNDS):
            checked = self._check(problem, step, rows)
            depth = checked.depth()
            better = depth <= least[rows]
            best[rows[better]], least[rows[better]] = problem.x[rows[better]], depth[better]
            at = rows[depth > 0], self._columns["pickup"]
            problem.ceiling[at] = np.minimum(problem.ceiling[at], problem.shift[at])
            checked.excess[checked.excess > 0] += PRECISION * number**2
            self._hold_jointly(problem, step, rows, checked, afresh=False)
            rows = self._unfinished(problem, checked, np.flatnonzero(depth), rows, safe)
            if not len(rows):
                return
        problem.x[rows] = best[rows]

    def _hold_jointly(
        self, problem: Problem, step: Step, rows: Indices, checked: _Checked, afresh: bool
    ) -> None:
        """Set ceilings for the broken local limits, and add a tangent for each family's others."""
        plant, (_, flow, excess) = self._plant, checked
        excess[~flow.converged] = 0
        self._local.look_at(excess)
        ceilings.hold(problem, self._local.table, np.array(step.levels), excess, rows, afresh)
        ends = self._family_ends
        chosen, weights = tangents.review_jointly(problem, excess, flow.sweeps, ends, rows)
        if len(chosen):
            slopes = self._slopes(step, rows, flow, chosen, plant.margins.weighted_seeds(weights))
            sums = np.einsum("ij,ij->i", weights, excess[chosen[:, 0]])
            tangents.write(problem, chosen, rows, slopes, sums)

    def _check(self, problem: Problem, step: Step, rows: Indices) -> _Checked:
        """Settle the prices, and solve the power flow of the set-points that they give."""
        prices.settle(problem, rows)
        plant, (_, demand_map, forming, command) = self._plant, step
        demand = demand_map.apply(command, rows)
        if len(rows) < len(forming):
            forming = forming.take(rows, 0)
        flow = plant.power_flow.solve(demand, forming)
        return _Checked(demand, flow, plant.margins.network_excess(flow, self._margin))

    def _slopes(
        self, step: Step, rows: Indices, flow: Flow, chosen: Indices, seeds: Seeds
    ) -> Array:
        """Return the chosen tangents' gradients by the set-points."""
        forming = step.forming
        if not len(chosen) == len(forming) == 1:
            places = chosen[:, 0].copy()
            flow, rows = Flow._make([field.take(places, 0) for field in flow]), rows.take(places)
            forming = forming.take(rows, 0)
        return step.demand_map.pull_back(self._plant.power_flow.adjoint(flow, forming, seeds), rows)

    def _unfinished(
        self, problem: Problem, checked: _Checked, changed: Indices, rows: Indices, safe: Mask
    ) -> Indices:
        """Learn the losses, and return the scenarios that need another round."""
        demand, flow, _ = checked
        left = _learn_losses(
            problem.targets, problem.edges, problem.x, problem.slopes, problem.bounds, demand.kw,
            flow.droop_kw, flow.sweeps, changed, rows, safe, self._first_q, self._tolerance_kw,
        )  # fmt: skip
        return rows[:left]


@compiled(_nrt=False)
def _has_many(excess: Array, sweeps: Indices, local: Mask, most: int) -> bool:
    """Tell whether a scenario breaks over `MANY_LOCAL` local limits, or over `most` in all."""
    for place in range(len(excess)):
        broken = broken_local = 0
        for limit in range(len(local)):
            is_broken = excess[place, limit] > PRECISION
            broken, broken_local = broken + is_broken, broken_local + (is_broken & local[limit])
        if sweeps[place] > 0 and (broken > most or broken_local > MANY_LOCAL):
            return True
    return False


def _with_many(excess: Array, sweeps: Indices, local: Mask, most: int) -> Mask:
    """Tell that of each scenario."""
    each = zip(excess[:, None], sweeps[:, None], strict=True)
    return np.array([_has_many(*one, local, most) for one in each], bool)


@compiled(_nrt=False)
def _learn_losses(
    packed_targets: Array, edges: Indices, x: Array, slopes: Array, bounds: Array,
    demand_kw: Array, droop_kw: Array, sweeps: Indices, places: Indices, rows: Indices, safe: Mask,
    first_q: int, tolerance_kw: float,
) -> int:  # fmt: skip
    """Put each flow's losses into its balance, and return how many scenarios need another round.

    Those move to the front of `rows`: their losses changed noticeably, or their place is among
    the ascending `places`. The others are `safe` if their balance holds. Where not even the losses
    can be supplied, the units stop giving Q, which causes them.
    """
    left = at = 0
    for place, row in enumerate(rows):
        changed = False
        while at < len(places) and places[at] == place:
            changed, at = True, at + 1
        short_kw = dot(slopes[row, 0], x[row]) - bounds[row, 0]
        if short_kw > tolerance_kw / 2:
            targets = prices.unpack(packed_targets[row], edges)
            for i in range(first_q, len(targets.span)):
                changed |= targets.span[i] > 0
                targets.low[i] = targets.span[i] = 0.0
        if sweeps[place]:
            before, bounds[row, 0] = bounds[row, 0], demand_kw[place].sum() - droop_kw[place]
            changed |= abs(bounds[row, 0] - before) > tolerance_kw
        safe[row] = not changed and abs(short_kw) <= tolerance_kw
        rows[left] = row
        left += changed
    return left
