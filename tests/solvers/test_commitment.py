"""The decoder with forming batteries, sets that start and stop, and uncertain demand."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from envs.simulation.rollout import rollout
from solvers.policies.decoded_policy import untrained
from tests.envs.test_forming_and_sets import BATTERY, FAST, ISLANDS, island
from tests.feeders import make_plant, make_source
from tests.solvers.test_decoder import wild_day


@example("fixed", 118529, 0.1)  # the battery is left alone, and nearly empty
@given(st.sampled_from(list(ISLANDS)), st.integers(0, 2**32), st.sampled_from([0.1, 1]))
def test_any_action_decodes_to_a_safe_command_that_the_plant_follows(name, seed, scale):
    plant = island(name)
    days = make_source(plant, "stress", demand_error=0.1).draw("train", 4, seed)
    path = wild_day(plant, days, seed, scale)
    assert not path.outcomes.violations.any()
    np.testing.assert_allclose(path.applied.pickup, path.requested.pickup, atol=1e-3)


def play(**devices):
    plant = make_plant("36", renewables=[], **devices)
    path = rollout(plant, untrained(plant), make_source(plant).draw("test", 1, 0))
    assert not path.outcomes.violations.any()
    return path.applied.p_kw[:, 0], path.outcomes.served_kwh[:, 0]


def test_beside_a_forming_battery_a_set_runs_hard_for_a_few_steps():
    p_kw, _ = play(turbines=[FAST], storage=[BATTERY])
    running = p_kw[:, 0] > 0
    assert running.sum() <= 5  # its fuel lasts for 4.04 steps at its rating
    assert (0.9 * p_kw[:, 0] + 9 * running).sum() > 0.97 * 400


def test_a_lone_set_keeps_the_fuel_for_its_minimum_to_the_end():
    _, served_kwh = play(turbines=[FAST | {"fuel": 1200}], storage=[])
    assert served_kwh.min() > 39.9
    assert served_kwh.sum() == pytest.approx(1200 / 0.9 - 24 * 10, rel=0.01)


@pytest.mark.parametrize(("sets", "needed"), [(3, 3), (6, 3)])
def test_only_as_many_sets_run_as_the_load_needs(sets, needed):
    p_kw, served_kwh = play(turbines=[FAST | {"fuel": 9000}] * sets, storage=[], steps=4)
    assert ((p_kw > 0).sum(axis=1) == needed).all()
    assert served_kwh.min() > 0.98 * 245.7
