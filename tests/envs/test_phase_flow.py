"""The multi-phase power flow against the OpenDSS engine, and against DistFlow."""

import numpy as np
import pytest

from envs.flow.phases.power_flow import solve_source_fed
from envs.flow.power_flow import Demand
from envs.readers.opendss.circuit import read_circuit
from envs.simulation.plant import local_plant
from envs.simulation.signals import net_demand
from tests.circuits import (
    CIRCUITS,
    build,
    engine_at_constant_power,
    island,
    master,
    random_commands,
)
from tests.feeders import feeder_values


def solved_voltages(engine, network):
    engine("solve")
    assert engine.Solution.Converged()
    volts = np.array(engine.Circuit.AllBusVolts()).view(complex)
    volts = dict(zip(engine.Circuit.AllNodeNames(), volts, strict=True))
    base = 1000 / np.sqrt(3) * network.base_kv[network.node_bus]
    return np.array([volts[node] for node in network.node_names]) / base


@pytest.mark.parametrize("name", CIRCUITS)
def test_the_base_case_is_the_engines(name):
    circuit = read_circuit(master(name))
    network, demand = circuit.as_solved, Demand(circuit.kva.real[None], circuit.kva.imag[None])
    _, voltage = solve_source_fed(
        network, circuit.source_admittance, circuit.source_current, demand
    )
    expected = solved_voltages(engine_at_constant_power(master(name)), network)
    np.testing.assert_allclose(voltage[0], expected, rtol=0, atol=1e-6)
    np.testing.assert_allclose(circuit.engine_voltage, expected, rtol=0, atol=1e-6)


def replay(name, feeder, command, emf, online, neutral):
    """Put one islanded step into the engine, with a Vsource in each forming unit's place."""
    engine, network, units = engine_at_constant_power(master(name)), feeder.network, feeder.units
    engine("set loadmult=1\ndisable vsource.source")
    for control in engine.RegControls if neutral else ():
        engine(f"edit transformer.{control.Transformer()} wdg={control.TapWinding()} tap=1")
    kva = command.pickup[0] * (feeder.loads.demand_kw[0] + 1j * feeder.loads.demand_kvar[0])
    for load, power in zip(feeder.loads.names, kva, strict=True):
        engine(f"edit load.{load} kw={power.real} kvar={power.imag}")
    for unit, point in enumerate(units.bus):
        kv, nodes = network.base_kv[network.point_bus[point]], network.terminals
        nodes = nodes[nodes[:, 0] == point]
        place = f"bus1={network.buses[point]} phases={len(nodes)}"
        if unit not in feeder.droop.units:
            power = f"kw={-command.p_kw[0, unit]} kvar={-command.q_kvar[0, unit]}"
            conn = "wye" if nodes[0, 2] < 0 else "delta"
            engine(f"new load.unit {place} conn={conn} kv={kv} {power} vminpu=0 vlowpu=0 vmaxpu=9")
        elif online[unit]:
            rating = np.hypot(units.p_max_kw, units.q_max_kvar)[unit]
            z = [0.01 + 0.1j, 0.02 + 0.08j][unit] * 1000 * kv**2 / rating
            source = f"basekv={kv} pu={abs(emf[unit])} angle={np.angle(emf[unit], deg=True)}"
            ohms = f"[{z.real} {z.imag}]"
            engine(f"new vsource.unit{unit} {place} {source} z1={ohms} z0={ohms} z2={ohms}")
    return engine


@pytest.mark.parametrize(
    ("name", "regulators", "online"),
    [
        *((name, "neutral", [True, True]) for name in CIRCUITS),
        ("village", "as_solved", [True, True]),
        ("village", "neutral", [False, True]),
    ],
)
def test_an_islanded_step_replays_in_the_engine(name, regulators, online):
    feeder = island(name, regulators=regulators)
    network, droop, solver = feeder.network, feeder.droop, local_plant(feeder).power_flow
    command = random_commands(feeder, 1)
    command.p_kw[0, :2] *= online
    flow = solver.solve(net_demand(feeder, 0, command), np.array([online]))
    emf = flow.solution[0, -4:].view(complex) * solver._units.rotation[:, 0]
    engine = replay(name, feeder, command, emf, online, regulators == "neutral")

    expected = network.across(solved_voltages(engine, network))
    ours = network.across(solver.node_voltages(flow)[0])
    np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-6)
    np.testing.assert_allclose(flow.voltage_pu[0], np.abs(expected), rtol=0, atol=1e-6)

    stiffness = droop.kw_per_hz * online
    for unit in np.flatnonzero(online):
        engine.Circuit.SetActiveElement(f"vsource.unit{unit}")
        kv = network.base_kv[network.point_bus[feeder.units.bus[unit]]]
        rating = np.hypot(feeder.units.p_max_kw, feeder.units.q_max_kvar)[unit]
        kw, kvar = -np.array(engine.CktElement.TotalPowers()[:2])
        shared_kw = flow.droop_kw[0] * stiffness[unit] / stiffness.sum()
        assert kw == pytest.approx(command.p_kw[0, unit] + shared_kw, abs=1e-5 * rating)
        assert kvar == pytest.approx(flow.droop_kvar[0, unit], abs=1e-5 * rating)
        positive_pu = engine.CktElement.SeqVoltages()[1] * np.sqrt(3) / (1000 * kv)
        assert positive_pu == pytest.approx(1 - droop.pu_per_kvar[unit] * kvar, abs=1e-6)
        rated = np.array(engine.CktElement.CurrentsMagAng()[:6:2]) * np.sqrt(3) * kv / rating
        np.testing.assert_allclose(flow.phase_current[0].reshape(-1, 3)[unit], rated, atol=1e-5)
    for bus, ratio in zip(network.three_phase_nodes[:, 0], flow.unbalance[0], strict=True):
        engine.Circuit.SetActiveBus(network.bus_names[network.node_bus[bus]])
        _, positive, negative = engine.Bus.SeqVoltages()
        assert ratio == pytest.approx(negative / positive, abs=1e-6)
    for conductor, loading in zip(network.conductors, flow.loading[0], strict=True):
        element, _, phase = conductor.rpartition(".")
        engine.Circuit.SetActiveElement(element)
        amperes = engine.CktElement.CurrentsMagAng()[
            2 * engine.CktElement.NodeOrder().index(int(phase))
        ]
        assert loading == pytest.approx(amperes / engine.CktElement.NormalAmps(), abs=1e-5)


@pytest.mark.parametrize("setpoints", ["fixed", "dispatched"])
def test_a_balanced_network_gives_distflows_answer(tmp_path, setpoints):
    values = feeder_values("141") | {"droop_setpoints": setpoints}
    balanced = build(values)
    tree, names = balanced.network, balanced.network.buses
    lines = [f"new circuit.balanced bus1={names[0]} basekv=12.47"]
    for bus in range(1, len(names)):
        r, x = (1000 * 12.47**2 * part[bus] for part in (tree.resistance, tree.reactance))
        ends = f"{names[tree.parent[bus]]} {names[bus]}"
        lines.append(f"new line.{bus} {ends} r1={r} x1={x} r0={3 * r} x0={3 * x} c1=0 c0=0")
    for bus in balanced.loads.bus:
        power = f"kw={tree.load_kw[bus]} kvar={tree.load_kvar[bus]}"
        lines.append(f"new load.{names[bus]} bus1={names[bus]} kv=12.47 {power}")
    (tmp_path / "balanced.dss").write_text("\n".join([*lines, "set voltagebases=[12.47]"]))
    phased = build(values | {"network": str(tmp_path / "balanced.dss")})

    command = random_commands(balanced, 3)
    online = np.ones((3, len(balanced.droop.units)), bool)
    expected, found = (
        local_plant(feeder).power_flow.solve(net_demand(feeder, 0, command), online)
        for feeder in (balanced, phased)
    )
    network = phased.network
    bus = [names.index(network.bus_names[each]) for each in network.node_bus[network.pairs[:, 0]]]
    assert expected.converged.all() and len(balanced.droop.units) > 1
    np.testing.assert_allclose(found.voltage_pu, expected.voltage_pu[:, bus], rtol=0, atol=1e-7)
    np.testing.assert_allclose(found.droop_kw, expected.droop_kw, rtol=0, atol=1e-3)
    np.testing.assert_allclose(found.droop_kvar, expected.droop_kvar, rtol=0, atol=1e-3)
    assert found.unbalance.max() < 1e-7
