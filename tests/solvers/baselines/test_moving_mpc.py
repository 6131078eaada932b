"""The MPCs whose window moves: with an unknown length, deliveries or a survival target."""

import re

import numpy as np
import pytest

from envs.errors import InputError
from envs.simulation.rollout import black_start, rollout
from solvers.baselines.catalogue import BaselineSettings, baseline_controller
from solvers.baselines.forecast import fit_hedge
from solvers.bound import bounds
from solvers.paper_scope import check_paper_scope
from tests.outages import BATTERY, DURATION, SET, TANK, hybrid, island

DELIVERY = {"unit": "diesel", "fuel": 2000, "hour": 8}
TARGET = {"critical": {"loads": ["hospital"], "hours": 36, "probability": 0.99}}


def mpc(case, name="mpc_budget"):
    return baseline_controller(name, case[0], BaselineSettings(), fit_hedge(case[1]))


def play(case, name="mpc_budget"):
    """Return a clean episode, its scenario and its score ratio."""
    plant, source = case
    days = source.draw("test", 1, 0)
    run = rollout(plant, mpc(case, name), days)
    assert not run.outcomes.violations.any()
    assert not run.notes["solve_failed"].any()
    return run, days, run.outcomes.score.sum() / bounds(plant.feeder, days)[0]


@pytest.mark.parametrize(
    ("name", "feeder"),
    [
        ("mpc_budget", {}),
        ("mpc_full", {}),
        ("mpc_budget", {"shed_penalty": 0}),
        ("mpc_budget", {"turbines": [TANK | {"quadratic_cost": 0.004}]}),
        ("mpc_budget", {"turbines": [], "storage": [BATTERY]}),
    ],
)
def test_with_one_store_alone_it_nearly_reaches_the_bound(name, feeder):
    assert 0.995 < play(island(feeder), name)[2] <= 1


def test_with_a_set_a_battery_and_solar_it_beats_greedy_and_seldom_starts():
    case = hybrid()
    run, days, ratio = play(case)
    assert ratio > 0.95
    assert (
        run.outcomes.score.sum() > rollout(case[0], mpc(case, "greedy"), days).outcomes.score.sum()
    )
    assert (np.diff(1 * (run.applied.p_kw[:, 0, 0] > 0)) > 0).sum() <= 6


@pytest.mark.parametrize("duration", [DURATION, None])
def test_it_counts_on_a_sure_delivery_and_hedges_a_doubtful_one(duration):
    feeder = {
        "turbines": [TANK | {"fuel": 1600, "fuel_max": 4000}],
        "steps": 45 if duration else 30,
    }
    cases = [
        island(feeder, duration=duration, deliveries=[DELIVERY | {"probability": chance}])
        for chance in (0, 0.6, 1)
    ]
    first = black_start(cases[0][0].feeder, cases[0][1].draw("test", 1, 0))
    never, perhaps, surely = (mpc(case)(first).command.p_kw[0, 0] for case in cases)
    assert never + 5 < perhaps < surely - 5
    assert play(cases[2])[2] > 0.99


@pytest.mark.parametrize("duration", [DURATION, None])
def test_a_target_puts_the_critical_loads_first_until_its_hours(duration):
    loads = {"hospital": (100, 2), "shops": (100, 3)}
    hours = []
    for target in ({}, TARGET):
        case = island({"steps": 40, **target}, loads, duration=duration)
        hospital = play(case)[0].applied.pickup[:, 0, 0]
        hours.append(np.cumprod(hospital > 0.99).sum())
    assert hours[1] >= 36 > hours[0]


def test_a_lone_set_starts_again_when_fuel_comes_and_a_failure_is_no_fault():
    turbines = [SET | {"fuel": 700, "fuel_max": 3000}]
    case = island({"turbines": turbines, "steps": 16}, deliveries=[DELIVERY])
    lit = play(case)[0].flows.converged[:, 0]
    assert (lit[0], lit[7], lit[8]) == (True, False, True)
    failed = play(island({"steps": 16}, failures={"diesel": {"mttf_hours": 3}}))[0]
    assert not failed.flows.converged[-1, 0]


def test_a_decision_does_not_depend_on_the_steps_and_can_be_made_at_any_step():
    cases = [hybrid({"steps": steps}, start_hour=0) for steps in (3, 100)]
    short, long = (
        baseline_controller("mpc_full", plant, BaselineSettings(), fit_hedge(cases[1][1]))
        for plant, _ in cases
    )
    seen = black_start(cases[1][0].feeder, cases[1][1].draw("test", 1, 0))
    for step in (2, 10**5):
        ours, theirs = (each(seen._replace(step=step)) for each in (short, long))
        assert not ours.notes["solve_failed"].any()
        assert ours.command.pickup.max() > 0.9
        np.testing.assert_allclose(ours.command.pickup, theirs.command.pickup, atol=0.01)


@pytest.mark.parametrize(
    ("feeder", "scenario", "key", "by_mpc"),
    [
        ({}, {"duration": DURATION}, "scenario.duration", True),
        ({}, {"deliveries": [DELIVERY]}, "scenario.deliveries", True),
        ({"steps": 36, **TARGET}, {}, "feeder.critical", True),
        (
            {},
            {"failures": {"diesel": {"mttf_hours": 3}}, "start_fuel": 0.5},
            "scenario.failures",
            False,
        ),
    ],
)
def test_the_papers_methods_refuse_by_name(feeder, scenario, key, by_mpc):
    case, named = island(feeder, **{"duration": None} | scenario), re.escape(f"({key}). Use")
    with pytest.raises(InputError, match=named):
        check_paper_scope(case[1], "algo=cpo_paper", "algo=cpo")
    if by_mpc:
        with pytest.raises(InputError, match=named):
            mpc(case, "mpc")
    else:
        assert (
            not rollout(case[0], mpc(case, "mpc"), case[1].draw("test", 1, 0))
            .notes["solve_failed"]
            .any()
        )
