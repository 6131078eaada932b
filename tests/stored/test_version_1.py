"""Today's code, held to what commit a66d789 stored."""

import json

import gymnasium
import numpy as np
import pytest
import safetensors.numpy

from pipeline.checking.problem import read_problem
from pipeline.config.composition import compose
from pipeline.config.sweep_config import SweepConfig
from solvers.learning.bfl import dataset
from solvers.runtime import Runtime
from tests.stored import V1, unpack_v1_folder, v1_arguments

pytestmark = pytest.mark.filterwarnings("ignore::solvers.runtime.UnusualInputWarning")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return unpack_v1_folder(tmp_path_factory.mktemp("stored"))


@pytest.mark.parametrize("algorithm", ["cpo", "ppo", "bfl", "cpo_paper"])
def test_a_policy_decides_as_it_did(algorithm):
    policy = V1 / "policies" / algorithm
    runtime, filtered = Runtime.load(policy, safety_filter=False), Runtime.load(policy)
    for step in json.loads((policy / "decisions.json").read_text()):
        answer = runtime.decide(**step["request"])
        for key, expected in step["answer"].items():
            assert getattr(answer, key) == pytest.approx(expected, abs=1e-6), key
        assert filtered.decide(**step["request"]).safe


def test_an_mlflow_model_loads_and_answers_its_own_example(folder):
    import mlflow.pyfunc

    (path,) = folder.glob("mlruns/1/*/artifacts/model")
    model = mlflow.pyfunc.load_model(str(path))
    (answer,) = model.predict(model.input_example)
    request = json.loads((path / "serving_input_example.json").read_text())["inputs"]
    assert answer["p_kw"] == Runtime.load(path / "data/policy").decide(**request).p_kw
    assert answer["safe"]
    assert set(model.metadata.get_output_schema().input_names()) <= set(answer)


def test_a_bfl_shard_opens_and_is_found_again_while_its_format_stands(folder, monkeypatch):
    problem = read_problem(SweepConfig.parse(compose(v1_arguments("finished"), SweepConfig)))
    stored = folder / "relight/datasets/1c2f4ae8d9b49825/00000.safetensors"
    shard = dataset.read_shard(stored.read_bytes())
    assert [shard[name].shape[:2] for name in ("inputs", "targets")] == [(2, 6), (2, 6)]
    origin = problem.source, problem.config.sweep.bfl, problem.config.mpc
    assert dataset.dataset_key(*origin) != stored.parent.name
    monkeypatch.setattr(dataset, "FORMAT_VERSION", 1)
    assert dataset.dataset_key(*origin) == stored.parent.name


def test_relight_v0_steps_as_it_did():
    stored = safetensors.numpy.load_file(V1 / "relight_v0.safetensors")
    overrides = ["feeder.steps=12", "feeder.step_hours=2", "feeder.priority_cycle=[1,3]"]
    env = gymnasium.make(
        "pipeline.gym:Relight-v0", feeder="36", scenario="stress", overrides=overrides
    )
    first, _ = env.reset(seed=3)
    observations, rewards, ends, _, infos = zip(*map(env.step, stored["actions"]), strict=True)
    np.testing.assert_allclose([first, *observations], stored["observations"], atol=1e-6)
    np.testing.assert_allclose(rewards, stored["rewards"], atol=1e-8)
    np.testing.assert_allclose([info["score"] for info in infos], stored["info.score"], atol=1e-6)
    assert list(ends) == stored["terminated"].tolist()
