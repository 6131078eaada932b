"""A survival target in validation, on a tank whose hours are known."""

from types import SimpleNamespace

import numpy as np
import pytest

from envs.simulation.rollout import rollout
from envs.simulation.signals import Command, Decision
from pipeline.config.sweep_config import SweepSettings
from pipeline.training.validation import ValidationResult, Validator, validation_scenarios
from solvers.policies.decoded_policy import untrained
from tests.outages import island

SWEEP = SweepSettings(validation_episodes=2, screening_episodes=8)


def tank(hours, probability):
    """The hospital alone lasts from 20 to 40 hours, uniformly."""
    critical = {"hours": hours, "probability": probability}
    return island({"critical": critical}, start_fuel=[0.5, 1])


def validator_of(source):
    scenarios = validation_scenarios(source, SWEEP)[0]
    return Validator.of_sweep(source, SWEEP, scenarios, np.full(2, 3e4))


def serving(*names):
    """A policy that picks up these loads while the tank holds a step's fuel for them."""

    def controller(plant):
        chosen = np.isin(plant.feeder.loads.names, names)

        def decide(seen):
            enough = seen.state.fuel > plant.feeder.loads.demand_kw[0] @ chosen + 1
            return Decision(Command(1.0 * enough * chosen, *np.zeros((2, len(enough), 1))))

        return decide

    return SimpleNamespace(controller=controller)


@pytest.mark.parametrize(("probability", "shortfall"), [(0.7, 0), (0.95, 0.2)])
def test_survival_is_measured_at_the_targets_hours(probability, shortfall):
    plant, source = tank(25, probability)
    validator = validator_of(source)
    careful = validator.validate(serving("hospital"), plant)
    assert careful.survival == pytest.approx(0.75, abs=0.04)
    assert careful.survival_shortfall == pytest.approx(shortfall, abs=0.04 * bool(shortfall))
    assert ValidationResult.from_metrics(careful.metrics()) == careful
    generous = validator.validate(serving("hospital", "shops"), plant)
    assert generous.survival == 0
    assert careful.improves_on(generous)


def test_with_an_open_end_every_screening_episode_is_scored():
    plant, source = island(start_fuel=[0.2, 1])
    scenarios = validation_scenarios(source, SWEEP)[0]
    scores = rollout(plant, untrained(plant), scenarios).episodes().score
    validator = Validator.of_sweep(source, SWEEP, scenarios, scores[:2] + np.array([10, 30]))
    result = validator.validate(SimpleNamespace(controller=untrained), plant)
    assert result.score_ratio == pytest.approx(scores.mean() / (scores.mean() + 20))
    assert result.survival is None
    known = island(start_fuel=[0.2, 1], duration=None)[1]
    assert len(validator_of(known).bounds) == 2
