"""Which reader a network's name or path calls for."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from envs.errors import InputError
from envs.grid.network import Network
from envs.readers.networks.circuit import KV_RANGE, Circuit
from envs.readers.networks.matpower import read_matpower
from envs.readers.networks.own_units import OwnUnit
from envs.readers.networks.pandapower_json import read_pandapower
from envs.readers.networks.tabular.files import SUFFIXES
from envs.readers.networks.tabular.reader import read_network_tables, refuse_unlikely_units
from envs.readers.networks.tree import build_network
from envs.readers.text import listing, natural_order, speller

DATA = Path(__file__).parents[1] / "data"
BUNDLED_KV = {
    "ieee37": 4.8,
    "case141": 12.47,
    "case33bw": 12.66,
    "island13": 4.16,
    "rural20": 11,
    "town": 12.47,
}
BUNDLED_CIRCUITS = {"ieee123": DATA / "ieee123" / "Master.dss"}
UNUSED_BASE_KV = "base_kv is not used: an OpenDSS circuit gives its own voltage bases."
READERS = {
    ".m": read_matpower,
    ".json": read_pandapower,
    **dict.fromkeys(SUFFIXES, read_network_tables),
}


def circuit_path(source: str) -> Path | None:
    """Return the OpenDSS file that a network's name or path stands for, if it is one."""
    path = BUNDLED_CIRCUITS.get(source, Path(source))
    return path if path.suffix.lower() == ".dss" else None


def read_network(
    source: str, base_kv: float | None = None, island_of: Sequence[str] = ()
) -> Network:
    """Read one radial island; raise `InputError` if the file does not describe one.

    Args:
        source: A bundled network's name, a folder of tables, or a file.
        base_kv: The line-to-line voltage, where the file gives none.
        island_of: Buses on the island to take. Those that the file lacks do not count.
    """
    return read_network_and_units(source, base_kv, island_of, firm=True)[0]


def read_network_and_units(
    source: str, base_kv: float | None, island_of: Sequence[str], firm: bool
) -> tuple[Network, list[OwnUnit]]:
    """Like `read_network`, with the island's own units. If `firm`, they are part of its loads."""
    circuit = _read_circuit(source, base_kv)
    listed = circuit.units
    units = _take_negative_loads(circuit) + listed
    for unit in units if firm else ():
        circuit.buses[unit.bus].load_kva += unit.load_kva
    network = build_network(circuit, list(map(speller(circuit.buses), island_of)))
    refuse_unlikely_units(circuit, network)
    buses = set(network.buses)
    if firm and (labels := [unit.label for unit in listed if unit.bus in buses]):
        what = "Netted with their bus's load at a fixed power, without control"
        note = f"{what}: {listing(sorted(labels, key=natural_order))}."
        network = replace(network, notes=(*network.notes, note))
    return network, [unit for unit in units if unit.bus in buses]


def _take_negative_loads(circuit: Circuit) -> list[OwnUnit]:
    """A negative load is a unit too, and most often a solar or wind one."""
    units = []
    for name, bus in circuit.buses.items():
        if (kva := bus.load_kva).real < 0:
            units.append(
                OwnUnit("a negative load", name, "renewables", kva, -kva.real, abs(kva.imag))
            )
            bus.load_kva = 0j
    return units


def _read_circuit(source: str, base_kv: float | None) -> Circuit:
    if base_kv is not None and not KV_RANGE[0] <= base_kv <= KV_RANGE[1]:
        raise InputError(
            f"base_kv={base_kv:g}: give the line-to-line voltage in kV, from {KV_RANGE[0]:g} "
            f"to {KV_RANGE[1]:g}."
        )
    path = Path(source)
    if source in BUNDLED_KV:
        path, base_kv = DATA / source, base_kv or BUNDLED_KV[source]
    try:
        if not source or not path.exists():
            raise InputError(
                f"{source}: no such file or folder. Check the path, or name a bundled network: "
                f"{', '.join([*BUNDLED_KV, *BUNDLED_CIRCUITS])}."
            )
        reader = READERS.get(".csv" if path.is_dir() else path.suffix.lower())
        if reader is None:
            raise InputError(
                f"{source}: this kind of file is not read. Save the network as CSV or xlsx "
                "tables, a MATPOWER case (.m), pandapower JSON (.json) or an OpenDSS script (.dss)."
            )
        return reader(path, base_kv)
    except OSError as error:
        raise InputError(f"{source}: cannot be read ({error.strerror}). Check the path.") from None
