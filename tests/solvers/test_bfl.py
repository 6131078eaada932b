import numpy as np
import pytest
import safetensors.numpy

from envs.errors import InputError
from envs.simulation.rollout import rollout
from solvers.baselines.catalogue import BaselineSettings, baseline_controller
from solvers.learning.bfl.dataset import (
    FORMAT_VERSION,
    dataset_key,
    make_shard,
    read_shard,
    shard_count,
)
from solvers.learning.bfl.encoding import decode_action
from solvers.learning.bfl.learner import BflLearner
from solvers.learning.bfl.settings import BflSettings
from solvers.learning.learner import Training
from solvers.policies.policy import load_policy, save_policy
from tests.feeders import make_plant, make_source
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
    stored = read_shard((V1.parent / f"bfl_shard_v{FORMAT_VERSION}.safetensors").read_bytes())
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
