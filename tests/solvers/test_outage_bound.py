"""The bound in outages of unknown length, and with start states, deliveries and failures."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from envs.errors import InputError
from envs.grid.outage import Delivery, Duration, Failure, OutageModel
from envs.simulation.plant import local_plant
from envs.simulation.rollout import rollout
from solvers.baselines.catalogue import BaselineSettings, baseline_controller
from solvers.baselines.forecast import fit_hedge
from solvers.bound import bounds
from solvers.safety import with_safety_filter
from tests.feeders import make_source
from tests.outages import BATTERY, LOADS, SET, TANK, island
from tests.solvers.random_controllers import jittered
from tests.solvers.small_feeders import random_forming_plant

HOSPITAL = {"hospital": (100, 1)}
SMALL = TANK | {"fuel": 300}


def bound_of(source):
    return bounds(source.feeder, source.draw("test", 1, 0))[0]


def tank_optimum(steps, median_hours, p90_hours, fuel_kwh):
    """Spend the fuel where priority × S is highest."""
    shape = np.log(np.log(0.1) / np.log(0.5)) / np.log(p90_hours / median_hours)
    lasting = 0.5 ** ((np.arange(steps) / median_hours) ** shape)
    offers = [(priority * s, kw) for kw, priority in LOADS.values() for s in lasting]
    worth, kwh = np.transpose(sorted(offers, reverse=True))
    return worth @ np.diff(np.minimum(kwh.cumsum(), fuel_kwh), prepend=0)


@pytest.mark.parametrize(
    ("steps", "median", "p90", "part"),
    [(45, 12, 30, 1), (45, 12, 30, 0.4), (336, 5, 6, 1), (200, 3, 12, 1)],
)
def test_a_tank_alone_has_its_closed_form_however_small_the_weights(steps, median, p90, part):
    duration = {"median_hours": median, "p90_hours": p90}
    _, source = island({"shed_penalty": 0, "steps": steps}, duration=duration, start_fuel=part)
    exact = tank_optimum(steps, median, p90, part * TANK["fuel"])
    assert bound_of(source) == pytest.approx(exact, rel=2e-5)


@pytest.mark.parametrize(
    ("turbine", "hour", "expected"),
    [
        (SMALL, 0, 300),  # the tank is full
        (SMALL, 1, 400),
        (SMALL, 6, 550),
        (SMALL | {"fuel_max": 1000}, 1, 550),
        # The set runs dry after two steps, and starts again for two.
        (SET | {"cost_per_kwh": 0, "p_min_kw": 90, "idle_fuel_per_h": 25, "fuel": 250}, 6, 400),
    ],
)
def test_a_delivery_counts_as_far_as_the_tank_holds_it(turbine, hour, expected):
    feeder = {"steps": 10, "shed_penalty": 0, "turbines": [turbine]}
    deliveries = [{"unit": "diesel", "fuel": 250, "hour": hour}]
    _, source = island(feeder, HOSPITAL, duration=None, deliveries=deliveries)
    assert bound_of(source) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("units", [{}, {"turbines": [SET | {"cost_per_kwh": 0, "p_min_kw": 50}]}])
@pytest.mark.parametrize("step", [0, 8])
def test_the_island_is_dark_once_its_last_forming_unit_has_failed(units, step):
    feeder = {"steps": 12, "leeway": 0, "storage": [BATTERY | {"droop": False}], **units}
    _, source = island(feeder, HOSPITAL, duration=None, failures={"diesel": {"mttf_hours": 1e9}})
    days = source.draw("test", 1, 0)
    days.online[:, step:, 0] = False
    served_less_shed = 100 * (step - 5) * (step > 0)
    assert bounds(source.feeder, days)[0] == pytest.approx(served_less_shed, abs=0.05)


def test_an_empty_battery_cannot_feed_the_network_and_need_not():
    feeder = {"steps": 4, "turbines": [], "storage": [BATTERY]}
    _, source = island(feeder, duration=None, start_charge=0)
    network = replace(source.feeder.network, shunt_kw=np.ones(4))
    lossy = replace(source.feeder, network=network)
    assert bounds(lossy, source.draw("test", 1, 0))[0] == pytest.approx(0, abs=0.05)


def test_a_set_that_nothing_can_load_leaves_the_island_dark():
    _, source = island({"turbines": [SET]}, {"pump": (60, 1)})
    assert bound_of(source) == pytest.approx(0, abs=0.05)


def random_outage(seed):
    feeder, rng = random_forming_plant(seed).feeder, np.random.default_rng([seed, 2])
    steps, hours = feeder.rules.steps, feeder.rules.steps * feeder.rules.step_hours
    open_ended = rng.random() < 0.6
    if open_ended:
        kw, kvar = (np.tile(each[0], (steps, 1)) for each in feeder.loads.profile)
        feeder = replace(feeder, loads=replace(feeder.loads, demand_kw=kw, demand_kvar=kvar))
    outage = OutageModel(
        duration=Duration(median_hours=hours / 2, p90_hours=hours) if open_ended else None,
        start_charge=(0, rng.choice([0, 1])),
        start_fuel=(0, rng.choice([0.2, 1])),
        deliveries=tuple(
            Delivery(unit=name, fuel=200, hour=(0, hours), probability=0.8)
            for name in feeder.turbines.names[: rng.integers(3)]
        ),
        failures={
            name: Failure(mttf_hours=2 * hours) for name in feeder.units.names[: rng.integers(4)]
        },
    )
    source = make_source(local_plant(replace(feeder, outage=outage)), "perfect")
    return local_plant(source.feeder), source


def test_no_violation_free_episode_beats_the_bound_in_any_outage():
    shortfalls, dark = [], []

    @settings(max_examples=16)
    @given(st.integers(0, 10**6))
    def check(seed):
        plant, source = random_outage(seed)
        scenarios, hedge = source.draw("test", 1, seed), fit_hedge(source)
        try:
            bound = bounds(plant.feeder, scenarios)[0]
        except InputError as error:
            assert "no controller can run this island" in str(error)
            bound = -np.inf  # so every episode must have a violation
        best, greedy = (
            baseline_controller(name, plant, BaselineSettings(window=2), hedge)
            for name in ("mpc_budget", "greedy")
        )
        for controller in (best, greedy, with_safety_filter(jittered(greedy, seed, 1.0), plant)):
            run = rollout(plant, controller, scenarios)
            if not run.outcomes.violations.any():
                score = run.outcomes.score.sum()
                assert score <= bound
                shortfalls.append(1 - score / bound)
                dark.append(not run.flows.converged.all())

    check()
    assert len(shortfalls) >= 16
    assert np.sum(np.array(shortfalls) < 1e-3) >= 2
    assert sum(dark) >= 3
