"""One rule for a dark island, whatever kind of turbine has run dry."""

import numpy as np
import pytest

from envs.simulation.plant import local_plant
from envs.simulation.rollout import black_start, rollout
from envs.simulation.signals import Command, Decision
from solvers.bound import bounds
from solvers.policies.decoded_policy import untrained
from solvers.runtime import Runtime
from solvers.safety import repair, with_safety_filter
from tests.feeders import make_source
from tests.outages import hybrid
from tests.solvers.random_controllers import random_policy
from tests.solvers.small_feeders import generator_set, two_bus_plant

PLAIN = {"p_min_kw": 0, "idle_fuel_per_h": 0}
either_kind = pytest.mark.parametrize("kind", [PLAIN, {}], ids=["plain turbine", "set"])


def island(*turbines, steps=4, **changes):
    """A load of 100 kW on a network that draws 2 kW by itself."""
    feeder = two_bus_plant(100, steps=steps, turbines=list(turbines), **changes).feeder
    feeder.network.shunt_kw[1] = 2
    return local_plant(feeder)


def play(plant, pickup, p_kw):
    command = Command(np.array([[pickup]]), np.array([p_kw], float), np.zeros((1, len(p_kw))))
    return rollout(plant, lambda _: Decision(command), make_source(plant).draw("test", 1, 0))


def decide(plant, fuel, wind_kw=None):
    runtime = Runtime(random_policy(plant))
    wind = dict.fromkeys(plant.feeder.renewables.names, wind_kw)
    state = runtime.initial_state() | {"fuel": {"a": fuel}}
    forecast = {name: [kw] * 4 for name, kw in wind.items()}
    return runtime.decide(**state, available_kw=wind, forecast_kw=forecast)


@either_kind
def test_the_steps_after_the_last_fuel_are_dark_and_no_violation(kind):
    run = play(island(generator_set("a", 200, fuel=103 + 40 * (not kind), **kind)), 1.0, [102])
    assert run.flows.converged[:, 0].tolist() == [True, False, False, False]
    assert not run.outcomes.violations.any()
    assert not run.outcomes.depth.any()


@pytest.mark.parametrize(("fuel", "first"), [(40, 0.08), (72, 0.14)])
def test_the_bound_allows_for_burning_the_fuel_early_and_going_dark(fuel, first):
    plant = island(generator_set("a", 200, fuel=fuel, cost_per_kwh=0, **PLAIN), steps=24)
    day = make_source(plant).draw("test", 1, 0)

    def fading(seen):
        pickup = np.array([[max(first - 0.02 * seen.step, 0)]])
        return Decision(Command(pickup, 100 * pickup + 2, 0 * pickup))

    run = rollout(plant, fading, day)
    assert not run.flows.converged[-1, 0]
    assert not run.outcomes.violations.any()
    assert run.outcomes.score.sum() <= bounds(plant.feeder, day)[0] <= fuel


@either_kind
def test_the_decoder_calls_an_excused_dark_step_safe(kind):
    plant = island(generator_set("a", 200, fuel=0, **kind))
    run = rollout(plant, untrained(plant), make_source(plant).draw("test", 1, 0))
    assert not run.flows.converged.any()
    assert not run.notes["decoder_unsafe"].any()


def test_the_dark_is_a_violation_while_another_forming_unit_has_fuel():
    tanks = [generator_set(name, 200, fuel=fuel, **PLAIN) for name, fuel in (("a", 51), ("b", 900))]
    run = play(island(*tanks), 1.0, [0, 0])
    assert run.outcomes.violations[:, 0, -1].tolist() == [False, True, True, True]


@either_kind
@pytest.mark.parametrize("fuel", [0, 1])
def test_the_runtime_turns_everything_off_in_the_dark_and_calls_that_safe(kind, fuel):
    decision = decide(island(generator_set("a", 200, **kind)), fuel)
    assert decision.safe
    assert (decision.pickup, decision.p_kw) == ({"1": 0}, {"a": 0})


def test_an_empty_plain_turbine_still_forms_the_grid_for_the_wind():
    plant = island(generator_set("a", 200, **PLAIN), renewables=[{"bus": 702}])
    decision = decide(plant, fuel=0, wind_kw=60)
    assert decision.safe
    assert decision.pickup["1"] > 0.5


def everything(seen):
    count = len(seen.online)
    return Decision(Command(np.ones((count, 3)), np.full((count, 3), 500.0), np.zeros((count, 3))))


def leaky_hybrid(steps, **scenario):
    """A set, a forming battery and solar, on a network that draws 5 kW by itself."""
    plant, source = hybrid({"steps": steps}, **scenario)
    plant.feeder.network.shunt_kw[1] = 5
    return local_plant(plant.feeder), source


def test_with_an_open_end_the_filter_lets_the_battery_run_down_into_the_dark():
    plant, source = leaky_hybrid(8, start_fuel=0, bias=[0, 0])
    run = rollout(plant, with_safety_filter(everything, plant), source.draw("test", 1, 0))
    assert run.outcomes.served_kwh.sum() == pytest.approx(0.9 * 800 - 3 * 5, abs=2)
    assert not run.flows.converged[-1, 0]
    assert not run.outcomes.violations.any()
    assert not run.notes["filter_unsafe"].any()


def test_an_excused_dark_takes_no_search(monkeypatch):
    monkeypatch.setattr(repair, "_repair", lambda *_: pytest.fail("it searched"))
    failures = {name: {"availability": 0.5} for name in ("diesel", "battery")}
    plant, source = leaky_hybrid(2, start_fuel=0, start_charge=0, bias=[0, 0], failures=failures)
    run = rollout(plant, with_safety_filter(everything, plant), source.draw("test", 8, 0))
    assert not run.requested.pickup.any()
    assert not run.notes["filter_unsafe"].any()


def test_with_an_open_end_the_filter_works_past_the_steps_that_are_played():
    (short, source), (long, _) = leaky_hybrid(2), leaky_hybrid(45)
    seen = black_start(short.feeder, source.draw("test", 4, 0))._replace(step=10_000)
    first, second = (repair.make_safe(p, seen, everything(seen).command) for p in (short, long))
    assert first.safe.all()
    assert np.hstack(first.command).tolist() == np.hstack(second.command).tolist()
