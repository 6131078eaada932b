"""Compiled DistFlow sweeps, eq. (2) with droop (11), and their adjoint (Lemma 3).

Per bus j, with parent i: P and Q arrive at j, v is its squared voltage and l the squared
current that feeds it. The work array w has shape (buses, rows, LANES): `get` and `put` move
one row of LANES scenarios at a time. Each scenario leaves at the sweep where it converges,
so its result does not depend on the rest of its batch.

The island has no slack bus. Its unknowns y are the droop units' joint P, the root's v and
each droop unit's Q. Its residuals are the P and Q that the root would have to import, and
each droop unit's voltage error. A sweep corrects y by the gain: the inverse of their Jacobian in
the lossless model, which depends only on the units that are online.
"""

from typing import Any, NamedTuple

import numpy as np

from envs.arrays import Array, Indices, Mask
from envs.compiling import compiled
from envs.lanes import LANES, fitted_array, get, put

MAX_SWEEPS = 100

kernel = compiled(error_model="numpy")  # no fast-math: NaNs mark divergence
step = compiled(error_model="numpy", _nrt=False)  # allocates nothing, so counts no references

P, Q, V, L, DEMAND_P, DEMAND_Q, FLOW_ROWS = range(7)
ALPHA, BETA, NU, OWN_NU, SEED_V, SEED_L, P_OVER_V, Q_OVER_V, ADJOINT_ROWS = range(9)
R, X, RATIO, G, B = range(5)  # columns of Tree.figures
JOINT_P, ROOT_V, FIRST_UNIT = range(3)  # entries of y
IMPORT_P, IMPORT_Q = range(2)  # entries of the residual, before the units' errors


class Tree(NamedTuple):
    """A network and its droop units, as the kernels take them.

    Pass it as a plain tuple, whose type numba recognises several times as fast.
    """

    # Each bus and its parent; the root is its own. They go level by level, so that the
    # processor need not wait for one bus before it starts on the next.
    links: Indices
    parent: Indices
    figures: Array  # (buses, 5): r, x, squared ratio, shunt g, shunt b
    rated: Indices  # the buses whose lines have a rating
    limit_kva: Array  # those ratings
    droop_bus: Indices
    kw_per_hz: Array  # 1 / k_P
    slope: Array  # k_Q
    # (units, 2 × units + 1): the slopes of each unit's voltage error by each unit's P, by the
    # root's v and by each unit's Q
    sensitivity: Array
    set_point_pu: float
    scale_kva: float  # a typical power, to which the tolerance refers


@step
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


@step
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


@step
def _correct(gain: Array, residual: Array, y: Array) -> None:
    for row in range(len(gain)):
        for column in range(len(gain)):
            put(y, 0, row, get(y, 0, row) - get(gain, row, column) * get(residual, 0, column))


@step
def _invert(pair: Array) -> None:
    """Turn [A | I] into [I | A⁻¹], by Gauss-Jordan elimination with partial pivoting."""
    size = len(pair)
    for a in range(size):
        best = a
        for b in range(a + 1, size):
            best = b if abs(pair[b, a]) > abs(pair[best, a]) else best
        per_pivot = 1 / pair[best, a]
        for c in range(a, 2 * size):
            pair[best, c], pair[a, c] = pair[a, c], pair[best, c] * per_pivot
        for b in range(size):
            factor = pair[b, a] * (b != a)
            for c in range(a, 2 * size if factor else 0):
                pair[b, c] -= factor * pair[a, c]


@step
def _find_gain(sensitivity: Array, share: Array, pair: Array) -> None:
    """Put the gain into the right half of `pair`. With no unit online, it is not finite."""
    units, size = len(share), len(pair)
    pair.fill(0.0)
    pair[IMPORT_P, JOINT_P], pair[IMPORT_P, size], pair[IMPORT_Q, size + 1] = -1.0, 1.0, 1.0
    for unit in range(units):
        entry = FIRST_UNIT + unit
        if not share[unit] > 0:
            pair[entry, entry] = 1.0  # its row and column of the gain come out as zero
            continue
        pair[IMPORT_Q, entry], pair[entry, size + entry] = -1.0, 1.0
        pair[entry, ROOT_V] = sensitivity[unit, units]
        for other in range(units):
            pair[entry, JOINT_P] += sensitivity[unit, other] * share[other]
            if share[other] > 0:
                pair[entry, FIRST_UNIT + other] = sensitivity[unit, units + 1 + other]
    _invert(pair)


@step
def _set_up(
    kw_per_hz: Array, sensitivity: Array, online: Mask, first: int, pair: Array, share: Array,
    gain: Array,
) -> None:  # fmt: skip
    """Fill in each unit's share of the joint P, and the gain, for the scenarios from `first` on.

    Args:
        pair: Keeps the gain of the scenario before, which most scenarios share.
    """
    for k in range(min(len(online) - first, LANES)):
        row, total, changed = first + k, 1e-300, first + k == 0
        for unit in range(len(kw_per_hz)):
            total += kw_per_hz[unit] * online[row, unit]
            changed |= online[row, unit] != online[row - 1, unit]
        for unit in range(len(kw_per_hz)):
            share[0, unit, k] = kw_per_hz[unit] * online[row, unit] / total
        if changed:
            _find_gain(sensitivity, share[0, :, k], pair)
        for a in range(len(pair)):
            for b in range(len(pair)):
                gain[a, b, k] = pair[a, len(pair) + b]


@kernel
def solve(
    tree: tuple[Any, ...], online: Mask, demand_kw: Array, demand_kvar: Array, tolerance: float,
    voltage_pu: Array, loading: Array, droop_kw: Array, droop_kvar: Array, sweeps: Indices,
    found: Array, alone: bool | None,
) -> None:  # fmt: skip
    """Solve for net demands of shape (scenarios, buses), and fill in the fields of `Flow`.

    Args:
        sweeps: Zeros.
        found: For v, P and Q, as (scenarios, 3, buses).
        alone: None, unless there is only one scenario.
    """
    links, _, figures, rated, limit_kva, droop_bus, kw_per_hz, slope, sensitivity = tree[:9]
    (count, buses), units, (set_point, scale) = demand_kw.shape, len(droop_bus), tree[9:]
    w, pair = fitted_array(buses, FLOW_ROWS, alone), np.empty((units + 2, 2 * units + 4))
    y, residual = fitted_array(1, units + 2, alone), fitted_array(1, units + 2, alone)
    share, gain = fitted_array(1, units, alone), fitted_array(units + 2, units + 2, alone)
    running = np.empty(LANES, np.bool_)
    for first in range(0, count, LANES):
        width = min(count - first, LANES)
        _set_up(kw_per_hz, sensitivity, online, first, pair, share, gain)
        y.fill(0.0)
        residual.fill(0.0)
        for j in range(buses):
            for k in range(width):
                w[j, DEMAND_P, k] = demand_kw[first + k, j]
                w[j, DEMAND_Q, k] = demand_kvar[first + k, j]
        for k in range(y.shape[2]):
            y[0, ROOT_V, k] = set_point**2
        for j in range(buses):
            put(w, j, P, get(w, j, DEMAND_P))
            put(w, j, Q, get(w, j, DEMAND_Q))
            put(w, j, V, get(y, 0, ROOT_V))
            put(residual, 0, IMPORT_P, get(residual, 0, IMPORT_P) + get(w, j, P))
            put(residual, 0, IMPORT_Q, get(residual, 0, IMPORT_Q) + get(w, j, Q))

        running[:], left = True, width
        for sweep in range(MAX_SWEEPS):
            _correct(gain, residual, y)
            for unit in range(units):
                j = droop_bus[unit]
                put(w, j, P, get(w, j, P) - get(share, 0, unit) * get(y, 0, JOINT_P))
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
                for k in range(width):
                    if online[first + k, unit]:
                        wanted = set_point - slope[unit] * y[0, FIRST_UNIT + unit, k]
                        measured = np.sqrt(w[droop_bus[unit], V, k])
                        residual[0, FIRST_UNIT + unit, k] = measured - wanted
    for row in range(count):
        if sweeps[row] == 0:
            droop_kw[row] = 0.0
            found[row].fill(0.0)
            droop_kvar[row].fill(0.0)
        for j in range(buses):
            voltage_pu[row, j] = np.sqrt(found[row, 0, j])
        for n in range(len(rated)):
            loading[row, n] = _current(found, row, rated[n]) / limit_kva[n]


@compiled(error_model="numpy", _nrt=False, forceinline=True)
def _current(solution: Array, row: int, j: int) -> Any:
    v, p, q = solution[row, 0, j], solution[row, 1, j], solution[row, 2, j]
    return np.sqrt((p * p + q * q) / max(v, 1e-300))


@step
def _sweep_voltage_prices(links: Indices, figures: Array, w: Array) -> None:
    """Accumulate ν, the price of each bus's v, from the leaves to the root."""
    for n in range(len(links) - 1, 0, -1):
        j, i = np.uint64(links[n, 0]), links[n, 1]
        nu = get(w, j, OWN_NU)
        put(w, j, NU, nu)
        put(w, i, OWN_NU, get(w, i, OWN_NU) + figures[j, RATIO] * nu)


@step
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
    tree: tuple[Any, ...], online: Mask, solution: Array, by_voltage: Array, by_loading: Array,
    seed_p: Array, seed_q: Array, tolerance: float, by_kw: Array, by_kvar: Array,
    alone: bool | None,
) -> None:  # fmt: skip
    """Fill in the gradient of a scalar per scenario with respect to the net demands.

    This solves the transpose of the total differentials, eq. (21), by the same two sweeps.
    μ, the multipliers of the island's residuals, are corrected by the transposed gain.

    Args:
        solution: Its v, P and Q, from `solve`. A row of zeros, a blackout, gets no gradient.
        by_voltage: With the next three, the scalar's derivatives: the first fields of `Seeds`.
        alone: As for `solve`.
    """
    links, parent, figures, rated, limit_kva, droop_bus, kw_per_hz, slope, sensitivity = tree[:9]
    (count, buses), units, scale = by_kw.shape, len(droop_bus), tree[10]
    w, pair = fitted_array(buses, ADJOINT_ROWS, alone), np.empty((units + 2, 2 * units + 4))
    share, gain = fitted_array(1, units, alone), fitted_array(units + 2, units + 2, alone)
    before, running = fitted_array(1, units + 2, alone), np.empty(LANES, np.bool_)
    by_v = fitted_array(1, units, alone)  # of each droop unit's voltage error
    for first in range(0, count, LANES):
        width = min(count - first, LANES)
        mu, residual = fitted_array(1, units + 2, alone), fitted_array(1, units + 2, alone)
        size = fitted_array(1, 1, alone)  # the seeds' sum of squares, which scales the tolerance
        _set_up(kw_per_hz, sensitivity, online, first, pair, share, gain.transpose(1, 0, 2))
        zero = get(size, 0, 0)
        for k in range(width):
            row = first + k
            for j in range(buses):
                v = w[j, NU, k] = solution[row, 0, j]
                w[j, P_OVER_V, k], w[j, Q_OVER_V, k] = solution[row, 1, j], solution[row, 2, j]
                seed = by_voltage[row, j]
                w[j, SEED_V, k] = seed / max(2 * np.sqrt(v), 1e-9) if seed else 0.0
            for n in range(len(rated)):
                j, seed = rated[n], by_loading[row, n]
                if seed:
                    loading = _current(solution, row, j) / limit_kva[n]
                    seed /= max(2 * loading, 1e-9) * limit_kva[n] ** 2
                w[j, SEED_L, k] = seed
            size[0, 0, k], residual[0, JOINT_P, k] = seed_p[row] ** 2, -seed_p[row]
            for unit in range(units):
                size[0, 0, k] += seed_q[row, unit] ** 2
                v = solution[row, 0, droop_bus[unit]]
                by_v[0, unit, k] = online[row, unit] * 0.5 / np.sqrt(v)
        for j in range(buses):
            inverse_v, of_v = 1 / get(w, j, NU), get(w, j, SEED_V) * (1 / scale)
            of_l = get(w, j, SEED_L) * scale
            put(w, j, P_OVER_V, get(w, j, P_OVER_V) * inverse_v)
            put(w, j, Q_OVER_V, get(w, j, Q_OVER_V) * inverse_v)
            put(w, j, NU, zero)
            put(size, 0, 0, get(size, 0, 0) + of_v * of_v + of_l * of_l)
        _correct(gain, residual, mu)

        running[:], left = True, width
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
                    if online[row, unit]:
                        j, entry = droop_bus[unit], FIRST_UNIT + unit
                        residual[0, JOINT_P, k] += share[0, unit, k] * w[j, ALPHA, k]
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
            for entry in range(units + 2):
                put(before, 0, entry, get(mu, 0, entry))
            _correct(gain, residual, mu)
            for unit in range(units):
                j, entry = droop_bus[unit], FIRST_UNIT + unit
                change = (get(mu, 0, entry) - get(before, 0, entry)) * get(by_v, 0, unit)
                while j > 0:
                    put(w, j, NU, get(w, j, NU) - change)
                    j, change = parent[j], figures[j, RATIO] * change
