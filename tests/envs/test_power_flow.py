import json
from pathlib import Path

import numpy as np
import pandapower
import pytest

from envs.flow.power_flow import Demand, solve_substation_fed
from envs.readers import read_network
from envs.simulation.signals import Command, net_demand
from tests.feeders import bundled_plant

REFERENCE = Path(__file__).parents[1] / "reference"


def random_demand(feeder, count, seed=0):
    rng, units = np.random.default_rng(seed), feeder.units
    command = Command(
        rng.uniform(0.4, 0.9, (count, len(feeder.loads))),
        rng.uniform(0.1, 0.2, (count, len(units))) * units.p_max_kw,
        rng.uniform(0.2, 0.7, (count, len(units))) * units.q_max_kvar,
    )
    return net_demand(feeder, 0, command)


@pytest.mark.parametrize("name", ["ieee37", "case141", "case33bw"])
def test_substation_fed_flow_matches_the_reference(name):
    network, expected = read_network(name), json.loads((REFERENCE / f"{name}.json").read_text())
    flow = solve_substation_fed(network, Demand(network.load_kw[None], network.load_kvar[None]))
    voltages = [expected["vm_pu"][bus] for bus in network.buses]
    np.testing.assert_allclose(flow.voltage_pu[0], voltages, rtol=0, atol=1e-7)
    assert flow.droop_kw[0] - network.load_kw.sum() == pytest.approx(expected["loss_kw"], abs=1e-4)


@pytest.mark.parametrize("name", ["36", "141", "33"])
def test_islanded_solution_replays_in_pandapower(name):
    plant = bundled_plant(name)
    feeder, network, droop = plant.feeder, plant.feeder.network, plant.feeder.droop
    demand = random_demand(feeder, 1)
    flow = plant.power_flow.solve(demand, np.ones((1, len(droop.units)), bool))
    voltage, buses = flow.voltage_pu[0], feeder.turbines.bus[droop.units]
    droop_kw = flow.droop_kw[0] * droop.kw_per_hz / droop.kw_per_hz.sum()

    net, kv, count = pandapower.create_empty_network(), network.base_kv[0], len(voltage)
    pandapower.create_buses(net, count, kv)
    r, x = (1000 * kv**2 * each[1:] for each in (network.resistance, network.reactance))
    pandapower.create_lines_from_parameters(
        net, network.parent[1:], np.arange(1, count), 1.0, r, x, 0.0, 1.0
    )
    pandapower.create_loads(net, np.arange(count), demand.kw[0] / 1000, demand.kvar[0] / 1000)
    pandapower.create_ext_grid(net, buses[0], voltage[buses[0]])
    for bus, p, q in zip(buses[1:], droop_kw[1:], flow.droop_kvar[0, 1:], strict=True):
        pandapower.create_sgen(net, bus, p / 1000, q / 1000)
    pandapower.runpp(net, numba=False, tolerance_mva=1e-8, init="flat")

    np.testing.assert_allclose(voltage, net.res_bus.vm_pu, rtol=0, atol=1e-6)
    assert 1000 * net.res_ext_grid.p_mw[0] == pytest.approx(droop_kw[0], abs=1e-2)
    assert 1000 * net.res_ext_grid.q_mvar[0] == pytest.approx(flow.droop_kvar[0, 0], abs=1e-2)
    rated_q = feeder.turbines.q_max_kvar[droop.units]
    np.testing.assert_allclose(voltage[buses], 1 - 0.05 * flow.droop_kvar[0] / rated_q, atol=1e-7)
