"""Voltage bases where the engine's choice misleads.

It picks a bus's base by its first node's voltage to ground, as if every bus were a grounded wye.
"""

from collections.abc import Sequence

import numpy as np

from envs.arrays import Array
from envs.grid.phase_network import ROTATION, PhaseNetwork

LIKELY_PU = 0.7, 1.4  # for a voltage at no load; outside it, the base is not the bus's
ACROSS_LEGS_PU = 0.82, 0.92  # a centre tap's leg, if its base is the voltage across both legs


def corrected_bases(network: PhaseNetwork, listed_kv: Sequence[float]) -> Array:
    """Return each bus's base, given the network at no load and the file's `VoltageBases`.

    An open or a centre-tapped delta gets the listed base nearest to its line-to-line voltage. A
    120/240 V service that was given 0.24 kV gets 0.208 kV, so that its legs are at 1 p.u.
    """
    base_kv, voltage = network.base_kv.copy(), network.no_load
    nodes = network.three_phase_nodes
    positive = np.abs(voltage[nodes] @ ROTATION.conj()) / 3
    doubtful = network.off_centre | (positive < LIKELY_PU[0]) | (positive > LIKELY_PU[1])
    for bus, pu in zip(network.node_bus[nodes[doubtful, 0]], positive[doubtful], strict=True):
        choices = np.array([base_kv[bus], *(kv for kv in listed_kv if kv > 0)])
        base_kv[bus] = choices[np.abs(np.log(choices / (pu * base_kv[bus]))).argmin()]

    live = network.node_phase <= 3
    count, total, size = (np.zeros(len(base_kv), kind) for kind in (int, complex, float))
    for sums, values in ((count, 1), (total, voltage[live]), (size, np.abs(voltage[live]) / 2)):
        np.add.at(sums, network.node_bus[live], values)
    centre_tapped = (count == 2) & (np.abs(total) < 0.1 * size)
    base_kv[centre_tapped & (size > ACROSS_LEGS_PU[0]) & (size < ACROSS_LEGS_PU[1])] *= 3**0.5 / 2
    return base_kv
