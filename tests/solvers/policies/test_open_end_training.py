"""CPO in outages of unknown length, and its row for a survival target."""

import numpy as np
import pytest

from benchmarks.survival_target import PenaltyLearner
from envs.simulation.rollout import rollout
from envs.simulation.survival import play_survival, survived_steps
from solvers.learning.cpo.batches import play_batch
from solvers.learning.cpo.learner import CpoLearner
from solvers.learning.cpo.pathwise import Shard, play_edge
from solvers.learning.cpo.running_dry import last_fuel_worth
from solvers.learning.cpo.settings import CpoSettings
from solvers.learning.cpo.shortfall import shortfall
from solvers.learning.learner import Training
from solvers.policies.decoded_policy import untrained
from solvers.policies.decoder import MARGIN, decoder_for
from tests.outages import SET, TANK, best_with_a_tank, hybrid, island
from tests.solvers.policies.test_reserves import DELIVERY, TARGET
from tests.solvers.test_cpo import assert_finite_differences_agree, random_weights, weight_gradients


def shard_of(plant, source, count, steps=None):
    decoder = decoder_for(plant, MARGIN)
    weights = [w.numpy() for w in random_weights((decoder.features.size, 16, decoder.size), 0.01)]
    noise = np.zeros((steps or plant.feeder.rules.steps, count, decoder.size))
    return Shard(weights, source.draw("train", count, 0), noise, 1.0, MARGIN, True)


def trained(plant, source, iterations, **settings):
    learner = CpoLearner(CpoSettings(iterations=iterations, **settings), Training(plant, source, 0))
    return learner, [learner.iterate() for _ in range(iterations)]


@pytest.mark.parametrize("end", [{}, {"duration": None}])
def test_gradients_match_finite_differences_with_reserves_and_deliveries(end):
    feeder = {"turbines": [TANK | {"fuel": 2500}], "steps": 20}
    feeder["critical"] = {"hours": 16, "probability": 0.9}
    plant, source = hybrid(feeder, deliveries=[DELIVERY], start_fuel=[0.6, 1], **end)
    training, whole = Training(plant, source, 0), shard_of(plant, source, 4)
    assert whole.scenarios.delivered.any()
    assert_finite_differences_agree(training, whole, play_batch(training, whole))


def test_the_rows_gradient_matches_finite_differences_where_all_survive():
    plant, source = island(TARGET, start_fuel=[0.97, 1])
    edge = shard_of(plant, source, 3, plant.feeder.target_steps)
    played = play_edge(plant, edge)
    gradients = weight_gradients(played)
    norm = np.sqrt(sum((layer**2).sum() for layer in gradients))

    def row(move):
        moved = [w + move * g[0] / norm for w, g in zip(edge.weights, gradients, strict=True)]
        return play_edge(plant, edge._replace(weights=moved, differentiate=False)).rows[0]

    assert norm > 0.01
    assert (row(1e-5) - row(-1e-5)) / 2e-5 == pytest.approx(norm, rel=0.02)


def test_the_shortfall_is_positive_just_where_an_episode_is_lost():
    plant, source = island(TARGET, start_fuel=[0.7, 1])
    scenarios, feeder = source.draw("test", 20, 0), plant.feeder
    path = rollout(plant, untrained(plant), scenarios, 36)
    days, lost = (
        shortfall(feeder, scenarios, path).days,
        survived_steps(feeder, scenarios, path.applied.pickup) < 36,
    )
    assert 0 < lost.sum() < 20
    np.testing.assert_array_equal(days > 0, lost)
    np.testing.assert_allclose(days[lost], (3600 - scenarios.start_fuel[lost, 0]) / 2400, atol=2e-3)


def test_the_shortfall_is_finite_if_the_critical_load_starts_after_the_last_step(tmp_path):
    rows = [f"{hour},{int(hour > 5)}" for hour in range(24)]
    (tmp_path / "day.csv").write_text("\n".join(["hour,hospital", *rows]))
    feeder = {"critical": {"hours": 3, "probability": 0.9}, "steps": 3}
    plant, source = island(feeder | {"load_profile": str(tmp_path / "day.csv")})
    scenarios = source.draw("test", 1, 0)
    path = rollout(plant, untrained(plant), scenarios)
    days = shortfall(plant.feeder, scenarios, path).days
    assert days == pytest.approx(-path.states.fuel[-1, 0] / 2400)


def test_the_last_fuel_is_worth_what_more_of_it_earns_on_average():
    """The set runs at its minimum for the hospital alone, and burns 140 an hour."""
    plant, source = island(
        {"turbines": [SET]}, loads={"hospital": (101, 10)}, start_fuel=[0.3, 0.7]
    )
    scenarios, weights = source.draw("test", 400, 0), plant.feeder.weights(plant.feeder.rules.steps)
    path = rollout(plant, untrained(plant), scenarios)
    more = rollout(
        plant, untrained(plant), scenarios._replace(start_fuel=scenarios.start_fuel + 140)
    )
    gained = (more.episodes().score - path.episodes().score).mean() / 140
    worth = weights @ last_fuel_worth(plant.feeder, path)[..., 0]
    assert worth.mean() == pytest.approx(gained, rel=0.1)


def test_with_a_tank_alone_training_comes_within_half_a_point_of_the_optimum():
    duration = {"median_hours": 24, "p90_hours": 60}
    plant, source = island({"turbines": [TANK | {"fuel": 2000}]}, duration=duration)
    best, day = best_with_a_tank(plant.feeder), source.draw("test", 1, 0)
    controllers = (
        untrained(plant),
        trained(plant, source, 45, episodes=4)[0].policy().controller(plant),
    )
    before, after = (rollout(plant, c, day).episodes().score[0] / best for c in controllers)
    assert before < 0.995 < after <= 1


@pytest.fixture(scope="module")
def hoping_for_fuel():
    """The zero action counts on a delivery that half of the outages do not get."""
    delivery = DELIVERY | {"fuel": 4000, "hour": [20, 30], "probability": 0.5}
    return island(TARGET, deliveries=[delivery])


def test_the_row_holds_the_target_that_training_without_it_gives_up(hoping_for_fuel):
    plant, source = hoping_for_fuel
    settings, scenarios = CpoSettings(iterations=15, episodes=8), source.draw("test", 200, 0)
    survival, score = {}, {}
    for kind in (CpoLearner, PenaltyLearner):  # whose penalty is zero
        learner = kind(settings, Training(plant, source, 0))
        for _ in range(settings.iterations):
            learner.iterate()
        controller = learner.policy().controller(plant)
        survival[kind] = (play_survival(plant, controller, scenarios, 36) == 36).mean()
        score[kind] = rollout(plant, controller, scenarios).episodes().score.mean()
    assert survival[PenaltyLearner] < 0.9 <= survival[CpoLearner]
    assert score[PenaltyLearner] > score[CpoLearner]


def test_a_restored_learner_goes_on_with_the_same_edge(hoping_for_fuel):
    settings, training = CpoSettings(iterations=4, episodes=4), Training(*hoping_for_fuel, 0)
    first, second = CpoLearner(settings, training), CpoLearner(settings, training)
    first.iterate()
    second.restore(first.state())
    assert second.iterate() == first.iterate()
    np.testing.assert_array_equal(second.weights[-1], first.weights[-1])
