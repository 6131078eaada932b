import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import ray
import safetensors.numpy
import torch
import yaml

from envs.simulation.plant import local_plant
from envs.simulation.rollout import rollout
from envs.simulation.signals import Decision
from pipeline.ppo.learner import PpoLearner, estimate_advantages
from pipeline.ppo.rllib import affine_layers
from pipeline.ppo.settings import PpoSettings
from solvers.learning.learner import Training
from solvers.policies.decoded_policy import untrained
from solvers.policies.decoder import environment_decoder
from solvers.policies.policy import Layer, load_policy
from tests.circuits import village
from tests.feeders import CONF, bundled_plant, make_source
from tests.outages import hybrid
from tests.solvers.small_feeders import cliff_plant
from tests.stored import V1

MANUAL = Path(__file__).parents[2] / "docs" / "gymnasium.md"


@pytest.fixture(autouse=True)
def without_ray(monkeypatch):
    monkeypatch.setattr(ray, "init", lambda *_, **__: pytest.fail("RLlib tried to start Ray"))
    monkeypatch.setattr("ray._private.worker.init", ray.init)
    yield
    assert not ray.is_initialized()


def make_learner(feeder="36", scenario="uncertain", seed=0, device="cpu", start=None, **settings):
    plant = bundled_plant(feeder) if isinstance(feeder, str) else feeder
    training = Training(plant, make_source(plant, scenario), seed, device, start)
    return PpoLearner(PpoSettings(**{"episodes": 4, **settings}), training)


def validation_score(learner, controller):
    scenarios = learner.training.source.draw("validation", 16, 0)
    return rollout(learner.training.plant, controller, scenarios).episodes().score.mean()


def test_it_starts_at_the_untrained_decoder_and_beats_it():
    learner = make_learner("36", iterations=24, episodes=64)
    plant = learner.training.plant
    decoder = environment_decoder(plant)  # `untrained`, but for its merit order
    zero = np.zeros((1, decoder.size))
    start = validation_score(
        learner, lambda seen: Decision(decoder(seen, zero.repeat(len(seen.online), 0)))
    )
    assert validation_score(learner, learner.policy().controller(plant)) == start
    for _ in range(24):
        learner.iterate()
    assert validation_score(learner, learner.policy().controller(plant)) > 1.002 * start


def test_the_penalty_lowers_violations():
    def violations_after_training(penalty):
        settings = {"episodes": 64, "noise": 0.2, "learning_rate": 0.002}
        # Spread evenly, this fuel puts the turbine just beyond what its ramp allows.
        learner = make_learner(cliff_plant(0.5, fuel=480), violation_penalty=penalty, **settings)
        return [learner.iterate() for _ in range(12)][-1]["train/violations"]

    assert violations_after_training(3) < 0.7 * violations_after_training(0)


def test_a_warm_start_explores_around_the_stored_policy_unscaled_and_unclipped():
    blank, rng = make_learner(hidden=(8, 5, 7)).policy(), np.random.default_rng(0)
    layers = [Layer(*(rng.normal(0, 0.5, part.shape) for part in layer)) for layer in blank.layers]
    learner = make_learner(start=replace(blank, layers=tuple(layers)), noise=1e-8)
    experience = learner.explore(rng)
    assert np.abs(experience.actions).max() > 1.5

    plant = learner.training.plant
    for policy in (learner.training.start, learner.policy()):
        expected = rollout(plant, policy.controller(plant), learner.env.scenarios)
        np.testing.assert_allclose(experience.score, expected.outcomes.score, atol=0.01)


def test_a_version_1_policy_is_a_warm_start():
    old = load_policy(V1 / "policies/ppo")
    learner = make_learner(local_plant(old.feeder), start=old)
    plant = learner.training.plant
    before = validation_score(learner, old.controller(plant))
    learner.iterate()
    assert learner.policy().format_version == 4
    assert validation_score(learner, learner.policy().controller(plant)) > 0.98 * before


@pytest.mark.parametrize("done", [0, 2])
def test_a_restored_learner_goes_on_exactly(done):
    original, restored = make_learner(epochs=2), make_learner(epochs=2)
    for _ in range(done):
        original.iterate()
    state = original.state()
    expected = [original.iterate() for _ in range(2)]

    restored.iterate()
    restored.restore(safetensors.numpy.load(safetensors.numpy.save(state)))
    assert [restored.iterate() for _ in range(2)] == expected
    np.testing.assert_equal(restored.state(), original.state())


def test_the_seed_matters():
    assert make_learner(seed=0).iterate() != make_learner(seed=1).iterate()


def test_advantages_by_hand():
    rewards = np.array([[11.0, 9.0], [7.0, 3.0]])  # less each step's mean: ±1, then ±2
    values = np.array([[0.0, 0.0], [1.0, -1.0]])
    settings = PpoSettings(gamma=0.5, gae_lambda=0.5)
    advantages, targets = estimate_advantages(rewards, values, settings)
    np.testing.assert_allclose(targets, [[1.75, -1.75], [2, -2]])  # 1 + 0.5 × 1 + 0.25 × (2 − 1)
    np.testing.assert_allclose(advantages, np.array([[1.75, -1.75], [1, -1]]) / 2.03125**0.5)


def test_a_fresh_process_is_silent_and_writes_nothing(tmp_path):
    program = (
        "import ray; ray.init = ray._private.worker.init = None\n"
        "from tests.pipeline.test_ppo import make_learner\n"
        "assert make_learner().iterate()['update/kl'] > 0 and not ray.is_initialized()"
    )
    variables = os.environ | {"HOME": str(tmp_path), "PYTHONPATH": str(CONF.parent)}
    command = [sys.executable, "-c", program]
    done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.filterwarnings("ignore:.*meta parameter")
def test_the_networks_are_built_on_the_configured_device():
    module = make_learner(device="meta").module
    assert {tensor.device.type for tensor in module.state_dict().values()} == {"meta"}


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_agrees_with_the_cpu():
    on_gpu, on_cpu = make_learner(device="cuda").iterate(), make_learner().iterate()
    assert on_gpu == pytest.approx(on_cpu, rel=0.05, abs=1e-3)


def test_the_config_and_the_manual_give_the_defaults():
    assert PpoSettings.parse(yaml.safe_load((CONF / "algo/ppo.yaml").read_text())) == PpoSettings()
    rows = re.findall(r"\| `(\w+)` \| `(.+?)` \|", MANUAL.read_text().partition("## `algo")[2])
    documented = {key: yaml.safe_load(value) for key, value in rows}
    assert documented == PpoSettings().model_dump(mode="json", exclude={"name"})


def test_it_learns_on_an_unbalanced_island():
    plant = village()[0]
    learner = make_learner(plant, iterations=10, episodes=64)
    for _ in range(10):
        learner.iterate()
    trained = validation_score(learner, learner.policy().controller(plant))
    assert trained > 1.002 * validation_score(learner, untrained(plant))


def test_with_an_open_end_the_critic_stands_in_for_the_steps_after_the_last():
    plant, source = hybrid({"steps": 5}, start_charge=[0.2, 1])
    settings = PpoSettings(episodes=4, violation_penalty=0)
    learner = PpoLearner(settings, Training(plant, source, 0, "cpu", None))
    critic = affine_layers(learner.networks["critic"])[-1]
    torch.nn.init.zeros_(critic.weight)
    torch.nn.init.constant_(critic.bias, 3.0)
    played = learner.explore(np.random.default_rng(0))
    added = played.rewards - played.score / learner.env.reward_unit_kwh
    assert added.mean(axis=1) == pytest.approx([0, 0, 0, 0, 3 * settings.gamma], abs=1e-6)
    assert np.isfinite(learner.iterate()["update/kl"])
