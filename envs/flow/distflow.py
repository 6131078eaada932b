"""Compiled DistFlow sweeps, eq. (2) with droop (11), and their adjoint (Lemma 3).

Per bus j, with parent i: P and Q arrive at j, v is its squared voltage and l the squared
current that feeds it. The work array w has shape (buses, rows, LANES): `get` and `put` move
one row of LANES scenarios at a time. Each scenario leaves at the sweep where it converges,
so its result does not depend on the rest of its batch.

The island has no slack bus. Its unknowns y are the droop units' joint P, the root's v and
each droop unit's Q. Its residuals are the P and Q that the root would have to import, and
each droop unit's voltage error. A sweep corrects y by a fixed inverse Jacobian, the gain.
"""

from typing import Any, NamedTuple

import numpy as np

from envs.arrays import Array, Indices
from envs.compiling import compiled
from envs.lanes import LANES, get, put, work_array

MAX_SWEEPS = 100

kernel = compiled(error_model="numpy")  # no fast-math: NaNs mark divergence

P, Q, V, L, DEMAND_P, DEMAND_Q, FLOW_ROWS = range(7)
ALPHA, BETA, NU, OWN_NU, SEED_V, SEED_L, P_OVER_V, Q_OVER_V, ADJOINT_ROWS = range(9)
R, X, RATIO, G, B = range(5)  # columns of Tree.figures
JOINT_P, ROOT_V, FIRST_UNIT = range(3)  # entries of y
IMPORT_P, IMPORT_Q = range(2)  # entries of the residual, before the units' errors


class Tree(NamedTuple):
    """A network and the droop units that are online, as the kernels take them.

    Pass it as a plain tuple, whose type numba recognises several times as fast.
    """

    # Each bus and its parent; the root is its own. They go level by level, so that the
    # processor need not wait for one bus before it starts on the next.
    links: Indices
    parent: Indices
    figures: Array  # (buses, 5): r, x, squared ratio, shunt g, shunt b
    droop_bus: Indices
    share: Array  # of the joint P; zero for a unit that is offline
    slope: Array  # k_Q
    gain: Array  # (units + 2, units + 2)
    set_point_pu: float
    scale_kva: float  # a typical power, to which the tolerance refers


@kernel
def _sweep_flows(links: Indices, figures: Array, w: Array) -> None:
    """Accumulate flows and losses from the leaves to the root, eq. (2a) and (2c)."""
    for n in range(len(links) - 1, 0, -1):
        j, i = np.uint64(links[n, 0]), links[n, 1]
        r, x = figures[j, R], figures[j, X]
        p, q = get(w, j, P), get(w, j, Q)
        current = (p * p + q * q) * (1 / get(w, j, V))  # so that no bus waits for a division
        put(w, j, L, current)
        put(w, i, P, get(w, i, P) + p + r * current)
        put(w, i, Q, get(w, i, Q) + q + x * current)


@kernel
def _sweep_voltages(links: Indices, figures: Array, w: Array) -> None:
    """Carry voltages from the root to the leaves, eq. (2b), and reset P and Q to the demand."""
    for n in range(len(links)):
        j, i = np.uint64(links[n, 0]), links[n, 1]
        r, x = figures[j, R], figures[j, X]
        drop = 2 * r * get(w, j, P) + 2 * x * get(w, j, Q) + (r * r + x * x) * get(w, j, L)
        v = figures[j, RATIO] * get(w, i, V) - drop
        put(w, j, V, v)
        put(w, j, P, get(w, j, DEMAND_P) + figures[j, G] * v)
        put(w, j, Q, get(w, j, DEMAND_Q) - figures[j, B] * v)


@kernel
def _correct(gain: Array, residual: Array, y: Array) -> None:
    for row in range(len(gain)):
        for column in range(len(gain)):
            put(y, 0, row, get(y, 0, row) - gain[row, column] * get(residual, 0, column))


@kernel
def solve(
    tree: tuple[Any, ...], demand_kw: Array, demand_kvar: Array, tolerance: float
) -> tuple[Array, Array, Array, Indices]:
    """Solve for net demands of shape (scenarios, buses).

    Returns:
        v, P and Q as (scenarios, 3, buses); the droop units' joint P; their Q; the sweeps taken.
    """
    links, _, figures, droop_bus, share, slope, gain, set_point, scale = tree
    (count, buses), units = demand_kw.shape, len(droop_bus)
    found = np.empty((count, 3, buses))
    droop_kw, droop_kvar = np.zeros(count), np.zeros((count, units))
    sweeps, w = np.zeros(count, np.int64), work_array(buses, FLOW_ROWS)
    y, residual = np.zeros((1, units + 2, LANES)), np.zeros((1, units + 2, LANES))
    for first in range(0, count, LANES):
        width = min(count - first, LANES)
        y.fill(0.0)
        residual.fill(0.0)
        for j in range(buses):
            for k in range(width):
                w[j, DEMAND_P, k] = demand_kw[first + k, j]
                w[j, DEMAND_Q, k] = demand_kvar[first + k, j]
        for k in range(LANES):
            y[0, ROOT_V, k] = set_point**2
        for j in range(buses):
            put(w, j, P, get(w, j, DEMAND_P))
            put(w, j, Q, get(w, j, DEMAND_Q))
            put(w, j, V, get(y, 0, ROOT_V))
            put(residual, 0, IMPORT_P, get(residual, 0, IMPORT_P) + get(w, j, P))
            put(residual, 0, IMPORT_Q, get(residual, 0, IMPORT_Q) + get(w, j, Q))

        running, left = np.ones(LANES, np.bool_), width
        for sweep in range(MAX_SWEEPS):
            _correct(gain, residual, y)
            for unit in range(units):
                j = droop_bus[unit]
                put(w, j, P, get(w, j, P) - share[unit] * get(y, 0, JOINT_P))
                put(w, j, Q, get(w, j, Q) - get(y, 0, FIRST_UNIT + unit))
            _sweep_flows(links, figures, w)
            put(residual, 0, IMPORT_P, get(w, 0, P))
            put(residual, 0, IMPORT_Q, get(w, 0, Q))

            for k in range(width if sweep >= 2 else 0):
                error = (abs(w[0, P, k]) + abs(w[0, Q, k])) / scale
                error += abs(y[0, ROOT_V, k] - w[0, V, k])
                for unit in range(units):
                    error += abs(residual[0, FIRST_UNIT + unit, k])
                if not running[k] or tolerance < error < np.inf:
                    continue
                running[k], left, row = False, left - 1, first + k
                solved = error <= tolerance
                for j in range(buses):
                    found[row, 0, j], found[row, 1, j] = w[j, V, k], w[j, P, k]
                    found[row, 2, j] = w[j, Q, k]
                    solved &= w[j, V, k] > 0
                sweeps[row], droop_kw[row] = (sweep + 1) * solved, y[0, JOINT_P, k]
                for unit in range(units):
                    droop_kvar[row, unit] = y[0, FIRST_UNIT + unit, k]
            if left == 0:
                break

            put(w, 0, V, get(y, 0, ROOT_V))
            _sweep_voltages(links, figures, w)
            for unit in range(units):
                for k in range(width if share[unit] > 0 else 0):
                    wanted = set_point - slope[unit] * y[0, FIRST_UNIT + unit, k]
                    residual[0, FIRST_UNIT + unit, k] = np.sqrt(w[droop_bus[unit], V, k]) - wanted
    for row in range(count):
        if sweeps[row] == 0:
            droop_kw[row] = 0.0
            found[row].fill(0.0)
            droop_kvar[row].fill(0.0)
    return found, droop_kw, droop_kvar, sweeps


@kernel
def read(
    rated: Indices, limit_kva: Array, solution: Array, voltage_pu: Array, loading: Array
) -> None:
    """Write the voltages of a solution, and the current over the rating of each `rated` line."""
    for row in range(len(solution)):
        for j in range(solution.shape[2]):
            voltage_pu[row, j] = np.sqrt(solution[row, 0, j])
        for n, j in enumerate(rated):
            v, p, q = solution[row, 0, j], solution[row, 1, j], solution[row, 2, j]
            loading[row, n] = np.sqrt((p * p + q * q) / max(v, 1e-300)) / limit_kva[n]


@kernel
def seed(
    rated: Indices, limit_kva: Array, voltage_pu: Array, loading: Array, by_voltage: Array,
    by_loading: Array, by_v: Array, by_l: Array,
) -> None:  # fmt: skip
    """Turn seeds by the readings into seeds by v and l: `read`'s adjoint."""
    for row in range(len(by_v)):
        for j in range(by_v.shape[1]):
            by_v[row, j] = by_voltage[row, j] / max(2 * voltage_pu[row, j], 1e-9)
        for n, j in enumerate(rated):
            by_l[row, j] = by_loading[row, n] / (max(2 * loading[row, n], 1e-9) * limit_kva[n] ** 2)


@kernel
def _sweep_voltage_prices(links: Indices, figures: Array, w: Array) -> None:
    """Accumulate ν, the price of each bus's v, from the leaves to the root."""
    for n in range(len(links) - 1, 0, -1):
        j, i = np.uint64(links[n, 0]), links[n, 1]
        nu = get(w, j, OWN_NU)
        put(w, j, NU, nu)
        put(w, i, OWN_NU, get(w, i, OWN_NU) + figures[j, RATIO] * nu)


@kernel
def _sweep_power_prices(links: Indices, figures: Array, w: Array) -> None:
    """Carry α and β, the prices of P and Q, from the root to the leaves."""
    for n in range(len(links)):
        j, i = np.uint64(links[n, 0]), links[n, 1]
        r, x = figures[j, R], figures[j, X]
        nu, p, q = get(w, j, NU), get(w, j, P_OVER_V), get(w, j, Q_OVER_V)
        alpha, beta = get(w, i, ALPHA), get(w, i, BETA)
        current_price = get(w, j, SEED_L) - (r * r + x * x) * nu + r * alpha + x * beta
        alpha = alpha - 2 * r * nu + 2 * p * current_price
        beta = beta - 2 * x * nu + 2 * q * current_price
        put(w, j, ALPHA, alpha)
        put(w, j, BETA, beta)
        own = get(w, j, SEED_V) + figures[j, G] * alpha - figures[j, B] * beta
        put(w, j, OWN_NU, own - current_price * (p * p + q * q))


@kernel
def adjoint(
    tree: tuple[Any, ...],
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
    links, parent, figures, droop_bus, share, slope, gain, _, scale = tree
    v, p, q = flow
    seed_v, seed_l, seed_p, seed_q = seeds
    (count, buses), units = v.shape, len(droop_bus)
    by_kw, by_kvar = np.empty((count, buses)), np.empty((count, buses))
    w, gain = work_array(buses, ADJOINT_ROWS), gain.T.copy()
    for first in range(0, count, LANES):
        width = min(count - first, LANES)
        mu, residual = np.zeros((1, units + 2, LANES)), np.zeros((1, units + 2, LANES))
        by_v = np.zeros((1, units, LANES))  # of each droop unit's voltage error
        size = np.zeros((1, 1, LANES))  # the seeds' sum of squares, to which the tolerance refers
        zero = get(size, 0, 0)
        for k in range(width):
            row = first + k
            for j in range(buses):
                w[j, SEED_V, k], w[j, SEED_L, k] = seed_v[row, j], seed_l[row, j]
                w[j, P_OVER_V, k], w[j, Q_OVER_V, k], w[j, NU, k] = p[row, j], q[row, j], v[row, j]
            size[0, 0, k], residual[0, JOINT_P, k] = seed_p[row] ** 2, -seed_p[row]
            for unit in range(units):
                size[0, 0, k] += seed_q[row, unit] ** 2
                by_v[0, unit, k] = (share[unit] > 0) * 0.5 / np.sqrt(v[row, droop_bus[unit]])
        for j in range(buses):
            inverse_v, of_v = 1 / get(w, j, NU), get(w, j, SEED_V) * (1 / scale)
            of_l = get(w, j, SEED_L) * scale
            put(w, j, P_OVER_V, get(w, j, P_OVER_V) * inverse_v)
            put(w, j, Q_OVER_V, get(w, j, Q_OVER_V) * inverse_v)
            put(w, j, NU, zero)
            put(size, 0, 0, get(size, 0, 0) + of_v * of_v + of_l * of_l)
        _correct(gain, residual, mu)

        running, left = np.ones(LANES, np.bool_), width
        for sweep in range(MAX_SWEEPS):
            put(w, 0, ALPHA, 0 - get(mu, 0, IMPORT_P))
            put(w, 0, BETA, 0 - get(mu, 0, IMPORT_Q))
            put(w, 0, SEED_L, zero)
            _sweep_power_prices(links, figures, w)
            for unit in range(units):
                j, price = droop_bus[unit], get(mu, 0, FIRST_UNIT + unit) * get(by_v, 0, unit)
                put(w, j, OWN_NU, get(w, j, OWN_NU) - price)
            _sweep_voltage_prices(links, figures, w)

            for k in range(width):
                row = first + k
                residual[0, JOINT_P, k], residual[0, ROOT_V, k] = -seed_p[row], -w[0, OWN_NU, k]
                error = abs(w[0, OWN_NU, k]) / scale
                for unit in range(units):
                    if share[unit] > 0:
                        j, entry = droop_bus[unit], FIRST_UNIT + unit
                        residual[0, JOINT_P, k] += share[unit] * w[j, ALPHA, k]
                        price = w[j, BETA, k] + slope[unit] * mu[0, entry, k]
                        residual[0, entry, k] = price - seed_q[row, unit]
                        error += abs(residual[0, entry, k])
                error += abs(residual[0, JOINT_P, k])
                allowed = tolerance * np.sqrt(size[0, 0, k])
                unfinished = allowed < error < np.inf and sweep < MAX_SWEEPS - 1
                if not running[k] or sweep < 2 or unfinished:
                    continue
                running[k], left = False, left - 1
                for j in range(buses):
                    by_kw[row, j], by_kvar[row, j] = w[j, ALPHA, k], w[j, BETA, k]
                if not error < np.inf:
                    by_kw[row].fill(0.0)
                    by_kvar[row].fill(0.0)
            if left == 0:
                break

            # ν must follow the corrected μ at once; a sweep's lag would make the two oscillate.
            before = mu.copy()
            _correct(gain, residual, mu)
            for unit in range(units):
                j, entry = droop_bus[unit], FIRST_UNIT + unit
                change = (get(mu, 0, entry) - get(before, 0, entry)) * get(by_v, 0, unit)
                while j > 0:
                    put(w, j, NU, get(w, j, NU) - change)
                    j, change = parent[j], figures[j, RATIO] * change
    return by_kw, by_kvar
