"""The stateless runtime at any step, on forecasts of any length."""

import numpy as np
import pytest

from envs.simulation.rollout import rollout
from solvers.measurements.reader import MeasurementReader
from solvers.policies.policy import load_policy, save_policy
from solvers.runtime import Runtime, UnusualInputWarning
from solvers.runtime.answers import named
from solvers.safety import with_safety_filter
from tests.feeders import make_plant
from tests.outages import SET, hybrid
from tests.solvers.random_controllers import random_policy
from tests.solvers.requests import assert_same_day, midday
from tests.solvers.runtime.sites import policy_for
from tests.stored import FEEDER_36

DELIVERY = {"unit": "diesel", "fuel": 3000, "hour": [10, 20], "every_hours": 24}


@pytest.fixture(scope="module")
def policy():
    return policy_for(hybrid()[0])


def forecast_for(policy, **changes):
    """Return the sun's forecast that the policy gets at midnight, unless the step is changed."""
    request = Runtime(policy).initial_state() | {"available_kw": {"pv": 0}, "start_hour": 0}
    observation, warnings = MeasurementReader(policy)(**request | {"demand_kw": {}} | changes)
    return observation.forecast_kw[0, :, 0], warnings


def typical_kw(policy):
    return 600 * np.array(policy.feeder.outage.climate.typical)[:, 0]


def test_an_outage_in_the_runtime_is_the_plants(tmp_path):
    tank = {"turbines": [SET | {"fuel": 2000, "fuel_max": 6000}]}
    plant, source = hybrid(tank, demand_error=0.1, deliveries=[DELIVERY])
    policy, feeder = policy_for(plant, size=0.02), plant.feeder
    save_policy(policy, tmp_path)
    runtime, episode = Runtime(load_policy(tmp_path)), source.draw("validation", 1, 0)
    ahead_kw = np.hstack([episode.forecast_kw, episode.forecast_after_kw])[0, :, 0]
    state, decisions = runtime.initial_state(), []
    for step in range(feeder.rules.steps):
        if delivered := episode.delivered[0, step, 0]:
            state["fuel"]["diesel"] = min(state["fuel"]["diesel"] + delivered, 6000)
            state["last_delivery"] = {"diesel": step}
        decision = runtime.decide(
            **state,
            available_kw={"pv": episode.actual_kw[0, step, 0]},
            forecast_kw={"pv": ahead_kw[step : step + 24]},
            demand_kw=named(feeder.loads.names, episode.demand[0, step] * feeder.loads.peak[0]),
            start_hour=source.start_hours("validation", 1, 0)[0],
        )
        assert decision.safe and not decision.warnings
        decisions.append(decision)
        state = decision.next_state
    played = rollout(plant, with_safety_filter(policy.controller(plant), plant), episode)
    assert played.states.fuel.max() > 2500
    assert_same_day(decisions, played, atol=1e-3)


@pytest.mark.parametrize("step", [0, 30 * 24, 300 * 24 + 5, 10**9])
@pytest.mark.parametrize("length", [None, 0, 1, 7, 24, 60, 5000])
def test_any_step_is_decided_on_a_forecast_of_any_length(policy, step, length):
    runtime = Runtime(policy)
    given = {} if length is None else {"forecast_kw": {"pv": [50] * length}}
    if length:
        given["demand_forecast_kw"] = {"homes": [150] * length, "shops": [100] * 3}
    request = {"step": step, "available_kw": {"pv": 50}, "demand_kw": {}, "start_hour": 9}
    decision = runtime.decide(**runtime.initial_state() | request | given)
    assert decision.safe and not decision.warnings
    assert decision.pickup["hospital"] > 0.5


def test_the_typical_output_completes_the_last_day_and_a_later_day_follows(policy):
    given = (1.2 * np.tile(typical_kw(policy), 2)[:30]).tolist()
    forecast, _ = forecast_for(policy, forecast_kw={"pv": given})
    np.testing.assert_allclose(forecast[:48], [*given, *typical_kw(policy)[6:]])
    later = policy.feeder.outage.climate.later(forecast[24:48, None] / 600, np.arange(24))
    np.testing.assert_allclose(forecast[48:], 600 * later[:, 0])


@pytest.mark.parametrize(("sun", "low", "high"), [(0.1, 0.1, 0.15), (1, 1, 1), (1.5, 1, 1)])
def test_a_dark_noon_lowers_what_is_expected_and_a_bright_one_does_not_raise_it(
    policy, sun, low, high
):
    typical = np.roll(typical_kw(policy), -12)
    forecast, _ = forecast_for(policy, step=30 * 24 + 12, available_kw={"pv": sun * typical[0]})
    assert low - 1e-9 <= forecast[:24].sum() / typical.sum() <= high + 1e-9


def test_without_the_hour_no_sun_is_counted_on(policy):
    forecast, warnings = forecast_for(policy, start_hour=None, available_kw={"pv": 300})
    assert not forecast.any()
    assert [warning.split(":")[0] for warning in warnings] == ["start_hour"]


def test_with_a_known_end_a_short_forecast_goes_on_at_the_least_output_of_training():
    runtime = Runtime.load(FEEDER_36)
    with pytest.warns(UnusualInputWarning, match="the rest counts as 21.9 kW"):
        short = runtime.decide(**midday(runtime, forecast_kw={"res_707": [80] * 4}))
    whole = runtime.decide(**midday(runtime, forecast_kw={"res_707": [80] * 4 + [21.9] * 11}))
    assert short.p_kw == whole.p_kw != runtime.decide(**midday(runtime)).p_kw


def test_with_a_known_end_the_last_day_of_a_longer_forecast_repeats():
    policy = random_policy(make_plant("solar", steps=60))
    forecast, warnings = forecast_for(policy, forecast_kw={"pv": list(range(30))})
    assert forecast.tolist() == [*range(30), *range(6, 30), *range(6, 12)]
    assert "its last day repeats" in warnings[0]
