"""The feeder and the plant in an outage of unknown length."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from envs.errors import InputError
from envs.grid.feeder_record import feeder_from_record, feeder_to_record, fingerprint
from envs.grid.feeder_settings import FeederSettings
from envs.grid.horizon import with_steps
from envs.readers.feeder_builder import build_feeder, settings_as_trained
from envs.scenarios.settings import ScenarioSettings
from envs.scenarios.source import build_source
from envs.simulation.plant import observe
from envs.simulation.rollout import rollout, start_state
from envs.simulation.signals import Command, Decision
from envs.simulation.survival import play_survival, survived_steps
from tests.circuits import island_values
from tests.envs.scenarios.files import write
from tests.feeders import bundled_plant, make_source
from tests.outages import DURATION, SET, TANK, hybrid, island

TRUCK = {"unit": "diesel", "fuel": 900, "hour": [1, 5], "probability": 0.7, "every_hours": 6}
ODDS = {
    "start_fuel": [0, 1],
    "start_charge": [0, 1],
    "deliveries": [TRUCK],
    "failures": {"diesel": {"availability": 0.9, "mttf_hours": 40}},
}


def serving(pickup):
    def decide(seen):
        ones = np.ones((len(seen.online), 1))
        return Decision(Command(ones * pickup, 0 * ones, 0 * ones))

    return decide


def profile(folder, days):
    rows = [f"{hour},{1 + hour / 100}" for hour in range(round(24 * days))]
    return write(folder, "hour,all", rows, "profile.csv")


def test_a_step_scores_by_the_chance_that_the_outage_goes_on():
    plant, source = island({"turbines": [TANK | {"fuel": 1e5}]})
    score = rollout(plant, serving([0, 1, 0]), source.draw("test", 1, 0)).outcomes.score[:, 0]
    assert score[[0, 12, 30]] == pytest.approx([1000, 500, 100])


def test_a_dark_that_no_controller_could_avoid_is_no_violation():
    plant, source = island(failures={"diesel": {"availability": 0}})
    outcomes = rollout(plant, serving([0, 1, 0]), source.draw("test", 1, 0)).outcomes
    assert not outcomes.served_kwh.any() and not outcomes.violations.any()

    plant, source = island({"turbines": [SET]})  # which has fuel, and is never told to start
    outcomes = rollout(plant, serving([0, 1, 0]), source.draw("test", 1, 0)).outcomes
    assert outcomes.violations.sum() == 45


def test_survival_ends_at_the_first_shortfall_though_fuel_comes_later():
    plant, source = island(start_fuel=[0, 0.5], deliveries=[TRUCK | {"hour": 25}])
    drawn, hospital = source.draw("test", 40, 0), serving([0, 1, 0])
    hours = (drawn.start_fuel[:, 0] + 1) // 100  # a step may lack 1% of its 100 kWh
    pickup = rollout(plant, hospital, drawn).applied.pickup
    assert (survived_steps(plant.feeder, drawn, pickup) == hours).all() and pickup[30:].any()
    assert (play_survival(plant, hospital, drawn) == hours).all()
    assert not play_survival(plant, serving([0, 0.98, 0]), drawn).any()


@pytest.fixture(scope="module")
def small_tank():
    return hybrid({"turbines": [SET | {"fuel": 800, "fuel_max": 1200}], "steps": 14}, **ODDS)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), scale_kw=st.floats(0, 1000))
def test_fuel_is_conserved_whatever_the_commands(small_tank, seed, scale_kw):
    (plant, source), rng = small_tank, np.random.default_rng(seed)

    def wild(seen):
        p_kw, q_kvar = rng.normal(0.3 * scale_kw, scale_kw, (2, 8, 3))
        return Decision(Command(rng.random((8, 3)), p_kw, q_kvar / 10))

    drawn = source.draw("train", 8, seed)
    run = rollout(plant, wild, drawn)
    fuel, p_kw = run.states.fuel[..., 0], run.applied.p_kw[..., 0]
    left = fuel - p_kw - 40 * (p_kw > 0)
    assert left.min() > -0.5 and not p_kw[~drawn.online[..., 0].T].any()
    after = np.minimum(left[:-1].clip(0) + drawn.delivered[:, 1:, 0].T, 1200)
    assert fuel[1:] == pytest.approx(after, abs=1e-6)


def test_an_observation_shows_nothing_of_the_end_or_of_later_events():
    source = hybrid({"steps": 30}, demand_error=0.1, **ODDS)[1]
    feeder, drawn = source.feeder, source.draw("test", 6, 0)
    state = start_state(feeder, drawn)
    first, last = (observe(feeder, drawn, step, state) for step in (0, 29))
    assert [each.shape for each in first[2:]] == [each.shape for each in last[2:]]
    assert last.forecast_kw[:, :24].any(axis=1).all() and last.demand_forecast.all()

    later = {
        name: getattr(drawn, name).copy() for name in ("actual_kw", "demand", "delivered", "online")
    }
    for values in later.values():
        values[:, 11:] = values[:, 11:] == 0
    ours, theirs = (observe(feeder, each, 10, state) for each in (drawn, drawn._replace(**later)))
    assert all((one == other).all() for one, other in zip(ours[2:], theirs[2:], strict=True))


@pytest.mark.parametrize(("steps", "step_hours"), [(10, 1), (72, 1), (100, 1), (50, 2)])
def test_a_profile_of_several_days_repeats(tmp_path, steps, step_hours):
    keys = {"load_profile": profile(tmp_path, 3), "steps": steps, "step_hours": step_hours}
    source = island(keys)[1]
    feeder, drawn = source.feeder, source.draw("test", 1, 0)
    seen = observe(feeder, drawn, steps - 1, start_state(feeder, drawn))
    hours = (steps - 1 + np.arange(24 // step_hours)) * step_hours % 72 + (step_hours - 1) / 2
    hospital_kw = seen.demand_forecast[0, :, 1] * feeder.loads.peak[0][1]
    assert hospital_kw == pytest.approx(100 + hours)


@pytest.mark.parametrize("week", [(2, 1, 1, 1, 1, 1, 2), (1, 1, 1, 2, 2, 1, 1)])
def test_a_week_that_ends_as_it_begins_repeats_after_seven_days(tmp_path, week):
    rows = [f"{hour},{week[hour // 24]}" for hour in range(168)]
    feeder = island({"load_profile": write(tmp_path, "hour,all", rows, "week.csv")})[0].feeder
    assert with_steps(feeder, 336).loads.demand_kw[::24, 1] / 100 == pytest.approx(2 * week)


def test_a_circuit_with_a_profile_of_several_days_is_checked_against_its_policy(tmp_path):
    values = island_values("village", 100) | {"load_profile": profile(tmp_path, 2)}
    del values["capacitors"]
    settings = FeederSettings.parse(values)
    trained_on = build_source(build_feeder(settings, True), ScenarioSettings(duration=DURATION))
    assert settings_as_trained(settings, trained_on.feeder) == settings


def test_a_profile_that_repeats_needs_whole_days(tmp_path):
    with pytest.raises(InputError, match="its 36 rows are not whole days"):
        island({"load_profile": profile(tmp_path, 1.5)})


def test_other_steps_give_the_feeder_that_is_built_with_them(tmp_path):
    keys = {"load_profile": profile(tmp_path, 2)}
    short, long = (island(keys | {"steps": steps})[0].feeder for steps in (10, 120))
    assert fingerprint(with_steps(short, 120)) == fingerprint(long) != fingerprint(short)
    assert fingerprint(with_steps(long, 10)) == fingerprint(short)


def test_the_record_keeps_the_odds_the_target_and_the_tank():
    target = {"loads": "shops", "hours": 20, "probability": 0.9}
    feeder = hybrid({"critical": target, "turbines": [SET | {"fuel_max": 5000}]}, **ODDS)[0].feeder
    read = feeder_from_record(json.loads(json.dumps(feeder_to_record(feeder))))
    assert (read.outage, read.critical) == (feeder.outage, feeder.critical)
    assert read.turbines.fuel_max.item() == 5000 and fingerprint(read) == fingerprint(feeder)


@pytest.mark.parametrize(
    ("name", "stored"),
    [("36", "4d1999e93152a39b"), ("141", "f5caca93b37b50a1"), ("solar_island", "423043fb6340f6ba")],
)
def test_a_feeder_without_these_keys_has_the_fingerprint_that_stored_sweeps_hold(name, stored):
    assert fingerprint(make_source(bundled_plant(name)).feeder) == stored
