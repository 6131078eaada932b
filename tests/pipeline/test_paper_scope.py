import re

import pytest

from envs.errors import InputError
from pipeline.checking.problem import read_problem
from pipeline.config.composition import compose
from pipeline.config.sweep_config import SweepConfig
from pipeline.gym import make_env


def problem(*arguments):
    return read_problem(SweepConfig.parse(compose(list(arguments), SweepConfig)))


@pytest.mark.parametrize(
    ("key", "named"),
    [
        ("feeder.storage=[{bus: Field, droop: true}]", "forms the grid (droop of ess_Field)"),
        ("feeder.droop_setpoints=dispatched", "dispatched set-points"),
        ("feeder.turbines=[{bus: Plant, droop: true, p_min_kw: 9}]", "p_min_kw of mt_Plant"),
        ("feeder.turbines=[{bus: Plant, droop: true, idle_fuel_per_h: 1}]", "idle_fuel_per_h of"),
        ("scenario.demand_error=0.1", "scenario.demand_error"),
        ("scenario.profile_hour=5", "follows the clock"),
    ],
)
def test_the_papers_learner_and_the_first_environment_refuse_by_name(key, named):
    with pytest.raises(InputError, match=f"algo=cpo_paper cannot model .*{re.escape(named)}"):
        problem("feeder=solar_island", "algo=cpo_paper", key)
    with pytest.raises(InputError, match=f"Relight-v0 cannot model .*{re.escape(named)}"):
        make_env(feeder="solar_island", overrides=[key], version=0)


def test_a_card_holds_the_conditions_of_its_own_trial():
    sweep = problem("feeder=solar", "scenario.start_hour=any")
    plain, searched = sweep.origin({"seed": 1}), sweep.origin({"scenario.demand_error": 0.2})
    assert (plain["start_hour"], plain["profile_hour"], plain["demand_error"]) == ("any", 0, 0)
    assert searched["demand_error"] == pytest.approx(0.2, abs=0.01)


def test_the_papers_mpc_is_left_out_of_a_circuits_default_baselines():
    circuit, balanced = problem("feeder=123"), problem("feeder=36")
    assert circuit.config.sweep.baselines == ("greedy", "mpc_budget", "mpc_full", "bfl")
    assert "mpc is left out" in circuit.notes[0]
    assert "mpc" in balanced.config.sweep.baselines
    assert not balanced.notes


@pytest.mark.parametrize(
    "keys",
    [
        "sweep.baselines=[greedy,mpc]",
        "sweep.bfl.teacher=mpc",
        "algo=bfl sweep.space.algo.teacher=[mpc_full,mpc]",
        "algo=cpo_paper",
    ],
)
def test_a_circuit_refuses_what_is_the_papers_alone(keys):
    with pytest.raises(InputError, match=r"(mpc|cpo_paper) cannot model .*an unbalanced network"):
        problem("feeder=123", *keys.split())


def test_the_first_environment_refuses_a_circuit():
    with pytest.raises(InputError, match=r"Relight-v0 cannot model .*an unbalanced network"):
        make_env(feeder="123", version=0)
