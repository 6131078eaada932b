"""Batched power flows against power-grid-model and pandapower, and their adjoint."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandapower
import power_grid_model as pgm

from benchmarks.measuring import in_turns, problem, spread
from envs.arrays import Array, merge_leading_axes
from envs.flow.power_flow import TOLERANCE, Demand, Seeds, solve_substation_fed
from envs.grid.network import Network
from envs.simulation.rollout import rollout
from envs.simulation.signals import net_demand
from solvers.policies.decoded_policy import untrained

BATCH = 1024
ROUNDS = 31
METHODS = ("iterative_current", "newton_raphson")  # its linear methods do not reach 1e-8


def measure() -> dict[str, float]:
    """The others have no droop, so all three solve the substation-fed case: loads × U(0.5, 1)."""
    network = problem("141")[0].feeder.balanced_network
    pickup = np.random.default_rng(0).uniform(0.5, 1, (BATCH, len(network.buses)))
    demand = Demand(pickup * network.load_kw, pickup * network.load_kvar)
    ours = partial(solve_substation_fed, network, demand, TOLERANCE)
    others = {method: _power_grid_model(network, demand, method) for method in METHODS}
    single = _pandapower(network, demand)
    voltage = ours().voltage_pu
    np.testing.assert_allclose(voltage[0], single(), rtol=0, atol=1e-7)
    for other in others.values():
        np.testing.assert_allclose(voltage, other(), rtol=0, atol=1e-7)

    small, large = _islanded("141"), _islanded("1197")
    works: dict[str, Callable[[], object]] = {
        "ours": ours,
        **others,
        "islanded": small[0],
        "adjoint": small[1],
        "1197": large[0],
        "1197_adjoint": large[1],
    }
    times = in_turns({**works, "pandapower": single}, ROUNDS)
    figures = spread("pandapower_us", times.pop("pandapower"), 1e6)
    for name, seconds in times.items():
        figures |= spread(f"{name}_us", seconds, 1e6 / BATCH)
    fastest = min(figures[f"{method}_us"] for method in METHODS)
    work = large[2] / small[2]
    return figures | {
        "power_grid_model_over_ours": fastest / figures["ours_us"],
        "power_grid_model_over_islanded": fastest / figures["islanded_us"],
        "adjoint_over_forward": figures["adjoint_us"] / figures["islanded_us"],
        "per_bus_and_sweep_1197_over_141": figures["1197_us"] / figures["islanded_us"] / work,
        "the_same_for_the_adjoint": figures["1197_adjoint_us"] / figures["adjoint_us"] / work,
    }


def _islanded(name: str) -> tuple[Callable[[], Any], Callable[[], Any], float]:
    """Return a solve and an adjoint of an episode's operating points, and buses × sweeps."""
    plant, source = problem(name)
    path = rollout(plant, untrained(plant), source.draw("train", BATCH // 16, 0))
    commands = merge_leading_axes(type(path.applied)(*(field[4:20] for field in path.applied)))
    demand = net_demand(plant.feeder, 0, commands)
    online = np.ones((BATCH, len(plant.feeder.droop.units)), bool)
    flow = plant.power_flow.solve(demand, online)
    assert flow.converged.all()
    seeds = Seeds.zeros(flow)
    seeds.droop_kw[:] = 1e-3
    seeds.voltage_pu[np.arange(BATCH), flow.voltage_pu.argmin(axis=1)] = 1
    return (
        partial(plant.power_flow.solve, demand, online),
        partial(plant.power_flow.adjoint, flow, online, seeds),
        len(plant.feeder.network.buses) * float(flow.sweeps.mean()),
    )


def _ohms(network: Network) -> tuple[Array, Array]:
    base = 1000 * network.base_kv[1:] ** 2
    return base * network.resistance[1:], base * network.reactance[1:]


def _power_grid_model(network: Network, demand: Demand, method: str) -> Callable[[], Array]:
    count, loaded = len(network.buses), np.flatnonzero(network.load_kw)

    def table(dataset: str, kind: str, shape: Any, **columns: Any) -> Any:
        rows = pgm.initialize_array(dataset, kind, shape)
        for name, values in columns.items():
            rows[name] = values
        return rows

    buses, (r, x) = np.arange(count), _ohms(network)
    tables: Any = {
        "node": table("input", "node", count, id=buses, u_rated=1000 * network.base_kv),
        "line": table(
            "input", "line", count - 1, id=count + buses[1:], from_node=network.parent[1:],
            to_node=buses[1:], from_status=1, to_status=1, r1=r, x1=x, c1=0, tan1=0,
        ),
        "sym_load": table(
            "input", "sym_load", len(loaded), id=2 * count + loaded, node=loaded, status=1,
            type=pgm.LoadGenType.const_power, p_specified=0, q_specified=0,
        ),
        "source": table("input", "source", 1, id=3 * count, node=0, status=1, u_ref=1, sk=1e20),
    }  # fmt: skip
    model = pgm.PowerGridModel(tables)
    # Columns in, and one column out: its fastest way to run a batch.
    update: Any = {
        "sym_load": {
            "p_specified": np.ascontiguousarray(1000 * demand.kw[:, loaded]),
            "q_specified": np.ascontiguousarray(1000 * demand.kvar[:, loaded]),
        }
    }
    options: Any = {"calculation_method": method, "output_component_types": {"node": ["u_pu"]}}

    def solve() -> Array:
        result = model.calculate_power_flow(
            update_data=update, error_tolerance=TOLERANCE, **options
        )
        return np.asarray(result["node"]["u_pu"])

    return solve


def _pandapower(network: Network, demand: Demand) -> Callable[[], Array]:
    net, buses = pandapower.create_empty_network(), np.arange(len(network.buses))
    pandapower.create_buses(net, len(buses), network.base_kv)
    pandapower.create_lines_from_parameters(
        net, network.parent[1:], buses[1:], 1.0, *_ohms(network), 0.0, 1.0
    )
    pandapower.create_loads(net, buses, demand.kw[0] / 1000, demand.kvar[0] / 1000)
    pandapower.create_ext_grid(net, 0)

    def solve() -> Array:
        pandapower.runpp(net, tolerance_mva=1e-7)
        return np.asarray(net.res_bus.vm_pu)

    return solve
