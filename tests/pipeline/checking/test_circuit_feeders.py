"""What was stored with its capacitors on keeps them, and `check` holds little demand at once."""

import json
import tracemalloc
from pathlib import Path

import pytest

from envs.errors import InputError
from envs.grid.feeder_record import fingerprint
from envs.readers.feeder_builder import build_feeder
from envs.scenarios import parts
from envs.scenarios.settings import ScenarioSettings
from envs.scenarios.source import build_source
from envs.simulation.plant import local_plant
from pipeline import pull
from pipeline.checking.feeder_case import feeder_base_case
from pipeline.checking.inspection import WEATHER_SAMPLES, inspect_feeder
from pipeline.checking.problem import read_problem
from pipeline.config.composition import compose
from pipeline.config.sweep_config import SweepConfig
from pipeline.orchestration.resumption import resumed_config
from pipeline.storage.store import Store
from pipeline.training.sweep_state import SweepState
from solvers.policies.policy import save_policy
from tests.commands import run
from tests.feeders import make_plant
from tests.solvers.random_controllers import random_policy

VALLEY = f"+feeder={Path(__file__).parents[2]}/inputs/switched-capacitors-stay-on/feeder.yaml"


def config(kind, *arguments):
    return kind.parse(compose(list(arguments), kind))


def with_its_bank_on():
    return build_feeder(config(SweepConfig, VALLEY, "feeder.capacitors=as_solved").feeder)


def test_evaluate_and_pull_leave_a_stored_policys_bank_on(tmp_path):
    policy = random_policy(local_plant(with_its_bank_on()))
    assert not pull._if_unfit(policy, config(pull.PullConfig, VALLEY))
    assert pull._if_unfit(policy, config(pull.PullConfig, VALLEY, "feeder.capacitors=off"))
    save_policy(policy, tmp_path / "policy")
    arguments = "policy=policy", "controllers=[policy]", "episodes=1", "cluster.cpus=1"
    assert "With no load, the island breaks" in run(tmp_path, "evaluate", VALLEY, *arguments)


def test_a_warm_start_from_such_a_policy_is_told_the_key(tmp_path):
    save_policy(random_policy(local_plant(with_its_bank_on())), tmp_path / "policy")
    arguments = VALLEY, f"warm_start={tmp_path}/policy"
    with pytest.raises(InputError, match=r"Add feeder\.capacitors=as_solved"):
        read_problem(config(SweepConfig, *arguments))
    assert read_problem(config(SweepConfig, *arguments, "feeder.capacitors=as_solved")).start


@pytest.mark.parametrize("typed_again", [[], [VALLEY]])
@pytest.mark.parametrize("has_the_key", [False, True])
def test_a_sweep_that_began_without_the_key_resumes_with_it_on(tmp_path, has_the_key, typed_again):
    arguments = "name=a", f"cluster.storage={tmp_path}"
    SweepState(Store(str(tmp_path)), "a").open(config(SweepConfig, VALLEY, *arguments), {})
    file = tmp_path / "sweeps/a/sweep.json"
    sweep = json.loads(file.read_text())
    if not has_the_key:
        del sweep["config"]["feeder"]["capacitors"]
    file.write_text(json.dumps(sweep))
    resumed = resumed_config(config(SweepConfig, "resume=true", *arguments, *typed_again))
    is_on = fingerprint(build_feeder(resumed.feeder)) == fingerprint(with_its_bank_on())
    assert is_on != has_the_key


def test_check_never_holds_the_demand_of_all_its_episodes(monkeypatch):
    monkeypatch.setattr(parts, "PART_FIGURES", 10_000)
    feeder = make_plant("141", renewables=[]).feeder
    source = build_source(feeder, ScenarioSettings(demand_error=0.1))
    case = feeder_base_case(feeder, "case141")
    inspect_feeder(case, source, [])  # which loads the kernels
    tracemalloc.start()
    try:
        report = inspect_feeder(case, source, [])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < WEATHER_SAMPLES * feeder.loads.demand_kw.nbytes
    demand_kwh = feeder.loads.demand_kw.sum() * feeder.rules.step_hours
    assert report["demand_kwh"] == pytest.approx(demand_kwh, rel=0.02)
