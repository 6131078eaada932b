"""Which of the network's limits the decoder holds, as tangents at the exact power flow."""

import numpy as np

from envs.arrays import Array, Indices
from envs.compiling import compiled

SLOTS = 12  # the balance, and this many tangents less one
OLD, COLLAPSE = -1, -2  # in place of a row of the plant's table
PRECISION = 1e-3  # a limit is held once its excess is this near to the aim
BACK_OFF = 0.6  # the part of its power that a command keeps after a flow without a solution


@compiled()
def review(
    excess: Array,
    sweeps: Indices,
    family_ends: Indices,
    refresh: bool,
    sources: Indices,
    prices: Array,
    counts: Indices,
    rows: Indices,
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
                worst = start + np.argmax(excess[place, start:end])
                if excess[place, worst] > PRECISION and worst not in wanted[:count]:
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


@compiled(error_model="numpy")
def write(
    chosen: Indices, rows: Indices, gradients: Array, excess: Array, set_points: Array,
    sizes: Array, scale_kw: float, slopes: Array, bounds: Array,
) -> None:  # fmt: skip
    """Put `review`'s tangents into their slots, scaled so that the steepest slope is 1 per kVA.

    Args:
        gradients: Of each one's excess by the set-points.
        sizes: Of the set-points, in kVA.
    """
    for number in range(len(chosen)):
        place, slot, limit = chosen[number, 0], chosen[number, 1], chosen[number, 2]
        row, gradient = rows[place], gradients[number]
        x, size = set_points[row], sizes[row]
        steepest, here = 1e-3 / scale_kw, 0.0
        for i in range(len(x)):
            if limit == COLLAPSE:
                gradient[i] = np.sign(x[i]) * size[i]
            steepest, here = max(steepest, abs(gradient[i]) / size[i]), here + gradient[i] * x[i]
        for i in range(len(x)):
            slopes[row, slot, i] = gradient[i] / steepest
        aim = BACK_OFF * here if limit == COLLAPSE else here - excess[place, limit]
        bounds[row, slot] = aim / steepest
