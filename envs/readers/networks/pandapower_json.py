"""A network from a file that `pandapower.to_json` wrote."""

from collections import defaultdict
from pathlib import Path

from envs.errors import InputError
from envs.readers.networks.circuit import SOURCE_RANGE_PU, Branch, Bus, Circuit
from envs.readers.networks.own_units import OwnUnit, generator_kind
from envs.readers.networks.pandapower_branches import (
    Terminal,
    line_branch,
    switch_branch,
    transformer_branch,
)
from envs.readers.networks.pandapower_frames import Element, read_frames
from envs.readers.networks.parallel import merge_parallel_branches
from envs.readers.text import natural_order

LOAD_SIGNS = {"load": 1, "storage": 1, "sgen": -1, "gen": -1}
MODELLED = {"bus", "line", "trafo", "switch", "ext_grid", "shunt", *LOAD_SIGNS}


def read_pandapower(path: Path, base_kv: float | None) -> Circuit:
    """Read the parts that are in service, and name those that the model has no place for."""
    frames, frequency_hz = read_frames(path)
    reader = _Reader(Circuit(str(path)), frames)
    reader.add_buses()
    reader.add_branches(frequency_hz)
    reader.add_injections()
    reader.add_shunts()
    circuit = reader.circuit
    for table in frames.keys() - MODELLED:
        acting = [row.label for row in frames[table] if row.cells.get("in_service")]
        if acting:
            reader.remarks["Not modelled, and left out"] += acting
        elif frames[table] and not table.endswith("geodata"):
            reader.remarks["Tables not used"].append(table)
    for what, labels in reader.remarks.items():
        circuit.note(what, sorted(labels, key=natural_order))
    if base_kv is not None:
        circuit.notes.append("base_kv is not used: every bus gives its own voltage.")
    merge_parallel_branches(circuit)
    circuit.notes.sort()
    return circuit


class _Reader:
    """Fills a circuit from the tables, which refer to buses by index."""

    def __init__(self, circuit: Circuit, frames: dict[str, list[Element]]) -> None:
        self.circuit = circuit
        self.remarks: dict[str, list[str]] = defaultdict(list)  # what is so of which elements
        self._frames = frames
        self._terminals: dict[float, Terminal] = {}

    def _in_service(self, table: str) -> list[Element]:
        rows = self._frames.get(table, [])
        off = [row.label for row in rows if not row.flag("in_service", True)]
        self.remarks["Out of service, left out"] += off
        return [row for row in rows if row.flag("in_service", True)]

    def _terminal(self, element: Element, column: str) -> Terminal:
        index = element.number(column)
        if index not in self._terminals:
            raise InputError(
                f"{element.place}: {column} is {index:g}, but there is no such bus. "
                "Add the bus, or drop this element."
            )
        return self._terminals[index]

    def _on_live_buses(self, table: str) -> list[tuple[Element, str]]:
        placed = [(row, self._terminal(row, "bus").name) for row in self._in_service(table)]
        dead = [row.label for row, name in placed if name not in self.circuit.buses]
        self.remarks["Out of service, left out"] += dead
        return [(row, name) for row, name in placed if name in self.circuit.buses]

    def add_buses(self) -> None:
        rows = self._frames["bus"]
        given = [row.cells.get("name") for row in rows]
        names = ["" if name is None else " ".join(str(name).split()) for name in given]
        if "" in names or len(set(names)) < len(names):
            names = [str(row.index) for row in rows]
            self.circuit.notes.append("Buses go by their index, as names are missing or repeat.")
        for row, name in zip(rows, names, strict=True):
            if not isinstance(row.index, int) or row.index in self._terminals:
                raise InputError(f"{row.place}: give each bus a whole number of its own as index.")
            self._terminals[row.index] = Terminal(name, row.positive("vn_kv"))
        for row in self._in_service("bus"):
            name, kv = self._terminals[row.index]
            self.circuit.add_bus(name, Bus(row.place, kv))

    def add_branches(self, frequency_hz: float) -> None:
        open_at: dict[str, set[str]] = defaultdict(set)  # by the element's label
        for switch in self._frames.get("switch", []):
            kind, bus = switch.cells.get("et"), self._terminal(switch, "bus")
            closed = switch.flag("closed", True)
            if kind == "b":
                branch = switch_branch(switch, bus, self._terminal(switch, "element"))
                self._connect(switch, branch, set() if closed else {branch.start, branch.end})
            elif kind in ("l", "t") and not closed:
                table = "line" if kind == "l" else "trafo"
                open_at[f"{table} {switch.number('element'):.0f}"].add(bus.name)
        for line in self._in_service("line"):
            ends = self._terminal(line, "from_bus"), self._terminal(line, "to_bus")
            self._connect(line, line_branch(line, *ends, frequency_hz), open_at[line.label])
        for trafo in self._in_service("trafo"):
            ends = self._terminal(trafo, "hv_bus"), self._terminal(trafo, "lv_bus")
            if any(end.name not in self.circuit.buses for end in ends):
                open_at[trafo.label] = {end.name for end in ends}
            self._connect(trafo, transformer_branch(trafo, *ends), open_at[trafo.label])
            if any(map(trafo.cells.get, ("tap_dependency_table", "tap_dependent_impedance"))):
                what = "Tap tables, left out in favour of the rated figures"
                self.remarks[what].append(trafo.label)

    def _connect(self, element: Element, branch: Branch, open_at: set[str]) -> None:
        """Add a branch. One that is open at one end still draws its charging at the other."""
        buses = self.circuit.buses
        live = [end for end in (branch.start, branch.end) if end in buses and end not in open_at]
        if len(live) == 2:
            self.circuit.branches.append(branch)
            return
        self.remarks["Open, so joining nothing"].append(element.label)
        for end in live:
            buses[end].shunt += branch.starting_at(end).open_ended_admittance()

    def add_injections(self) -> None:
        for grid, name in self._on_live_buses("ext_grid"):
            self._add_substation(grid, name)
        for table, sign in LOAD_SIGNS.items():
            for row, name in self._on_live_buses(table):
                if table == "gen" and row.flag("slack", False):
                    self._add_substation(row, name)
                    continue
                power = complex(row.number("p_mw"), row.number("q_mvar", 0.0))
                load_kva = sign * 1000 * row.number("scaling", 1.0) * power
                if table == "load":
                    self.circuit.buses[name].load_kva += load_kva
                else:
                    self.circuit.units.append(_own_unit(table, row, name, load_kva))
                if any(row.number(key, 0.0) for key in row.cells if key.startswith("const_")):
                    self.remarks["Voltage-dependent, but taken as constant power"].append(row.label)

    def _add_substation(self, row: Element, name: str) -> None:
        voltage = row.number("vm_pu", 1.0)
        if not SOURCE_RANGE_PU[0] <= voltage <= SOURCE_RANGE_PU[1]:
            raise InputError(f"{row.place}: vm_pu is {voltage:g}. Give it per unit, near 1.")
        self.circuit.substations.setdefault(name, voltage)

    def add_shunts(self) -> None:
        for shunt, name in self._on_live_buses("shunt"):
            bus = self.circuit.buses[name]
            scale = (
                shunt.number("step", 1.0)
                * (bus.base_kv / shunt.positive("vn_kv", bus.base_kv)) ** 2
            )
            bus.shunt += 1000 * scale * complex(shunt.number("p_mw", 0.0), -shunt.number("q_mvar"))
            if shunt.cells.get("step_dependency_table"):
                self.remarks["Step tables, left out in favour of equal steps"].append(shunt.label)


def _own_unit(table: str, row: Element, bus: str, load_kva: complex) -> OwnUnit:
    def stated(*columns: str) -> float:
        """Return the largest of these figures, in thousandths of their unit; 0 if none is given."""
        cells = (row.cells.get(column) for column in columns)
        sizes = [abs(cell) for cell in cells if isinstance(cell, int | float) and abs(cell) < 1e9]
        return 1000.0 * max(sizes, default=0)

    words = f"{row.cells.get('type') or ''} {row.cells.get('name') or ''}"
    kind = generator_kind(words, "turbines" if table == "gen" else "renewables")
    limits = ("max_p_mw", "min_p_mw") if table == "storage" else ("max_p_mw",)
    energy_kwh = stated("max_e_mwh")
    has_charge = isinstance(row.cells.get("soc_percent"), int | float)
    return OwnUnit(
        label=row.label,
        bus=bus,
        kind="storage" if table == "storage" else kind,
        load_kva=load_kva,
        p_max_kw=stated(*limits) or stated("sn_mva", "p_mw"),
        q_max_kvar=stated("max_q_mvar", "min_q_mvar", "q_mvar"),
        energy_min_kwh=stated("min_e_mwh"),
        energy_max_kwh=energy_kwh or None,
        state_of_charge=stated("soc_percent") / 100_000 if has_charge else None,
    )
