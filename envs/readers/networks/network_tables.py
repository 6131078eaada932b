"""A network from two tables: its lines and its loads."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from envs.arrays import Array
from envs.errors import InputError, suggestion
from envs.readers.networks.circuit import KV_RANGE, MAX_ROWS, SOURCE_RANGE_PU, Branch, Bus, Circuit
from envs.readers.tables import workbook
from envs.readers.tables.table import Table, column_key, read_table

SUFFIXES = (".csv", ".tsv", ".txt", *workbook.SUFFIXES)
LINE_COLUMNS = (
    "from", "to", "r_ohm", "x_ohm", "ampacity_a", "status", "kv", "to_kv", "ratio", "b_us",
)  # fmt: skip
LOAD_COLUMNS = (
    "bus", "p_kw", "q_kvar", "priority", "status", "shunt_kw", "shunt_kvar", "source_pu",
)  # fmt: skip
OTHER_TITLES = {
    "from": ("from_bus", "from_node"),
    "to": ("to_bus", "to_node"),
    "bus": ("node",),
    "r_ohm": ("r_ohms",),
    "x_ohm": ("x_ohms",),
    "status": ("in_service", "closed"),
    "kv": ("base_kv", "from_kv"),
    "ratio": ("tap",),
}
STATUS: Mapping[str, bool] = {
    **dict.fromkeys(("", "1", "1.0", "true", "yes", "y", "on", "closed"), True),
    **dict.fromkeys(("0", "0.0", "false", "no", "n", "off", "open"), False),
}


def read_network_tables(path: Path, base_kv: float | None) -> Circuit:
    """Read a folder of tables, a table of lines with its loads beside it, or one workbook."""
    lines_path, loads_path = _locate(path)
    lines, lines_notes = _read(lines_path, LINE_COLUMNS, "lines")
    circuit = Circuit(lines.source, notes=lines_notes)
    _add_lines(circuit, lines, base_kv)
    loads, loads_notes = _read(loads_path, LOAD_COLUMNS, "loads")
    circuit.notes += loads_notes
    _add_loads(circuit, loads)
    if not circuit.substations and circuit.branches:
        circuit.substations[_infer_substation(circuit)] = 1.0
    return circuit


def _locate(path: Path) -> tuple[Path, Path]:
    lines = _table_named(path, "lines") if path.is_dir() else path
    if lines is None:
        raise InputError(f"{path}: no lines.csv or lines.xlsx here. Add it, or name the file.")
    partner = lines.stem.lower().replace("lines", "loads")
    loads = _table_named(lines.parent, partner) if "lines" in lines.stem.lower() else None
    if loads is None and lines.suffix.lower() in workbook.SUFFIXES:
        loads = lines
    loads = loads or _table_named(lines.parent, "loads")
    if loads is None:
        raise InputError(
            f"{lines}: no loads.csv beside it. Add one with the columns bus, p_kw and q_kvar."
        )
    return lines, loads


def _table_named(folder: Path, stem: str) -> Path | None:
    tables = (file for file in sorted(folder.iterdir()) if file.suffix.lower() in SUFFIXES)
    found = [file for file in tables if file.stem.lower() == stem]
    if len(found) > 1:
        raise InputError(f"{folder}: both {found[0].name} and {found[1].name} are here. Keep one.")
    return found[0] if found else None


def _titles(name: str) -> tuple[str, ...]:
    return name, *OTHER_TITLES.get(name, ())


def _read(path: Path, columns: tuple[str, ...], sheet: str) -> tuple[Table, list[str]]:
    known = {column_key(title) for name in columns for title in _titles(name)}
    table = read_table(path, known.__contains__, sheet, MAX_ROWS)
    return table, table.notes + table.unused(table.find(*_titles(name)) for name in columns)


def _required(table: Table, name: str) -> Array:
    return table.numbers(table.require(*_titles(name)))


def _optional(
    table: Table, name: str, default: float, within: tuple[float, float] = (-math.inf, math.inf)
) -> Array:
    column = table.find(*_titles(name))
    if column is None:
        return np.full(len(table.rows), default)
    values = table.numbers(column, default)
    for row in np.flatnonzero((values < within[0]) | (values > within[1])):
        allowed = f"{within[0]:g} " + ("or more" if within[1] == math.inf else f"to {within[1]:g}")
        raise table.error(row, column, f". Give {allowed}, or leave it empty.")
    return values


def _bus_names(table: Table, name: str) -> list[str]:
    column = table.require(*_titles(name))
    names = table.cells(column)
    if "" in names:
        raise table.error(
            names.index(""), column, ". Name the bus, or remove a row of units or totals."
        )
    return names


def _in_service(table: Table) -> list[bool]:
    column = table.find(*_titles("status"))
    if column is None:
        return [True] * len(table.rows)
    words = [cell.casefold().replace(",", ".") for cell in table.cells(column)]
    for row, word in enumerate(words):
        if word not in STATUS:
            raise table.error(row, column, ". Write 1 or closed, 0 or open.")
    return [STATUS[word] for word in words]


def _loosely(name: str) -> str:
    """Undo what typing and spreadsheets do to a name: Bus A, bus a; 007, 7, 7.0."""
    number = re.fullmatch(r"0*([0-9]+)(?:[.,]0+)?", name)
    return number[1] if number else name.casefold()


def _line_ends(circuit: Circuit, lines: Table) -> list[tuple[str, str]]:
    """Return each line's buses. Near spellings are one bus only if the network needs it."""
    ends = list(zip(_bus_names(lines, "from"), _bus_names(lines, "to"), strict=True))
    names = list(dict.fromkeys(name for pair in ends for name in pair))
    if len(names) <= len(ends) + 1:
        return ends
    first: dict[str, str] = {}
    same = {name: first.setdefault(_loosely(name), name) for name in names}
    circuit.note("Read as one bus", [f"{a} and {b}" for b, a in same.items() if a != b])
    return [(same[start], same[end]) for start, end in ends]


def _add_lines(circuit: Circuit, lines: Table, base_kv: float | None) -> None:
    ends = _line_ends(circuit, lines)
    r_ohm, x_ohm = _required(lines, "r_ohm"), _required(lines, "x_ohm")
    if not ends:
        raise InputError(f"{lines.source}: there are no lines below the header. Add them.")
    start_kv, end_kv = _voltages(circuit, lines, base_kv)
    ampacity_a = _optional(lines, "ampacity_a", math.inf, (0, math.inf))
    ratio, b_us = _optional(lines, "ratio", 1.0), _optional(lines, "b_us", 0.0)
    opened = []
    for row, ((start, end), closed) in enumerate(zip(ends, _in_service(lines), strict=True)):
        place, kv = lines.place(row), float(end_kv[row])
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


def _voltages(circuit: Circuit, lines: Table, base_kv: float | None) -> tuple[Array, Array]:
    start_kv, end_kv = (_optional(lines, name, math.nan, KV_RANGE) for name in ("kv", "to_kv"))
    missing = np.isnan(start_kv)
    if missing.any() and base_kv is None:
        place = lines.source if missing.all() else lines.place(int(missing.argmax()))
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


def _add_loads(circuit: Circuit, loads: Table) -> None:
    names = _match_buses(circuit, loads)
    p_kw, q_kvar = _required(loads, "p_kw"), _required(loads, "q_kvar")
    shunt_kw, shunt_kvar = _optional(loads, "shunt_kw", 0.0), _optional(loads, "shunt_kvar", 0.0)
    priority = _optional(loads, "priority", math.nan, (0, math.inf))
    source_pu = _optional(loads, "source_pu", math.nan, SOURCE_RANGE_PU)
    in_service = _in_service(loads)
    priorities: dict[str, float] = {}
    for row in np.flatnonzero(in_service).tolist():
        name, bus = names[row], circuit.buses[names[row]]
        bus.place = loads.place(row)
        bus.load_kva += complex(p_kw[row], q_kvar[row])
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
    rows = Counter(name for name, on in zip(names, in_service, strict=True) if on)
    circuit.note("Buses whose several loads were summed", [n for n in rows if rows[n] > 1])
    off = [name for name, on in zip(names, in_service, strict=True) if not on]
    circuit.note("Loads out of service, left out", off)


def _match_buses(circuit: Circuit, loads: Table) -> list[str]:
    spellings: dict[str, list[str]] = {}
    for name in circuit.buses:
        spellings.setdefault(_loosely(name), []).append(name)
    names = []
    for row, name in enumerate(_bus_names(loads, "bus")):
        matches = [name] if name in circuit.buses else spellings.get(_loosely(name), [])
        if len(matches) != 1:
            raise InputError(
                f"{loads.place(row)}: bus {name} is stranded: no line in {circuit.source} reaches "
                f"it. Add its line, or correct the name. {suggestion(name, circuit.buses)}"
            )
        names.append(matches[0])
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
