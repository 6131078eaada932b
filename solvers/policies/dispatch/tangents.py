"""Which of the network's limits the decoder holds, as tangents at the exact power flow."""

import numpy as np

from envs.arrays import Array, Indices, Mask
from envs.compiling import compiled
from solvers.policies.dispatch.prices import Problem

SLOTS = 12  # the balance, and this many tangents less one
# In place of a row of the plant's table: an earlier tangent of a limit that has a newer one, the
# cut after a flow without a solution, and the tangent of a sum of limits.
OLD, COLLAPSE, JOINT = -1, -2, -3
PRECISION = 1e-3  # a limit is held once its excess is this near to the aim
BACK_OFF = 0.6  # the part of its power that a command keeps after a flow without a solution


@compiled()
def review(
    excess: Array,
    sweeps: Indices,
    refresh: bool,
    rows: Indices,
    family_ends: Indices,
    sources: Indices,
    prices: Array,
    counts: Indices,
) -> Indices:
    """Choose the tangents to take, and their slots.

    They are each family's worst broken limit and, with `refresh`, any that binds though it is well
    inside its aim. A broken limit keeps its old tangent beside the new one: it is curved, and one
    tangent at a time would zigzag around it.

    Args:
        excess: Beyond the aim, of the scenarios in `rows`.
        sweeps: Of their power flows; zero where one has no solution.
        sources: Each slot's row of the plant's table. These, `prices` and `counts` are updated.

    Returns:
        For each tangent: its place in `rows`, its slot, and its row of the table or `COLLAPSE`.
    """
    chosen, found = np.empty((len(rows) * SLOTS, 3), np.int64), 0
    taken, wanted = np.empty(SLOTS, np.bool_), np.empty(SLOTS + len(family_ends), np.int64)
    for place, row in enumerate(rows):
        source, price, count, start = sources[row], prices[row], 0, 0
        if sweeps[place] == 0:
            wanted[0], count = COLLAPSE, 1
        else:
            for slot in range(1, counts[row]):
                limit = source[slot]
                if limit >= 0 and price[slot] > 0:
                    off = excess[place, limit]
                    if off > PRECISION or (refresh and off < -PRECISION):
                        wanted[count], count = limit, count + 1
            for end in family_ends:
                worst, highest = -1, PRECISION
                for limit in range(start, end):
                    if excess[place, limit] > highest:
                        worst, highest = limit, excess[place, limit]
                if worst >= 0 and worst not in wanted[:count]:
                    wanted[count], count = worst, count + 1
                start = end
        taken.fill(False)
        for limit in wanted[:count]:
            slot = 0
            for other in range(1, counts[row]):
                if source[other] == limit != COLLAPSE and excess[place, limit] > 0:
                    source[other] = OLD
                elif source[other] == limit != COLLAPSE:
                    slot = other
            if slot == 0 and counts[row] < SLOTS:
                slot, counts[row] = counts[row], counts[row] + 1
            elif slot == 0:
                for other in range(1, SLOTS):
                    if not taken[other] and (slot == 0 or price[other] < price[slot]):
                        slot = other
            if slot:
                price[slot] *= source[slot] == limit != COLLAPSE
                source[slot], taken[slot] = limit, True
                chosen[found, 0], chosen[found, 1], chosen[found, 2] = place, slot, limit
                found += 1
    return chosen[:found]


@compiled()
def aims(chosen: Indices, excess: Array, late_rounds: int) -> tuple[Indices, Array]:
    """Return each chosen tangent's row of the table, and the excess that it is to remove.

    Late rounds aim ever further inside. A `COLLAPSE` needs neither figure, and gets row 0's.
    """
    limits, aimed = np.empty(len(chosen), np.int64), np.empty(len(chosen))
    for number in range(len(chosen)):
        limits[number] = max(chosen[number, 2], 0)
        aimed[number] = excess[chosen[number, 0], limits[number]] + PRECISION * late_rounds**2
    return limits, aimed


@compiled(error_model="numpy")
def review_jointly(
    problem: Problem, excess: Array, sweeps: Indices, family_ends: Indices, rows: Indices
) -> tuple[Indices, Array]:
    """Choose one tangent for all the broken limits of each family, and its slot.

    It is the tangent of their sum, each weighted by its excess. Arguments are as for `review`.

    Returns:
        The tangents as from `review`, and their weights, (tangents, the table's rows).
    """
    chosen, found = np.empty((len(rows) * len(family_ends), 4), np.int64), 0
    for place, row in enumerate(rows):
        taken, start = np.zeros(SLOTS, np.bool_), 0
        for end in family_ends:
            if excess[place, start:end].max() > PRECISION if sweeps[place] else start == 0:
                slot = _free_slot(problem, row, taken)
                chosen[found, 0], chosen[found, 1], taken[slot] = place, slot, True
                chosen[found, 2], chosen[found, 3] = start, end
                found += 1
            start = end
    weights = np.zeros((found, excess.shape[1]))
    for number, (place, _, start, end) in enumerate(chosen[:found]):
        worst = excess[place, start:end].max()
        for limit in range(start, end if sweeps[place] else 0):
            weights[number, limit] = max(excess[place, limit] / worst, 0.0)
        chosen[number, 2] = JOINT if sweeps[place] else COLLAPSE
    return chosen[:found, :3].copy(), weights


@compiled(error_model="numpy")
def _free_slot(problem: Problem, row: int, taken: Mask) -> int:
    """Return an unused slot. If there is none, merge the two cheapest, which moves no set-point."""
    price, slopes, bounds = problem.prices[row], problem.slopes[row], problem.bounds[row]
    if problem.counts[row] < SLOTS:
        problem.counts[row] += 1
        return problem.counts[row] - 1
    first = second = 0
    for slot in range(1, SLOTS):
        if not taken[slot] and (first == 0 or price[slot] < price[first]):
            first, second = slot, first
        elif not taken[slot] and (second == 0 or price[slot] < price[second]):
            second = slot
    if price[first] > 0:
        part = price[first] / (price[first] + price[second])
        for i in range(slopes.shape[1]):
            slopes[second, i] += part * (slopes[first, i] - slopes[second, i])
        bounds[second] += part * (bounds[first] - bounds[second])
        price[first], price[second] = 0.0, price[first] + price[second]
    return first


def write(
    problem: Problem, chosen: Indices, rows: Indices, gradients: Array, excess: Array
) -> None:
    """Put the chosen tangents into their slots, scaled so that the steepest slope is 1 per kVA.

    Args:
        gradients: Of each one's excess by the set-points.
        excess: Of each one, beyond its aim.
    """
    given = problem.x, problem.size_kva, problem.scale_kw
    _write(chosen, rows, gradients, excess, *given, problem.slopes, problem.bounds)


@compiled(error_model="numpy", _nrt=False)
def _write(
    chosen: Indices, rows: Indices, gradients: Array, excess: Array, set_points: Array,
    sizes: Array, scale_kw: float, slopes: Array, bounds: Array,
) -> None:  # fmt: skip
    for number in range(len(chosen)):
        slot, limit, row = chosen[number, 1], chosen[number, 2], rows[chosen[number, 0]]
        gradient, x, size = gradients[number], set_points[row], sizes[row]
        steepest, here = 1e-3 / scale_kw, 0.0
        for i in range(len(x)):
            if limit == COLLAPSE:
                gradient[i] = np.sign(x[i]) * size[i]
            steepest, here = max(steepest, abs(gradient[i]) / size[i]), here + gradient[i] * x[i]
        for i in range(len(x)):
            slopes[row, slot, i] = gradient[i] / steepest
        aim = BACK_OFF * here if limit == COLLAPSE else here - excess[number]
        bounds[row, slot] = aim / steepest
