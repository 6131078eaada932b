"""What every back end of `PowerFlow` must do, in the interface's own terms."""

from dataclasses import replace

import numpy as np
import pytest

from envs.arrays import take
from envs.flow.phases.power_flow import PhasePowerFlow
from envs.flow.power_flow import Demand, LocalPowerFlow, Seeds
from envs.grid.phase_network import ROTATION
from envs.simulation.margins import Margins
from envs.simulation.signals import Command, net_demand
from tests.circuits import CIRCUITS, island, random_commands
from tests.feeders import bundled_plant

COUNT = 20


def distflow(name):
    """A bundled feeder with shunts, taps and some rated lines."""
    feeder, rng = bundled_plant(name).feeder, np.random.default_rng(1)
    count = len(feeder.network.buses)
    ratio = np.ones(count)
    ratio[[2, count // 2]] = 1.02**2, 0.99**2
    network = replace(
        feeder.network,
        squared_ratio=ratio,
        shunt_kw=rng.uniform(0, 1, count),
        shunt_kvar=rng.uniform(-2, 6, count),
        current_limit_kva=np.where(np.arange(count) % 3 == 1, 2000.0, np.inf),
    )
    feeder = replace(feeder, network=network)
    return feeder, LocalPowerFlow(feeder, tolerance=1e-12)


def phases(name):
    """An unbalanced circuit, with a diesel set and a battery that form the grid."""
    return island(name), PhasePowerFlow(island(name), tolerance=1e-12)


@pytest.fixture(
    params=[(distflow, "141"), (distflow, "33"), (phases, "village"), (phases, "bundled")],
    ids=lambda param: f"{param[0].__name__}-{param[1]}",
)
def case(request):
    """A feeder, its back end, and a batch of demands, in some of which a droop unit has tripped."""
    build, name = request.param
    (feeder, solver), rng = build(name), np.random.default_rng(0)
    command = Command(
        rng.uniform(0.4, 0.9, (COUNT, len(feeder.loads))),
        rng.uniform(0.1, 0.2, (COUNT, len(feeder.units))) * feeder.units.p_max_kw,
        rng.uniform(0.2, 0.7, (COUNT, len(feeder.units))) * feeder.units.q_max_kvar,
    )
    online = np.ones((COUNT, len(feeder.droop.units)), bool)
    online[::3, 1:] = False
    command.p_kw[:, feeder.droop.units] *= online
    return feeder, solver, net_demand(feeder, 0, command), online


def held_voltage_pu(feeder, solver, flow):
    """The droop units' voltages; on three phases, the positive sequence."""
    network, bus = feeder.network, feeder.units.bus[feeder.droop.units]
    if isinstance(solver, LocalPowerFlow):
        return flow.voltage_pu[:, bus]
    nodes = [network.terminals[network.terminals[:, 0] == point, 1] for point in bus]
    return np.abs(solver.node_voltages(flow)[:, nodes] @ ROTATION.conj()) / 3


def test_droop_units_keep_their_law_and_supply_the_rest(case):
    feeder, solver, demand, online = case
    flow, droop = solver.solve(demand, online), feeder.droop
    held = held_voltage_pu(feeder, solver, flow)
    np.testing.assert_allclose(held[online], (1 - droop.pu_per_kvar * flow.droop_kvar)[online])
    assert not flow.droop_kvar[~online].any()
    assert (flow.droop_kw > demand.kw.sum(axis=1)).all()
    assert flow.loading.shape == (COUNT, (Margins(feeder).families == "current").sum())


@pytest.mark.parametrize("result", Seeds._fields)
def test_the_adjoint_matches_finite_differences(case, result):
    assert_adjoint_matches(*case[1:], result, change_kw=0.01, tolerance=1e-5)


@pytest.mark.parametrize("name", [name for name in CIRCUITS if name not in ("village", "bundled")])
def test_the_adjoint_matches_finite_differences_on_public_circuits(name):
    feeder = island(name)
    solver, online = PhasePowerFlow(feeder, tolerance=1e-10), np.ones((COUNT, 2), bool)
    demand = net_demand(feeder, 0, random_commands(feeder, COUNT))
    change_kw = 1e-3 * np.median(feeder.loads.demand_kw)
    for result in Seeds._fields:
        assert_adjoint_matches(solver, demand, online, result, change_kw, tolerance=1e-3)


def assert_adjoint_matches(solver, demand, online, result, change_kw, tolerance):
    flow, rng = solver.solve(demand, online), np.random.default_rng(2)
    assert flow.converged.all()
    seed = rng.normal(size=getattr(flow, result).shape)
    change = rng.normal(0, change_kw, (2, *demand.kw.shape))

    def scalar(sign):
        at = solver.solve(Demand(*(np.array(demand) + sign * change)), online)
        return (getattr(at, result) * seed).reshape(COUNT, -1).sum(axis=1)

    gradient = solver.adjoint(flow, online, Seeds.zeros(flow)._replace(**{result: seed}))
    predicted, measured = (
        (np.array(gradient) * change).sum(axis=(0, 2)),
        (scalar(1) - scalar(-1)) / 2,
    )
    np.testing.assert_allclose(predicted, measured, tolerance, tolerance * np.abs(measured).mean())


def test_a_hopeless_scenario_neither_raises_nor_disturbs_its_batch(case):
    _, solver, demand, online = case
    demand.kw[3] *= 1000
    online[5] = False
    flow = solver.solve(demand, online)
    assert np.flatnonzero(~flow.converged).tolist() == [3, 5]
    assert not any(field[[3, 5]].any() for field in flow)
    for row in (0, 4, COUNT - 1):
        alone = solver.solve(take(demand, [row]), online[[row]])
        for own, in_batch in zip(alone, flow, strict=True):
            np.testing.assert_array_equal(own[0], in_batch[row])
    gradient = solver.adjoint(flow, online, Seeds.zeros(flow)._replace(droop_kw=np.ones(COUNT)))
    assert np.isfinite(gradient).all()
    assert not gradient.kw[[3, 5]].any()
    seeds = Seeds.zeros(alone)._replace(droop_kw=np.ones(1))
    np.testing.assert_array_equal(solver.adjoint(alone, online[-1:], seeds).kw[0], gradient.kw[-1])
