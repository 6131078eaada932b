"""Compiled DistFlow sweeps, eq. (2) with droop (10), and their adjoint (Lemma 3).

Per bus j, with parent i: P and Q arrive at j, v is its squared voltage and l the squared
current that feeds it. Up to LANES scenarios run side by side in the innermost loops, which
the compiler turns into vector instructions. Each scenario leaves at the sweep where it
converges, so its result does not depend on the rest of its batch.

The island has no slack bus. Its unknowns y are the droop units' joint P, the root's v and
each droop unit's Q. Its residuals are the P and Q that the root would have to import, and
each droop unit's voltage error. A sweep corrects y by a fixed inverse Jacobian, the gain.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from envs.arrays import Array, Indices, Mask

LANES = 32
MAX_SWEEPS = 100

# Fused multiply-adds only: full fast-math would hide the NaNs that mark divergence.
kernel = njit(cache=True, error_model="numpy", fastmath={"contract"})
# The loops vectorise only where the compiler sees the work array's constant strides.
inlined = njit(inline="always")

# Rows of the work arrays, whose shape is (buses, rows, LANES).
P, Q, V, L, DEMAND_P, DEMAND_Q, FLOW_ROWS = range(7)
ALPHA, BETA, NU, OWN_NU, SEED_V, SEED_L, P_OVER_V, Q_OVER_V, ADJOINT_ROWS = range(9)
R, X, RATIO, G, B = range(5)  # columns of Tree.figures
JOINT_P, ROOT_V, FIRST_UNIT = range(3)  # entries of y
IMPORT_P, IMPORT_Q = range(2)  # entries of the residual, before the units' errors


class Tree(NamedTuple):
    """A network and the droop units that are online, in the form that the kernels take."""

    parent: Indices
    figures: Array  # (buses, 5): r, x, squared ratio, shunt g, shunt b
    droop_bus: Indices
    share: Array  # of the joint P; zero for a unit that is offline
    slope: Array  # k_Q
    gain: Array  # (units + 2, units + 2)
    set_point_pu: float
    scale_kva: float  # a typical power, to which the tolerance refers


@inlined
def _sweep_flows(tree: Tree, w: Array, width: int) -> None:
    """Accumulate flows and losses from the leaves to the root, eq. (2a) and (2c)."""
    for j in range(len(tree.parent) - 1, 0, -1):
        i, r, x = tree.parent[j], tree.figures[j, R], tree.figures[j, X]
        for k in range(width):
            p, q = w[j, P, k], w[j, Q, k]
            current = (p * p + q * q) / w[j, V, k]
            w[j, L, k] = current
            w[i, P, k] += p + r * current
            w[i, Q, k] += q + x * current


@inlined
def _sweep_voltages(tree: Tree, w: Array, width: int) -> None:
    """Carry voltages from the root to the leaves, eq. (2b), and reset P and Q to the demand."""
    for j in range(len(tree.parent)):
        i, r, x = max(tree.parent[j], 0), tree.figures[j, R], tree.figures[j, X]
        ratio, g, b = tree.figures[j, RATIO], tree.figures[j, G], tree.figures[j, B]
        for k in range(width):
            drop = 2 * (r * w[j, P, k] + x * w[j, Q, k]) + (r * r + x * x) * w[j, L, k]
            v = ratio * w[i, V, k] - drop
            w[j, V, k] = v
            w[j, P, k] = w[j, DEMAND_P, k] + g * v
            w[j, Q, k] = w[j, DEMAND_Q, k] - b * v


@inlined
def _correct(gain: Array, residual: Array, y: Array, width: int) -> None:
    for row in range(len(gain)):
        for column in range(len(gain)):
            for k in range(width):
                y[row, k] -= gain[row, column] * residual[column, k]


@kernel
def solve(
    tree: Tree, demand_kw: Array, demand_kvar: Array, tolerance: float
) -> tuple[Array, Array, Array, Array, Array, Mask]:
    """Return the fields of a `Flow`, for net demands of shape (scenarios, buses)."""
    count, buses = demand_kw.shape
    units = len(tree.droop_bus)
    v, p, q = np.empty((count, buses)), np.empty((count, buses)), np.empty((count, buses))
    droop_kw, droop_kvar = np.zeros(count), np.zeros((count, units))
    converged = np.zeros(count, np.bool_)
    w = np.empty((buses, FLOW_ROWS, LANES))
    for first in range(0, count, LANES):
        width = min(count - first, LANES)
        y, residual = np.zeros((units + 2, LANES)), np.zeros((units + 2, LANES))
        for k in range(width):
            total_p, total_q = 0.0, 0.0
            for j in range(buses):
                w[j, DEMAND_P, k] = demand_kw[first + k, j]
                w[j, DEMAND_Q, k] = demand_kvar[first + k, j]
                total_p += demand_kw[first + k, j]
                total_q += demand_kvar[first + k, j]
            residual[IMPORT_P, k], residual[IMPORT_Q, k] = total_p, total_q
            y[ROOT_V, k] = tree.set_point_pu**2
        for j in range(buses):
            for k in range(width):
                w[j, P, k], w[j, Q, k], w[j, V, k] = w[j, DEMAND_P, k], w[j, DEMAND_Q, k], 1.0

        running, left = np.ones(LANES, np.bool_), width
        for sweep in range(MAX_SWEEPS):
            _correct(tree.gain, residual, y, width)
            for unit, j in enumerate(tree.droop_bus):
                for k in range(width):
                    w[j, P, k] -= tree.share[unit] * y[JOINT_P, k]
                    w[j, Q, k] -= y[FIRST_UNIT + unit, k]
            _sweep_flows(tree, w, width)

            for k in range(width):
                residual[IMPORT_P, k], residual[IMPORT_Q, k] = w[0, P, k], w[0, Q, k]
                error = (abs(w[0, P, k]) + abs(w[0, Q, k])) / tree.scale_kva
                error += abs(y[ROOT_V, k] - w[0, V, k])
                for unit in range(units):
                    error += abs(residual[FIRST_UNIT + unit, k])
                w[0, V, k], w[0, L, k] = y[ROOT_V, k], 0.0
                if not running[k] or sweep < 2 or tolerance < error < np.inf:
                    continue
                running[k], left, row = False, left - 1, first + k
                positive = True
                for j in range(buses):
                    v[row, j], p[row, j], q[row, j] = w[j, V, k], w[j, P, k], w[j, Q, k]
                    positive &= w[j, V, k] > 0
                converged[row] = positive and error <= tolerance
                droop_kw[row] = y[JOINT_P, k]
                for unit in range(units):
                    droop_kvar[row, unit] = y[FIRST_UNIT + unit, k]
            if left == 0:
                break

            _sweep_voltages(tree, w, width)
            for unit, j in enumerate(tree.droop_bus):
                if tree.share[unit] > 0:
                    for k in range(width):
                        wanted = tree.set_point_pu - tree.slope[unit] * y[FIRST_UNIT + unit, k]
                        residual[FIRST_UNIT + unit, k] = np.sqrt(w[j, V, k]) - wanted
    for row in range(count):
        if not converged[row]:
            v[row], p[row], q[row], droop_kw[row], droop_kvar[row] = 0.0, 0.0, 0.0, 0.0, 0.0
    return v, p, q, droop_kw, droop_kvar, converged


@inlined
def _sweep_voltage_prices(tree: Tree, w: Array, width: int) -> None:
    """Accumulate ν, the price of each bus's v, from the leaves to the root."""
    for j in range(len(tree.parent) - 1, 0, -1):
        i, ratio = tree.parent[j], tree.figures[j, RATIO]
        for k in range(width):
            nu = w[j, OWN_NU, k]
            w[j, NU, k] = nu
            w[i, OWN_NU, k] += ratio * nu


@inlined
def _sweep_power_prices(tree: Tree, w: Array, width: int) -> None:
    """Carry α and β, the prices of P and Q, from the root to the leaves."""
    for j in range(len(tree.parent)):
        i, r, x = max(tree.parent[j], 0), tree.figures[j, R], tree.figures[j, X]
        g, b = tree.figures[j, G], tree.figures[j, B]
        for k in range(width):
            nu, p, q = w[j, NU, k], w[j, P_OVER_V, k], w[j, Q_OVER_V, k]
            alpha, beta = w[i, ALPHA, k], w[i, BETA, k]
            current_price = w[j, SEED_L, k] + r * alpha + x * beta - (r * r + x * x) * nu
            alpha += 2 * (current_price * p - r * nu)
            beta += 2 * (current_price * q - x * nu)
            w[j, ALPHA, k], w[j, BETA, k] = alpha, beta
            own = w[j, SEED_V, k] + g * alpha - b * beta
            w[j, OWN_NU, k] = own - current_price * (p * p + q * q)


@kernel
def adjoint(
    tree: Tree,
    flow: tuple[Array, Array, Array],
    seeds: tuple[Array, Array, Array, Array],
    tolerance: float,
) -> tuple[Array, Array]:
    """Return the gradient of a scalar per scenario with respect to the net demands.

    This solves the transpose of the total differentials, eq. (21), by the same two sweeps.
    μ, the multipliers of the island's residuals, are corrected by the transposed gain.

    Args:
        flow: The solution's v, P and Q. A row of zeros, a blackout, gets no gradient.
        seeds: The scalar's derivatives by v, l, the joint droop P and each droop Q.
    """
    v, p, q = flow
    seed_v, seed_l, seed_p, seed_q = seeds
    count, buses = v.shape
    units = len(tree.droop_bus)
    by_kw, by_kvar = np.zeros((count, buses)), np.zeros((count, buses))
    w = np.empty((buses, ADJOINT_ROWS, LANES))
    gain, scale = tree.gain.T.copy(), tree.scale_kva
    for first in range(0, count, LANES):
        width = min(count - first, LANES)
        mu, residual = np.zeros((units + 2, LANES)), np.zeros((units + 2, LANES))
        by_v = np.zeros((units, LANES))  # of each droop unit's voltage error
        size = np.zeros(LANES)
        for k in range(width):
            row, total = first + k, 0.0
            for j in range(buses):
                w[j, SEED_V, k], w[j, SEED_L, k] = seed_v[row, j], seed_l[row, j]
                w[j, P_OVER_V, k], w[j, Q_OVER_V, k], w[j, NU, k] = p[row, j], q[row, j], v[row, j]
                total += abs(seed_v[row, j]) + abs(seed_l[row, j]) * scale**2
            size[k] = total / scale + abs(seed_p[row])
            residual[JOINT_P, k] = -seed_p[row]
            for unit, j in enumerate(tree.droop_bus):
                size[k] += abs(seed_q[row, unit])
                if tree.share[unit] > 0:
                    by_v[unit, k] = 0.5 / np.sqrt(v[row, j])
        for j in range(buses):
            for k in range(width):
                inverse_v = 1 / w[j, NU, k]
                w[j, P_OVER_V, k] *= inverse_v
                w[j, Q_OVER_V, k] *= inverse_v
                w[j, NU, k] = 0.0
        _correct(gain, residual, mu, width)

        running, left = np.ones(LANES, np.bool_), width
        for sweep in range(MAX_SWEEPS):
            for k in range(width):
                w[0, ALPHA, k], w[0, BETA, k] = -mu[IMPORT_P, k], -mu[IMPORT_Q, k]
                w[0, SEED_L, k] = 0.0
            _sweep_power_prices(tree, w, width)
            for unit, j in enumerate(tree.droop_bus):
                for k in range(width):
                    w[j, OWN_NU, k] -= mu[FIRST_UNIT + unit, k] * by_v[unit, k]
            _sweep_voltage_prices(tree, w, width)

            for k in range(width):
                row = first + k
                residual[JOINT_P, k], residual[ROOT_V, k] = -seed_p[row], -w[0, OWN_NU, k]
                error = abs(residual[ROOT_V, k]) / scale
                for unit, j in enumerate(tree.droop_bus):
                    if tree.share[unit] > 0:
                        residual[JOINT_P, k] += tree.share[unit] * w[j, ALPHA, k]
                        price = w[j, BETA, k] + tree.slope[unit] * mu[FIRST_UNIT + unit, k]
                        residual[FIRST_UNIT + unit, k] = price - seed_q[row, unit]
                        error += abs(price - seed_q[row, unit])
                error += abs(residual[JOINT_P, k])
                unfinished = tolerance * size[k] < error < np.inf and sweep < MAX_SWEEPS - 1
                if not running[k] or sweep < 2 or unfinished:
                    continue
                running[k], left = False, left - 1
                if error < np.inf:
                    for j in range(buses):
                        by_kw[row, j], by_kvar[row, j] = w[j, ALPHA, k], w[j, BETA, k]
            if left == 0:
                break

            # ν must follow the corrected μ at once; a sweep's lag would make the two oscillate.
            before = mu.copy()
            _correct(gain, residual, mu, width)
            for unit, j in enumerate(tree.droop_bus):
                bus, row = j, FIRST_UNIT + unit
                for k in range(width):
                    before[row, k] = (mu[row, k] - before[row, k]) * by_v[unit, k]
                while bus > 0:
                    for k in range(width):
                        w[bus, NU, k] -= before[row, k]
                        before[row, k] *= tree.figures[bus, RATIO]
                    bus = tree.parent[bus]
    return by_kw, by_kvar
