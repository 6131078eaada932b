"""The bundled town, and a sweep's config for an outage of unknown length."""

import pytest

from envs.errors import InputError
from envs.simulation.plant import local_plant
from pipeline.checking.problem import read_problem
from pipeline.config.composition import compose
from pipeline.config.search import Search, trial_config
from pipeline.config.sweep_config import SweepConfig
from pipeline.orchestration.resumption import resumed_config
from pipeline.storage.store import Store
from pipeline.training.sweep_state import SweepState
from solvers.policies.policy import save_policy
from tests.solvers.random_controllers import random_policy

TRUCK = "{unit:diesel,fuel:500,hour:30}"


def town(*arguments):
    return SweepConfig.parse(compose(["+feeder=town", *arguments], SweepConfig))


@pytest.mark.parametrize(
    ("arguments", "name", "shape"),
    [
        ([], "storm", "solar"),
        (["scenario=stress"], "stress", "solar"),
        (["scenario.file=year.csv", "+scenario.sites={pv:pv}"], "measured", "wind"),
        (["scenario=measured", "scenario.file=year.csv"], "measured", "wind"),
    ],
)
def test_the_town_keeps_its_outage_in_any_weather(arguments, name, shape):
    config = town(*arguments)
    scenario = config.scenario
    assert (scenario.name, scenario.shape, config.feeder.steps) == (name, shape, 306)
    assert (scenario.duration.median_hours, scenario.duration.p90_hours) == (37, 160)
    assert (scenario.start_hour, scenario.demand_error) == ("any", 0.08)


def test_a_scenarios_own_keys_prevail_over_the_towns(tmp_path):
    (tmp_path / "storm.yaml").write_text("file: year.csv\nduration: {p90_hours: 80}")
    duration = town(f"scenario={tmp_path}/storm.yaml").scenario.duration
    assert (duration.median_hours, duration.p90_hours) == (37, 80)
    assert town("scenario=perfect").scenario.demand_error == 0


@pytest.mark.parametrize(
    ("arguments", "steps"),
    [([], 72), (["feeder.steps=96"], 96), (["feeder.critical=null"], 24)],
)
def test_without_its_duration_the_town_has_a_known_end(arguments, steps):
    config = town("scenario.duration=null", *arguments)
    assert (config.scenario.duration, config.feeder.steps) == (None, steps)
    assert "algo.gamma" in Search(config).space
    assert config.sweep.validation_episodes == 64


@pytest.mark.parametrize("sweep", ["default", "large"])
@pytest.mark.parametrize("algo", ["cpo", "ppo"])
def test_the_duration_is_the_only_discount(algo, sweep):
    config = town(f"algo={algo}", f"sweep={sweep}")
    assert (config.algo.gamma, "algo.gamma" in Search(config).space) == (1, False)


def test_a_user_may_still_discount(tmp_path):
    assert town("algo=ppo", "algo.gamma=0.9").algo.gamma == 0.9
    (tmp_path / "own.yaml").write_text("algo_space: {cpo: {algo: {gamma: [0.9, 1]}}}")
    for argument in (
        "sweep.space.algo.gamma=[0.9,1]",
        "sweep.algo_space.cpo.algo.gamma=[0.9,1]",
        f"sweep={tmp_path}/own.yaml",
    ):
        assert Search(town(argument)).space["algo.gamma"] == [0.9, 1]


@pytest.mark.parametrize(
    ("arguments", "counts"),
    [
        ([], (16, 32)),
        (["feeder.steps=36", "feeder.critical=null"], (42, 42)),
        (["sweep.test_episodes=64"], (16, 64)),
        (["sweep=smoke"], (2, 4)),
    ],
)
def test_long_episodes_get_fewer_bounds_once(arguments, counts):
    for config in (town(*arguments), trial_config(town(*arguments), {})):
        assert (config.sweep.validation_episodes, config.sweep.test_episodes) == counts


@pytest.mark.parametrize(
    "key",
    [
        "scenario.duration",
        "scenario.duration.median_hours",
        "feeder.critical.hours",
        "feeder.step_hours",
    ],
)
def test_keys_that_set_the_steps_cannot_be_searched(key):
    with pytest.raises(InputError, match=f"sweep.space.{key}: .*Run one sweep per value"):
        Search(town(f"sweep.space.{key}=[12,24]"))


def test_a_searched_scenario_keeps_the_outage():
    config = town("scenario.start_fuel=[0.5,1]")
    scenario = trial_config(config, {"scenario": "stress"}).scenario
    assert (scenario.duration, scenario.start_fuel) == (config.scenario.duration, (0.5, 1))


def test_a_trial_may_train_from_another_start_than_it_is_judged_on():
    searched = "sweep.space.scenario.start_fuel=[null,[0.2,1]]"
    problem = read_problem(town("scenario.start_fuel=0.5", searched))
    for value, expected in ((None, None), ([0.2, 1], (0.2, 1))):
        source = problem.trial_source({"scenario.start_fuel": value})
        assert (source.feeder.outage.start_fuel, source.feeder.open_ended) == (expected, True)


def test_searched_deliveries_must_leave_the_network_as_it_is():
    searched = f"sweep.space.scenario.deliveries=[[],[{TRUCK}]]"
    assert read_problem(town(searched)).search.size > 2
    with pytest.raises(InputError, match="deliveries: the cpo network has another size"):
        read_problem(town(searched, "scenario.duration=null", "feeder.critical=null"))


def test_a_warm_start_may_have_other_odds_but_must_fit(tmp_path):
    save_policy(random_policy(local_plant(read_problem(town()).source.feeder)), tmp_path)
    warm = f"warm_start={tmp_path}"
    others = ("scenario.duration.median_hours=20", "feeder.critical.hours=48", "scenario=solar")
    assert read_problem(town(warm, *others, f"scenario.deliveries=[{TRUCK}]")).start
    with pytest.raises(InputError, match=r"trained with another feeder\.critical"):
        read_problem(town(warm, "feeder.critical=null"))
    with pytest.raises(InputError, match="this policy is for an outage of unknown length"):
        read_problem(town(warm, "scenario.duration=null"))


def test_the_default_baselines_suit_the_problem():
    problem = read_problem(town())
    assert {"greedy", "critical_only", "mpc_budget"} <= set(problem.config.sweep.baselines)
    assert "mpc" not in problem.config.sweep.baselines
    assert "mpc is left out, as the paper's model lacks an outage of unknown" in problem.notes[0]


@pytest.mark.parametrize("typed_again", [False, True])
def test_a_resumed_sweep_has_the_config_that_it_began_with(tmp_path, typed_again):
    place = ("name=a", f"cluster.storage={tmp_path}")
    keys = ("scenario=stress", "scenario.duration.median_hours=20", "feeder.steps=96")
    begun = read_problem(town(*place, *keys, "sweep.space.feeder.critical.probability=[0.99,1]"))
    SweepState(Store(str(tmp_path)), "a").open(begun.config, begun.inputs())
    again = [*place, "resume=true", *("+feeder=town", *keys) * typed_again]
    resumed = read_problem(resumed_config(SweepConfig.parse(compose(again, SweepConfig))))
    assert resumed.config.model_dump() == begun.config.model_dump() | {"resume": True}
    assert resumed.inputs() == begun.inputs()
    with pytest.raises(InputError, match=r"median_hours was 20\.0 and is now 37\.0"):
        resumed_config(town(*place, "resume=true", "scenario=stress", "feeder.steps=96"))
