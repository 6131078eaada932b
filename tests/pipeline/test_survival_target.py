"""A survival target in validation, on a tank whose hours are known."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from envs.grid.outage import SurvivalTarget
from envs.simulation.plant import local_plant
from envs.simulation.rollout import rollout
from envs.simulation.signals import Command, Decision
from pipeline.checking.problem import read_source
from pipeline.checking.survival_target import TargetEpisodes, critical_only
from pipeline.config.composition import compose
from pipeline.config.schema import Config
from pipeline.config.sweep_config import SweepSettings
from pipeline.evaluation.comparison import Comparison
from pipeline.orchestration.target_warning import target_warning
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


@pytest.mark.parametrize(
    ("probability", "winner", "others", "opening"),
    [
        (0.7, ["hospital"], [], ""),
        (0.95, ["hospital"], [], "The devices fall short of keeping the critical loads on for 25"),
        (0.7, ["hospital", "shops"], [], "Training fell short"),
        (0.7, ["hospital", "shops"], [ValidationResult(1, 9, 1, survival=1)], "The only trials"),
    ],
)
def test_a_missed_target_is_put_down_to_its_cause(probability, winner, others, opening):
    plant, source = tank(25, probability)
    validator, policy, test = validator_of(source), serving(*winner), source.draw("test", 64, 0)
    runs = {"policy": rollout(plant, policy.controller(plant), test)}
    comparison = Comparison(plant.feeder, test, np.ones(64), runs)
    text = target_warning([validator.validate(policy, plant), *others], validator, comparison)
    assert text.startswith(opening)
    assert bool(text) == bool(opening)


def test_a_target_that_is_met_on_validation_alone_gives_a_warning():
    plant, source = tank(25, 0.7)
    test, lucky = source.draw("test", 64, 0), ValidationResult(1, 0, 0, survival=0.7)
    runs = {"policy": rollout(plant, serving("hospital", "shops").controller(plant), test)}
    text = target_warning([lucky], validator_of(source), Comparison(plant.feeder, test, None, runs))
    assert "70.0% on the validation episodes, and 0.0% (0.0% to 5.6%) on the test" in text


def test_the_towns_target_can_be_met_but_not_by_ignoring_it():
    source = read_source(Config.parse(compose(["+feeder=town"], Config)))
    episodes, plant = TargetEpisodes(source, "validation", 200, 0), local_plant(source.feeder)
    unaware = local_plant(replace(source.feeder, critical=SurvivalTarget()))
    assert episodes.survival(critical_only(source), plant) >= 0.99
    assert episodes.survival(lambda _: untrained(unaware), plant) < 0.97
