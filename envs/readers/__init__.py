"""Readers of the files that users bring."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from envs.arrays import Array
from envs.network import Network

BUNDLED_KV = {"ieee37": 4.8, "case141": 12.47, "case33bw": 12.66}


def read_network(
    source: str, base_kv: float | None = None, island_of: Sequence[str] = ()
) -> Network:
    """Read a bundled network by its name."""
    folder, kv = Path(__file__).parents[1] / "data" / source, BUNDLED_KV[source]
    lines = list(csv.DictReader((folder / "lines.csv").read_text().splitlines()))
    loads = {r["bus"]: r for r in csv.DictReader((folder / "loads.csv").read_text().splitlines())}
    todo, lines = lines, []
    stack = [todo[0]]
    while stack:
        lines.append(stack.pop())
        stack += [line for line in todo if line["from"] == lines[-1]["to"]]
    buses = (lines[0]["from"], *(line["to"] for line in lines))
    n = len(buses)

    def branch(key: str) -> Array:
        return np.array(
            [np.inf if key == "ampacity_a" else 0.0] + [float(r.get(key, "inf")) for r in lines]
        )

    def load(key: str) -> Array:
        return np.array([float(loads[b][key]) if b in loads else 0.0 for b in buses])

    return Network(
        buses,
        np.array([-1] + [buses.index(line["from"]) for line in lines]),
        np.full(n, kv),
        branch("r_ohm") / (1000 * kv**2),
        branch("x_ohm") / (1000 * kv**2),
        np.ones(n),
        branch("ampacity_a") * 3**0.5 * kv,
        np.zeros(n),
        np.zeros(n),
        load("p_kw"),
        load("q_kvar"),
        np.ones(n),
    )


def read_load_profile(path: Path, buses: Sequence[str], steps: int) -> Array:
    """Return demand multipliers, shape (steps, buses)."""
    raise NotImplementedError
