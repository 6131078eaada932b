"""The quadratically constrained linear program (QCLP) that every CPO update solves.

Coordinates are whitened, so the trust region is a ball. The optimum is then the projection, on
the rows, of the largest multiple of the objective whose projection stays inside the ball.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from envs.arrays import Array
from solvers.learning.active_set import gram_matrix, minimise

# A recovery step may spend this share of the radius on the violation; the objective gets the rest.
RECOVERY_SHARE = 0.9
TOLERANCE = 1e-9  # on a row or on the step's length, as a share of the radius
HARD = 1e-13  # the give of a row that must hold; with none, parallel rows would be singular
LONGEST_REACH = 1e5  # in radii: a multiple of the objective that stands for infinity


class Step(NamedTuple):
    """A solution of the QCLP."""

    z: Array
    multipliers: Array  # one per row; those of the loosened rows in a recovery step
    feasible: bool


def solve_qclp(
    objective: Array, rows: Array | sparse.csr_array, offsets: Array, trust_region: float
) -> Step:
    """Maximise objective·z subject to rows·z + offsets ≤ 0 and ‖z‖² ≤ trust_region.

    If no z meets every row, each row is loosened to the violation left by the short step that
    minimises the sum of squared violations, and the objective is maximised under those rows.
    Scale the rows so that their violations compare. Of several optima, the shortest is returned.
    """
    radius, gain = np.sqrt(trust_region), np.linalg.norm(objective)
    matrix = sparse.csr_array(rows)
    lengths = np.sqrt(
        sparse.csr_array((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape).sum(axis=1)
    )
    feasible = bool(np.all(offsets <= radius * lengths * (1 + TOLERANCE)))
    kept = np.flatnonzero((lengths > 0) & (offsets + radius * lengths > 0))  # no other can bind
    kept = kept[np.argsort(np.diff(matrix.indptr)[kept], kind="stable")]
    normals, lengths = matrix[kept], lengths[kept]
    normals.data = normals.data / np.repeat(lengths, np.diff(normals.indptr))
    levels = offsets[kept] / (radius * lengths)
    projection, direction = _Projection(normals), objective / gain if gain > 0 else objective

    if feasible:
        inner = projection(np.zeros(len(objective)), levels)
        excess = max(np.linalg.norm(inner) - 1, (normals @ inner + levels).max(initial=0))
        feasible = bool(excess <= TOLERANCE)
    if not feasible:
        inner = _least_violation(projection, levels, lengths)
        levels = np.minimum(levels, -(normals @ inner))

    z, reach = _best_in_ball(projection, direction, levels, inner)
    multipliers = np.zeros(len(offsets))
    multipliers[kept] = projection.forces * gain / (reach * lengths)
    if projection.forces.max(initial=0) * HARD > TOLERANCE:  # the rows gave way noticeably
        projection.forces[:] = 0
        z = projection(z, levels)
    return Step(radius * _pull_inside(z, inner), multipliers, feasible)


class _Projection:
    """Projects points on rows of unit length, through the dual problem."""

    def __init__(self, normals: sparse.csr_array) -> None:
        self.normals, self.columns = normals, normals.T
        self.gram = gram_matrix(normals.data, normals.indices, normals.indptr, normals.shape[1])
        self.forces = np.zeros(len(self.gram))  # the last multipliers, which start the next solve

    def __call__(self, point: Array, levels: Array, give: Array | float = 0.0) -> Array:
        """Minimise ‖z − point‖² + Σ violation² / give."""
        excess, ridge = self.normals @ point + levels, np.full(len(levels), HARD) + give
        self.forces = minimise(self.gram, ridge, excess, self.forces)
        return point - self.columns @ self.forces


def _least_violation(projection: _Projection, levels: Array, lengths: Array) -> Array:
    """Return the z within `RECOVERY_SHARE` of the origin with the least squared violation."""
    weights = (lengths / lengths.max(initial=0)) ** 2
    pull = weights * np.maximum(levels, 0)
    steepness = float(np.linalg.norm(projection.columns @ pull))
    origin = np.zeros(projection.normals.shape[1])
    if steepness == 0:
        return origin
    first = RECOVERY_SHARE / steepness
    projection.forces = first * pull

    def path(penalty: float) -> Array:
        return projection(origin, levels, 1 / (penalty * weights))

    # Beyond this penalty, the multipliers of rows that contradict each other drown z in rounding.
    highest = max(first, 1e8 / max(pull.max(), 1.0))
    z, _ = _reach_sphere(path, lambda z: np.linalg.norm(z) / RECOVERY_SHARE - 1, -1, first, highest)
    return z / max(np.linalg.norm(z) / RECOVERY_SHARE, 1)


def _best_in_ball(
    projection: _Projection, direction: Array, levels: Array, inner: Array
) -> tuple[Array, float]:
    """Return the optimum and the reach that gives it. `inner` is the shortest z on the rows."""
    room = max(1 - float(inner @ inner), TOLERANCE**2)
    # While the same rows bind, ‖z‖² is linear in the squared reach, and a secant step is exact.
    z, squared_reach = _reach_sphere(
        lambda squared: projection(np.sqrt(squared) * direction, levels),
        lambda z: float(z @ z) - 1,
        -room,
        room,
        LONGEST_REACH**2,
    )
    return z, np.sqrt(squared_reach)


def _pull_inside(z: Array, inner: Array) -> Array:
    """Move z toward `inner` until it is in the ball; nearly opposed rows can leave it outside."""
    away = z - inner
    if z @ z <= 1 or not away.any():
        return z
    half, room = float(inner @ away), max(1 - float(inner @ inner), 0)
    return inner + away * (np.sqrt(half**2 + room * (away @ away)) - half) / (away @ away)


def _reach_sphere(
    path: Callable[[float], Array],
    overshoot: Callable[[Array], float],
    at_zero: float,
    guess: float,
    highest: float,
) -> tuple[Array, float]:
    """Return the point where `path` starts to overshoot, or its end, and the parameter there.

    The overshoot must grow along the path. Secant steps are kept inside a shrinking bracket.
    """
    low, high, before, at_before = 0.0, np.inf, 0.0, at_zero
    for attempt in range(200):
        z = path(guess)
        miss = float(overshoot(z))
        low, high = (guess, high) if miss < 0 else (low, guess)
        if abs(miss) <= TOLERANCE or low >= highest or high - low <= 1e-14 * low:
            break
        slope = (miss - at_before) / (guess - before)
        before, at_before = guess, miss
        guess = guess - miss / slope if slope > 0 else np.inf
        if high == np.inf:
            guess = min(
                max(guess, 2 * low if attempt > 8 else low * (1 + 1e-14)), 100 * low, highest
            )
        elif not low < guess < high or (attempt > 12 and attempt % 2):
            guess = np.sqrt(low * high) if low else high / 10
    else:
        guess = before
    return z, guess
