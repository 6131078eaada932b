"""Demand in the runtime, and what a policy says of conditions that it has not met."""

import re
from dataclasses import replace

import numpy as np
import pytest

from envs.errors import InputError
from envs.scenarios.settings import ScenarioSettings
from envs.scenarios.source import build_source
from envs.simulation.rollout import rollout
from solvers.conditions import Conditions
from solvers.measurements.reader import MeasurementReader
from solvers.runtime import Runtime
from solvers.safety import with_safety_filter
from tests.feeders import bundled_plant, make_plant
from tests.outages import DURATION, hybrid
from tests.solvers.random_controllers import random_policy
from tests.solvers.requests import assert_same_day, midday
from tests.stored import FEEDER_36

pytestmark = pytest.mark.filterwarnings("ignore::solvers.runtime.UnusualInputWarning")

ANY = {"start_hour": "any", "demand_error": 0.1}
SET = {"bus": "Plant", "name": "set", "p_min_kw": 60, "idle_fuel_per_h": 4}


def drawn(plant, count, split="train", **keys):
    settings = ScenarioSettings.parse({"shape": "solar", **keys})
    scenarios = build_source(plant.feeder, settings).draw(split, count, 0)
    return scenarios, Conditions.survey(plant.feeder, settings, scenarios)


def trained(plant, **keys):
    return replace(random_policy(plant), origin=drawn(plant, 256, **keys)[1].card())


def request(runtime, **changes):
    steps = runtime.feeder.rules.steps
    weather = {"available_kw": {"pv": 0}, "forecast_kw": {"pv": [0] * steps}}
    return runtime.initial_state() | weather | changes


@pytest.mark.parametrize("turbines", [[], [SET]])
@pytest.mark.parametrize("by_hour", [True, False])
def test_a_day_in_the_runtime_is_the_plants_day(turbines, by_hour):
    plant = make_plant("solar", steps=8, turbines=turbines)
    policy, loads = trained(plant, **ANY), plant.feeder.loads
    day = drawn(plant, 1, start_hour=15, profile_hour=0, demand_error=0.1)[0]
    runtime, decisions = Runtime(policy), []
    state = runtime.initial_state()
    for step in range(8):
        ahead_kw = (day.demand_forecast[0, step:] * loads.peak[0]).T
        decision = runtime.decide(
            **state,
            available_kw={"pv": day.actual_kw[0, step, 0]},
            forecast_kw={"pv": day.forecast_kw[0, step:, 0]},
            demand_kw=dict(zip(loads.names, day.demand[0, step] * loads.peak[0], strict=True)),
            start_hour=15 if by_hour else None,
            demand_forecast_kw=None if by_hour else dict(zip(loads.names, ahead_kw, strict=True)),
        )
        assert decision.safe and not decision.warnings
        decisions.append(decision)
        state = decision.next_state
    played = rollout(plant, with_safety_filter(policy.controller(plant), plant), day)
    assert_same_day(decisions, played, atol=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"demand_kw": {"Clinic": -5}}, "demand_kw['Clinic'] is -5. Give a demand of 0 or more"),
        ({"demand_kw": {"Clinic": "7"}}, "demand_kw['Clinic'] is '7'"),
        ({"demand_kw": {"Clinik": 5}}, "there is no load 'Clinik'. Did you mean Clinic"),
        ({"demand_kw": [5]}, "demand_kw is a list. Give a dict, by load name"),
        ({"demand_forecast_kw": {"Mast": 2}}, "demand_forecast_kw['Mast'] is not a list"),
        ({"demand_forecast_kw": {"Mast": [1, -9] * 12}}, "demand_forecast_kw['Mast'][1] is -9"),
        ({"start_hour": 24}, "start_hour=24: give a whole hour"),
    ],
)
def test_bad_demand_is_named(changes, message):
    runtime = Runtime(random_policy(bundled_plant("solar")))
    with pytest.raises(InputError, match=re.escape(message)):
        runtime.decide(**request(runtime, **changes))


@pytest.mark.parametrize(
    ("training", "changes", "about"),
    [
        ({}, {}, []),
        ({}, {"start_hour": 0, "demand_kw": {}}, []),
        ({}, {"start_hour": 18}, ["start_hour"]),
        ({}, {"demand_kw": {"Clinic": 120}}, ["demand_kw"]),
        (ANY, {}, ["start_hour", "demand_kw"]),
        (ANY, {"start_hour": 18, "demand_kw": {"Clinic": 120}}, []),
        (
            ANY,
            {"demand_kw": {}, "demand_forecast_kw": {"Mast": [900] * 24}},
            ["start_hour", "demand_forecast_kw"],  # the other loads still need the hour
        ),
    ],
)
def test_the_runtime_warns_outside_the_training_conditions(training, changes, about):
    runtime = Runtime(trained(bundled_plant("solar"), **training))
    warnings = runtime.decide(**request(runtime, **changes)).warnings
    assert [warning.split(":")[0] for warning in warnings] == about


def test_a_stopped_sets_meter_may_read_a_little():
    read = MeasurementReader(random_policy(make_plant("solar", turbines=[SET])))
    pickup = dict.fromkeys(bundled_plant("solar").feeder.loads.names, 0)
    for reading, taken in [(0.4, 0), (-0.4, 0), (59.7, 59.7)]:
        state = {"fuel": {"set": 500}, "energy_kwh": {"battery": 900}, "pickup": pickup}
        seen, _ = read(step=23, **state, turbine_kw={"set": reading}, available_kw={"pv": 0})
        np.testing.assert_array_equal(seen.state.turbine_kw, [[taken]])


@pytest.mark.parametrize(
    ("training", "now", "expected"),
    [
        ({}, {}, []),
        (ANY, {"start_hour": 18, "profile_hour": 0}, []),
        ({}, {"start_hour": "any"}, ["starts at hour 0, and these episodes start at any hour"]),
        ({}, {"demand_error": 0.03}, ["a demand error of 0, and here it is 0.03"]),
        ({}, {"shape": "wind"}, ["solar weather, and this is wind weather"]),
        ({}, {"outages": [{"unit": "pv"}]}, ["without outages"]),
        ({"bias": [0.5, 0.6]}, {}, ["an output of pv from 0 to"]),
        (ANY, ANY | {"demand_error": 0.4}, ["a demand error of 0.1", "a demand from"]),
    ],
)
def test_other_episodes_are_warned_of(training, now, expected):
    plant = bundled_plant("solar")
    conditions = Conditions.of(plant.feeder, trained(plant, **training).origin)
    warnings = conditions.warnings(plant.feeder, drawn(plant, 16, "test", **now)[1])
    assert len(warnings) == len(expected), warnings
    assert all(part in warning for part, warning in zip(expected, warnings, strict=True))


def test_an_older_card_still_tells_of_its_midnight_starts():
    plant = bundled_plant("solar")
    met = drawn(plant, 4, start_hour=18)[1]
    assert Conditions.of(plant.feeder, {"scenario": "solar"}).warnings(plant.feeder, met)
    for origin in ({}, {"scenario": "measured"}):
        assert not Conditions.of(plant.feeder, origin).warnings(plant.feeder, met)


def test_the_filter_checks_against_the_demand_that_it_is_told():
    """A version 1 policy is blind to demand, so the filter alone must answer for it."""
    guarded, bare = Runtime.load(FEEDER_36), Runtime.load(FEEDER_36, safety_filter=False)
    loads = bare.feeder.loads
    heavy = {"demand_kw": dict(zip(loads.names, 1.6 * loads.demand_kw[9], strict=True))}
    assert bare.decide(**midday(bare)).safe
    assert not bare.decide(**midday(bare), **heavy).safe
    decision = guarded.decide(**midday(bare), **heavy)
    assert decision.safe and decision.filtered
    served_kw = sum(decision.pickup[name] * kw for name, kw in heavy["demand_kw"].items())
    assert sum(decision.p_kw.values()) == pytest.approx(served_kw, rel=0.01)


TRUCK = {"unit": "diesel", "fuel": 500, "hour": [10, 20], "probability": 0.7}
ODDS = {"start_fuel": [0.5, 1], "failures": {"diesel": {"availability": 0.9}}}


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ({}, None),
        ({"start_fuel": 0.6, "start_charge": 0.8, "failures": {}}, None),
        ({"duration": DURATION | {"p90_hours": 40}}, "a tenth 30, and here it meets .* tenth 40"),
        ({"start_fuel": [0.2, 1]}, "start fuel of 50% to 100%, and here it is 20% to 100%"),
        ({"start_charge": 0.3}, "start charge of 80%, and here it is 30%"),
        ({"deliveries": [TRUCK]}, "no deliveries, and here it meets 500 of fuel for diesel"),
        ({"failures": {"diesel": {"mttf_hours": 99}}}, "90%, and here .* failure of 99 hours"),
        ({"failures": {"pv": {"availability": 0.95}}}, "here it meets pv with an availability"),
        (
            {"feeder": {"critical": {"hours": 24, "probability": 0.9}}},
            "no survival target, and here the target is keeping the critical loads on for 24 hours",
        ),
    ],
)
def test_other_odds_than_in_training_are_named(keys, warning):
    def survey(**keys):
        source = hybrid(**keys)[1]
        scenarios = source.draw("train", 64, 0)
        return source.feeder, Conditions.survey(source.feeder, ScenarioSettings(), scenarios)

    card = {"scenario": "own", **survey(**ODDS)[1].card()}
    feeder, met = survey(**ODDS | keys)
    found = Conditions.of(feeder, card).warnings(feeder, met)
    assert [bool(re.search(warning, each)) for each in found] == [True] * bool(warning)
