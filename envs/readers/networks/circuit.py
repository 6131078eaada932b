"""What a network file says, before it is known to be a tree. Per unit on 1 kVA."""

import math
from dataclasses import dataclass, field, replace

from envs.errors import InputError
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
    notes: list[str] = field(default_factory=list)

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

    def merge_parallel_branches(self) -> None:
        """Replace branches that join the same buses at the same ratio by their equivalent."""
        kept: dict[frozenset[str], Branch] = {}
        unequal, merged = [], []
        for branch in self.branches:
            ends = frozenset((branch.start, branch.end))
            if ends not in kept:
                kept[ends] = branch
            elif both := _in_parallel(kept[ends], branch.starting_at(kept[ends].start)):
                kept[ends] = both
                merged.append(f"{both.start}-{both.end}")
            else:
                unequal.append(branch)  # a current circulates, so it stays a loop
        self.branches = [*kept.values(), *unequal]
        self.note("Parallel branches, merged into one", list(dict.fromkeys(merged)))


def _in_parallel(a: Branch, b: Branch) -> Branch | None:
    total = a.impedance + b.impedance
    if not math.isclose(a.ratio, b.ratio, rel_tol=1e-9) or (a.impedance and not total):
        return None
    share_a = b.impedance / total if total else 0.5
    shares = ((a, abs(share_a)), (b, abs(1 - share_a)))
    return replace(
        a,
        impedance=a.impedance * share_a,
        limit_kva=min(
            (part.limit_kva / share for part, share in shares if share), default=math.inf
        ),
        start_shunt=a.start_shunt + b.start_shunt,
        end_shunt=a.end_shunt + b.end_shunt,
    )
