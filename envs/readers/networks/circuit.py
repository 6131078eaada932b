"""What a network file says, before it is known to be a tree. Per unit on 1 kVA."""

import math
from dataclasses import dataclass, field

from envs.errors import InputError
from envs.readers.networks.own_units import OwnUnit
from envs.readers.text import listing

MAX_BUSES = 20_000
MAX_ROWS = 2 * MAX_BUSES  # of one table or matrix
KV_RANGE = (0.01, 1200.0)
SOURCE_RANGE_PU = (0.5, 1.5)
MAX_RATIO = 2.0  # off-nominal; beyond it, a ratio of voltages was given in place of a tap


@dataclass
class Bus:
    """A bus and the sum of what stands on it."""

    place: str  # the file and row, for messages
    base_kv: float
    load_kva: complex = 0j
    shunt: complex = 0j  # admittance: kW drawn and kvar supplied at 1 p.u.
    priority: float = 1.0


@dataclass(frozen=True)
class Branch:
    """MATPOWER's branch: an ideal transformer at `start`, then a π section."""

    place: str
    start: str
    end: str
    impedance: complex
    ratio: float = 1.0  # the voltage at `start` over that behind the transformer
    limit_kva: float = math.inf
    start_shunt: complex = 0j
    end_shunt: complex = 0j

    def __post_init__(self) -> None:
        if not 1 / MAX_RATIO <= self.ratio <= MAX_RATIO:
            raise InputError(
                f"{self.place}: the ratio of {self.start}-{self.end} is {self.ratio:g} times that "
                "of its buses' voltages. Check the voltages, and give the tap per unit, near 1."
            )

    def starting_at(self, bus: str) -> "Branch":
        """Return the same branch as seen from one of its ends."""
        if bus == self.start:
            return self
        square = self.ratio * self.ratio
        return Branch(
            self.place, self.end, self.start, self.impedance * square, 1 / self.ratio,
            self.limit_kva / self.ratio, self.end_shunt / square, self.start_shunt / square,
        )  # fmt: skip

    def open_ended_admittance(self) -> complex:
        """Return the shunt that `start` sees while the other end is open."""
        far = self.end_shunt / (1 + self.impedance * self.end_shunt)
        return (self.start_shunt + far) / (self.ratio * self.ratio)


@dataclass
class Circuit:
    """The buses and branches that are in service."""

    source: str  # the file
    buses: dict[str, Bus] = field(default_factory=dict)
    branches: list[Branch] = field(default_factory=list)
    substations: dict[str, float] = field(default_factory=dict)  # bus -> voltage, p.u.
    units: list[OwnUnit] = field(default_factory=list)  # not part of their bus's load
    notes: list[str] = field(default_factory=list)
    assumed_units: list[str] = field(default_factory=list)  # such as "R in ohms"

    def add_bus(self, name: str, bus: Bus) -> None:
        """Add a bus, within the limit on their number."""
        if name in self.buses:
            raise InputError(f"{bus.place}: bus {name} is listed twice. Remove or rename one.")
        if len(self.buses) == MAX_BUSES:
            raise InputError(
                f"{self.source}: more than the limit of {MAX_BUSES:,} buses. "
                "Save only the feeder that forms the island."
            )
        self.buses[name] = bus

    def note(self, what: str, names: list[str]) -> None:
        """Record that `what` holds for these parts, if there are any."""
        if names:
            self.notes.append(f"{what}: {listing(names)}.")
