"""Compiled current-injection sweeps, with droop, for LANES scenarios side by side.

A sweep draws each pair's current I = conj(S / U) at its last voltage U, carries the currents to
the ports, solves those, and carries the voltages back. A forming unit is a balanced source E
behind an admittance y. The island's unknowns are each E and the mismatch that the units share.
Its residuals are each unit's P and voltage errors, and their mean angle. Each sweep corrects the
unknowns by a fixed inverse Jacobian, the gain, before the voltages leave the ports.

I depends on conj(U), so the errors shrink by rates that come in pairs, ±r. After a few sweeps have
shown r, the new U is moved by 1 / (1 ∓ a) of its change in turn, where a is just below r. Two such
sweeps scale an error by about r² - a² in place of r², which saves a sweep or two.

A scenario's currents and unknowns freeze in the sweep where it converges, so its result does not
depend on the rest of its batch.
"""

from typing import Any

import numpy as np

from envs.arrays import Array, Indices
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

PATIENCE, SETTLING = 10, 0.1**2  # after so many sweeps, a larger squared error means divergence
RATE_SWEEP, MOST_RATE = 3, 0.3  # where r is read off, and the largest a that is safe to use
AIM = 0.7  # a² over the r² that is read off


@step
def _drive(
    units: tuple[Any, ...], roles: Array, emf: Array, arriving: Array, current: Array
) -> None:
    """Add the units' Norton currents to those that arrive at the ports."""
    _, ports, rotation, admittance, _, _ = units
    for port in range(len(current)):
        store(current, port, load(arriving, port))
    for unit in range(len(ports)):
        norton = admittance[unit] * get(roles, unit, ONLINE) * load(emf, unit)
        for phase in range(3):
            port = ports[unit, phase]
            store(current, port, load(current, port) + rotation[unit, phase] * norton)


@step
def _residuals(
    units: tuple[Any, ...], roles: Array, emf: Array, wanted: Array, read: Array, residual: Array
) -> Any:
    """Fill in the residuals, and return their sum of squares in p.u."""
    _, ports, _, _, slope, per_rated = units
    count = len(ports)
    angle = error = join(0, 0).real
    for unit in range(count):
        power, positive = load(read, 5 * unit + 3), load(read, 5 * unit + 4)
        share, online = get(roles, unit, SHARE), get(roles, unit, ONLINE)
        kw = online * (power.real + get(wanted, unit, 0) - share * get(emf, count, 0))
        pu = online * (root(squared(positive)) - 1 + slope[unit] * power.imag)
        store(residual, unit, join(kw, pu))
        angle = angle + share * positive.imag
        error = error + squared(join(kw * (per_rated[unit] / 3), pu))
    put(residual, count, 0, angle)
    return error


@step
def _move(pairs: Indices, w: Array, beyond: Any, across: Array) -> Any:
    """Move each U to its new value and `beyond` times its change further.

    Returns:
        The largest squared change.
    """
    largest = join(0, 0).real
    for pair in range(len(pairs)):
        u = pair_voltage(pairs, w, pair)
        change = u - load(across, pair)
        largest = larger(largest, squared(change))
        store(across, pair, u + change * beyond)
    return largest


@step
def _review(error: Array, sweep: int, tolerance: float, state: Array) -> bool:
    """Stop the lanes that have converged or diverged, and say whether any still runs.

    Args:
        state: Whether each lane runs, and the sweeps after which it converged.
    """
    bound, any_running = np.inf if sweep < PATIENCE else SETTLING, False
    for k in range(LANES):
        if state[0, 0, k] and not tolerance**2 < error[0, 0, k] < bound:
            state[0, 0, k], state[0, 1, k] = 0, sweep * (error[0, 0, k] <= tolerance**2)
        any_running |= state[0, 0, k] > 0
    return any_running


@step
def _write(out: Array, first: int, solved: Any, w: Array, rows: int, row: int, column: int) -> int:
    """Write rows of a complex work array to the scenarios' columns; return the column after."""
    for offset in range(rows):
        for part in range(2):
            scatter(out, first, column, where(solved, get(w, row + offset, part), 0.0))
            column += 1
    return column


@kernel
def solve(
    model: tuple[Any, ...], setups: Array, demand_kw: Array, demand_kvar: Array, tolerance: float
) -> tuple[Array, ...]:
    """Solve for demands of shape (scenarios, points).

    Args:
        setups: For each scenario, or in one row for all: the ports' impedance with the units
            that are online, the gain, and each unit's share and whether it is online.

    Returns:
        The fields of `Flow`, with `droop_kw` and `sweeps` as columns of floats. The solution
        holds the pairs' currents, the ports' voltages and each E.
    """
    columns, inverse_pivots, passive, source, pairs, start, per_span, shares = model[:8]
    loading, sequences, units = model[8:]
    point, per_rated = units[0], units[5]
    (count, points), inner, ports = demand_kw.shape, len(inverse_pivots), len(source)
    formers, lines, buses = len(point), len(loading[0]) - 1, len(sequences[0]) // 2

    voltage_pu, loaded = np.empty((count, len(pairs))), np.empty((count, lines))
    droop_kw, droop_kvar = np.empty((count, 1)), np.empty((count, formers))
    unbalance, phase_current = np.empty((count, buses)), np.empty((count, 3 * formers))
    sweeps, solution = np.empty((count, 1)), np.empty((count, 2 * (len(pairs) + ports + formers)))

    w, scratch = work_array(inner + ports + 1, 2), work_array(max(points, lines, 2 * buses), 2)
    power, across = work_array(len(pairs), 2), work_array(len(pairs), 2)
    current, impedance = work_array(len(pairs), 2), work_array(ports * ports, 2)
    gain, roles = work_array(2 * formers + 1, 2 * formers + 1), work_array(formers, 2)
    emf, residual = work_array(formers + 1, 2), work_array(formers + 1, 2)  # then the mismatch
    wanted, read = work_array(formers, 1), work_array(5 * formers, 2)
    arriving, driven = work_array(ports, 2), work_array(ports, 2)
    state, error = work_array(1, 2), work_array(1, 1)
    for first in range(0, count, LANES):
        if first < len(setups):
            column = fill(impedance, setups, first, 0)
            fill(roles, setups, first, fill(gain, setups, first, column))
        for j in range(points):
            store(scratch, j, join(gather(demand_kw, first, j), gather(demand_kvar, first, j)))
        product(shares, scratch, power)
        for pair in range(len(pairs)):
            store(across, pair, join(start[pair].real, start[pair].imag))
        for unit in range(formers):
            put(wanted, unit, 0, get(scratch, point[unit], 0))
            store(emf, unit, join(1.0, 0.0))
        store(emf, formers, join(0.0, 0.0))
        store(state, 0, join(1.0, 0.0))
        rate = join(0, 0).real  # ±a

        for sweep in range(1, MAX_SWEEPS + 1):
            running = get(state, 0, 0)
            for pair in range(len(pairs)):
                u = load(across, pair)
                drawn = conj(load(power, pair)) * u * (1 / squared(u))
                store(current, pair, where(running, drawn, load(current, pair)))
            clear(w, passive)
            inject(pairs, current, w)  # in a loop of its own, so that it waits for no division
            carry_currents(columns, w, passive, inner)
            for port in range(ports):
                store(arriving, port, load(w, inner + port) + source[port])
            _drive(units, roles, emf, arriving, driven)
            solve_ports(impedance, driven, w)
            read_units(units, roles, emf, w, inner, read)
            _residuals(units, roles, emf, wanted, read, residual)
            correct(gain, residual, running, emf)
            _drive(units, roles, emf, arriving, driven)
            solve_ports(impedance, driven, w)
            read_units(units, roles, emf, w, inner, read)
            unsettled = _residuals(units, roles, emf, wanted, read, residual)
            carry_voltages(columns, inverse_pivots, w, passive, inner)

            change = _move(pairs, w, rate / (1 - rate), across)
            if sweep == RATE_SWEEP:
                rate = root(AIM * change / get(error, 0, 0))
                rate = where(MOST_RATE - rate, rate, 0.0)
            rate = 0 - rate
            put(error, 0, 0, change + unsettled)
            if not _review(error, sweep, tolerance, state):
                break

        solved = get(state, 0, 1)
        scatter(sweeps, first, 0, solved)
        scatter(droop_kw, first, 0, where(solved, get(emf, formers, 0), 0.0))
        for pair in range(len(pairs)):
            u = pair_voltage(pairs, w, pair)
            scatter(voltage_pu, first, pair, where(solved, root(squared(u)) * per_span[pair], 0.0))
        for unit in range(formers):
            scatter(droop_kvar, first, unit, where(solved, get(read, 5 * unit + 3, 1), 0.0))
            for phase in range(3):
                part = root(squared(load(read, 5 * unit + phase))) * per_rated[unit]
                scatter(phase_current, first, 3 * unit + phase, where(solved, part, 0.0))
        clear(w[:passive], 0)
        carry_voltages(columns, inverse_pivots, w, 0, passive)
        product(loading, w, scratch)
        for line in range(lines):
            scatter(loaded, first, line, where(solved, root(squared(load(scratch, line))), 0.0))
        product(sequences, w, scratch)
        for bus in range(buses):
            ratio = root(squared(load(scratch, 2 * bus + 1)) / squared(load(scratch, 2 * bus)))
            scatter(unbalance, first, bus, where(solved, ratio, 0.0))
        column = _write(solution, first, solved, current, len(pairs), 0, 0)
        column = _write(solution, first, solved, w, ports, inner, column)
        _write(solution, first, solved, emf, formers, 0, column)
    return voltage_pu, loaded, droop_kw, droop_kvar, unbalance, phase_current, sweeps, solution


@kernel
def node_voltages(model: tuple[Any, ...], solution: Array) -> Array:
    """Return the real and imaginary part of each node's voltage in turn, in the factor's order."""
    nodes, pairs, formers = len(model[1]) + len(model[3]), len(model[4]), len(model[10][0])
    current, w, emf = work_array(pairs, 2), work_array(nodes + 1, 2), work_array(formers, 2)
    found = np.empty((len(solution), 2 * nodes))
    for first in range(0, len(solution), LANES):
        restore(model, solution, first, current, w, emf)
        _write(found, first, join(1, 0).real, w, nodes, 0, 0)
    return found
