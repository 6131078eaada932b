"""A radial network, with its buses in tree order."""

from dataclasses import dataclass

from envs.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Network:
    """A tree of buses. The root comes first and every bus follows its parent.

    Each array has one entry per bus. Branch figures describe the branch that feeds the
    bus: an ideal transformer at the parent, then a series impedance. The power base is
    1 kVA, so that a per-unit power is a figure in kW or kvar.
    """

    buses: tuple[str, ...]
    parent: Indices  # -1 at the root
    base_kv: Array
    resistance: Array  # r = ohms / (1000 kV²)
    reactance: Array  # x
    squared_ratio: Array  # v behind the transformer over the parent's v; 1 on a line
    current_limit_kva: Array  # √3 kV A; infinite where there is no rating
    shunt_kw: Array  # drawn at 1 p.u.
    shunt_kvar: Array  # supplied at 1 p.u., line charging included
    load_kw: Array  # negative for embedded generation
    load_kvar: Array
    priority: Array  # of the bus's load, where the file gives one; otherwise 1
    source_pu: float = 1.0  # the root's voltage in the substation-fed base case
    notes: tuple[str, ...] = ()  # what the file holds and the model leaves out

    @property
    def bus_names(self) -> tuple[str, ...]:
        """The same as `buses`. On a `PhaseNetwork` the two differ."""
        return self.buses
