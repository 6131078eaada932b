"""The decoder in outages of unknown length, and under a survival target."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from envs.grid.horizon import with_steps
from envs.simulation.plant import local_plant
from envs.simulation.rollout import black_start, rollout
from envs.simulation.survival import play_survival
from solvers.policies import tiers
from solvers.policies.decoded_policy import untrained
from solvers.policies.features import Features
from solvers.policies.reading import reserves
from tests.feeders import make_plant, make_source
from tests.outages import BATTERY, PV, SET, TANK, best_with_a_tank, hybrid, island
from tests.solvers.random_controllers import random_policy, wild_day

DELIVERY = {"unit": "diesel", "fuel": 1500, "hour": [10, 20], "probability": 0.7}
TARGET = {"critical": {"hours": 36, "probability": 0.9}}


def played(plant, source, count=1):
    return rollout(plant, untrained(plant), source.draw("test", count, 0))


@pytest.mark.parametrize(
    ("feeder", "least"), [({"shed_penalty": 0}, 0.998), ({"leeway": 1}, 0.998), ({}, 0.995)]
)
def test_with_a_tank_alone_the_zero_action_is_near_the_optimum(feeder, least):
    plant, source = island(feeder)
    episodes = played(plant, source).episodes()
    assert least < episodes.score[0] / best_with_a_tank(plant.feeder) <= 1
    assert not episodes.violations.any()


def test_the_reserve_is_the_least_energy_that_serves_the_higher_tier():
    """A linear programme finds the least fuel, and then the least charge, that last."""
    plant, source = hybrid({"turbines": [TANK]}, duration={"median_hours": 30, "p90_hours": 60})
    feeder, scenarios = plant.feeder, source.draw("test", 3, 0)
    seen, features = black_start(feeder, scenarios), Features(feeder)
    read = features.read.layout.unpack(features.read(seen)).reserves
    charge, fuel = (each.reshape(3, -1, tiers.SPANS, reserves.VIEWS) for each in read[:2])
    steps = int(np.ceil(feeder.outage.duration.hours_until(3 / 10))) - 1  # shops leave the hospital
    first_day, later_day = np.split(seen.forecast_kw[..., 0], 2, axis=1)
    sun_kw = np.hstack([first_day, *[later_day] * 3])[:, 1 : 1 + steps]
    total, none = np.tril(np.ones((steps, steps))), np.zeros((steps, 1))
    # The unknowns: the charge at the start, and each step's fuel, discharge and charge.
    stored = np.hstack([1 + none, 0 * total, -total, 0.81 * total])
    supplied = np.hstack([none, np.eye(steps), np.eye(steps), -np.eye(steps)])
    cost = np.concatenate([[1], np.full(steps, 1.001), np.zeros(2 * steps)])
    ranges = [(0, 900), *[(0, None)] * steps, *[(0, 300)] * 2 * steps]
    for row, view in [(0, 0), (1, 1), (2, 3)]:
        net_kw = 100 * reserves.LOSSES - view * reserves.TRUST_STEP * sun_kw[row]
        limits = (
            np.vstack([-stored, stored, -supplied]),
            np.r_[0 * net_kw, 900 + 0 * net_kw, -net_kw],
        )
        best = linprog(cost, *limits, bounds=ranges).x
        assert charge[row, 1, 0, view] == pytest.approx(best[0], abs=1e-3)
        assert fuel[row, 1, 0, view] == pytest.approx(best[1 : 1 + steps].sum(), abs=1e-3)


def test_a_policy_decides_alike_however_long_the_episodes_and_whatever_odds_score_them():
    plant, source = hybrid(TARGET, deliveries=[DELIVERY], demand_error=0.1)
    policy = random_policy(plant, (8,), 0.1)
    outage = plant.feeder.outage.model_copy(update={"deliveries": ()})
    other = local_plant(replace(with_steps(plant.feeder, 7), outage=outage))
    start = black_start(plant.feeder, source.draw("test", 4, 0))
    for step in (0, 6, 44, 10_000):
        seen = start._replace(step=step)
        ours, theirs = (policy.controller(each)(seen).command for each in (plant, other))
        assert np.isfinite(np.hstack(ours)).all()
        np.testing.assert_array_equal(np.hstack(ours), np.hstack(theirs))


def test_fuel_that_is_likely_to_come_lets_lower_tiers_stay_on_longer():
    def early_kwh(**scenario):
        return played(*island(**scenario)).outcomes.served_kwh[:10].sum()

    likely, unlikely = ([DELIVERY | {"fuel": 3000, "probability": p}] for p in (1, 0.05))
    assert early_kwh(deliveries=likely) > 1.1 * early_kwh(deliveries=unlikely)
    assert early_kwh(deliveries=unlikely) == pytest.approx(early_kwh(), rel=0.05)


@pytest.mark.parametrize("end", [{}, {"duration": None}])
@pytest.mark.parametrize("load", ["hospital", "shops"])
def test_a_target_keeps_its_loads_on_whatever_their_priority(end, load):
    feeder = {"steps": 45, "critical": {"loads": [load], "hours": 36, "probability": 0.9}}
    survived = {}
    for name, critical in [("told", feeder["critical"]), ("not told", {"loads": [load]})]:
        plant, source = island(feeder | {"critical": critical}, **end)
        survived[name] = play_survival(plant, untrained(plant), source.draw("test", 1, 0))[0]
    assert survived["not told"] < 36 <= survived["told"]


def test_a_set_starts_before_the_critical_load_is_short():
    plant, source = hybrid(TARGET, bias=[0, 0.2], demand_error=0.1)
    scenarios = source.draw("test", 100, 0)
    assert (play_survival(plant, untrained(plant), scenarios, 24) == 24).all()


ISLANDS = {
    "tank": lambda: island(),
    "set alone": lambda: island({"turbines": [SET]}, deliveries=[DELIVERY]),
    "plain": lambda: hybrid({"turbines": [TANK], "storage": [BATTERY | {"droop": False}]}),
    "no fuel": lambda: island({"turbines": [], "storage": [BATTERY], "renewables": [PV]}),
    "failing": lambda: hybrid(
        TARGET, start_charge=[0, 1], failures={u: {"mttf_hours": 30} for u in ("diesel", "battery")}
    ),
}


@pytest.mark.parametrize("name", ISLANDS)
def test_no_action_breaks_a_limit_as_the_stores_run_empty(name):
    plant, source = ISLANDS[name]()

    @settings(max_examples=4, deadline=None, derandomize=True)
    @given(st.integers(0, 1000), st.sampled_from([0.1, 1.0]))
    def check(seed, scale):
        path = wild_day(plant, source.draw("test", 8, seed), seed, scale)
        assert not path.outcomes.violations.any()

    check()


def test_with_ample_fuel_the_zero_action_spends_the_charge_first():
    plant = make_plant("36", steps=6, load_scale=0.075)
    path = played(plant, make_source(plant))
    units, p_kw = plant.feeder.units, path.applied.p_kw[:, 0]
    burning = p_kw[:, units.turbines].sum(axis=1) > 5
    assert burning.any()
    assert (p_kw[burning][:, units.storage] > 0.9 * plant.feeder.storage.discharge_max_kw).all()


def test_the_inputs_stay_small_when_fuel_comes_to_a_tank_that_starts_empty():
    empty = {"turbines": [TANK | {"fuel": 0, "fuel_max": 4000}]}
    plant, source = island(empty, deliveries=[{"unit": "diesel", "fuel": 4000, "hour": 0}])
    seen = black_start(plant.feeder, source.draw("test", 1, 0))
    assert np.abs(Features(plant.feeder)(seen)).max() < 5


def test_a_critical_load_of_a_low_priority_is_served_in_full():
    target = {"loads": ["homes", "hospital"], "hours": 8, "probability": 0.9}
    plant, source = island({"critical": target, "steps": 8})
    assert played(plant, source).applied.pickup[..., plant.feeder.critical_loads].min() > 0.999
