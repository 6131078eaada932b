"""The plant with forming batteries, dispatched set-points and sets that start and stop."""

import numpy as np
import pandapower
import pytest
from hypothesis import given
from hypothesis import strategies as st

from envs.errors import InputError
from envs.grid.feeder_record import feeder_from_record, feeder_to_record, fingerprint
from envs.simulation.limits import advance
from envs.simulation.plant import VIOLATION_KINDS, observe
from envs.simulation.rollout import rollout
from envs.simulation.signals import Command, Decision, initial_state
from tests.feeders import make_plant, make_source
from tests.forming_islands import BATTERY, ISLANDS, SET, island
from tests.networks import squared_current

DEMAND_KW = 245.7


def respond(name, p_kw, level, **state):
    plant = island(name)
    changes = {key: np.array([value], float) for key, value in state.items()}
    start = initial_state(plant.feeder, 1)._replace(**changes)
    seen = observe(plant.feeder, make_source(plant, "perfect").draw("test", 1, 0), 6, start)
    p_kw = np.array([p_kw], float)
    response = plant.respond(seen, Command(np.full((1, 25), level), p_kw, 0 * p_kw))
    found = {k for k, v in zip(VIOLATION_KINDS, response.outcome.violations[0], strict=True) if v}
    return response, found, advance(plant.feeder, start, response.applied)


@pytest.mark.parametrize(
    ("name", "p_kw", "battery_kw"),
    [
        ("battery", [90, 20], 103),
        ("battery", [-90, 220], -97),
        ("battery and set", [40, -100, 180], -98),
        ("battery and set", [40, 60, 20], 62),
    ],
)
def test_a_forming_battery_replays_in_pandapower(name, p_kw, battery_kw):
    (applied, flow, _), _, _ = respond(name, p_kw, 0.5)
    feeder, voltage = island(name).feeder, flow.voltage_pu[0]
    network, units, loads, battery = feeder.network, feeder.units, feeder.loads, len(p_kw) - 2
    assert applied.p_kw[0, battery] == pytest.approx(battery_kw, abs=1.5)

    net, kv, count = pandapower.create_empty_network(), network.base_kv[0], len(voltage)
    pandapower.create_buses(net, count, kv)
    r, x = (1000 * kv**2 * each[1:] for each in (network.resistance, network.reactance))
    pandapower.create_lines_from_parameters(
        net, network.parent[1:], np.arange(1, count), 1.0, r, x, 0.0, 1.0
    )
    pandapower.create_loads(net, loads.bus, loads.demand_kw[6] / 2e3, loads.demand_kvar[6] / 2e3)
    for unit, bus in enumerate(units.bus):
        if unit == battery:
            pandapower.create_ext_grid(net, bus, 1 - 0.05 * applied.q_kvar[0, unit] / 150)
        else:
            pandapower.create_sgen(net, bus, *(field[0, unit] / 1000 for field in applied[1:]))
    pandapower.runpp(net, numba=False, tolerance_mva=1e-9, init="flat")

    np.testing.assert_allclose(voltage, net.res_bus.vm_pu, rtol=0, atol=1e-6)
    assert 1000 * net.res_ext_grid.p_mw[0] == pytest.approx(applied.p_kw[0, battery], abs=1e-3)
    assert 1000 * net.res_ext_grid.q_mvar[0] == pytest.approx(applied.q_kvar[0, battery], abs=1e-3)


def test_dispatched_units_share_only_the_mismatch_around_the_middle_of_the_band():
    (applied, _, outcome), found, _ = respond("battery and set", [50, 10, 0], 0.3, turbine_kw=[50])
    mismatch_kw = applied.p_kw[0].sum() - 60
    np.testing.assert_allclose(
        applied.p_kw[0, :2], [50 + mismatch_kw / 3, 10 + 2 * mismatch_kw / 3]
    )
    assert outcome.frequency_hz[0] == pytest.approx(60 - mismatch_kw / 300)
    assert not found


def test_protection_meets_an_empty_and_a_full_battery():
    empty, found, state = respond("battery", [200, 50], 1.0, energy_kwh=[30])
    assert empty.outcome.served_kwh[0] == pytest.approx(50, abs=0.3)
    assert state.energy_kwh[0, 0] == pytest.approx(30, abs=1e-3)
    full, more, _ = respond("battery", [-150, 250], 0.2, energy_kwh=[500])
    assert full.applied.p_kw[0, 1] == pytest.approx(0.2 * DEMAND_KW, abs=0.3)
    assert not found | more


def test_the_island_starts_again_when_the_sun_returns():
    plant = island("battery")
    days = make_source(plant, "perfect", shape="solar").draw("test", 1, 0)
    everything = Command(np.ones((1, 25)), np.array([[0.0, 900]]), np.zeros((1, 2)))
    served_kwh = rollout(plant, lambda _: Decision(everything), days).outcomes.served_kwh[:, 0]
    assert served_kwh[0] > 190
    assert served_kwh[3:6].max() < 1e-3
    assert served_kwh[12] > 200


def test_a_set_is_off_or_above_its_minimum_and_idles_only_while_it_runs():
    off, _, state = respond("backup", [19, 0, 0, 0], 0.2)
    assert (off.applied.p_kw[0, 0], state.fuel[0, 0]) == (0, 400)
    on, found, state = respond("backup", [99, 0, 0, 0], 0.2)
    assert on.applied.p_kw[0, 0] == 40  # the start jumps its ramp of 25
    assert state.fuel[0, 0] == pytest.approx(400 - 9 - 0.9 * 40)
    stopped, more, _ = respond("backup", [0, 0, 0, 0], 0.2, turbine_kw=[40])
    assert stopped.applied.p_kw[0, 0] == 0
    assert not found | more
    assert respond("backup", [0, 0, 0, 0], 0.2, turbine_kw=[90])[0].applied.p_kw[0, 0] == 60


def test_a_set_that_is_off_gives_no_q_and_forms_no_grid():
    (applied, _, _), _, _ = respond("battery and set", [0, 70, 0], 0.3)
    assert applied.p_kw[0, 0] == applied.q_kvar[0, 0] == 0
    assert respond("set", [0, 50], 0.2)[1] == {"blackout"}


def test_a_running_set_below_its_minimum_is_a_violation():
    response, found, _ = respond("set", [40, 0], 0.1)
    assert found == {"minimum_load"}
    assert response.outcome.depth[0] == pytest.approx(1 - 0.1 * DEMAND_KW / 40, abs=0.01)


def test_the_dark_is_no_violation_once_no_forming_unit_has_fuel():
    response, found, _ = respond("set", [40, 50], 0.2, fuel=[44])
    assert (response.outcome.served_kwh[0], found) == (0, set())
    assert respond("set", [40, 9], 0.2, fuel=[46])[0].outcome.served_kwh[0] > 0


@given(st.floats(0, 800), st.floats(8, 120), st.floats(0, 60), st.integers(1, 12))
def test_the_stoppable_output_is_the_highest_whose_way_down_has_fuel(reserve, ramp, least, steps):
    turbine = SET | {"ramp_down_kw_per_h": ramp, "p_min_kw": least}
    mt = make_plant("36", turbines=[turbine]).feeder.turbines

    def burnt(kw):
        total = 0
        for _ in range(steps):
            total += kw + 10
            if kw <= max(least, ramp):
                break
            kw = max(kw - ramp, least)
        return total

    top = min(mt.stoppable_kw(np.array([reserve]), mt.ramp_down_kw, steps)[0], 100)
    assert top == 0 or burnt(top - 1e-7) <= reserve + 1e-6
    assert top == 100 or burnt(top + 1e-3) > reserve


@given(st.sampled_from(list(ISLANDS)), st.integers(0, 2**32), st.sampled_from([0.1, 1, 1e3]))
def test_any_commands_keep_energy_balanced_and_stores_in_range(name, seed, scale):
    plant, rng = island(name), np.random.default_rng(seed)
    feeder, units, mt, ess = (f := plant.feeder), f.units, f.turbines, f.storage
    source = make_source(plant, "stress", demand_error=0.2, outages=[{"probability": 0.5}])

    def wild(_):
        return Decision(
            Command(
                rng.normal(0.4, scale, (3, 25)),
                rng.normal(0.2, scale, (3, len(units))) * units.p_max_kw,
                rng.normal(0.1, scale, (3, len(units))) * units.q_max_kvar,
            )
        )

    path = rollout(plant, wild, source.draw("train", 3, seed))
    loss_kw = squared_current(path.flows.solution) @ feeder.network.resistance
    p_kw = path.applied.p_kw
    np.testing.assert_allclose(p_kw.sum(axis=2), path.outcomes.served_kwh + loss_kw, atol=1e-3)
    turbine_kw, storage_kw = p_kw[..., units.turbines], p_kw[..., units.storage]
    assert (turbine_kw >= 0).all()
    assert ((0.9 * turbine_kw + 9 * (turbine_kw > 0)).sum(axis=0) < mt.fuel + 1e-2).all()
    energy = 300 - (np.where(storage_kw > 0, 1 / 0.9, 0.9) * storage_kw).cumsum(axis=0)
    assert ((energy > ess.energy_min_kwh - 1e-2) & (energy < ess.energy_max_kwh + 1e-2)).all()
    assert not path.applied.q_kvar[..., units.turbines][turbine_kw == 0].any()


@pytest.mark.parametrize("name", ISLANDS)
def test_the_new_figures_are_stored_and_tell_feeders_apart(name):
    feeder = island(name).feeder
    stored = feeder_from_record(feeder_to_record(feeder))
    assert stored.droop.dispatched == ("fixed" not in name)
    assert fingerprint(stored) == fingerprint(feeder)
    assert len({fingerprint(island(other).feeder) for other in ISLANDS}) == len(ISLANDS)


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        (
            {"turbines": [SET | {"p_min_kw": 101}]},
            r"turbines.0: p_min_kw \(101\) is above the rating",
        ),
        ({"turbines": []}, "nothing forms the grid.*turbine or battery"),
        ({"storage": [BATTERY | {"q_max_kvar": 0}]}, "storage.0: a droop unit holds the voltage"),
    ],
)
def test_impossible_devices_are_named(devices, message):
    with pytest.raises(InputError, match=message):
        make_plant("36", **devices)
