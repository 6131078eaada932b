"""A network from a table of lines, and its loads: in that table, or in another."""

import math
from collections import Counter
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from envs.arrays import Array
from envs.errors import InputError, suggestion
from envs.grid.network import Network
from envs.readers.networks.circuit import KV_RANGE, MAX_ROWS, SOURCE_RANGE_PU, Branch, Bus, Circuit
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
from envs.readers.tables.table import Table, column_key, read_table
from envs.readers.text import loosely, speller

BLANK = ("", "-", "--", "–", "—")
TOTALS = ("total", "totals", "sum", "totalload")
SLACK_WORDS = ("slack", "swing", "ref", "reference", "source", "substation")
LIKELY_DROP_PU = (2e-4, 0.5)  # a unit that is wrong by 1,000 takes a working feeder beyond these
STATUS: Mapping[str, bool] = {
    **dict.fromkeys(("", "1", "1.0", "true", "yes", "y", "on", "closed"), True),
    **dict.fromkeys(("0", "0.0", "false", "no", "n", "off", "open"), False),
}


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
    lines.table = _rows_with(lines, "from", "to")
    for name in REQUIRED_OF_LINES:
        lines.require(name)
    if loads_table and lines.peek("kv") is None and (posted or base_kv is None):
        base_kv = _voltage_of_nodes(circuit, loads, base_kv)
    _add_lines(circuit, lines, base_kv)
    if loads_table:
        _add_table_of_loads(circuit, loads)
    else:
        _add_loads_beside_lines(circuit, loads)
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


def _rows_with(columns: Columns, *names: str) -> Table:
    """Return the table without its totals, nor rows that only a table beside it fills."""
    table, positions = _without_totals(columns, *names), [columns.require(name) for name in names]
    filled = [i for i, row in enumerate(table.rows) if any(row[p] not in BLANK for p in positions)]
    is_shared = columns.peek("bus") and columns.peek("p_kw")
    return table.only(filled) if is_shared else table


def _without_totals(columns: Columns, *names: str) -> Table:
    table, positions = columns.table, [columns.require(name) for name in names]
    last = table.rows[-1] if table.rows else []
    if any(column_key(cell) in TOTALS for cell in last) and any(not last[p] for p in positions):
        return table.only(range(len(table.rows) - 1))
    return table


def _optional(
    columns: Columns, name: str, default: float, within: tuple[float, float] = (-math.inf, math.inf)
) -> Array:
    column = columns.find(name)
    if column is None:
        return np.full(len(columns.table.rows), default)
    values = columns.numbers(name, default)
    for row in np.flatnonzero((values < within[0]) | (values > within[1])):
        allowed = f"{within[0]:g} " + ("or more" if within[1] == math.inf else f"to {within[1]:g}")
        raise columns.table.error(row, column, f". Give {allowed}, or leave it empty.")
    return values


def _bus_names(columns: Columns, name: str) -> list[str]:
    column = columns.require(name)
    names = columns.table.cells(column)
    if "" in names:
        raise columns.table.error(names.index(""), column, ". Name the bus, or remove the row.")
    return names


def _in_service(columns: Columns) -> list[bool]:
    table, column = columns.table, columns.find("status")
    if column is None:
        return [True] * len(table.rows)
    words = [cell.casefold().replace(",", ".") for cell in table.cells(column)]
    for row, word in enumerate(words):
        if word not in STATUS:
            raise table.error(row, column, ". Write 1 or closed, 0 or open.")
    return [STATUS[word] for word in words]


def _line_ends(circuit: Circuit, lines: Columns) -> list[tuple[str, str]]:
    """Return each line's buses. Near spellings are one bus only if the network needs it."""
    ends = list(zip(_bus_names(lines, "from"), _bus_names(lines, "to"), strict=True))
    names = list(dict.fromkeys(name for pair in ends for name in pair))
    if len(names) <= len(ends) + 1:
        return ends
    first: dict[str, str] = {}
    same = {name: first.setdefault(loosely(name), name) for name in names}
    circuit.note("Read as one bus", [f"{a} and {b}" for b, a in same.items() if a != b])
    return [(same[start], same[end]) for start, end in ends]


def _add_lines(circuit: Circuit, lines: Columns, base_kv: float | None) -> None:
    ends = _line_ends(circuit, lines)
    r_ohm, x_ohm = lines.numbers("r_ohm"), lines.numbers("x_ohm")
    if not ends:
        raise InputError(f"{circuit.source}: there are no lines below the header. Add them.")
    start_kv, end_kv = _voltages(circuit, lines, base_kv)
    ampacity_a = _optional(lines, "ampacity_a", math.inf, (0, math.inf))
    ratio, b_us = _optional(lines, "ratio", 1.0), _optional(lines, "b_us", 0.0)
    opened = []
    for row, ((start, end), closed) in enumerate(zip(ends, _in_service(lines), strict=True)):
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


def _voltage_of_nodes(circuit: Circuit, nodes: Columns, base_kv: float | None) -> float | None:
    """Return the one voltage that a table of nodes states, or else `base_kv`."""
    kv = _optional(nodes, "kv", math.nan, KV_RANGE)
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
    start_kv, end_kv = (_optional(lines, name, math.nan, KV_RANGE) for name in ("kv", "to_kv"))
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


def _add_table_of_loads(circuit: Circuit, loads: Columns) -> None:
    name = "id" if loads.peek("bus") is None and loads.peek("id") else "bus"
    table = loads.table = _without_totals(loads, name)
    last = table.rows[-1][loads.require(name)] if table.rows else ""
    if column_key(last) in TOTALS and speller(circuit.buses)(last) not in circuit.buses:
        loads.table = table.only(range(len(table.rows) - 1))
    names = _match_buses(circuit, loads, name)
    _add_loads(circuit, loads, names, _in_service(loads))
    if not circuit.substations and (slack := _slack_row(loads)) is not None:
        circuit.substations[names[slack]] = 1.0


def _add_loads_beside_lines(circuit: Circuit, loads: Columns) -> None:
    """A row's load stands at the bus that the row names for it, or else at its line's far end."""
    name = _column_of_load_buses(loads)
    table = loads.table = _rows_with(loads, name, "p_kw")
    names = _match_buses(circuit, loads, name)
    if name == "to":
        rows: dict[str, int] = {}
        for row in np.flatnonzero(_demand(loads)).tolist():
            if rows.setdefault(names[row], row) != row:
                raise InputError(
                    f"{table.place(row)}: this row and row {table.row_numbers[rows[names[row]]]} "
                    f"both end at bus {names[row]} and give a load, so it is not clear where each "
                    "stands. Let each line end at its load's bus, and give a tie line no load."
                )
    title = table.titles[loads.require(name)]
    circuit.notes.append(f"Each row's load is taken to stand at the bus in its column {title}.")
    _add_loads(circuit, loads, names, [True] * len(names))


def _column_of_load_buses(loads: Columns) -> str:
    """A column of buses is the loads' if it stands with them, on their side of the lines' ends."""
    bus, ends = loads.peek("bus"), [loads.require("from"), loads.require("to")]
    if bus is None or bus.position in ends:
        return "to"
    table, (left, right) = loads.table, sorted([bus.position, loads.require("p_kw")])
    if any(left < end < right for end in ends) and table.cells(bus.position) != table.cells(
        ends[1]
    ):
        raise InputError(
            f"{table.source}: it is not clear if the loads stand at {table.titles[bus.position]} "
            f"or at {table.titles[ends[1]]}. Move the first beside the loads, or remove it."
        )
    return "bus"


def _demand(loads: Columns) -> NDArray[np.complex128]:
    """Return P + jQ by row. A row with neither figure has no load."""
    table = loads.table
    reactive = (
        "power_factor" if not loads.peek("q_kvar") and loads.peek("power_factor") else "q_kvar"
    )
    columns = loads.require("p_kw"), loads.require(reactive)
    rows = [i for i, row in enumerate(table.rows) if any(row[c] not in BLANK for c in columns)]
    loads.table = table.only(rows)
    p_kw, second = loads.numbers("p_kw"), loads.numbers(reactive)
    if reactive == "power_factor":
        second[p_kw == 0] = 1
        for row in np.flatnonzero((second <= 0) | (second > 1)):
            raise loads.table.error(row, columns[1], ". Give a lagging power factor, up to 1.")
        second = p_kw * np.tan(np.arccos(second))
    loads.table = table
    demand = np.zeros(len(table.rows), complex)
    demand[rows] = p_kw + 1j * second
    return demand


def _slack_row(nodes: Columns) -> int | None:
    """Return the row whose type marks it alone: as slack, or as 1 or 3, as conventions differ."""
    column = nodes.find("type")
    types = [] if column is None else [loosely(cell) for cell in nodes.table.cells(column)]
    marks = [mark for mark in (*SLACK_WORDS, "1", "3") if types.count(mark) == 1]
    return types.index(marks[0]) if len(marks) == 1 else None


def _add_loads(circuit: Circuit, loads: Columns, names: list[str], in_service: list[bool]) -> None:
    demand = _demand(loads)
    shunt_kw, shunt_kvar = _optional(loads, "shunt_kw", 0.0), _optional(loads, "shunt_kvar", 0.0)
    priority = _optional(loads, "priority", math.nan, (0, math.inf))
    source_pu = _optional(loads, "source_pu", math.nan, SOURCE_RANGE_PU)
    priorities: dict[str, float] = {}
    for row in np.flatnonzero(in_service).tolist():
        name, bus = names[row], circuit.buses[names[row]]
        bus.place = loads.table.place(row)
        bus.load_kva += complex(demand[row])
        bus.shunt += complex(shunt_kw[row], shunt_kvar[row])
        if not math.isnan(source_pu[row]):
            circuit.substations[name] = source_pu[row]
        if not math.isnan(priority[row]):
            bus.priority = priorities.setdefault(name, priority[row])
            if bus.priority != priority[row]:
                raise InputError(
                    f"{bus.place}: bus {name} already has priority {bus.priority:g}. A bus has "
                    "one load: give both rows one priority, or put one behind a line of 0 ohm."
                )
    rows = Counter(name for row, name in enumerate(names) if in_service[row] and demand[row])
    circuit.note("Buses whose several loads were summed", [n for n in rows if rows[n] > 1])
    off = [name for name, on in zip(names, in_service, strict=True) if not on]
    circuit.note("Loads out of service, left out", off)


def _match_buses(circuit: Circuit, loads: Columns, column: str) -> list[str]:
    names = list(map(speller(circuit.buses), _bus_names(loads, column)))
    for row, name in enumerate(names):
        if name not in circuit.buses:
            raise InputError(
                f"{loads.table.place(row)}: bus {name} is stranded: no line in {circuit.source} "
                f"reaches it. Add its line, or correct the name. {suggestion(name, circuit.buses)}"
            )
    return names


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
