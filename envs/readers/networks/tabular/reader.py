"""A network from a table of lines, and its loads: in that table, or in another."""

from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

from envs.errors import InputError
from envs.grid.network import Network
from envs.readers.networks.circuit import MAX_ROWS, Circuit
from envs.readers.networks.parallel import merge_through_couplers
from envs.readers.networks.tabular import files
from envs.readers.networks.tabular.columns import (
    EXAMPLES,
    LINE_COLUMNS,
    LOAD_COLUMNS,
    REQUIRED_OF_LINES,
    REQUIRED_OF_LOADS,
    Columns,
    has_reference_titles,
    is_title,
)
from envs.readers.networks.tabular.lines import add_lines, voltage_of_nodes
from envs.readers.networks.tabular.loads import add_loads_beside_lines, add_table_of_loads
from envs.readers.networks.tabular.rows import rows_with
from envs.readers.tables.table import Table, read_table

LIKELY_DROP_PU = (2e-4, 0.5)  # a unit that is wrong by 1,000 takes a working feeder beyond these


def read_network_tables(path: Path, base_kv: float | None) -> Circuit:
    """Read one table, a table of lines with its loads beside it, their folder, or a workbook."""
    lines_path = files.find_lines(path)
    is_line_title = partial(is_title, LINE_COLUMNS, REQUIRED_OF_LINES)
    table = read_table(lines_path, is_line_title, "lines", MAX_ROWS)
    loads_table = _loads_table(lines_path, table)
    # In tables that were written for us, a column under any other title is the user's own remark.
    posted = not (
        loads_table
        and has_reference_titles(table, REQUIRED_OF_LINES)
        and has_reference_titles(loads_table, REQUIRED_OF_LOADS)
    )
    lines, loads = Columns(table, posted), Columns(loads_table or table, posted)
    circuit = Circuit(table.source)
    lines.table = rows_with(lines, "from", "to")
    for name in REQUIRED_OF_LINES:
        lines.require(name)
    if loads_table and lines.peek("kv") is None and (posted or base_kv is None):
        base_kv = voltage_of_nodes(circuit, loads, base_kv)
    add_lines(circuit, lines, base_kv)
    if loads_table:
        add_table_of_loads(circuit, loads)
    else:
        add_loads_beside_lines(circuit, loads)
        lines.used |= loads.used
    for each in (lines, loads)[: 1 + bool(loads_table)]:
        circuit.notes += each.table.notes + each.table.unused(each.used)
    circuit.assumed_units = list(dict.fromkeys(lines.assumed + loads.assumed))
    circuit.note("Units are not stated, and were assumed", circuit.assumed_units)
    if not circuit.substations and circuit.branches:
        circuit.substations[_infer_substation(circuit)] = 1.0
    merge_through_couplers(circuit)
    return circuit


def refuse_unlikely_units(circuit: Circuit, network: Network) -> None:
    """Refuse assumed units that give a voltage drop which no working feeder has."""
    if not circuit.assumed_units or not network.load_kw.any():
        return
    kva, drop = np.hypot(network.load_kw, network.load_kvar), np.zeros(len(network.buses))
    for bus in range(len(kva) - 1, 0, -1):
        kva[network.parent[bus]] += kva[bus]
    across = kva * np.hypot(network.resistance, network.reactance)
    for bus in range(1, len(kva)):
        drop[bus] = drop[network.parent[bus]] + across[bus]
    if not LIKELY_DROP_PU[0] < drop.max() < LIKELY_DROP_PU[1]:
        raise InputError(
            f"{circuit.source}: units are not stated, and with {', '.join(circuit.assumed_units)} "
            f"the voltage would drop by about {drop.max():.2g} p.u., so they are most likely "
            f"others. Check the kV, and state the units in the titles, as in {EXAMPLES}."
        )


def _loads_table(lines_path: Path, lines: Table) -> Table | None:
    """Return the table of loads, or None if they stand in the table of lines."""
    has_loads = Columns(lines, other_titles=True).peek("p_kw") is not None
    is_load_title = partial(is_title, LOAD_COLUMNS, REQUIRED_OF_LOADS)
    any_loads = not has_loads or has_reference_titles(lines, REQUIRED_OF_LINES)
    for path in files.find_loads(lines_path, any_loads):
        loads = read_table(path, is_load_title, "loads", MAX_ROWS)
        if loads.source != lines.source:
            return loads
    if not has_loads:
        Columns(lines, other_titles=True).require("from")  # it may be no network at all
        raise InputError(
            f"{lines_path}: no loads.csv beside it, and no loads in it ({lines.header}). Add a "
            "table or a sheet with the columns bus, p_kw and q_kvar, or give each line the load at "
            "its end."
        )
    return None


def _infer_substation(circuit: Circuit) -> str:
    """A substation is most often a dead end without load, where the lines or the table begin."""
    starts = Counter(branch.start for branch in circuit.branches)
    ends = Counter(branch.end for branch in circuit.branches)
    degree = starts + ends
    bare_ends = [bus for bus in degree if degree[bus] == 1 and not circuit.buses[bus].load_kva]
    origins = [bus for bus in starts if bus not in ends]
    sole_origin = origins if len(origins) == 1 else []
    first = circuit.branches[0]
    likely = [bus for bus in (*sole_origin, first.start, first.end) if bus in bare_ends]
    chosen = (likely or sole_origin or bare_ends or [first.start])[0]
    if [chosen] != origins:
        circuit.notes.append(
            f"The lines do not all run outward from one bus; bus {chosen} is taken as the "
            "substation. To name another, give it a source_pu in the table of loads."
        )
    return chosen
