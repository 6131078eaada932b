"""The model that the solve and its adjoint both take, and the steps that their sweeps share.

`injection` explains the terms.
"""

from typing import Any, NamedTuple

import numpy as np

from envs.arrays import Array, Indices, Phasors
from envs.flow.phases.complex_lanes import (
    conj,
    gather,
    join,
    load,
    store,
    where,
)
from envs.flow.phases.elimination import carry_currents, carry_voltages, step
from envs.lanes import get, put

MAX_SWEEPS = 100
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
def pair_voltage(pairs: Indices, w: Array, pair: int) -> Any:
    """Return U, the voltage across a pair."""
    return load(w, pairs[pair, 0]) - load(w, pairs[pair, 1])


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
