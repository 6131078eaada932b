"""The decoder where many limits bind at once, and where they cannot be kept."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from envs.arrays import take
from envs.simulation.plant import local_plant
from envs.simulation.rollout import black_start, rollout
from solvers.policies.decoded_policy import untrained
from solvers.policies.decoder import MARGIN, Decoder, decoder_for
from tests.circuits import build
from tests.feeders import bundled_plant, make_plant, make_source
from tests.solvers.random_controllers import random_policy, wild_day
from tests.solvers.small_feeders import star_plant, street_plant

SERVICES = Path(__file__).parents[2] / "inputs" / "many-service-limits" / "circuit.dss"


@cache
def services():
    """Thirty-six service transformers, each too small for its load."""
    turbine = {"bus": "head", "droop": True, "p_max_kw": 2000, "q_max_kvar": 1500, "fuel": 1e5}
    turbine |= {"ramp_up_kw_per_h": 2000, "ramp_down_kw_per_h": 2000}
    values = {"name": "poles", "network": str(SERVICES), "steps": 4, "turbines": [turbine]}
    return local_plant(build(values))


def one_day(plant, controller=None):
    days = make_source(plant).draw("test", 1, 0)
    return rollout(plant, controller or untrained(plant), days)


def test_every_service_transformer_is_used_up_to_its_rating():
    day = one_day(services())
    assert not day.outcomes.violations.any()
    assert not day.notes["decoder_unsafe"].any()
    assert day.outcomes.served_kwh.sum() == pytest.approx(3408, rel=3e-3)  # as `mpc_budget` serves


@pytest.mark.parametrize(("count", "binding"), [(60, 3), (60, 7), (60, 12), (600, 600)])
def test_each_load_is_cut_to_its_own_limit_and_no_further(count, binding):
    demand_kw = np.random.default_rng(0).uniform(26, 60, count)
    limit_kva = np.where(np.arange(count) < binding, 25, 100)
    day = one_day(star_plant(demand_kw, limit_kva))
    assert not day.outcomes.violations.any()
    for pickup in day.applied.pickup[:, 0]:
        assert pickup * demand_kw == pytest.approx(np.minimum(demand_kw, limit_kva), rel=5e-3)


def test_a_policy_without_the_option_is_made_safe_too():
    plant = services()
    policy = random_policy(plant, size=0.0)
    assert "many_limits" not in policy.options
    day = one_day(plant, policy.controller(plant))
    assert not day.outcomes.violations.any()
    assert day.outcomes.served_kwh.sum() > 0.9 * 3408


@settings(max_examples=15)
@given(st.integers(0, 3), st.integers(0, 2**32), st.sampled_from([0, 0.01, 0.3]))
def test_any_action_is_made_safe_on_a_street_with_weak_drops(street, seed, scale):
    plant = street_plant(street)
    days = make_source(plant, demand_error=0.2).draw("train", 3, seed)
    assert not wild_day(plant, days, seed, scale).outcomes.violations.any()


def test_with_many_limits_a_decision_depends_on_no_other_scenario_or_earlier_decision():
    plant = street_plant(0)
    days = make_source(plant, demand_error=0.3).draw("train", 4, 0)
    used, fresh = decoder_for(plant, MARGIN), Decoder(plant)
    together = used(black_start(plant.feeder, days), np.zeros((4, used.size)))
    alone = fresh(black_start(plant.feeder, take(days, [2])), np.zeros((1, used.size)))
    np.testing.assert_allclose(alone.pickup[0], together.pickup[2], atol=1e-4)


def test_a_limit_that_no_command_keeps_is_reported():
    feeder = make_plant("36", steps=3).feeder
    capacitors = replace(feeder.network, shunt_kvar=np.full(36, 60.0))  # beyond all the units' Q
    day = one_day(local_plant(replace(feeder, network=capacitors)))
    assert day.outcomes.violations.any(axis=2).all()
    assert day.notes["decoder_unsafe"].all()


def test_a_balance_that_no_command_keeps_is_reported():
    plant = make_plant("36", storage=[], renewables=[], load_scale=0.01)
    seen = black_start(plant.feeder, make_source(plant).draw("test", 2, 0))
    seen.state.turbine_kw[1] = plant.feeder.turbines.p_max_kw  # too high to ramp down to the load
    decoder = decoder_for(plant, MARGIN)
    decoded = decoder.decode(seen, decoder.features.read(seen), np.zeros((2, decoder.size)))
    broken = plant.respond(seen, decoded.command).outcome.violations.any(axis=1)
    assert decoded.safe.tolist() == (~broken).tolist() == [True, False]


def test_a_tier_that_never_has_demand_does_not_stop_the_others(tmp_path):
    profile = tmp_path / "profile.csv"
    profile.write_text("hour,all,701\n" + "".join(f"{h},1,{int(h > 7)}\n" for h in range(24)))
    plant = make_plant("36", steps=6, load_profile=str(profile), priorities={"701": 5})
    plain = make_plant("36", steps=6, load_profile=str(profile))
    served_kwh = [one_day(each).outcomes.served_kwh.sum() for each in (plant, plain)]
    assert served_kwh[0] == pytest.approx(served_kwh[1], rel=0.01)
    assert served_kwh[0] > 0


def test_decisions_do_not_depend_on_where_their_arrays_lie_in_memory():
    plant, rng, clutter, found = bundled_plant("33"), np.random.default_rng(0), [], set()
    scenarios = make_source(plant, "stress").draw("validation", 4, 5)
    for _ in range(200):
        clutter.append(np.empty(rng.integers(1, 200)))
        found.add(wild_day(plant, scenarios, 0, 1.0).requested.p_kw.tobytes())
    assert len(found) == 1
