"""Y = L D Lᵀ, down to a few ports, and the substitutions that solve with it.

Nodes are eliminated in three groups. Passive ones, at which nothing is connected, go first, so
that a sweep can skip them. The active ones follow. The ports, where sources are connected, are
not eliminated: what is left on them is a small dense matrix, which the caller solves.
"""

import heapq
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from envs.arrays import Array, Indices, Mask, Phasors
from envs.compiling import compiled
from envs.flow.phases.complex_lanes import join, less_product, load, store
from envs.grid.phase_network import LEAK_KVA

kernel = compiled(error_model="numpy")  # no fast-math: NaNs mark divergence
# For what allocates nothing. Counting references to its arguments would take as long as its work.
step = compiled(error_model="numpy", _nrt=False)

# That of a three-phase bus which joins three others. Beyond it, fill outweighs the gain.
PASSIVE_DEGREE = 11


class Factor(NamedTuple):
    """The result of `factorise`. Its matrices number the nodes by `place`."""

    place: Indices  # of each node; the ground's, last, is one more than any node's
    passive: int  # how many nodes are
    columns: csr_array  # row j holds column j of L below the diagonal
    inverse_pivots: Phasors
    ports: Phasors  # the network's admittance as the ports see it


def factorise(admittance: csr_array, active: Mask, ports: Indices) -> Factor:
    """Eliminate each group's nodes in order of least degree, which on a tree causes little fill."""
    count, starts = len(active), admittance.indptr
    others, values = admittance.indices.tolist(), admittance.data.tolist()
    rows = [
        dict(zip(others[starts[n] : starts[n + 1]], values[starts[n] : starts[n + 1]], strict=True))
        for n in range(count)
    ]
    pivots = [row.pop(node, 0j) + LEAK_KVA for node, row in enumerate(rows)]
    inner = set(range(count)) - set(ports.tolist())
    order = _eliminate(rows, pivots, {node for node in inner if not active[node]}, PASSIVE_DEGREE)
    passive = len(order)
    order += _eliminate(rows, pivots, inner - set(order), count)

    place = np.argsort([*order, *ports, count])
    columns = csr_array(
        (
            np.array([y / pivots[node] for node in order for y in rows[node].values()], complex),
            place[[other for node in order for other in rows[node]]],
            np.cumsum([0] + [len(rows[node]) for node in order]),
        ),
        shape=(len(order), count),
    )
    left = [[pivots[a] if a == b else rows[a].get(b, 0j) for b in ports] for a in ports]
    return Factor(place, passive, columns, 1 / np.array(pivots)[order], np.array(left))


def _eliminate(
    rows: list[dict[int, complex]], pivots: list[complex], nodes: set[int], most_degree: int
) -> list[int]:
    """Eliminate nodes in place while one has at most that degree, and return them in order."""
    queue, order = sorted((len(rows[node]), node) for node in nodes), []
    while queue and queue[0][0] <= most_degree:
        degree, node = heapq.heappop(queue)
        if node not in nodes or degree != len(rows[node]):
            continue
        nodes.remove(node)
        order.append(node)
        for a, to_a in rows[node].items():
            row, part = rows[a], to_a / pivots[node]
            del row[node]
            pivots[a] -= part * to_a
            for b, to_b in rows[node].items():
                if b != a:
                    row[b] = row.get(b, 0j) - to_a * to_b / pivots[node]
            if a in nodes:
                heapq.heappush(queue, (len(row), a))
    return _level_by_level(rows, order)


def _level_by_level(rows: list[dict[int, complex]], order: list[int]) -> list[int]:
    """Put independent nodes side by side, so that the processor need not wait between them."""
    level = dict.fromkeys(order, 0)
    for node in order:
        for other in rows[node].keys() & level.keys():
            level[other] = max(level[other], level[node] + 1)
    return sorted(order, key=lambda node: (level[node], len(rows[node])))


def packed(matrix: csr_array) -> tuple[Any, ...]:
    """Return a sparse matrix as the kernels take it. Unsigned indices need no check for a sign."""
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data


@step
def carry_currents(columns: tuple[Any, ...], w: Array, first: int, last: int) -> None:
    """Pass on the currents injected at these places towards the ports: a solve with L."""
    starts, places, values = columns
    for j in range(np.uint64(first), np.uint64(last)):
        current = load(w, j)
        for entry in range(starts[j], starts[j + np.uint64(1)]):
            store(w, places[entry], less_product(load(w, places[entry]), values[entry], current))


@step
def carry_voltages(
    columns: tuple[Any, ...], inverse_pivots: Phasors, w: Array, first: int, last: int
) -> None:
    """Turn the currents at these places into voltages, given those beyond: a solve with D Lᵀ."""
    starts, places, values = columns
    for back in range(last - first):
        j = np.uint64(last - 1 - back)
        # Two sums, by the real and the imaginary parts, so that neither waits for the other.
        voltage, turned = inverse_pivots[j] * load(w, j), join(0.0, 0.0)
        for entry in range(starts[j], starts[j + np.uint64(1)]):
            value, beyond = values[entry], load(w, places[entry])
            voltage, turned = voltage - value.real * beyond, turned + value.imag * beyond
        store(w, j, join(voltage.real + turned.imag, voltage.imag - turned.real))
