"""Branches in parallel, directly or through closed couplers, as one equivalent branch."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from envs.readers.networks.circuit import Branch, Circuit

# A format that cannot hold a branch without impedance gives a coupler a token one.
TOKEN_IMPEDANCE = 1e-8  # per unit on 1 kVA: a drop of 1e-5 p.u. per MVA
NEGLIGIBLE = 1e-3  # the couplers' impedance over that of a branch that they put in parallel


class Groups:
    """Sets of buses that branches have joined."""

    def __init__(self, buses: Iterable[str]) -> None:
        self._leader = {bus: bus for bus in buses}

    def leader(self, bus: str) -> str:
        """Return the bus that stands for this one's set."""
        leader = self._leader
        while leader[bus] != bus:
            leader[bus] = leader[leader[bus]]
            bus = leader[bus]
        return bus

    def join(self, branch: Branch) -> bool:
        """Join the sets at a branch's ends, and say whether they were apart."""
        start, end = self.leader(branch.start), self.leader(branch.end)
        self._leader[end] = start
        return start != end


def merge_parallel_branches(circuit: Circuit) -> None:
    """Replace branches that join the same buses at the same ratio by their equivalent."""
    kept: dict[frozenset[str], Branch] = {}
    unequal, merged = [], []
    for branch in circuit.branches:
        ends = frozenset((branch.start, branch.end))
        if ends not in kept:
            kept[ends] = branch
        elif both := _in_parallel(kept[ends], branch.starting_at(kept[ends].start)):
            kept[ends] = both
            merged.append(f"{both.start}-{both.end}")
        else:
            unequal.append(branch)  # a current circulates, so it stays a loop
    circuit.branches = [*kept.values(), *unequal]
    circuit.note("Parallel branches, merged into one", list(dict.fromkeys(merged)))
    merge_through_couplers(circuit)


def merge_through_couplers(circuit: Circuit) -> None:
    """Merge branches whose ends only couplers keep apart, and open rings of couplers."""
    for largest in (0.0, TOKEN_IMPEDANCE):
        _merge_between_busbars(circuit, largest)


def _merge_between_busbars(circuit: Circuit, largest: float) -> None:
    """A busbar is a set of buses that couplers join: branches up to the `largest` impedance."""
    branches = dict(enumerate(circuit.branches))
    couplers = [i for i, b in branches.items() if abs(b.impedance) <= largest and b.ratio == 1]
    if not couplers:
        return
    busbars, pairs, rerouted = Groups(circuit.buses), set(), []
    for number in couplers:
        coupler = branches[number]
        ends = frozenset((coupler.start, coupler.end))
        if not busbars.join(coupler) and not largest and len(ends) == 2 and ends not in pairs:
            circuit.buses[coupler.start].shunt += coupler.start_shunt + coupler.end_shunt
            rerouted.append(branches.pop(number))
        pairs.add(ends)
    within: dict[str, float] = defaultdict(float)  # each busbar's impedance, at most
    for number in branches.keys() & couplers:
        within[busbars.leader(branches[number].start)] += abs(branches[number].impedance)

    first: dict[frozenset[str], int] = {}
    for number in sorted(branches.keys() - couplers):
        branch = branches[number]
        start, end = busbars.leader(branch.start), busbars.leader(branch.end)
        kept = branches[place := first.setdefault(frozenset((start, end)), number)]
        if start == end or {kept.start, kept.end} == {branch.start, branch.end}:
            continue
        same_way = branch.starting_at(
            branch.start if start == busbars.leader(kept.start) else branch.end
        )
        both = _in_parallel(kept, same_way)
        if both and within[start] + within[end] <= NEGLIGIBLE * abs(both.impedance):
            branches[place] = both
            rerouted.append(branches.pop(number))

    # The couplers now carry other currents than they do in the file, so their ratings mislead.
    touched = {busbars.leader(bus) for branch in rerouted for bus in (branch.start, branch.end)}
    for number in branches.keys() & couplers:
        if busbars.leader(branches[number].start) in touched:
            branches[number] = replace(branches[number], limit_kva=math.inf)
    circuit.branches = list(branches.values())
    circuit.note(
        "In parallel through closed couplers, whose ratings are not used, and merged",
        [f"{branch.start}-{branch.end}" for branch in rerouted],
    )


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
