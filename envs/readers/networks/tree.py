"""From a circuit to a `Network`: choose the island, refuse loops, and order the buses."""

from collections.abc import Sequence

import numpy as np

from envs.errors import InputError
from envs.grid.network import Network
from envs.readers.networks.circuit import Branch, Circuit
from envs.readers.networks.parallel import Groups
from envs.readers.text import listing, natural_order

LARGEST_FIGURE = 1e12  # per unit: beyond any network, and far from overflow
ISLANDS_NAMED = 10

Neighbours = dict[str, dict[str, Branch]]


def build_network(circuit: Circuit, island_of: Sequence[str]) -> Network:
    """Return the island that holds the buses `island_of`; without any, the largest one fed."""
    neighbours, closing = _spanning_forest(circuit)
    islands = _islands(neighbours)
    island = _choose(circuit, islands, [bus for bus in island_of if bus in neighbours])
    members = set(island)
    for branch in closing:
        if branch.start in members:
            raise _loop_error(branch, neighbours)

    notes = circuit.notes + _left_out(circuit, [other for other in islands if other is not island])
    substations = [bus for bus in circuit.substations if bus in members]
    root = substations[0] if substations else island[0]
    if not substations:
        notes.append(f"The island has no substation, so the base case is fed at bus {root}.")
    if len(substations) > 1:
        notes.append(
            f"The base case is fed at bus {root} alone, not at {listing(substations[1:])}."
        )
    return _network(circuit, _walk(neighbours, root), neighbours, notes)


def _spanning_forest(circuit: Circuit) -> tuple[Neighbours, list[Branch]]:
    """Take the branches in the file's order, and set aside each one that closes a loop."""
    neighbours: Neighbours = {bus: {} for bus in circuit.buses}
    groups, closing = Groups(circuit.buses), []
    for branch in circuit.branches:
        if groups.join(branch):
            neighbours[branch.start][branch.end] = neighbours[branch.end][branch.start] = branch
        else:
            closing.append(branch)
    return neighbours, closing


def _walk(neighbours: Neighbours, root: str) -> dict[str, str]:
    """Return each bus's parent, depth first, in an order that the file's order does not affect."""
    parents: dict[str, str] = {}
    stack = [(root, root)]
    while stack:
        bus, parent = stack.pop()
        parents[bus] = parent
        onward = sorted(neighbours[bus].keys() - {parent}, key=natural_order, reverse=True)
        stack += [(child, bus) for child in onward]
    return parents


def _islands(neighbours: Neighbours) -> list[list[str]]:
    islands: list[list[str]] = []
    seen: set[str] = set()
    for bus in sorted(neighbours, key=natural_order):
        if bus not in seen:
            islands.append(list(_walk(neighbours, bus)))
            seen.update(islands[-1])
    return islands


def _choose(circuit: Circuit, islands: list[list[str]], wanted: Sequence[str]) -> list[str]:
    if not islands:
        raise InputError(f"{circuit.source}: no bus is in service. Add some, or switch them on.")
    if not wanted:
        return max(
            islands, key=lambda buses: (any(b in circuit.substations for b in buses), len(buses))
        )
    island = next(buses for buses in islands if wanted[0] in buses)
    for bus in wanted:
        if bus not in island:
            raise InputError(
                f"{circuit.buses[bus].place}: no closed line leads from bus {bus} to bus "
                f"{wanted[0]}, yet both hold devices. Close or add a line between their islands, "
                "or keep the devices on one."
            )
    return island


def _left_out(circuit: Circuit, islands: list[list[str]]) -> list[str]:
    def describe(names: list[str]) -> str:
        load_kw = sum(circuit.buses[name].load_kva.real for name in names)
        return f"bus{'es' * (len(names) > 1)} {listing(names)}, with {load_kw:,.1f} kW of load"

    islands = sorted(islands, key=len, reverse=True)
    notes = [
        f"Left out as another island: {describe(names)} ({circuit.buses[names[0]].place}). "
        "If it belongs to the feeder, close or add the line that joins it."
        for names in islands[:ISLANDS_NAMED]
    ]
    if rest := [name for names in islands[ISLANDS_NAMED:] for name in names]:
        notes.append(f"Left out as further islands: {describe(rest)}.")
    return notes


def _loop_error(branch: Branch, neighbours: Neighbours) -> InputError:
    line = f"{branch.place}: line {branch.start}-{branch.end}"
    if branch.start == branch.end:
        return InputError(f"{line} closes a loop on one bus. Correct one end, or remove it.")
    parents = _walk(neighbours, branch.start)
    loop = [branch.start, branch.end]
    while loop[-1] != branch.start:
        loop.append(parents[loop[-1]])
    if len(loop) == 3:
        return InputError(
            f"{line} closes a loop with {neighbours[branch.start][branch.end].place}, which joins "
            "the same buses. Remove one, or replace the two by their equivalent."
        )
    shown = loop if len(loop) <= 30 else [*loop[:14], "…", *loop[-14:]]
    return InputError(
        f"{line} closes a loop ({'-'.join(shown)}). Open one of these lines; the network must "
        "be radial."
    )


def _network(
    circuit: Circuit, parents: dict[str, str], neighbours: Neighbours, notes: list[str]
) -> Network:
    root, *others = names = tuple(parents)
    index = {name: i for i, name in enumerate(names)}
    buses = [circuit.buses[name] for name in names]
    feeds = [Branch(buses[0].place, root, root, 0j)]
    feeds += [neighbours[name][parents[name]].starting_at(parents[name]) for name in others]
    shunt = [bus.shunt + feed.end_shunt for bus, feed in zip(buses, feeds, strict=True)]
    for feed in feeds:
        shunt[index[feed.start]] += feed.start_shunt / (feed.ratio * feed.ratio)

    for name, bus, feed, admittance in zip(names, buses, feeds, shunt, strict=True):
        if feed.impedance.real < 0:
            raise InputError(
                f"{feed.place}: line {feed.start}-{feed.end} has a negative resistance, which "
                "would make energy. Give it 0 or more."
            )
        _check_size(feed.impedance, f"{feed.place}: the impedance of {feed.start}-{feed.end}")
        _check_size(bus.load_kva, f"{bus.place}: the load at bus {name}")
        _check_size(admittance, f"{bus.place}: the shunt or line charging at bus {name}")

    impedance = np.array([feed.impedance for feed in feeds])
    load = np.array([bus.load_kva for bus in buses])
    return Network(
        buses=names,
        parent=np.array([-1] + [index[parents[name]] for name in others], dtype=np.int64),
        base_kv=np.array([bus.base_kv for bus in buses], dtype=float),
        resistance=impedance.real.copy(),
        reactance=impedance.imag.copy(),
        squared_ratio=np.array([feed.ratio**-2 for feed in feeds]),
        current_limit_kva=np.array([feed.limit_kva for feed in feeds]),
        shunt_kw=np.real(shunt).copy(),
        shunt_kvar=np.imag(shunt).copy(),
        load_kw=load.real.copy(),
        load_kvar=load.imag.copy(),
        priority=np.array([bus.priority for bus in buses], dtype=float),
        source_pu=float(circuit.substations.get(root, 1.0)),
        notes=tuple(dict.fromkeys(notes)),
    )


def _check_size(figure: complex, what: str) -> None:
    if not abs(figure.real) + abs(figure.imag) < LARGEST_FIGURE:
        raise InputError(f"{what} is far too large. Check the figure and its unit.")
