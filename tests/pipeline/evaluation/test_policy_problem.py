"""What `evaluate` keeps of a policy's outage, and what the user may change."""

import csv
from dataclasses import replace

import pytest

from envs.errors import InputError
from envs.simulation.plant import local_plant
from pipeline.checking.problem import read_source
from pipeline.config.composition import compose
from pipeline.evaluate import EvaluateConfig
from pipeline.evaluation.policy_problem import policy_problem
from solvers.policies.policy import Policy, save_policy
from tests.commands import run
from tests.outages import island
from tests.solvers.random_controllers import random_policy

TRAINED = (
    "scenario.duration={median_hours:10,p90_hours:20}",
    "scenario.start_fuel=[0.5,1]",
    "feeder.critical={loads:[Hospital],hours:30,probability:0.9}",
    "feeder.steps=40",
)
EITHER_WAY = pytest.mark.parametrize("named", [(), ("+feeder=town",)])


def config(*arguments):
    return EvaluateConfig.parse(compose(arguments, EvaluateConfig))


def trained(*arguments):
    return Policy("cpo", read_source(config("+feeder=town", *arguments)).feeder, ())


@pytest.fixture(scope="module")
def policy():
    return trained(*TRAINED)


def feeder_for(policy, *arguments):
    return policy_problem(config(*arguments), policy, "folder", True)[0].feeder


@EITHER_WAY
def test_what_is_not_stated_is_the_policys_own(policy, named):
    feeder = feeder_for(policy, *named, "scenario.start_charge=0.2")
    assert feeder.outage == policy.feeder.outage.model_copy(update={"start_charge": (0.2, 0.2)})
    assert (feeder.rules.steps, feeder.critical) == (40, policy.feeder.critical)


@EITHER_WAY
@pytest.mark.parametrize(
    ("argument", "steps"),
    [
        ("feeder.steps=168", 168),
        ("feeder.steps=12", 12),
        ("scenario.duration={median_hours:10,p90_hours:20}", 40),
        ("scenario.duration={median_hours:37,p90_hours:160}", 306),
        ("scenario.duration={median_hours:2,p90_hours:4}", 30),
        ("feeder.critical={hours:96,probability:0.5}", 96),
    ],
)
def test_the_steps_follow_what_is_stated(policy, named, argument, steps):
    feeder = feeder_for(policy, *named, argument)
    assert (feeder.rules.steps, feeder.critical.loads) == (steps, ("Hospital",))


@EITHER_WAY
def test_null_drops_the_policys_odds_but_not_its_duration(named):
    odds = {
        "start_fuel": "0.5",
        "deliveries": "[{unit:diesel,fuel:100,hour:5}]",
        "failures": "{diesel:{availability:0.9}}",
    }
    policy = trained(TRAINED[0], *(f"scenario.{key}={value}" for key, value in odds.items()))
    for dropped in odds:
        outage = feeder_for(policy, *named, f"scenario.{dropped}=null").outage
        assert {key for key in odds if not getattr(outage, key)} == {dropped}
    with pytest.raises(InputError, match="is for an outage of unknown length"):
        feeder_for(policy, *named, "scenario.duration=null")


def test_an_older_policy_for_a_users_own_town_keeps_the_default_scenario():
    older = replace(trained("scenario.duration=null"), format_version=3)
    assert policy_problem(config(), older, "folder", True)[1] == config().scenario


def test_other_critical_loads_keep_the_targets_figures(policy):
    critical = feeder_for(policy, "feeder.critical.loads=[shelter]").critical
    assert (critical.loads, critical.hours) == (("Shelter",), 30)
    with pytest.raises(InputError, match="there is no load Hospitl"):
        feeder_for(policy, "feeder.critical.loads=[Hospitl]")


def test_a_named_scenario_keeps_the_bundled_feeders_keys(policy):
    scenario = policy_problem(config("scenario=stress"), policy, "folder", True)[1]
    assert (scenario.name, scenario.shape, scenario.demand_error) == ("stress", "solar", 0.08)


def test_a_policy_for_a_known_end_keeps_it():
    known = trained("scenario.duration=null")
    assert not feeder_for(known, "scenario.start_fuel=0.5").open_ended
    assert not feeder_for(known, "+feeder=town", "scenario.duration=null").open_ended
    for argument in ("+feeder=town", TRAINED[0], "feeder.steps=168"):
        with pytest.raises(InputError, match="trained for a known end, after 72 steps"):
            feeder_for(known, argument)


def test_other_devices_are_still_refused(policy):
    with pytest.raises(InputError, match=r"they differ in turbines\.fuel"):
        feeder_for(policy, "+feeder=town", "feeder.turbines.diesel.fuel=100")


def test_evaluate_writes_the_curve_for_another_start_and_length(tmp_path):
    save_policy(random_policy(local_plant(island()[1].feeder)), tmp_path / "policy")
    changes = "feeder.steps=8", "scenario.start_fuel=[0.1,0.125]", "survival_episodes=50"
    printed = run(tmp_path, "evaluate", "policy=policy", "episodes=2", "cluster.cpus=1", *changes)
    assert "Survival of hospital" in printed
    with (tmp_path / "evaluation" / "survival.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["controller"] == "critical_only"]
    assert [float(row["probability"]) for row in rows] == [1] * 4 + [0] * 4
    assert float(rows[0]["low"]) == pytest.approx(0.025 ** (1 / 50))
