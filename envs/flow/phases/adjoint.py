"""The adjoint of the current-injection sweeps.

The price g of a complex quantity x is such that the scalar changes by Re(g dx). Prices pass
through a linear map by its transpose, and Y is symmetric. So a sweep injects the prices of the
voltages as if they were currents, and what it finds are the prices of currents. μ, the
multipliers of the island's residuals, are corrected by the transposed gain.
"""

from typing import Any

import numpy as np

from envs.arrays import Array
from envs.flow.phases.complex_lanes import (
    conj,
    gather,
    join,
    larger,
    load,
    root,
    scatter,
    squared,
    store,
    where,
)
from envs.flow.phases.elimination import carry_currents, carry_voltages, kernel, step
from envs.flow.phases.sweep_steps import (
    MAX_SWEEPS,
    ONLINE,
    SHARE,
    clear,
    correct,
    fill,
    inject,
    pair_voltage,
    product,
    read_units,
    restore,
    solve_ports,
)
from envs.lanes import LANES, get, put, work_array

TINY = 1e-200  # so that a phasor of zero has a direction, of zero


@step
def _direction(z: Any) -> Any:
    """Return the price of z in |z|."""
    return conj(z) * (1 / root(squared(z) + TINY))


@step
def _add_transposed(matrix: tuple[Any, ...], prices: Array, out: Array) -> None:
    starts, places, values = matrix
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            store(out, places[entry], load(out, places[entry]) + values[entry] * load(prices, row))


@step
def _seed_nodes(
    model: tuple[Any, ...], seeds: tuple[Array, ...], first: int, v: Array, scratch: Array, w: Array
) -> None:
    """Set the prices that the voltages, loadings and unbalances put on the nodes' voltages."""
    pairs, _, per_span, _, loading, sequences = model[4:10]
    clear(w, 0)
    for pair in range(len(pairs)):
        price = gather(seeds[0], first, pair) * -per_span[pair]
        store(scratch, pair, price * _direction(pair_voltage(pairs, v, pair)))
    inject(pairs, scratch, w)
    product(loading, v, scratch)
    for line in range(len(loading[0]) - 1):
        store(scratch, line, gather(seeds[1], first, line) * _direction(load(scratch, line)))
    _add_transposed(loading, scratch, w)
    product(sequences, v, scratch)
    for bus in range(len(sequences[0]) // 2):
        positive, negative = load(scratch, 2 * bus), load(scratch, 2 * bus + 1)
        price = gather(seeds[4], first, bus) * root(squared(negative) / squared(positive))
        store(scratch, 2 * bus, conj(positive) * (0 - price / squared(positive)))
        store(scratch, 2 * bus + 1, conj(negative) * (price / (squared(negative) + TINY)))
    _add_transposed(sequences, scratch, w)


@step
def _price_units(
    units: tuple[Any, ...], roles: Array, seeds: Array, mu: Array, read: Array, v: Array,
    arriving: Array, driven: Array, residual: Array,
) -> None:  # fmt: skip
    """Add the units' prices to the ports', and start the residuals with those of each E.

    Args:
        seeds: Four rows a unit: the prices that the scalar puts on its currents and its power.
        v: The ports' voltages.
    """
    _, ports, rotation, admittance, slope, _ = units
    count = len(ports)
    for port in range(len(driven)):
        store(driven, port, load(arriving, port))
    for unit in range(count):
        y, of_emf = admittance[unit] * get(roles, unit, ONLINE), join(0, 0)
        of_power = load(seeds, 4 * unit + 3)
        of_power = of_power + join(get(mu, unit, 0), get(mu, unit, 1) * -slope[unit])
        of_positive = get(mu, unit, 1) * _direction(load(read, 5 * unit + 4))
        of_positive = of_positive - join(0, get(mu, count, 0) * get(roles, unit, SHARE))
        for phase in range(3):
            port = ports[unit, phase]
            of_drop = y * (conj(of_power * load(v, port)) + load(seeds, 4 * unit + phase))
            of_emf = of_emf + rotation[unit, phase] * of_drop
            price = of_power * conj(load(read, 5 * unit + phase)) - of_drop
            price = price + np.conj(rotation[unit, phase]) * (1 / 3) * of_positive
            store(driven, port, load(driven, port) + price)
        store(residual, unit, of_emf)


@step
def _finish_residuals(
    units: tuple[Any, ...], roles: Array, mu: Array, of_mismatch: Any, w: Array, residual: Array
) -> None:
    """Make the residuals the derivatives by the island's unknowns, given the ports' prices."""
    _, ports, rotation, admittance, _, _ = units
    for unit in range(len(ports)):
        y, of_emf = admittance[unit] * get(roles, unit, ONLINE), load(residual, unit)
        for phase in range(3):
            of_emf = of_emf + y * (rotation[unit, phase] * load(w, ports[unit, phase]))
        store(residual, unit, conj(of_emf))
        of_mismatch = of_mismatch - get(roles, unit, SHARE) * get(mu, unit, 0)
    put(residual, len(ports), 0, of_mismatch)


@kernel
def adjoint(
    model: tuple[Any, ...], setups: Array, solution: Array, seeds: tuple[Array, ...],
    points: int, tolerance: float,
) -> tuple[Array, Array]:  # fmt: skip
    """Return the gradient of a scalar per scenario by the demands. A blackout gets none.

    Args:
        setups: As for `solve`.
        seeds: The fields of `Seeds`, with `droop_kw` as a column.
    """
    columns, inverse_pivots, passive, source, pairs, _, _, shares = model[:8]
    loading, sequences, units = model[8:]
    point, per_rated = units[0], units[5]
    count, inner, ports, formers = len(solution), len(inverse_pivots), len(source), len(point)
    by_kw, by_kvar = np.empty((count, points)), np.empty((count, points))

    v, w = work_array(inner + ports + 1, 2), work_array(inner + ports + 1, 2)
    seeded = work_array(inner + ports + 1, 2)
    scratch = work_array(max(points, len(pairs), len(loading[0]), len(sequences[0])), 2)
    current, per_across = work_array(len(pairs), 2), work_array(len(pairs), 2)
    of_power, impedance = work_array(len(pairs), 2), work_array(ports * ports, 2)
    size = 2 * formers + 1
    gain, transposed, roles = work_array(size, size), work_array(size, size), work_array(formers, 2)
    emf, read = work_array(formers, 2), work_array(5 * formers, 2)
    mu, residual = work_array(formers + 1, 2), work_array(formers + 1, 2)
    unit_seeds, last_mu = work_array(4 * formers, 2), work_array(formers, 1)
    arriving, driven, state = work_array(ports, 2), work_array(ports, 2), work_array(1, 2)
    port_v, port_w = v[inner:], w[inner:]
    for first in range(0, count, LANES):
        if first < len(setups):
            column = fill(impedance, setups, first, 0)
            fill(roles, setups, first, fill(gain, setups, first, column))
            for row in range(size):
                for column in range(size):
                    put(transposed, row, column, get(gain, column, row))
        restore(model, solution, first, current, v, emf)
        read_units(units, roles, emf, v, inner, read)
        _seed_nodes(model, seeds, first, v, scratch, seeded)
        carry_currents(columns, seeded, 0, passive)
        for unit in range(formers):
            for phase in range(3):
                price = gather(seeds[5], first, 3 * unit + phase) * per_rated[unit]
                direction = _direction(load(read, 5 * unit + phase))
                store(unit_seeds, 4 * unit + phase, price * direction)
            store(unit_seeds, 4 * unit + 3, join(0, 0 - gather(seeds[3], first, unit)))
        for pair in range(len(pairs)):
            u = pair_voltage(pairs, v, pair)
            store(per_across, pair, conj(u) * (1 / squared(u)))
        clear(of_power, 0)
        clear(mu, 0)
        solved, of_mismatch = squared(load(port_v, 0)), gather(seeds[2], first, 0)
        put(state, 0, 0, solved)

        for sweep in range(MAX_SWEEPS):
            running = get(state, 0, 0)
            for node in range(passive, len(w)):
                store(w, node, load(seeded, node))
            for pair in range(len(pairs)):
                store(scratch, pair, load(of_power, pair) * conj(load(current, pair)))
            inject(pairs, scratch, w)
            carry_currents(columns, w, passive, inner)
            for port in range(ports):
                store(arriving, port, load(port_w, port))
            for unit in range(formers):
                put(last_mu, unit, 0, get(mu, unit, 0))
            _price_units(units, roles, unit_seeds, mu, read, port_v, arriving, driven, residual)
            solve_ports(impedance, driven, w)
            _finish_residuals(units, roles, mu, of_mismatch, port_w, residual)
            correct(transposed, residual, running, mu)
            _price_units(units, roles, unit_seeds, mu, read, port_v, arriving, driven, residual)
            solve_ports(impedance, driven, w)
            carry_voltages(columns, inverse_pivots, w, passive, inner)

            change = largest = join(0, 0).real
            for unit in range(formers):
                moved = get(mu, unit, 0) - get(last_mu, unit, 0)
                change = larger(change, moved * moved)
                largest = larger(largest, get(mu, unit, 0) * get(mu, unit, 0))
            for pair in range(len(pairs)):
                of_current = load(w, pairs[pair, 1]) - load(w, pairs[pair, 0])
                price, last = conj(of_current) * load(per_across, pair), load(of_power, pair)
                change = larger(change, squared(price - last))
                largest = larger(largest, squared(price))
                store(of_power, pair, where(running, price, last))
            if sweep > 0:
                put(state, 0, 0, where(running, change - tolerance**2 * largest, 0.0))
            any_running = False
            for k in range(LANES):
                any_running |= state[0, 0, k] > 0
            if not any_running:
                break

        clear(scratch[:points], 0)
        _add_transposed(shares, of_power, scratch)
        for unit in range(formers):
            put(scratch, point[unit], 0, get(mu, unit, 0))
        for j in range(points):
            scatter(by_kw, first, j, where(solved, get(scratch, j, 0), 0.0))
            scatter(by_kvar, first, j, where(solved, 0 - get(scratch, j, 1), 0.0))
    return by_kw, by_kvar
