"""From the engine's primitive admittance matrices, in siemens, to sparse ones in p.u. of 1 kVA.

In each function `volts` is every node's base voltage.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from envs.arrays import Array, Indices, Phasors
from envs.grid.phase_network import GROUND

Element = dict[str, Any]  # as `extraction` gives it


def _primitive(element: Element) -> Phasors:
    size = len(element["nodes"])
    return np.array(element["admittance"], float).view(complex).reshape(size, size).T


def admittance_matrix(elements: Sequence[Element], volts: Array) -> csr_array:
    """Return the sum of the elements' admittances."""
    rows = np.array([a for e in elements for _ in e["nodes"] for a in e["nodes"]], np.int64)
    columns = np.array([b for e in elements for b in e["nodes"] for _ in e["nodes"]], np.int64)
    siemens = np.array([x for e in elements for x in e["admittance"]], float).view(complex)
    kept = (rows != GROUND) & (columns != GROUND) & (siemens != 0)
    rows, columns = rows[kept], columns[kept]
    values = siemens[kept] * (volts[rows] * volts[columns] / 1000)
    return csr_array((values, (rows, columns)), shape=(len(volts), len(volts)))


def source_currents(sources: Sequence[Element], volts: Array) -> Phasors:
    """Return the sources' Norton currents into the nodes."""
    amperes = np.zeros(len(volts) + 1, complex)
    for source in sources:
        emf = np.array(source["emf"]).view(complex)
        np.add.at(amperes, source["nodes"], _primitive(source)[:, : len(emf)] @ emf)
    return np.asarray(amperes[:-1] * volts / 1000, complex)


def rated_conductors(
    elements: dict[str, Element], volts: Array, node_phase: Indices
) -> tuple[tuple[str, ...], csr_array]:
    """Return the names of the rated conductors, and their loading by the nodes' voltages.

    A conductor's current is taken at its element's first terminal.
    """
    names, rows, columns, values = list[str](), [], [], []
    for name, element in elements.items():
        nodes = np.array(element["nodes"])
        for conductor in range(element["phases"] if element["amperes"] > 0 else 0):
            siemens = _primitive(element)[conductor]
            kept = (nodes != GROUND) & (siemens != 0)
            if kept.any():
                rows += [len(names)] * kept.sum()
                columns += nodes[kept].tolist()
                values += (siemens * volts[nodes] / element["amperes"])[kept].tolist()
                phase = 0 if nodes[conductor] == GROUND else node_phase[nodes[conductor]]
                names.append(f"{name}.{phase}")
    shape = len(names), len(volts)
    return tuple(names), csr_array((np.array(values, complex), (rows, columns)), shape=shape)
