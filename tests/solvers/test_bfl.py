import numpy as np
import pytest
import safetensors.numpy

from envs.errors import InputError
from envs.simulation.plant import observe
from envs.simulation.rollout import black_start, rollout
from envs.simulation.signals import initial_state
from solvers.baselines.catalogue import BaselineSettings, baseline_controller
from solvers.bound import bounds
from solvers.learning.bfl.dataset import (
    FORMAT_VERSION,
    dataset_key,
    make_shard,
    read_shard,
    shard_count,
)
from solvers.learning.bfl.encoding import decode_action, encode_observation
from solvers.learning.bfl.learner import BflLearner
from solvers.learning.bfl.settings import BflSettings
from solvers.learning.learner import Training
from solvers.policies.policy import load_policy, save_policy
from solvers.safety import with_safety_filter
from tests.feeders import feeder_values, make_plant, make_source
from tests.outages import hybrid, island
from tests.solvers.small_feeders import generator_set, two_bus_plant
from tests.stored import V1

MPC = BaselineSettings(window=2)
SETTINGS = BflSettings(
    episodes=11, episodes_per_shard=4, iterations=150, hidden=(32,), batch_size=16
)
PLANT = make_plant("36", steps=4)
SOURCE = make_source(PLANT)


@pytest.fixture(scope="module")
def shards():
    return [make_shard(PLANT, SOURCE, SETTINGS, MPC, i) for i in range(shard_count(SETTINGS))]


def changed(**values):
    return SETTINGS.model_copy(update=values)


def learner(shards, settings=SETTINGS, seed=0, start=None):
    return BflLearner(settings, Training(PLANT, SOURCE, seed, start=start), shards)


def test_a_shard_holds_the_teachers_commands_on_training_scenarios(shards):
    assert len(set(shards)) == 3
    assert make_shard(PLANT, SOURCE, changed(episodes=50), MPC, 1) == shards[1]
    teacher = baseline_controller("mpc_budget", PLANT, MPC)
    asked = rollout(PLANT, teacher, SOURCE.draw("train", 1, 0, batch=1)).requested
    stored = decode_action(PLANT.feeder, read_shard(shards[1])["targets"][0]).command
    for ours, theirs in zip(stored, asked, strict=True):
        assert ours == pytest.approx(theirs[:, 0], abs=1e-4)


def test_the_key_follows_what_makes_the_shards_and_nothing_else():
    key = dataset_key(SOURCE, SETTINGS, MPC)
    assert dataset_key(make_source(PLANT), changed(episodes=99, hidden=(3,)), MPC) == key
    others = [
        dataset_key(make_source(make_plant("36", steps=4, leeway=0.1)), SETTINGS, MPC),
        dataset_key(make_source(PLANT, "paper"), SETTINGS, MPC),
        dataset_key(make_source(PLANT, outages=[{"step": 1}]), SETTINGS, MPC),
        dataset_key(SOURCE, changed(teacher="mpc"), MPC),
        dataset_key(SOURCE, changed(data_seed=1), MPC),
        dataset_key(SOURCE, changed(episodes_per_shard=2), MPC),
        dataset_key(SOURCE, SETTINGS, BaselineSettings()),
    ]
    assert len({key, *others}) == 1 + len(others)


def test_the_key_follows_the_figures_in_a_weather_file(tmp_path):
    def key(last):
        rows = [f"{hour},0.5,0.5,0.4,{0.3 if hour != 9 else last}" for hour in range(24 * 21)]
        (tmp_path / "w.csv").write_text(
            "\n".join(["hour,a_forecast,a_actual,b_forecast,b_actual", *rows])
        )
        source = make_source(PLANT, "measured", file=str(tmp_path / "w.csv"))
        return dataset_key(source, SETTINGS, MPC)

    assert key(0.3) == key(0.3) != key(0.31)


def test_todays_teacher_makes_the_stored_shard_of_this_format_version():
    plant = make_plant("solar_island")
    source, settings = make_source(plant, "solar"), BflSettings(episodes_per_shard=1)
    made = read_shard(make_shard(plant, source, settings, BaselineSettings(), 0))
    stored = read_shard((V1.parent / f"v{FORMAT_VERSION}/bfl_shard.safetensors").read_bytes())
    # Solvers may break a tie between loads differently, so compare the load served.
    demand_kw = plant.feeder.loads.demand_kw
    ours, theirs = (
        (decode_action(plant.feeder, shard["targets"][0]).command.pickup * demand_kw).sum()
        for shard in (made, stored)
    )
    assert made["inputs"].shape == stored["inputs"].shape
    assert ours == pytest.approx(theirs, rel=2e-3)


def test_damaged_and_newer_shards_are_refused(shards):
    flipped = bytearray(shards[0])
    flipped[len(flipped) // 2] ^= 1
    foreign = safetensors.numpy.save({"inputs": np.ones(2)})
    for content in (b"", b"text", shards[0][:-9], bytes(flipped), foreign):
        with pytest.raises(InputError, match="damaged"):
            read_shard(content)
    with pytest.raises(InputError, match="format version 99"):
        read_shard(safetensors.numpy.save({"format_version": np.array([99])}))


def test_it_learns_to_copy_its_teacher(shards, tmp_path):
    pupil = learner(shards)
    history = [pupil.iterate() for _ in range(SETTINGS.iterations)]
    assert history[-1]["loss/validation"] < history[0]["loss/validation"] / 4
    save_policy(pupil.policy(), tmp_path)
    policy, held_out = load_policy(tmp_path), read_shard(shards[0])
    error = policy.forward(held_out["inputs"][0]) - held_out["targets"][0]
    assert np.mean(error**2) == pytest.approx(history[-1]["loss/validation"], rel=1e-3)

    scenarios = SOURCE.draw("test", 4, 0)
    ours = rollout(PLANT, policy.controller(PLANT), scenarios)
    theirs = rollout(PLANT, baseline_controller("mpc_budget", PLANT, MPC), scenarios)
    assert ours.episodes().score.sum() > 0.85 * theirs.episodes().score.sum()
    net_kw = ours.notes["discharge_kw"] - ours.notes["charge_kw"]
    assert net_kw == pytest.approx(ours.requested.p_kw[..., PLANT.feeder.units.storage])


@pytest.mark.parametrize("done", [0, 3])
def test_a_restored_learner_goes_on_exactly(shards, done):
    first, second = learner(shards), learner(shards)
    for _ in range(done):
        first.iterate()
    saved = safetensors.numpy.save(first.state())
    second.iterate()
    second.restore(safetensors.numpy.load(saved))
    assert [first.iterate() for _ in range(2)] == [second.iterate() for _ in range(2)]
    assert learner(shards, seed=1).iterate() != learner(shards).iterate()


def test_a_warm_start_begins_with_the_same_function(shards):
    trained = learner(shards)
    trained.iterate()
    start, inputs = trained.policy(), read_shard(shards[0])["inputs"][0]
    warm = learner(shards, changed(episodes=6), seed=1, start=start).policy()
    assert warm.forward(inputs) == pytest.approx(start.forward(inputs), abs=1e-5)
    with pytest.raises(InputError, match=r"algo.hidden=\[32\]"):
        learner(shards, changed(hidden=(8,)), start=start)


def test_too_few_shards_are_refused(shards):
    with pytest.raises(InputError, match="hold only 8"):
        learner(shards[:2])


def test_the_observed_demand_takes_the_place_of_the_feeders_own():
    feeder = PLANT.feeder
    seen = observe(feeder, SOURCE.draw("test", 1, 0), 0, initial_state(feeder, 1))
    levels = feeder.loads.levels[None]
    own, higher = (
        encode_observation(feeder, seen._replace(demand=now * levels[:, 0], demand_forecast=levels))
        for now in (1, 1.5)
    )
    assert own == pytest.approx(encode_observation(feeder, seen))
    assert (higher - own)[higher != own] == pytest.approx([0.5])


def test_sets_are_rounded_on_or_off_and_one_forms_the_grid():
    feeder = two_bus_plant(100, turbines=[generator_set(name, 100) for name in "ab"]).feeder
    outputs = np.array([[1, a, b, 0, 0] for a, b in ((0.7, 0.1), (0.3, 0.25), (0.05, 0.1))])
    expected = np.array([[70, 0], [40.08, 40.08], [0, 40.08]])
    assert decode_action(feeder, outputs).command.p_kw == pytest.approx(expected)


def test_a_dataset_knows_its_demand_and_its_sets():
    sets = [generator_set("a", 100), generator_set("a", 100, p_min_kw=30)]
    plants = [two_bus_plant(100, steps=3, turbines=[turbine]) for turbine in sets]
    sources = [make_source(plant, demand_error=error) for plant in plants for error in (0, 0.1)]
    assert len({dataset_key(source, SETTINGS, MPC) for source in sources}) == 4
    shard = read_shard(make_shard(plants[0], sources[1], SETTINGS, MPC, 0))
    assert len(np.unique(shard["inputs"][:, 0, -5])) == SETTINGS.episodes_per_shard


@pytest.mark.parametrize("turbines", [[], [generator_set("set", 200, bus="Plant", fuel=400)]])
def test_it_copies_its_teacher_on_a_forming_battery_with_uncertain_demand(turbines):
    battery = feeder_values("solar")["storage"][0] | {"energy_start_kwh": 800}
    plant = make_plant("solar", steps=4, turbines=turbines, storage=[battery])
    source = make_source(plant, "solar", demand_error=0.1, start_hour=16)
    shards = [make_shard(plant, source, SETTINGS, MPC, i) for i in range(shard_count(SETTINGS))]
    pupil = BflLearner(SETTINGS, Training(plant, source, 0), shards)
    for _ in range(SETTINGS.iterations):
        pupil.iterate()
    days = source.draw("test", 3, 0)
    ours = rollout(plant, with_safety_filter(pupil.policy().controller(plant), plant), days)
    theirs = rollout(plant, baseline_controller("mpc_budget", plant, MPC), days)
    assert not ours.outcomes.violations.any()
    assert ours.episodes().score.sum() > 0.85 * theirs.episodes().score.sum() > 0


def test_with_an_open_end_the_inputs_know_neither_the_steps_nor_the_forecasts_length():
    deliveries = [{"unit": "diesel", "fuel": 2000, "hour": [5, 15], "probability": 0.5}]
    (short, _), (long, source) = (hybrid({"steps": n}, deliveries=deliveries) for n in (3, 100))
    seen = black_start(long.feeder, source.draw("test", 2, 0))
    for step in (0, 2, 50, 10**6):
        now = seen._replace(step=step)
        inputs = encode_observation(long.feeder, now)
        one_day = now._replace(forecast_kw=now.forecast_kw[:, :24])
        assert np.array_equal(inputs, encode_observation(short.feeder, one_day))
        assert np.abs(inputs).max() <= 1
    awaited, come = (
        encode_observation(long.feeder, seen._replace(step=6, last_delivery=np.full((2, 1), last)))
        for last in (-1, 6)
    )
    assert (awaited - come).sum(axis=1) == pytest.approx(0.5 * 0.45 / 0.95)


def test_the_teacher_plays_long_episodes_in_parts_and_the_network_copies_it(monkeypatch):
    monkeypatch.setattr("solvers.learning.bfl.settings.TAUGHT_STEPS", 24)
    plant, source = island(start_fuel=[0.5, 1])
    settings = SETTINGS.model_copy(
        update={"episodes": 12, "episodes_per_shard": 6, "iterations": 100}
    )
    shards = [make_shard(plant, source, settings, MPC, index) for index in range(2)]
    fuel = read_shard(shards[0])["inputs"][:, :, 0]
    assert fuel.shape == (6, 22)
    # The first outage goes on into a second part, and the next one does not.
    assert fuel[1, 0] <= fuel[0, -1] < min(fuel[2:4, 0])
    learner = BflLearner(settings, Training(plant, source, 0), shards)
    for _ in range(settings.iterations):
        learner.iterate()
    days = source.draw("test", 2, 0)
    score = rollout(plant, learner.policy().controller(plant), days).outcomes.score.sum()
    assert score > 0.85 * bounds(plant.feeder, days).sum()
