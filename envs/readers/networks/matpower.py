"""A network from a MATPOWER case file. The columns are those of its CASEFORMAT."""

import math
from collections.abc import Iterator
from pathlib import Path

from envs.errors import InputError
from envs.readers.networks.circuit import SOURCE_RANGE_PU, Branch, Bus, Circuit
from envs.readers.networks.matlab import Script
from envs.readers.networks.own_units import OwnUnit, generator_kind
from envs.readers.networks.parallel import merge_parallel_branches
from envs.readers.text import read_text

REFERENCE, ISOLATED = 3, 4  # bus types


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


BUS = _numbered(
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"
)
GEN = _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
BRANCH = _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
# In the order that each function returns them, which is not always that of the columns.
INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE") | BUS,
    "idx_brch": BRANCH
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": GEN
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
}
COLUMNS_READ = {
    "bus": (BUS, "BUS_I BUS_TYPE PD QD GS BS VM BASE_KV"),
    "gen": (GEN, "GEN_BUS PG QG VG GEN_STATUS"),
    "branch": (BRANCH, "F_BUS T_BUS BR_R BR_X BR_B RATE_A TAP SHIFT BR_STATUS"),
}

Rows = Iterator[tuple[str, dict[str, float]]]  # each row's place, and its figures by column


def read_matpower(path: Path, base_kv: float | None) -> Circuit:
    """Read a case, after the unit conversions that follow its matrices."""
    script = Script(path, read_text(path)[0], INDEX_FUNCTIONS, needed=("baseMVA", *COLUMNS_READ))
    script.run()
    prefix = _case_prefix(path, script)
    base_mva = script.variables[f"{prefix}baseMVA"]
    if base_mva.size != 1 or not 0 < base_mva.item() < math.inf:
        raise InputError(f"{path}: {prefix}baseMVA is not a positive number. Correct it.")

    circuit = Circuit(str(path))
    isolated = _add_buses(circuit, _rows(path, script, prefix, "bus"), base_kv)
    branches = _rows(path, script, prefix, "branch")
    _add_branches(circuit, branches, isolated, 1000 * base_mva.item())
    fuels = script.texts.get(f"{prefix}genfuel", [])
    _add_generators(circuit, _rows(path, script, prefix, "gen"), isolated, fuels)
    for bus, voltage in circuit.substations.items():
        if not SOURCE_RANGE_PU[0] <= voltage <= SOURCE_RANGE_PU[1]:
            raise InputError(
                f"{circuit.buses[bus].place}: reference bus {bus} is held at {voltage:g} p.u. "
                "Give its generator a VG near 1."
            )
    read = {prefix + name for name in ("version", "baseMVA", *COLUMNS_READ)}
    fields = [name for name in script.variables | script.texts | script.unread if "." in name]
    circuit.note("Not used", [name for name in fields if name not in read])
    merge_parallel_branches(circuit)
    return circuit


def _case_prefix(path: Path, script: Script) -> str:
    """Return `mpc.`, whatever the file calls it; version 1 files have plain variables."""
    names = sorted(script.variables, key=lambda name: "." not in name)
    found = (name.removesuffix("bus") for name in names if name.split(".")[-1] == "bus")
    prefix = next(found, "mpc.")
    for name in ("bus", "branch", "baseMVA"):
        if prefix + name not in script.variables:
            raise InputError(f"{path}: it does not set {prefix}{name}. Give a MATPOWER case file.")
    return prefix


def _rows(path: Path, script: Script, prefix: str, table: str) -> Rows:
    name, (numbers, columns) = prefix + table, COLUMNS_READ[table]
    positions = {column: numbers[column] - 1 for column in columns.split()}
    width = max(positions.values()) + 1
    if name not in script.variables:
        return
    for line, row in zip(script.row_lines[name], script.variables[name].tolist(), strict=True):
        place = f"{path}, line {line}"
        if len(row) < width:
            raise InputError(
                f"{place}: {name} has {len(row)} columns. Give it the first {width} or more "
                "of MATPOWER's format."
            )
        figures = {column: row[position] for column, position in positions.items()}
        for column, value in figures.items():
            if not math.isfinite(value) and (column, value) != ("RATE_A", math.inf):
                raise InputError(
                    f"{place}: {column} comes to {value}. Give a finite number, and check any "
                    "statement that converts it."
                )
        if table == "gen":  # a rating may be absent or infinite
            ratings = [(column, GEN[column] - 1) for column in ("PMAX", "QMAX", "QMIN")]
            figures |= {c: row[i] for c, i in ratings if i < len(row) and math.isfinite(row[i])}
        yield place, figures


def _name(number: float) -> str:
    return f"{number:.15g}"


def _add_buses(circuit: Circuit, rows: Rows, base_kv: float | None) -> set[str]:
    """Add the buses that are in service, and return the others."""
    isolated, all_have_kv = [], True
    for place, row in rows:
        name = _name(row["BUS_I"])
        if row["BUS_TYPE"] == ISOLATED:
            isolated.append(name)
            continue
        all_have_kv &= row["BASE_KV"] > 0
        kv = row["BASE_KV"] if row["BASE_KV"] > 0 else base_kv or 0.0
        load, shunt = complex(row["PD"], row["QD"]), complex(row["GS"], row["BS"])
        circuit.add_bus(name, Bus(place, kv, 1000 * load, 1000 * shunt))
        if row["BUS_TYPE"] == REFERENCE:
            circuit.substations[name] = row["VM"]
    circuit.note("Buses out of service, left out", isolated)
    if base_kv is not None and all_have_kv:
        circuit.notes.append("base_kv is not used: every bus gives its own voltage.")
    return set(isolated)


def _known_bus(circuit: Circuit, isolated: set[str], place: str, number: float) -> str:
    name = _name(number)
    if name not in circuit.buses and name not in isolated:
        raise InputError(f"{place}: there is no bus {name}. Add it, or correct the number.")
    return name


def _add_branches(circuit: Circuit, rows: Rows, isolated: set[str], base_kva: float) -> None:
    opened, shifting, reached = [], [], set()
    for place, row in rows:
        start, end = (_known_bus(circuit, isolated, place, row[k]) for k in ("F_BUS", "T_BUS"))
        reached |= {start, end}
        if row["BR_STATUS"] <= 0 or isolated & {start, end}:
            opened.append(f"{start}-{end}")
            continue
        if row["SHIFT"]:
            shifting.append(f"{start}-{end}")
        charging = 0.5j * row["BR_B"] * base_kva
        branch = Branch(
            place, start, end, complex(row["BR_R"], row["BR_X"]) / base_kva, row["TAP"] or 1.0,
            1000 * row["RATE_A"] if row["RATE_A"] > 0 else math.inf, charging, charging,
        )  # fmt: skip
        circuit.branches.append(branch)
    for name, bus in circuit.buses.items():
        if name not in reached and bus.load_kva and name not in circuit.substations:
            raise InputError(
                f"{bus.place}: bus {name} is stranded: it has load, but no branch reaches it. "
                f"Add its branch, or give it type {ISOLATED} to leave it out."
            )
    circuit.note("Open lines, left out", opened)
    circuit.note("Phase shifts, left out as they move no power in a radial network", shifting)


def _add_generators(circuit: Circuit, rows: Rows, isolated: set[str], fuels: list[str]) -> None:
    off = []
    for number, (place, row) in enumerate(rows):
        name = _known_bus(circuit, isolated, place, row["GEN_BUS"])
        if row["GEN_STATUS"] <= 0 or name in isolated:
            off.append(name)
        elif name in circuit.substations:
            circuit.substations[name] = row["VG"]
        else:
            unit = OwnUnit(
                label=f"generator {number + 1}",
                bus=name,
                kind=generator_kind(" ".join(fuels[number : number + 1]), "turbines"),
                load_kva=-1000 * complex(row["PG"], row["QG"]),
                p_max_kw=1000 * max(row.get("PMAX", 0), row["PG"]),
                q_max_kvar=1000 * max(abs(row.get(key, 0)) for key in ("QMAX", "QMIN", "QG")),
            )
            circuit.units.append(unit)
    circuit.note("Generators out of service, left out, at buses", off)
