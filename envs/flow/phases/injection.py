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

from typing import Any, NamedTuple

import numpy as np

from envs.arrays import Array, Indices, Phasors
from envs.flow.lanes import LANES, get, put, work_array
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

MAX_SWEEPS = 100
PATIENCE, SETTLING = 10, 0.1**2  # after so many sweeps, a larger squared error means divergence
RATE_SWEEP, MOST_RATE = 3, 0.3  # where r is read off, and the largest a that is safe to use
SHARE, ONLINE = range(2)  # of a unit's entry in the work array `roles`


class Model(NamedTuple):
    """A network as the kernels take it, with its nodes in the factor's order.

    Pass it, and its parts, as plain tuples, whose type numba recognises several times as fast.
    """

    columns: tuple[Any, ...]  # of `Factor`, packed like the other sparse matrices
    inverse_pivots: Phasors
    passive: int
    source: Phasors  # a fixed current into each port: zero in an island
    pairs: Indices  # (pairs, 2)
    start: Phasors  # the first guess of U
    per_span: Array
    shares: tuple[Any, ...]  # (pairs, points); nothing for a forming unit's point
    loading: tuple[Any, ...]  # (conductors, nodes)
    sequences: tuple[Any, ...]  # the positive and then the negative sequence of each bus in turn
    units: tuple[Any, ...]


class Formers(NamedTuple):
    """The forming units."""

    point: Indices
    ports: Indices  # (units, 3)
    rotation: Phasors  # (units, 3): the phases' directions at no load, so that E is near 1
    admittance: Phasors  # y
    slope: Array  # k_Q
    per_rated: Array  # one over a phase's rated current


@step
def fill(w: Array, setups: Array, first: int, column: int) -> int:
    """Fill a work array from the scenarios' rows, from a column on; return the column after."""
    for row in range(w.shape[0]):
        for part in range(w.shape[1]):
            put(w, row, part, gather(setups, first, column))
            column += 1
    return column


@step
def clear(w: Array, first: int) -> None:
    """Zero a complex work array from a row on."""
    for row in range(first, len(w)):
        store(w, row, join(0.0, 0.0))


@step
def inject(pairs: Indices, current: Array, w: Array) -> None:
    """Add to the nodes the currents that the pairs draw. The last row, the ground's, stays."""
    for pair in range(len(pairs)):
        a, b, drawn = pairs[pair, 0], pairs[pair, 1], load(current, pair)
        store(w, a, load(w, a) - drawn)
        if b != len(w) - 1:
            store(w, b, load(w, b) + drawn)


@step
def solve_ports(impedance: Array, current: Array, w: Array) -> None:
    """Set the ports' voltages, which are the rows before the ground's, from their currents."""
    ports = len(current)
    for a in range(ports):
        voltage = join(0.0, 0.0)
        for b in range(ports):
            voltage = voltage + load(impedance, a * ports + b) * load(current, b)
        store(w, len(w) - 1 - ports + a, voltage)


@step
def product(matrix: tuple[Any, ...], w: Array, out: Array) -> None:
    """Multiply by a sparse matrix."""
    starts, places, values = matrix
    for row in range(len(starts) - 1):
        total = join(0.0, 0.0)
        for entry in range(starts[row], starts[row + 1]):
            total = total + values[entry] * load(w, places[entry])
        store(out, row, total)


@step
def read_units(
    units: tuple[Any, ...], roles: Array, emf: Array, w: Array, first_port: int, out: Array
) -> None:
    """Fill in five rows a unit: its three currents, its power and its positive sequence."""
    _, ports, rotation, admittance, _, _ = units
    for unit in range(len(ports)):
        y, power, positive = admittance[unit] * get(roles, unit, ONLINE), join(0, 0), join(0, 0)
        for phase in range(3):
            voltage = load(w, first_port + ports[unit, phase])
            current = y * (rotation[unit, phase] * load(emf, unit) - voltage)
            store(out, 5 * unit + phase, current)
            power = power + voltage * conj(current)
            positive = positive + np.conj(rotation[unit, phase]) * voltage
        store(out, 5 * unit + 3, power)
        store(out, 5 * unit + 4, positive * (1 / 3))


@step
def correct(gain: Array, residual: Array, running: Any, unknowns: Array) -> None:
    """Take one step in the lanes that are running. Both vectors lie in rows of two entries."""
    for row in range(len(gain)):
        move = get(gain, row, 0) * get(residual, 0, 0)
        for column in range(1, len(gain)):
            move = move + get(gain, row, column) * get(residual, 0, column)
        put(unknowns, 0, row, get(unknowns, 0, row) - where(running, move, 0.0))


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
        u = load(w, pairs[pair, 0]) - load(w, pairs[pair, 1])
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
                rate = root(0.7 * change / get(error, 0, 0))
                rate = where(MOST_RATE - rate, rate, 0.0)
            rate = 0 - rate
            put(error, 0, 0, change + unsettled)
            if not _review(error, sweep, tolerance, state):
                break

        solved = get(state, 0, 1)
        scatter(sweeps, first, 0, solved)
        scatter(droop_kw, first, 0, where(solved, get(emf, formers, 0), 0.0))
        for pair in range(len(pairs)):
            u = load(w, pairs[pair, 0]) - load(w, pairs[pair, 1])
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


@step
def restore(
    model: tuple[Any, ...], solution: Array, first: int, current: Array, w: Array, emf: Array
) -> None:
    """Fill in the pairs' currents, all the nodes' voltages and each E from a solution."""
    columns, inverse_pivots, passive, _, pairs = model[:5]
    inner, column = len(inverse_pivots), fill(current, solution, first, 0)
    clear(w, 0)
    inject(pairs, current, w)
    carry_currents(columns, w, passive, inner)
    fill(emf, solution, first, fill(w[inner:-1], solution, first, column))
    carry_voltages(columns, inverse_pivots, w, 0, inner)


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
