"""The quadratically constrained linear program (QCLP) that every CPO update solves.

Coordinates are whitened, so the trust region is a ball.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, nnls

from envs.arrays import Array

# A recovery step may spend this share of the radius on the violation; the objective gets the rest.
RECOVERY_SHARE = 0.9
# Rows are loosened by this share of the radius, so that opposed rows leave room despite rounding.
TOLERANCE = 1e-9


class Step(NamedTuple):
    """A solution of the QCLP."""

    z: Array
    multipliers: Array  # one per row; those of the loosened rows in a recovery step
    feasible: bool


def solve_qclp(objective: Array, rows: Array, offsets: Array, trust_region: float) -> Step:
    """Maximise objective·z subject to rows·z + offsets ≤ 0 and ‖z‖² ≤ trust_region.

    If no z meets every row, each row is loosened to the violation left by the short step that
    minimises the sum of squared violations, and the objective is maximised under those rows.
    Scale the rows so that their violations compare. Of several optima, the shortest is returned.
    """
    radius = np.sqrt(trust_region)
    offsets = offsets / radius
    lengths = np.linalg.norm(rows, axis=1)
    kept = offsets + lengths > 0  # no other row can bind inside the ball
    rows, offsets, lengths = rows[kept], offsets[kept], lengths[kept]
    lengths[lengths == 0] = 1.0
    normals = rows / lengths[:, None]

    nearest, _ = _project(np.zeros_like(objective), normals, offsets / lengths - TOLERANCE)
    feasible = bool(np.linalg.norm(nearest) <= 1 and np.all(offsets <= lengths))
    feasible = feasible and bool(np.all(offsets[~rows.any(axis=1)] <= 0))
    if not feasible:
        offsets = offsets - np.maximum(rows @ _least_violation(rows, offsets) + offsets, 0)

    # The optimum is the projection of a multiple of the objective, the largest that fits the ball.
    gain = np.linalg.norm(objective)
    direction = objective / gain if gain > 0 else objective
    levels = offsets / lengths - TOLERANCE
    reach = _largest_within(lambda t: _project(t * direction, normals, levels)[0], 1, 1e-9, 1e5)
    z, forces = _project(reach * direction, normals, levels)
    multipliers = np.zeros(len(kept))
    multipliers[kept] = forces * gain / (reach * lengths)
    return Step(radius * z, multipliers, feasible)


def _project(point: Array, rows: Array, offsets: Array) -> tuple[Array, Array]:
    """Return the nearest z that meets the rows (infinite if none does), and its multipliers."""
    excess = rows @ point + offsets
    scale = excess.max(initial=0.0)
    if scale == 0:
        return point, np.zeros(len(rows))
    target = np.append(np.zeros_like(point), 1.0)
    weights, residual = nnls(np.vstack([rows.T, excess / scale]), target, maxiter=30 * len(rows))
    if residual < 1e-10:
        return np.full_like(point, np.inf), weights
    forces = scale * weights / residual**2
    return point - rows.T @ forces, forces


def _least_violation(rows: Array, offsets: Array) -> Array:
    """Return the z within `RECOVERY_SHARE` of the origin with the least squared violation."""
    scale = np.abs(rows).max()
    if scale == 0:
        return np.zeros(rows.shape[1])
    rows, offsets = rows / scale, offsets / scale
    target = np.append(np.zeros(rows.shape[1]), offsets)

    def minimiser(weight: float) -> Array:
        """Minimise ‖z‖² + weight × squared violation, through its dual."""
        system = np.vstack([np.sqrt(weight) * rows.T, np.eye(len(rows))])
        return -weight * rows.T @ nnls(system, target, maxiter=30 * len(rows))[0]

    least = RECOVERY_SHARE / (2 * np.linalg.norm(rows) * np.linalg.norm(offsets))
    return minimiser(_largest_within(minimiser, RECOVERY_SHARE, least, max(least, 1e8)))


def _largest_within(
    path: Callable[[float], Array], radius: float, low: float, high: float
) -> float:
    """Return the largest t in [low, high] with ‖path(t)‖ ≤ radius; the norm must grow with t."""

    def overshoot(log_t: float) -> float:
        return float(np.linalg.norm(path(np.exp(log_t))) - radius)

    if overshoot(np.log(high)) <= 0:
        return high
    if overshoot(np.log(low)) >= 0:
        return low
    return float(np.exp(brentq(overshoot, np.log(low), np.log(high), xtol=1e-12, disp=False)))
