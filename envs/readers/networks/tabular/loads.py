"""A circuit's loads, from their own table or from the rows of the lines."""

import math
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from envs.errors import InputError, suggestion
from envs.readers.networks.circuit import SOURCE_RANGE_PU, Circuit
from envs.readers.networks.tabular.columns import Columns
from envs.readers.networks.tabular.rows import (
    BLANK,
    TOTALS,
    bus_names,
    optional_numbers,
    rows_in_service,
    rows_with,
    without_totals,
)
from envs.readers.tables.table import column_key
from envs.readers.text import loosely, speller

SLACK_WORDS = ("slack", "swing", "ref", "reference", "source", "substation")


def add_table_of_loads(circuit: Circuit, loads: Columns) -> None:
    """Add the loads of a table of their own, and take its slack bus as the substation."""
    name = "id" if loads.peek("bus") is None and loads.peek("id") else "bus"
    table = loads.table = without_totals(loads, name)
    last = table.rows[-1][loads.require(name)] if table.rows else ""
    if column_key(last) in TOTALS and speller(circuit.buses)(last) not in circuit.buses:
        loads.table = table.only(range(len(table.rows) - 1))
    names = _match_buses(circuit, loads, name)
    _add_loads(circuit, loads, names, rows_in_service(loads))
    if not circuit.substations and (slack := _slack_row(loads)) is not None:
        circuit.substations[names[slack]] = 1.0


def add_loads_beside_lines(circuit: Circuit, loads: Columns) -> None:
    """A row's load stands at the bus that the row names for it, or else at its line's far end."""
    name = _column_of_load_buses(loads)
    table = loads.table = rows_with(loads, name, "p_kw")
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
    shunt_kw, shunt_kvar = (
        optional_numbers(loads, "shunt_kw", 0.0),
        optional_numbers(loads, "shunt_kvar", 0.0),
    )
    priority = optional_numbers(loads, "priority", math.nan, (0, math.inf))
    source_pu = optional_numbers(loads, "source_pu", math.nan, SOURCE_RANGE_PU)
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
    names = list(map(speller(circuit.buses), bus_names(loads, column)))
    for row, name in enumerate(names):
        if name not in circuit.buses:
            raise InputError(
                f"{loads.table.place(row)}: bus {name} is stranded: no line in {circuit.source} "
                f"reaches it. Add its line, or correct the name. {suggestion(name, circuit.buses)}"
            )
    return names
