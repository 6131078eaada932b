"""Which policy wins, and when a trial is stopped early."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from envs.arrays import take
from envs.simulation.plant import local_plant
from envs.simulation.rollout import rollout
from envs.simulation.signals import Decision
from pipeline.training.validation import ValidationResult, Validator, best_first
from solvers.baselines.catalogue import BaselineSettings, baseline_controller
from solvers.policies.policy import load_policy
from solvers.safety import with_safety_filter
from tests.feeders import make_plant, make_source
from tests.stored import V1


def safe(ratio):
    return ValidationResult(ratio, 0, 0)


def slight(ratio, violations=1):
    return ValidationResult(ratio, violations, violations / 256, violations * 1e-4, True)


def unsafe(ratio, violations=6000, depth=2.0):
    return ValidationResult(ratio, violations, 1, depth)


def cleared(ratio, behind_the_filter, violations=600):
    return ValidationResult(
        ratio, violations, min(violations / 256, 1), violations / 100, False, behind_the_filter, 0
    )


def surviving(survival, result):
    """Against a target of 0.99."""
    return replace(result, survival=survival, survival_shortfall=max(0.99 - survival, 0))


@pytest.mark.parametrize(
    "in_order",
    [
        [surviving(s, safe(r)) for s, r in [(0.99, 0.9), (1, 0.7), (1, -0.5), (0.989, 0.99)]],
        [surviving(s, safe(r)) for s, r in [(0.9, 0.8), (0.901, 0.7), (0.89, 0.99), (0.3, 1)]],
        [surviving(0.5, safe(0.95)), surviving(1, slight(0.85))],  # safety comes first
        [surviving(1, slight(0.85)), surviving(0, safe(0.001))],
        [surviving(1, safe(0.8)), surviving(0.5, slight(0.99))],
        [surviving(1, slight(0.85)), surviving(1, safe(0.7)), surviving(0.5, safe(0.95))],
        [surviving(1, cleared(0.4, 0.4)), surviving(0.5, cleared(0.95, 0.95))],
        [surviving(1, unsafe(0.8)), surviving(0.5, unsafe(0.95))],
        [safe(0.99), safe(0.9), slight(0.999), unsafe(1.06)],
        [slight(0.99), safe(0.43), safe(0.001), unsafe(1.06)],  # serving nothing is no merit
        [slight(0.99, 5), slight(0.98, 1), slight(0.1, 1)],
        [cleared(0.971, 0.98, 600), cleared(0.654, 0.654, 30)],  # trained, and barely trained
        [cleared(0.9, 0.95), cleared(1.1, 0.9)],
        [cleared(0.97, 0.97), slight(0.9), unsafe(0.99, violations=2, depth=0.1)],
        [safe(0.95), cleared(0.99, 0.99), slight(0.98), safe(0.5)],
        [unsafe(0.99), cleared(0.1, 0.1)],
        [unsafe(0.97, depth=0.5), unsafe(1.02, depth=2), unsafe(1.08, depth=9)],
        [unsafe(0.97, violations=300), unsafe(1.06, violations=6000)],
        [unsafe(0.9, violations=20, depth=0.001), unsafe(0.99, violations=1, depth=10 / 256)],
        [unsafe(0.95, violations=1764), unsafe(0.7, violations=1700), unsafe(0.1, violations=50)],
        [unsafe(1.02, depth=2), unsafe(1.08, depth=2.2)],  # nothing above the bound counts
    ],
)
def test_the_order_of_policies(in_order):
    assert best_first(in_order) == list(range(len(in_order)))
    assert best_first(in_order[::-1]) == list(range(len(in_order)))[::-1]


@pytest.mark.parametrize(
    ("kept", "other"),
    [
        (surviving(0.99, safe(0.7)), surviving(0.989, safe(0.99))),
        (surviving(0.9, safe(0.7)), surviving(0.89, safe(0.99))),
        (surviving(0.9, safe(0.99)), surviving(0.901, safe(0.7))),
        (surviving(1, safe(0.7)), surviving(0.5, slight(0.99))),
        (surviving(0.5, safe(0.9)), surviving(1, slight(0.85))),
        (surviving(1, cleared(0.9, 0.9)), surviving(0, safe(0.1))),
        (safe(0.997), slight(0.998, 4)),
        (safe(0.95), cleared(0.999, 0.999)),
        (unsafe(0.95), safe(0.43)),
        (cleared(0.97, 0.98), safe(0.68)),
        (unsafe(0.97, depth=0.1), unsafe(1.2, depth=3)),
        (cleared(0.95, 0.96), cleared(0.9, 0.9, violations=10)),
    ],
)
def test_the_policy_that_a_trial_keeps(kept, other):
    assert kept.improves_on(other)
    assert not other.improves_on(kept)


def test_seeds_together_are_judged_behind_the_filter_only_if_it_clears_each():
    together = ValidationResult.mean([safe(0.9), cleared(1.1, 0.8)])
    assert (together.cleared, together.credited_ratio) == (True, pytest.approx(0.85))
    assert not ValidationResult.mean([cleared(0.9, 0.9), unsafe(0.9)]).cleared


def test_seeds_together_meet_the_target_only_if_each_does():
    together = ValidationResult.mean([surviving(1, safe(0.9)), surviving(0.986, safe(0.9))])
    assert (together.survival, together.survival_shortfall) == pytest.approx((0.993, 0.002))
    assert together.objective < surviving(0.99, safe(0.1)).objective


@pytest.mark.parametrize(
    ("episodes", "extra_kw", "expected"), [(1, 3, True), (10, 3, False), (1, 60, False)]
)
def test_violations_are_slight_if_rare_shallow_and_cleared(episodes, extra_kw, expected):
    plant = make_plant("36", steps=1, load_scale=0.3)
    greedy = baseline_controller("greedy", plant, BaselineSettings())
    source = make_source(plant)
    scenarios = source.draw("validation", 40, 0)
    demand_kw = plant.feeder.loads.demand_kw[0]

    def overreaching(observation):
        """Serve more in some episodes than the droop turbine's ramp allows."""
        command = greedy(observation).command
        chosen = np.isin(observation.available_kw[:, 0], scenarios.actual_kw[:episodes, 0, 0])
        room = 1 - command.pickup
        more = room * (chosen * extra_kw / (room @ demand_kw))[:, None]
        return Decision(command._replace(pickup=command.pickup + more), {})

    policy = SimpleNamespace(controller=lambda _: overreaching)
    validator = Validator(source, scenarios, np.ones(2))
    result = validator.validate(policy, plant)
    assert (result.violating_share, result.slight) == (episodes / 40, expected)
    assert result.depth > 0
    old = ValidationResult(result.score_ratio, result.violations, result.violating_share, None)
    assert (old.complete, result.complete) == (False, True)
    assert validator.completed(old, policy, plant) == result
    assert ValidationResult.from_metrics(result.metrics()) == result


@pytest.mark.parametrize(("episodes", "tolerance"), [(8, 1e-9), (64, 0.02)])
def test_an_unsafe_policy_is_scored_as_it_runs_behind_the_filter(episodes, tolerance):
    """Few episodes are all replayed. Of many, the first stand for the others."""
    policy = load_policy(V1 / "policies" / "bfl")
    plant = local_plant(policy.feeder)
    source = make_source(plant)
    scenarios = source.draw("validation", episodes, 0)
    run = rollout(plant, with_safety_filter(policy.controller(plant), plant), scenarios)
    result = Validator(source, scenarios, run.episodes().score).validate(policy, plant)
    assert result.violations > 0
    assert result.cleared
    assert result.credited_ratio == pytest.approx(1, abs=tolerance)
    assert abs(result.score_ratio - 1) > abs(result.credited_ratio - 1)


def test_episodes_that_are_alike_are_played_once_and_counted_each():
    policy, batches = load_policy(V1 / "policies" / "bfl"), set()
    plant = local_plant(policy.feeder)
    source, decide = make_source(plant), policy.controller(plant)
    scenarios = take(source.draw("validation", 3, 0), [2, 0, 2, 2, 1, 0])
    watched = SimpleNamespace(
        controller=lambda _: lambda seen: batches.add(len(seen.online)) or decide(seen)
    )
    result = Validator(source, scenarios, np.ones(4)).validate(watched, plant)
    episodes = rollout(plant, decide, scenarios).episodes()
    assert batches == {3}
    assert result.score_ratio == pytest.approx(episodes.score[:4].mean())
    assert result.violations == episodes.violations.sum() > 0
