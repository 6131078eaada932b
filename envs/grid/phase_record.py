"""A multi-phase network as plain JSON values, so that a stored policy needs no OpenDSS."""

from dataclasses import fields
from typing import Any

import numpy as np

from envs.arrays import Phasors
from envs.grid.phase_network import PhaseNetwork

TEXTS = ("bus_names", "conductors", "buses", "notes")
COMPLEX = ("no_load", "impedance_pu")
SPARSE = ("admittance", "loading")
WHOLE = {"branches": (-1, 2), "terminals": (-1, 3), "node_bus": (-1,), "node_phase": (-1,)}


def network_to_record(network: PhaseNetwork) -> dict[str, Any]:
    """Return the network as JSON values. Complex numbers are real and imaginary parts in turn."""
    record: dict[str, Any] = {}
    for name in (field.name for field in fields(network)):
        value = getattr(network, name)
        if name in SPARSE:
            value = value.sorted_indices()
            places = {"starts": value.indptr.tolist(), "columns": value.indices.tolist()}
            record[name] = places | {"values": _parts(value.data)}
        elif name == "coordinates":
            record[name] = [[None] * 2 if np.isnan(xy).any() else xy.tolist() for xy in value]
        else:
            record[name] = _parts(value) if name in COMPLEX else np.asarray(value).tolist()
    return record


def network_from_record(record: dict[str, Any]) -> PhaseNetwork:
    """Undo `network_to_record`."""
    from scipy.sparse import csr_array

    values: dict[str, Any] = {name: tuple(record[name]) for name in TEXTS}
    values |= {name: _complex(record[name]) for name in COMPLEX}
    values |= {name: np.array(record[name], np.int64).reshape(WHOLE[name]) for name in WHOLE}
    values |= {name: np.array(record[name], float) for name in ("base_kv", "coordinates")}
    for name in SPARSE:
        starts, columns = (np.array(record[name][key], np.int64) for key in ("starts", "columns"))
        shape = len(starts) - 1, len(record["node_bus"])
        values[name] = csr_array((_complex(record[name]["values"]), columns, starts), shape=shape)
        values[name].check_format()
    return PhaseNetwork(**values, unbalance_max=record["unbalance_max"])


def _parts(values: Phasors) -> Any:
    return np.ascontiguousarray(values, complex).view(float).tolist()


def _complex(parts: list[float]) -> Phasors:
    return np.array(parts, float).view(complex)
