"""Which reader a network's name or path calls for."""

from collections.abc import Sequence
from pathlib import Path

from envs.errors import InputError
from envs.grid.network import Network
from envs.readers.networks import network_tables
from envs.readers.networks.circuit import KV_RANGE
from envs.readers.networks.matpower import read_matpower
from envs.readers.networks.pandapower_json import read_pandapower
from envs.readers.networks.tree import build_network

DATA = Path(__file__).parents[1] / "data"
BUNDLED_KV = {"ieee37": 4.8, "case141": 12.47, "case33bw": 12.66, "island13": 4.16, "rural20": 11}
READERS = {
    ".m": read_matpower,
    ".json": read_pandapower,
    **dict.fromkeys(network_tables.SUFFIXES, network_tables.read_network_tables),
}


def read_network(
    source: str, base_kv: float | None = None, island_of: Sequence[str] = ()
) -> Network:
    """Read one radial island; raise `InputError` if the file does not describe one.

    Args:
        source: A bundled network's name, a folder of tables, or a file.
        base_kv: The line-to-line voltage, where the file gives none.
        island_of: Buses on the island to take. Those that the file lacks do not count.
    """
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
                f"{', '.join(BUNDLED_KV)}."
            )
        reader = READERS.get(".csv" if path.is_dir() else path.suffix.lower())
        if reader is None:
            raise InputError(
                f"{source}: this kind of file is not read. Save the network as CSV or xlsx "
                "tables, a MATPOWER case (.m) or pandapower JSON (.json)."
            )
        return build_network(reader(path, base_kv), island_of)
    except OSError as error:
        raise InputError(f"{source}: cannot be read ({error.strerror}). Check the path.") from None
