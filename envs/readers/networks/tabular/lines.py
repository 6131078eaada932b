"""A circuit's buses and branches, from a table of lines."""

import math

import numpy as np

from envs.arrays import Array
from envs.errors import InputError
from envs.readers.networks.circuit import KV_RANGE, Branch, Bus, Circuit
from envs.readers.networks.tabular.columns import Columns
from envs.readers.networks.tabular.rows import bus_names, optional_numbers, rows_in_service
from envs.readers.text import loosely


def add_lines(circuit: Circuit, lines: Columns, base_kv: float | None) -> None:
    """Add every line's buses, and a branch for each closed one."""
    ends = _line_ends(circuit, lines)
    r_ohm, x_ohm = lines.numbers("r_ohm"), lines.numbers("x_ohm")
    if not ends:
        raise InputError(f"{circuit.source}: there are no lines below the header. Add them.")
    start_kv, end_kv = _voltages(circuit, lines, base_kv)
    ampacity_a = optional_numbers(lines, "ampacity_a", math.inf, (0, math.inf))
    ratio, b_us = optional_numbers(lines, "ratio", 1.0), optional_numbers(lines, "b_us", 0.0)
    opened = []
    for row, ((start, end), closed) in enumerate(zip(ends, rows_in_service(lines), strict=True)):
        place, kv = lines.table.place(row), float(end_kv[row])
        _add_end(circuit, start, Bus(place, float(start_kv[row])))
        _add_end(circuit, end, Bus(place, kv))
        if not closed:
            opened.append(f"{start}-{end}")
            continue
        base_ohm = 1000 * kv**2
        charging = 0.5e-6j * float(b_us[row]) * base_ohm
        branch = Branch(
            place, start, end, complex(r_ohm[row], x_ohm[row]) / base_ohm, float(ratio[row]) or 1.0,
            float(ampacity_a[row]) * 3**0.5 * kv or math.inf, charging, charging,
        )  # fmt: skip
        circuit.branches.append(branch)
    circuit.note("Open lines, left out", opened)


def _line_ends(circuit: Circuit, lines: Columns) -> list[tuple[str, str]]:
    """Return each line's buses. Near spellings are one bus only if the network needs it."""
    ends = list(zip(bus_names(lines, "from"), bus_names(lines, "to"), strict=True))
    names = list(dict.fromkeys(name for pair in ends for name in pair))
    if len(names) <= len(ends) + 1:
        return ends
    first: dict[str, str] = {}
    same = {name: first.setdefault(loosely(name), name) for name in names}
    circuit.note("Read as one bus", [f"{a} and {b}" for b, a in same.items() if a != b])
    return [(same[start], same[end]) for start, end in ends]


def voltage_of_nodes(circuit: Circuit, nodes: Columns, base_kv: float | None) -> float | None:
    """Return the one voltage that a table of nodes states, or else `base_kv`."""
    kv = optional_numbers(nodes, "kv", math.nan, KV_RANGE)
    levels = np.unique(kv[~np.isnan(kv)])
    if len(levels) > 1:
        raise InputError(
            f"{nodes.table.source}: its buses have several voltages, and it is not clear to which "
            "side a transformer's ohms refer. Give the lines the columns kv and to_kv."
        )
    if len(levels) and base_kv not in (None, levels[0]):
        circuit.notes.append("base_kv is not used: the nodes give their own voltage.")
    return float(levels[0]) if len(levels) else base_kv


def _voltages(circuit: Circuit, lines: Columns, base_kv: float | None) -> tuple[Array, Array]:
    start_kv, end_kv = (
        optional_numbers(lines, name, math.nan, KV_RANGE) for name in ("kv", "to_kv")
    )
    missing = np.isnan(start_kv)
    if missing.any() and base_kv is None:
        place = circuit.source if missing.all() else lines.table.place(int(missing.argmax()))
        raise InputError(
            f"{place}: no voltage is given. Add base_kv=12.47 (your line-to-line kV) after "
            "network=, or `base_kv: 12.47` to the feeder's YAML file, or fill a column kv."
        )
    if base_kv is not None and not missing.any():
        circuit.notes.append("base_kv is not used: every line gives its own voltage.")
    start_kv[missing] = base_kv or math.nan
    return start_kv, np.where(np.isnan(end_kv), start_kv, end_kv)


def _add_end(circuit: Circuit, name: str, bus: Bus) -> None:
    known = circuit.buses.get(name)
    if known is None:
        circuit.add_bus(name, bus)
    elif not math.isclose(known.base_kv, bus.base_kv, rel_tol=1e-6):
        raise InputError(
            f"{bus.place}: bus {name} is at {bus.base_kv:g} kV here, but at {known.base_kv:g} kV "
            f"in {known.place}. Correct one; a transformer needs both kv and to_kv."
        )
