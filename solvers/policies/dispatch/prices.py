"""The prices at which the targets keep a few linear limits, and their implicit gradient.

Limit k is slopes[k] · x ≤ bounds[k], and limit 0, the balance, holds with equality. The prices μ
shift each logit by −gain × Σ μ slope. Each set-point falls as its price rises, so the prices
maximise a concave dual, which Newton's method climbs. A limit gives way by a tiny multiple of its
price, so that prices exist even where the limits cannot all be kept.
"""

from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Indices, Mask
from envs.compiling import compiled, dot
from solvers.policies.targets import Targets

KEPT_GAIN = 0.5  # a load below its floor yields to a price this much more slowly
GIVE, BALANCE_GIVE = 1e-11, 1e-14  # of the feeder's typical power, per unit of price
TOLERANCE = 1e-7  # of that power
MAX_STEPS, MAX_TRIES = 60, 30

# Plain loops throughout: numba takes seconds longer to compile array expressions.
# A loop that writes arrays must not reorder its sums. The compiler makes two copies of it and picks
# one by where the arrays lie in memory, so two runs would round differently.
FAST = {"contract"}
kernel = compiled(error_model="numpy", fastmath=FAST)
# For what allocates nothing. Counting references to a `Problem` would take longer than the work.
stage = compiled(error_model="numpy", fastmath=FAST, _nrt=False)
inline = compiled(error_model="numpy", fastmath=FAST, _nrt=False, forceinline=True)


class Problem(NamedTuple):
    """A batch's targets and linear limits, with their solution so far. Kernels change it in place.

    Unless a field says otherwise, its shape is (scenarios, set-points).
    """

    targets: Array  # packed, (scenarios, the layout's width)
    edges: Indices  # of their layout
    scale_kw: float  # the feeder's typical power
    size_kva: Array  # of a set-point of 1
    gain: Array
    slopes: Array  # (scenarios, slots, set-points)
    bounds: Array  # (scenarios, slots)
    prices: Array  # likewise
    counts: Indices  # of the slots in use, (scenarios,)
    x: Array  # the set-points
    shift: Array  # of their logits, by the prices
    yielding: Array  # −dx / d(their price)
    # These three have no columns until `ceilings` needs them.
    ceiling: Array  # on each shift
    holder: Indices  # the local limit that set it, as a row of the plant's table, or −1
    held_slope: Array  # that limit's slope


@compiled(inline="always")  # so that its views count references only if its caller does
def unpack(row: Array, edges: Indices) -> Targets:
    """`Layout.unpack` for one scenario's targets, inside a kernel."""
    a, b, c, d = edges[1], edges[2], edges[3], edges[4]
    return Targets(row[:a], row[a:b], row[b:c], row[c:d], row[d:])


@inline
def sigmoid(logit: float) -> float:
    """Return 1 / (1 + exp(−logit)), to 1e-13.

    It takes exp(z) as exp(z / 256)²⁵⁶, with a Taylor series. Unlike a call to the library, that
    lets a loop work on several set-points at once.
    """
    r = min(max(-logit, -36.0), 36.0) / 256
    power = 1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880))))
    power = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * power))))
    for _ in range(8):
        power *= power
    return 1 / (1 + power) * (logit >= -36)


@inline
def set_point(targets: Targets, i: int, shift: float) -> tuple[float, float]:
    """Return one set-point at this shift, and its slope by the shift."""
    part = sigmoid(targets.logit[i] + shift)
    kept = sigmoid(targets.kept[i] + KEPT_GAIN * shift) if i < len(targets.kept) else 1.0
    low, span = targets.low[i], targets.span[i]
    return low * kept + span * part, KEPT_GAIN * low * kept * (1 - kept) + span * part * (1 - part)


@inline
def _capped(shift: Array, ceiling: Array, i: int) -> float:
    return float(min(shift[i], ceiling[i]) if len(ceiling) else shift[i])


@stage
def _respond(problem: Problem, row: int) -> None:
    """Fill in one scenario's `x`, `shift` and `yielding` at its prices.

    It is `set_point` for all of them, in loops that work on several at once.
    """
    _, low, span, logit, kept = unpack(problem.targets[row], problem.edges)
    x, shift, yielding = problem.x[row], problem.shift[row], problem.yielding[row]
    gain, ceiling = problem.gain[row], problem.ceiling[row]
    for i in range(len(x)):
        shift[i] = 0.0
    for k in range(problem.counts[row]):
        price, slopes = problem.prices[row, k], problem.slopes[row, k]
        for i in range(len(x) if price else 0):
            shift[i] -= price * slopes[i] * gain[i]
    for i in range(len(x)):
        part = sigmoid(logit[i] + _capped(shift, ceiling, i))
        x[i], yielding[i] = low[i] + span[i] * part, gain[i] * span[i] * part * (1 - part)
    for i in range(len(kept)):
        part = sigmoid(kept[i] + KEPT_GAIN * _capped(shift, ceiling, i))
        x[i] -= low[i] * (1 - part)
        yielding[i] += KEPT_GAIN * gain[i] * low[i] * part * (1 - part)
    for i in range(len(ceiling)):
        yielding[i] *= shift[i] <= ceiling[i]


@inline
def _give(limit: int, scale_kw: float) -> float:
    return scale_kw * (GIVE if limit else BALANCE_GIVE)


@stage
def _solve_free(matrix: Array, right: Array, free: Mask, work: Array, out: Array) -> None:
    """Solve the `free` rows and columns by elimination in `work`; the other unknowns are zero."""
    size = len(right)
    for a in range(size):
        out[a] = right[a] * free[a]
        for b in range(size):
            work[a, b] = matrix[a, b]
    for a in range(size):
        for b in range(a + 1, size if free[a] else 0):
            if free[b]:
                factor = work[b, a] / work[a, a]
                out[b] -= factor * out[a]
                for c in range(a, size):
                    work[b, c] -= factor * work[a, c]
    for a in range(size - 1, -1, -1):
        if free[a]:
            for b in range(a + 1, size):
                out[a] -= work[a, b] * out[b]
            out[a] /= work[a, a]


@stage
def _solve_signed(
    matrix: Array, right: Array, free: Mask, signed: Mask, work: Array, out: Array
) -> None:
    """Solve, taking the most negative of the `signed` unknowns out of `free` until none is."""
    while True:
        _solve_free(matrix, right, free, work, out)
        worst = 0
        for a in range(1, len(out)):
            if signed[a] and out[a] < (out[worst] if worst else 0.0):
                worst = a
        if worst == 0:
            return
        free[worst] = False


@compiled(fastmath=FAST | {"reassoc"}, _nrt=False)
def _weighted_dot(left: Array, weights: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(weights)):
        total += left[i] * weights[i] * right[i]
    return total


@stage
def _curvature(slopes: Array, yielding: Array, free: Mask, scale_kw: float, matrix: Array) -> None:
    """Fill in how fast each `free` limit's excess falls with each such limit's price."""
    for a in range(len(free)):
        for b in range(a + 1):
            both = free[a] and free[b]
            matrix[a, b] = _weighted_dot(slopes[a], yielding, slopes[b]) if both else 0.0
            matrix[b, a] = matrix[a, b]
        matrix[a, a] += 1e-9 * abs(matrix[a, a]) + _give(a, scale_kw)


@inline
def _excess(problem: Problem, row: int, k: int) -> float:
    allowed = problem.bounds[row, k] + _give(k, problem.scale_kw) * problem.prices[row, k]
    return dot(problem.slopes[row, k], problem.x[row]) - allowed


@kernel
def settle(problem: Problem, rows: Indices) -> None:
    """Find the prices of the scenarios in `rows`, starting from those that they have.

    It stops after `MAX_STEPS` whatever it has found. The decoder judges the result by the exact
    power flow and by the balance, and reports what is left.
    """
    slots = problem.prices.shape[1]
    scratch = np.empty((3, slots)), np.empty((2, slots), np.bool_), np.empty((2, slots, slots))
    for row in rows:
        _settle_one(problem, row, *scratch)


@stage
def _settle_one(problem: Problem, row: int, vectors: Array, flags: Mask, matrices: Array) -> None:
    count, scale_kw, prices = problem.counts[row], problem.scale_kw, problem.prices[row]
    excess, step, start = vectors[0, :count], vectors[1, :count], vectors[2, :count]
    free, signed, matrix, work = flags[0, :count], flags[1, :count], matrices[0], matrices[1]
    _respond(problem, row)
    for _ in range(MAX_STEPS):
        error = 0.0
        for k in range(count):
            excess[k], signed[k] = _excess(problem, row, k), k > 0 and prices[k] == 0
            free[k], start[k] = not signed[k] or excess[k] > 0, prices[k]
            error = max(error, abs(excess[k]) * free[k])
        if error <= TOLERANCE * scale_kw:
            break
        _curvature(problem.slopes[row], problem.yielding[row], free, scale_kw, matrix)
        _solve_signed(matrix, excess, free, signed, work, step)
        _search_along(problem, row, start, step, dot(step, excess))


@stage
def _search_along(problem: Problem, row: int, start: Array, step: Array, rise: float) -> None:
    """Move the prices to about where the dual stops rising, but short of a negative price.

    Args:
        start: A copy of the prices.
        rise: The dual's slope along `step` there.
    """
    prices = problem.prices[row, : len(step)]
    largest, longest, blocker, length = 0.0, np.inf, 0, 1.0
    for price in prices:
        largest = max(largest, abs(price))
    for k in range(len(step)):
        length = min(length, (4 + 2 * largest) / (abs(step[k]) + 1e-300))
        if k > 0 and step[k] < 0 and -prices[k] / step[k] < longest:
            longest, blocker = -prices[k] / step[k], k
    short, far = 0.0, np.inf
    for _ in range(MAX_TRIES):
        length = min(length, longest)
        for k in range(len(step)):
            prices[k] = start[k] + length * step[k]
        if length == longest:
            prices[blocker] = 0.0
        _respond(problem, row)
        slope = 0.0
        for k in range(len(step)):
            if step[k]:
                slope += step[k] * _excess(problem, row, k)
        if -0.2 * rise <= slope <= 0.3 * rise or (slope > 0 and length == longest):
            break
        short, far = (length, far) if slope > 0 else (short, length)
        length = 3 * length if far == np.inf else (short + far) / 2


@kernel
def net_of_prices(problem: Problem, balance: Array, gradient: Array) -> Array:
    """Return a gradient by the set-points, less what the prices take back of a change in each.

    By the implicit function theorem, prices change so that every binding limit still holds.

    Args:
        balance: The balance's true slopes, with the losses', (scenarios, set-points).
    """
    net, slots = gradient.copy(), problem.prices.shape[1]
    matrix, work = np.empty((slots, slots)), np.empty((slots, slots))
    for row in range(len(gradient)):
        count, slopes, yielding = problem.counts[row], problem.slopes[row], problem.yielding[row]
        binds, right, worth = np.empty(count, np.bool_), np.empty(count), np.empty(count)
        for k in range(count):
            binds[k] = k == 0 or problem.prices[row, k] > 0
            right[k] = _weighted_dot(slopes[k], yielding, gradient[row])
        _curvature(slopes, yielding, binds, problem.scale_kw, matrix)
        for k in range(count):
            matrix[k, 0] += _weighted_dot(slopes[k], yielding, balance[row])
            matrix[k, 0] -= _weighted_dot(slopes[k], yielding, slopes[0])
        _solve_free(matrix, right, binds, work, worth)
        for k in range(count):
            true = slopes[k] if k else balance[row]
            for i in range(len(true)):
                net[row, i] -= worth[k] * true[i]
    return net


@kernel
def by_targets(problem: Problem, net: Array) -> Array:
    """Turn a gradient by the set-points, at fixed prices, into one by the packed targets."""
    found = np.zeros(problem.targets.shape)
    for row in range(len(net)):
        targets, by = unpack(problem.targets[row], problem.edges), unpack(found[row], problem.edges)
        shift, ceiling, each = problem.shift[row], problem.ceiling[row], net[row]
        for i in range(len(each)):
            part = sigmoid(targets.logit[i] + _capped(shift, ceiling, i))
            by.low[i], by.span[i] = each[i], each[i] * part
            by.logit[i] = each[i] * targets.span[i] * part * (1 - part)
        for i in range(len(targets.kept)):
            part = sigmoid(targets.kept[i] + KEPT_GAIN * _capped(shift, ceiling, i))
            by.low[i], by.kept[i] = each[i] * part, each[i] * targets.low[i] * part * (1 - part)
    return found
