"""Which policy wins, and when a trial is stopped early."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from envs.simulation.signals import Decision
from pipeline.training.validation import ValidationResult, Validator, best_first
from solvers.baselines.catalogue import BaselineSettings, baseline_controller
from tests.feeders import make_plant, make_source


def safe(ratio):
    return ValidationResult(ratio, 0, 0)


def slight(ratio, violations=1):
    return ValidationResult(ratio, violations, violations / 256, violations * 1e-4, True)


def unsafe(ratio, violations=6000, depth=2.0):
    return ValidationResult(ratio, violations, 1, depth)


@pytest.mark.parametrize(
    "in_order",
    [
        [safe(0.99), safe(0.9), slight(0.999), unsafe(1.06)],
        [slight(0.99), safe(0.43), safe(0.001), unsafe(1.06)],  # serving nothing is no merit
        [slight(0.98, 1), slight(0.99, 5), slight(0.1, 1)],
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


def test_a_trial_keeps_a_safe_policy_but_not_one_that_has_barely_trained():
    assert safe(0.997).worth > slight(0.998, 4).worth
    assert unsafe(0.95).worth > safe(0.43).worth
    assert unsafe(0.97, depth=0.1).worth > unsafe(1.2, depth=3).worth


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
    assert validator.with_depth(replace(result, depth=None, slight=False), policy, plant) == result
