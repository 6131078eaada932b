import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from envs.simulation.limits import advance
from envs.simulation.plant import VIOLATION_KINDS, observe
from envs.simulation.rollout import rollout
from envs.simulation.signals import Command, Decision, initial_state
from tests.feeders import BUNDLED, bundled_plant, make_plant, make_source
from tests.networks import squared_current

# Feeder 36's units: droop turbine, turbine, two batteries, two renewables.
DEMAND_KW = 245.7


def respond(p_kw, level, plant=None, q_kvar=0.0, **state):
    plant = plant or bundled_plant("36")
    feeder = plant.feeder
    changes = {key: np.array([value], float) for key, value in state.items()}
    start = initial_state(feeder, 1)._replace(**changes)
    observation = observe(feeder, make_source(plant, "perfect").draw("test", 1, 0), 6, start)
    command = Command(np.full((1, 25), level), np.array([p_kw], float), np.full((1, 6), q_kvar))
    response = plant.respond(observation, command)
    found = {k for k, v in zip(VIOLATION_KINDS, response.outcome.violations[0], strict=True) if v}
    return response, found, advance(feeder, start, response.applied)


def test_commands_saturate_and_the_state_follows():
    response, found, state = respond([0, 999, 999, -999, 999, 10], 0.5, q_kvar=12.0)
    np.testing.assert_allclose(response.applied.p_kw[0, 1:], [25, 25, -25, 67.3, 10])
    np.testing.assert_allclose(state.energy_kwh[0], [665 - 25 / 0.9, 665 + 25 * 0.9])
    assert state.fuel[0, 1] == pytest.approx(930 - 0.9 * 25)
    droop_kw = response.applied.p_kw[0, 0]
    assert 0 < droop_kw - (0.5 * DEMAND_KW - 102.3) < 0.5  # the losses
    assert response.outcome.frequency_hz[0] == pytest.approx(60.5 - droop_kw / 250)
    assert response.outcome.score[0] == pytest.approx(0.5 * DEMAND_KW - 0.75 * (25 + droop_kw))
    assert not found


def test_dropping_load_beyond_the_leeway_is_priced():
    response, _, _ = respond([0, 0, 0, 0, 20, 0], 0.1, pickup=[0.3] * 25)
    assert response.outcome.shed_kwh[0] == pytest.approx(0.18 * DEMAND_KW)
    cost = 0.75 * response.applied.p_kw[0, 0]
    assert response.outcome.score[0] == pytest.approx((0.1 - 5 * 0.18) * DEMAND_KW - cost)


def test_protection_sheds_load_when_the_droop_unit_runs_dry():
    response, found, state = respond([0, 0, 25, 25, 0, 0], 1.0, fuel=[9, 930], turbine_kw=[60, 0])
    assert response.applied.p_kw[0, 0] == pytest.approx(10, abs=1e-4)
    assert response.outcome.served_kwh[0] == pytest.approx(60, abs=0.1)
    assert state.fuel[0, 0] == pytest.approx(0, abs=1e-4)
    assert found == {"ramp"}


def test_protection_stops_charging_once_all_load_is_shed():
    response, _, _ = respond([0, 0, -25, -25, 20, 0], 0.5, fuel=[0, 0])
    assert not response.applied.pickup.any()
    np.testing.assert_allclose(response.applied.p_kw[0, 2:4], -10, atol=0.01)


def test_protection_cuts_a_surplus():
    response, found, _ = respond([0, 0, 25, 25, 50, 50], 0.1)
    assert response.applied.p_kw[0, 0] == pytest.approx(0, abs=1e-4)
    assert response.applied.p_kw[0].sum() == pytest.approx(0.1 * DEMAND_KW, abs=0.05)
    assert not found


def test_each_kind_of_violation_is_measured():
    assert respond([0] * 6, 0.2)[1] == {"ramp"}
    assert respond([0] * 6, 0.05, q_kvar=35.0)[1] == {"voltage", "droop_q"}
    steep = make_plant("36", turbines=[{"bus": 702, "droop": True, "droop_hz": 20}, {"bus": 708}])
    assert respond([0] * 6, 0.1, steep)[1] == {"frequency"}
    heavy = make_plant("36", load_scale=1, device_scale=100)
    assert respond([0, 0, 0, 0, 0, 2000], 0.9, heavy)[1] == {"current"}


def test_a_flow_without_a_solution_is_a_blackout():
    response, found, state = respond([0] * 6, 1.0, make_plant("36", load_scale=500))
    assert found == {"blackout"}
    assert response.outcome.score[0] == 0
    assert not state.pickup.any()


@given(st.sampled_from(BUNDLED), st.integers(0, 2**32), st.sampled_from([0.1, 1, 1e3]))
def test_any_commands_keep_energy_balanced_and_stores_in_range(name, seed, scale):
    plant, rng = bundled_plant(name), np.random.default_rng(seed)
    feeder, network, units = plant.feeder, plant.feeder.network, plant.feeder.units
    scenarios = make_source(plant, "stress", outages=[{"probability": 0.5}]).draw("train", 4, seed)

    def wild(_):
        command = Command(
            rng.normal(0.5, scale, (4, len(feeder.loads))),
            rng.normal(0.2, scale, (4, len(units))) * units.p_max_kw,
            rng.normal(0.2, scale, (4, len(units))) * units.q_max_kvar,
        )
        command.p_kw[0, rng.integers(len(units))] = rng.choice([np.nan, np.inf, -np.inf])
        return Decision(command)

    path = rollout(plant, wild, scenarios)
    p_kw, mt, ess = path.applied.p_kw, feeder.turbines, feeder.storage
    loss_kw = squared_current(path.flows.solution) @ network.resistance
    np.testing.assert_allclose(p_kw.sum(axis=2), path.outcomes.served_kwh + loss_kw, atol=1e-3)
    assert np.isfinite(path.outcomes.score).all()
    assert (p_kw[..., units.turbines] > -1e-3).all()
    assert (p_kw[..., units.turbines].sum(axis=0) * mt.fuel_per_kwh < mt.fuel + 1e-2).all()
    drawn = np.where(p_kw[..., units.storage] > 0, 1 / 0.9, 0.9) * p_kw[..., units.storage]
    energy = ess.energy_start_kwh - drawn.cumsum(axis=0)
    assert ((energy > ess.energy_min_kwh - 1e-6) & (energy < ess.energy_max_kwh + 1e-6)).all()
    assert (p_kw[..., units.renewables] <= scenarios.actual_kw.swapaxes(0, 1)).all()
    assert not p_kw[~scenarios.online.swapaxes(0, 1)].any()


def test_a_violations_depth_is_its_excess_and_a_blackout_is_deepest():
    response, _, _ = respond([0] * 6, 0.2)
    assert response.outcome.depth[0] == pytest.approx(response.applied.p_kw[0, 0] / 25 - 1)
    assert respond([0] * 6, 0.05)[0].outcome.depth[0] == 0
    assert respond([0] * 6, 1.0)[0].outcome.depth[0] <= 9
    assert respond([0] * 6, 1.0, make_plant("36", load_scale=500))[0].outcome.depth[0] == 10
