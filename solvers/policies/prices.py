"""The prices at which wishes keep a few linear limits, and their implicit gradient.

Limit k is slopes[k] · x ≤ bounds[k], and limit 0, the balance, holds with equality. Its price μ
lowers every logit by gain × Σ μ slope. Each set-point falls as its price rises, so the prices
maximise a concave dual, which Newton's method climbs. A limit gives way by a tiny multiple of its
price, so that prices exist even where the limits cannot all be kept.
"""

import numpy as np

from envs.arrays import Array, Indices, Mask
from envs.compiling import compiled, dot

KEPT_GAIN = 0.5  # a load below its floor yields to a price this much more slowly
GIVE, BALANCE_GIVE = 1e-11, 1e-14  # of the feeder's typical power, per unit of price
TOLERANCE = 1e-7  # of that power
SET_POINTS, SHIFT, YIELDING = range(3)  # the rows of a scenario's response
MAX_STEPS, MAX_TRIES = 60, 30

# Plain loops throughout: numba takes seconds longer to compile array expressions.
kernel = compiled(error_model="numpy", fastmath={"reassoc", "contract", "nsz"})


@kernel
def _sigmoid(logit: float) -> float:
    return 1.0 if logit > 36 else 0.0 if logit < -36 else 1 / (1 + np.exp(-logit))


@kernel
def _respond(wishes: Array, gain: Array, slopes: Array, prices: Array, response: Array) -> None:
    """Fill in the set-points at these prices, their logits' shifts, and -dx / d(their price)."""
    x, shift, yielding, n = response[SET_POINTS], response[SHIFT], response[YIELDING], len(gain)
    low, span, logit, kept = wishes[:n], wishes[n:], wishes[2 * n :], wishes[3 * n :]
    for i in range(len(x)):
        shift[i] = 0.0
    for k in range(len(prices)):
        for i in range(len(x) if prices[k] else 0):
            shift[i] -= prices[k] * slopes[k, i] * gain[i]
    for i in range(len(x)):
        part = _sigmoid(logit[i] + shift[i])
        x[i], yielding[i] = low[i] + span[i] * part, gain[i] * span[i] * part * (1 - part)
    for i in range(len(kept)):
        part = _sigmoid(kept[i] + KEPT_GAIN * shift[i])
        x[i] -= low[i] * (1 - part)
        yielding[i] += KEPT_GAIN * gain[i] * low[i] * part * (1 - part)


@kernel
def _give(limit: int, scale_kw: float) -> float:
    return scale_kw * (GIVE if limit else BALANCE_GIVE)


@kernel
def _solve_free(matrix: Array, right: Array, free: Mask, out: Array) -> None:
    """Solve the `free` rows and columns by elimination; the other unknowns are zero."""
    work, size = matrix.copy(), len(right)
    for a in range(size):
        out[a] = right[a] * free[a]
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


@kernel
def _solve_signed(matrix: Array, right: Array, free: Mask, signed: Mask, out: Array) -> None:
    """Solve, taking the most negative of the `signed` unknowns out of `free` until none is."""
    while True:
        _solve_free(matrix, right, free, out)
        worst = 0
        for a in range(1, len(out)):
            if signed[a] and out[a] < (out[worst] if worst else 0.0):
                worst = a
        if worst == 0:
            return
        free[worst] = False


@kernel
def _curvature(left: Array, right: Array, yielding: Array, live: Indices, scale_kw: float) -> Array:
    matrix = np.empty((len(live), len(live)))
    for a, k in enumerate(live):
        for b, m in enumerate(live):
            total = 0.0
            for i in range(len(yielding)):
                total += left[k, i] * yielding[i] * right[m, i]
            matrix[a, b] = total
        matrix[a, a] += 1e-9 * abs(matrix[a, a]) + _give(k, scale_kw)
    return matrix


@kernel
def settle(
    wishes: Array, gains: Array, limits: tuple[Array, Array, Array, Indices], responses: Array,
    rows: Indices, scale_kw: float,
) -> None:  # fmt: skip
    """Find the prices of the scenarios in `rows`, starting from those that they have.

    Args:
        limits: The slopes, bounds and prices, and each scenario's number of limits.
        responses: Filled in, (scenarios, 3, set-points).
    """
    for row in rows:
        slopes, bounds, count = limits[0][row], limits[1][row], limits[3][row]
        prices, response = limits[2][row, :count], responses[row]
        x, yielding, gain = response[SET_POINTS], response[YIELDING], gains[row]
        live, start = np.arange(count), np.empty(count)
        excess, step = np.empty(count), np.empty(count)
        free, signed = np.empty(count, np.bool_), np.empty(count, np.bool_)
        _respond(wishes[row], gain, slopes, prices, response)
        for _ in range(MAX_STEPS):
            error, largest = 0.0, 0.0
            for k in live:
                excess[k] = dot(slopes[k], x) - bounds[k] - _give(k, scale_kw) * prices[k]
                signed[k] = k > 0 and prices[k] == 0
                free[k] = not signed[k] or excess[k] > 0
                error, largest = max(error, abs(excess[k]) * free[k]), max(largest, abs(prices[k]))
            if error <= TOLERANCE * scale_kw:
                break
            matrix = _curvature(slopes, slopes, yielding, live, scale_kw)
            _solve_signed(matrix, excess, free, signed, step)

            # Search for about where the dual stops rising, short of a negative price.
            rise, longest, blocker, length = dot(step, excess), np.inf, 0, 1.0
            for k in live:
                start[k] = prices[k]
                length = min(length, (4 + 2 * largest) / (abs(step[k]) + 1e-300))
                if k > 0 and step[k] < 0 and -prices[k] / step[k] < longest:
                    longest, blocker = -prices[k] / step[k], k
            short, far = 0.0, np.inf
            for _ in range(MAX_TRIES):
                length = min(length, longest)
                for k in live:
                    prices[k] = start[k] + length * step[k]
                if length == longest:
                    prices[blocker] = 0.0
                _respond(wishes[row], gain, slopes, prices, response)
                slope = 0.0
                for k in live:
                    slope += step[k] * (
                        dot(slopes[k], x) - bounds[k] - _give(k, scale_kw) * prices[k]
                    )
                if -0.2 * rise <= slope <= 0.3 * rise or (slope > 0 and length == longest):
                    break
                short, far = (length, far) if slope > 0 else (short, length)
                length = 3 * length if far == np.inf else (short + far) / 2


@kernel
def pull_back(
    wishes: Array, responses: Array, slopes: Array, prices: Array, balance: Array,
    scale_kw: float, gradient: Array,
) -> Array:  # fmt: skip
    """Turn gradients by the set-points into gradients by the wishes.

    By the implicit function theorem, prices change so that every binding limit still holds.

    Args:
        balance: The balance's true slopes, with the losses', (scenarios, set-points).
    """
    found, n = np.empty(wishes.shape), gradient.shape[1]
    for row in range(len(gradient)):
        shift, yielding = responses[row, SHIFT], responses[row, YIELDING]
        live = np.array([k for k, price in enumerate(prices[row]) if k == 0 or price > 0])
        true = slopes[row].copy()
        for i in range(n):
            true[0, i] = balance[row, i]
        matrix = _curvature(slopes[row], true, yielding, live, scale_kw)
        right, worth = np.zeros(len(live)), np.empty(len(live))
        for a, k in enumerate(live):
            for i in range(n):
                right[a] += slopes[row, k, i] * yielding[i] * gradient[row, i]
        _solve_free(matrix, right, np.ones(len(live), np.bool_), worth)
        for i in range(n):
            net = gradient[row, i]
            for a, k in enumerate(live):
                net -= worth[a] * true[k, i]
            part = _sigmoid(wishes[row, 2 * n + i] + shift[i])
            found[row, i], found[row, n + i] = net, net * part
            found[row, 2 * n + i] = net * wishes[row, n + i] * part * (1 - part)
            if 3 * n + i < wishes.shape[1]:
                part = _sigmoid(wishes[row, 3 * n + i] + KEPT_GAIN * shift[i])
                found[row, i] = net * part
                found[row, 3 * n + i] = net * wishes[row, i] * part * (1 - part)
    return found
