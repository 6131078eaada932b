"""The base case of a feeder or a bare network, of either kind."""

from dataclasses import replace
from pathlib import Path

from envs.flow.power_flow import Demand
from envs.grid.feeder import Feeder
from envs.readers.network_file import UNUSED_BASE_KV, circuit_path, read_network
from pipeline.checking.base_case import BaseCase, peak_demand, solve_base_case


def feeder_base_case(feeder: Feeder, source: str) -> BaseCase:
    """Solve a feeder's heaviest step; `source` is its network's name or path."""
    if path := circuit_path(source):
        return _circuit_case(path, feeder)
    return solve_base_case(feeder.balanced_network, peak_demand(feeder), source)


def network_base_case(source: str, base_kv: float | None) -> BaseCase:
    """Read a network without devices, and solve it with its own loads."""
    if path := circuit_path(source):
        case = _circuit_case(path, None)
        notes = case.network.notes + (UNUSED_BASE_KV,) * (base_kv is not None)
        return replace(case, network=replace(case.network, notes=notes))
    network = read_network(source, base_kv)
    return solve_base_case(network, Demand(network.load_kw, network.load_kvar), source)


def _circuit_case(path: Path, feeder: Feeder | None) -> BaseCase:
    from pipeline.checking.circuit_case import solve_circuit  # it imports scipy, which is slow

    return solve_circuit(path, feeder)
