"""A compiled active-set method for convex quadratic programs over non-negative variables.

It keeps a Cholesky factor UᵀU of the free variables' block and updates it as they come and go.
Zeros are skipped, so it is fastest with the variables that couple to few others first.
"""

import numpy as np

from envs.arrays import Array, Indices
from envs.compiling import compiled, dot

kernel = compiled(error_model="numpy", fastmath={"contract", "reassoc"})
ROUNDING = 1e-14


@kernel
def gram_matrix(values: Array, columns: Indices, starts: Indices, width: int) -> Array:
    """Return AAᵀ for an A in compressed sparse rows, none of them empty."""
    count = len(starts) - 1
    gram, dense = np.zeros((count, count)), np.zeros(width)
    first, last = np.empty(count, np.int64), np.empty(count, np.int64)
    for i in range(count):
        first[i], last[i] = width, -1
        for k in range(starts[i], starts[i + 1]):
            first[i], last[i] = min(first[i], columns[k]), max(last[i], columns[k])
            dense[columns[k]] = values[k]
        for j in range(i + 1):
            if first[j] <= last[i] and first[i] <= last[j]:
                total = 0.0
                # Unsigned indices spare the check for negative ones, which is most of the work.
                for entry in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
                    total += values[entry] * dense[np.uint64(columns[entry])]
                gram[i, j] = gram[j, i] = total
        for k in range(starts[i], starts[i + 1]):
            dense[columns[k]] = 0.0
    return gram


@kernel
def minimise(gram: Array, ridge: Array, linear: Array, start: Array) -> Array:
    """Return the x ≥ 0 that minimises ½ xᵀ(gram + diag(ridge))x − linear·x.

    Args:
        gram: Positive semidefinite, with entries of at most 1.
        ridge: Positive, and above the rounding error of `gram`.
        start: Any x ≥ 0. One with nearly the right zeros saves most of the work.
    """
    count, size = len(linear), len(linear[:0])  # not a literal 0, which would compile twice
    x, free, factor = start.copy(), np.empty(count, np.int64), np.empty((count, count))
    for index in range(count):
        if x[index] != 0:
            size = _release(factor, free, size, gram[index], ridge[index], index)
    for _ in range(30 * count):
        target = _pick(linear, free, size)
        _solve_lower(factor, target)
        _solve_upper(factor, target)
        length, blocking = 1.0, -1
        for k in range(size):
            if target[k] < 0 and x[free[k]] <= length * (x[free[k]] - target[k]):
                length, blocking = x[free[k]] / (x[free[k]] - target[k]), k
        for k in range(size):
            x[free[k]] = max((1 - length) * x[free[k]] + length * target[k], 0.0)
        if blocking >= 0:
            x[free[blocking]] = 0.0
            size = _fix(factor, free, size, blocking)
            continue

        slopes, before, total, steepest = linear.copy(), size, 1.0, 0.0
        for k in range(size):
            row, value = gram[free[k]], x[free[k]]
            for j in range(count):
                slopes[j] -= value * row[j]
        for k in range(size):
            slopes[free[k]] = 0.0
        for j in range(count):
            total, steepest = total + x[j], max(steepest, slopes[j])
        for index in range(count):
            if slopes[index] > max(ROUNDING * total, steepest / 10):
                size = _release(factor, free, size, gram[index], ridge[index], index)
        if size == before:
            break
    return x


@kernel
def _pick(values: Array, free: Indices, size: int) -> Array:
    """Return values[free[:size]], which numba would take seconds to compile."""
    picked = np.empty(size)
    for k in range(size):
        picked[k] = values[free[k]]
    return picked


@kernel
def _release(factor: Array, free: Indices, size: int, row: Array, ridge: float, index: int) -> int:
    """Append a variable to the free ones, and return their new number."""
    column = _pick(row, free, size)
    _solve_lower(factor, column)
    for k in range(size):
        factor[k, size] = column[k]
    factor[size, size] = np.sqrt(max(row[index] - dot(column, column), 0.0) + ridge)
    free[size] = index
    return size + 1


@kernel
def _fix(factor: Array, free: Indices, size: int, place: int) -> int:
    """Remove the free variable at `place`; Givens rotations make the factor triangular again."""
    for k in range(size):
        row = factor[k, max(place, k - 1) : size]
        for j in range(len(row) - 1):
            row[j] = row[j + 1]
    for k in range(place, size - 1):
        free[k] = free[k + 1]
        upper, lower = factor[k, k : size - 1], factor[k + 1, k : size - 1]
        length = np.hypot(upper[0], lower[0])
        cos, sin = upper[0] / length, lower[0] / length
        for j in range(len(upper)):
            upper[j], lower[j] = cos * upper[j] + sin * lower[j], cos * lower[j] - sin * upper[j]
    return size - 1


@kernel
def _solve_lower(factor: Array, values: Array) -> None:
    for k in range(len(values)):
        if values[k] != 0:
            values[k] /= factor[k, k]
            value, rest, row = values[k], values[k + 1 :], factor[k, k + 1 :]
            for j in range(len(rest)):
                rest[j] -= value * row[j]


@kernel
def _solve_upper(factor: Array, values: Array) -> None:
    for k in range(len(values) - 1, -1, -1):
        values[k] = (values[k] - dot(values[k + 1 :], factor[k, k + 1 :])) / factor[k, k]
