"""The greedy rule in outages of unknown length, with deliveries, failures and a target."""

import numpy as np
import pytest

from envs.simulation.rollout import black_start, rollout
from envs.simulation.survival import survived_steps
from solvers.baselines.catalogue import BaselineSettings, baseline_controller
from solvers.baselines.forecast import fit_hedge
from solvers.baselines.greedy import Greedy
from tests.outages import DURATION, SET, TANK, hybrid, island

either_end = pytest.mark.parametrize("duration", [None, DURATION], ids=["known end", "open end"])
TWO_TIERS = {"hospital": (100, 10), "homes": (100, 1)}


def play(plant, source, count=1):
    """Return a trajectory without violations, and the steps that each episode survived."""
    scenarios = source.draw("test", count, 0)
    run = rollout(plant, Greedy(plant, fit_hedge(source)), scenarios)
    assert not run.outcomes.violations.any()
    return run, survived_steps(plant.feeder, scenarios, run.applied.pickup)


@pytest.mark.parametrize("fuel", [3500, 4500, 6000])
def test_a_tank_alone_is_spent_nearly_as_well_as_by_the_best_plan(fuel):
    plant, source = island({"turbines": [TANK | {"fuel": fuel}], "shed_penalty": 0})
    loads, steps = plant.feeder.loads, plant.feeder.rules.steps
    # With no price on shedding, the best plan fills the tank's worth with the dearest kWh.
    worth = np.outer(plant.feeder.weights(steps), loads.priority).ravel()
    order = np.argsort(-worth)
    kwh = np.diff(loads.demand_kw.ravel()[order].cumsum().clip(max=fuel), prepend=0)
    ratio = play(plant, source)[0].episodes().score[0] / (worth[order] @ kwh)
    assert 0.998 < ratio <= 1


@pytest.mark.parametrize("name", ["greedy", "critical_only"])
@pytest.mark.parametrize("step", [0, 5, 100_000])
def test_a_decision_does_not_depend_on_how_far_episodes_are_played(name, step):
    deliveries = [{"unit": "diesel", "fuel": 900, "hour": [4, 9], "every_hours": 24}]
    (short, source), (long, _) = (hybrid({"steps": n}, deliveries=deliveries) for n in (2, 45))
    seen = black_start(short.feeder, source.draw("test", 4, 0))._replace(step=step)
    first, second = (
        baseline_controller(name, plant, BaselineSettings(), fit_hedge(source))(seen).command
        for plant in (short, long)
    )
    assert np.hstack(first).tolist() == np.hstack(second).tolist()
    assert not short.respond(seen, first).outcome.violations.any()
    assert first.pickup[:, short.feeder.critical_loads] == pytest.approx(1)


@either_end
def test_a_targets_energy_is_kept_even_for_a_load_of_low_priority(duration):
    target = {"loads": ["homes"], "hours": 30, "probability": 0.99}
    plant, source = island({"steps": 45, "critical": target}, TWO_TIERS, duration=duration)
    run, survived = play(plant, source)
    assert survived[0] >= 30
    assert run.episodes().served_kwh[0] == pytest.approx(4000, rel=0.01)
    assert run.applied.pickup[:, 0, ~plant.feeder.critical_loads].sum() > 8


@either_end
@pytest.mark.parametrize(("probability", "homes_on"), [(1, True), (0.5, False)])
def test_a_target_counts_on_a_delivery_only_if_it_is_sure(duration, probability, homes_on):
    feeder = {"steps": 36, "critical": {"hours": 36, "probability": 0.99}}
    feeder["turbines"] = [TANK | {"fuel": 3620, "fuel_max": 9000}]
    delivery = {"unit": "diesel", "fuel": 5000, "hour": [8, 12], "probability": probability}
    plant, source = island(feeder, TWO_TIERS, duration=duration, deliveries=[delivery])
    run, survived = play(plant, source, 8)
    assert survived.tolist() == [36] * 8
    assert run.applied.pickup[:8].min(axis=2) == pytest.approx(1.0 * homes_on, abs=0.05)


def test_a_set_that_alone_forms_the_grid_is_not_held_to_its_minimum():
    lone = SET | {"p_min_kw": 50, "fuel": 4500}
    run, survived = play(*island({"turbines": [lone], "steps": 20}, {"hospital": (120, 1)}))
    assert survived[0] == 20
    assert run.applied.p_kw[:, 0, 0] == pytest.approx(120, abs=0.1)


@either_end
def test_it_keeps_the_limits_from_any_start_and_through_failures(duration):
    failures = {name: {"availability": 0.8, "mttf_hours": 20} for name in ("diesel", "battery")}
    events = {"start_fuel": [0, 0.5], "start_charge": [0, 1], "failures": failures}
    run = play(*hybrid({"steps": 30}, duration=duration, **events), 24)[0]
    assert 0.2 < run.flows.converged.mean() < 0.95
