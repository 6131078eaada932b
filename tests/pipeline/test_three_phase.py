"""The commands on an OpenDSS circuit, with real Ray and real MLflow."""

import csv
import shutil

import gymnasium
import mlflow.pyfunc
import numpy as np
import pytest
import yaml
from gymnasium.utils.env_checker import check_env

from envs.simulation.rollout import rollout
from solvers.policies.decoded_policy import untrained
from tests.circuits import VILLAGE, island_values
from tests.commands import client, run, runs


def test_a_sweep_ships_a_policy_that_needs_the_circuit_no_more(tmp_path):
    circuit = shutil.copy(VILLAGE, tmp_path)
    values = island_values("village", 900) | {"network": VILLAGE.name}
    (tmp_path / "village.yaml").write_text(yaml.safe_dump(values))
    small = ["seed=0", "algo.iterations=2", "algo.plans=1", "cluster.cpus=2", "cluster.workers=1"]
    baselines = ["sweep.baselines=[greedy,mpc_full,bfl]", "sweep.mpc_episodes=1"]
    baselines += ["sweep.bfl={episodes:2,episodes_per_shard:2,iterations:5}"]
    run(tmp_path, "sweep", "+feeder=village.yaml", "sweep=smoke", *small, *baselines)
    (sweep,) = runs(tmp_path, "sweep")
    names = [each.info.run_name for each in runs(tmp_path, "baseline")]
    assert names == ["bfl", "greedy", "mpc_full", "untrained"]
    assert sweep.data.metrics["test/violations"] == 0

    run(tmp_path, "pull", "+feeder=village.yaml", "out=policy")
    (tmp_path / circuit).unlink()
    run(tmp_path, "evaluate", "policy=policy", "episodes=4")
    with (tmp_path / "evaluation" / "episodes.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["controller"] == "policy"]
    score, bound = (sum(float(row[key]) for row in rows) for key in ("score", "bound"))
    assert score / bound == pytest.approx(sweep.data.metrics["test/score_ratio"])
    refusal = run(tmp_path, "evaluate", "policy=policy", "controllers=[mpc]", code=2)
    assert "mpc cannot model an unbalanced network" in refusal

    (version,) = client(tmp_path).search_model_versions()
    model = mlflow.pyfunc.load_model(version.source)
    (decision,) = model.predict(model.input_example)
    assert decision["safe"]
    assert decision["pickup"]["clinic"] > 0


def test_the_environments_zero_action_is_the_untrained_controller():
    env = gymnasium.make("pipeline.gym:Relight-v1", feeder="123", overrides=["feeder.steps=3"])
    check_env(env.unwrapped, skip_render_check=True)
    env.reset(seed=0)
    steps = [env.step(np.zeros(env.action_space.shape))[4] for _ in range(3)]
    batch = env.unwrapped.batch
    played = rollout(batch.plant, untrained(batch.plant), batch.scenarios)
    assert [info["score"] for info in steps] == pytest.approx(played.outcomes.score[:, 0])
    assert not any(info["violations"]["phase_current"] for info in steps)
