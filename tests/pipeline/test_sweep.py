"""The main path, with real Ray and real MLflow."""

import csv
import json
import re

import numpy as np
import pytest

from solvers.policies.policy import load_policy
from tests.commands import SMALL, Process, assert_whole, client, run, runs

FEEDER = ["+feeder=36", "feeder.steps=6"]
MICROGRID = ["+feeder=solar", "feeder.steps=6", "feeder.turbines=[{bus:Plant,p_min_kw:60}]"]
MICROGRID += ["scenario.start_hour=any", "scenario.demand_error=0.1"]
SMALL_TABLES = "episodes.csv", "service.csv", "survival.csv", "survival_by_month.csv"
BASELINES = [
    "sweep.baselines=[greedy,mpc,mpc_budget,mpc_full,bfl]",
    "sweep.mpc_episodes=1",
    "sweep.bfl={episodes:2,episodes_per_shard:1,iterations:5}",
]


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    output = run(folder, "sweep", *SMALL, *BASELINES, "name=first <b>", fresh=True)
    run(folder, "pull", "+feeder=36", "out=my policy", fresh=True)
    return folder, output


def test_a_sweep_records_its_trials_baselines_and_winner(swept):
    folder, output = swept
    assert_whole(folder, "first <b>", trials=2, iterations=10)
    trials, (parent,) = runs(folder, "trial", "first <b>"), runs(folder, "sweep", "first <b>")
    assert [each.info.run_name for each in trials] == ["00 seed=0", "01 seed=1"]
    assert {each.data.tags["mlflow.parentRunId"] for each in trials} == {parent.info.run_id}
    assert trials[1].data.params["algo.gamma"] == "1.0"
    assert trials[1].data.tags["version.torch"]
    wanted = {"validation/score_ratio", "constraint/voltage_low", "update/kl", "update/recovery"}
    assert wanted <= set(trials[0].data.metrics)
    names = [each.info.run_name for each in runs(folder, "baseline", "first <b>")]
    assert names == ["bfl", "greedy", "mpc", "mpc_budget", "mpc_full", "untrained"]
    files = {entry.path for entry in client(folder).list_artifacts(parent.info.run_id)}
    assert files == {"config.yaml", "figures", "policy", "report.html", *SMALL_TABLES}
    winner = max(trials, key=lambda each: each.data.metrics["best/score_ratio"])
    for each in (winner, *runs(folder, "baseline", "first <b>")):
        curve = client(folder).get_metric_history(each.info.run_id, "test/survival")
        assert sorted(metric.step for metric in curve) == [1, 2, 3, 4, 5, 6]
    assert parent.data.metrics["test/survival_episodes"] == 128

    assert load_policy(folder / "my policy").origin["run"] == winner.info.run_id
    assert winner.data.metrics["test/score_ratio"] == parent.data.metrics["test/score_ratio"]
    assert "python -m pipeline.pull +feeder=36 feeder.steps=6 out=policy" in output
    link = r"  http://127.0.0.1:5000/#/experiments/1/runs\?.*ShareKey=(\w+)"
    key = re.fullmatch(link, output.splitlines()[-1])[1]
    view = json.loads(client(folder).get_experiment("1").tags[f"mlflow.sharedViewState.{key}"])
    table = client(folder).search_runs(["1"], view["searchFilter"], order_by=[view["orderByKey"]])
    assert (len(table), table[0].info.run_id) == (2, winner.info.run_id)
    for column in view["selectedColumns"]:
        kind, name, _ = column.split("`")
        assert name in getattr(table[0].data, kind.rstrip("."))
    assert not re.search(r"INFO|WARNING|Warning|Traceback|pid=", output)
    assert not list((folder / "relight").rglob("checkpoints/*"))


def test_evaluate_repeats_the_sweeps_test_from_stored_results(swept):
    folder, _ = swept
    stored = {path: path.stat().st_mtime for path in (folder / "relight/cache").rglob("*")}
    arguments = ["controllers=[policy,untrained,greedy]", "policy=my policy", "episodes=2"]
    output = run(folder, "evaluate", *arguments, "out=scores", fresh=True)
    assert "Feeder 36" in output
    assert stored == {path: path.stat().st_mtime for path in (folder / "relight/cache").rglob("*")}
    with (folder / "scores/episodes.csv").open(encoding="utf-8-sig") as file:
        rows = [row for row in csv.DictReader(file) if row["controller"] == "policy"]
    ratio = sum(float(row["score"]) for row in rows) / sum(float(row["bound"]) for row in rows)
    (parent,) = runs(folder, "sweep", "first <b>")
    assert ratio == pytest.approx(parent.data.metrics["test/score_ratio"], abs=1e-5)
    written = {path.name for path in (folder / "scores").iterdir()}
    assert written == {*SMALL_TABLES, "schedule.csv", "buses.csv", "report.html"}
    assert "Warning" not in output
    other_days = ["scenario.start_hour=any", "safety_filter=true", "controllers=[policy,untrained]"]
    filtered = run(folder, "evaluate", *FEEDER, "policy=my policy", "episodes=2", *other_days)
    assert "unfiltered" in filtered
    warning = "The policy was trained for starts at hour 0, and these episodes start at any hour"
    assert f"Warning: {warning}" in filtered
    assert warning in (folder / "evaluation/report.html").read_text()


def test_the_registered_model_loads_by_its_alias(swept, monkeypatch):
    import mlflow

    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{swept[0]}/mlflow.db")
    model = mlflow.pyfunc.load_model("models:/relight-36@best")
    assert len(model.predict(model.input_example)) > 0


def test_a_worse_sweep_with_a_failed_trial_does_not_displace_the_best(swept):
    folder, _ = swept
    # No array can be as wide as the first of these layers.
    space = f"sweep.space={{seed:0,algo:{{hidden:[[{2**62}],[32]]}}}}"
    # On so short a day even an untrained `cpo` is at the bound; `cpo_paper` starts far below it.
    worse = [*FEEDER, "sweep=smoke", "algo=cpo_paper", "sweep.test_episodes=2", "cluster.cpus=1"]
    output = run(folder, "sweep", *worse, space, "name=worse")
    failed, finished = sorted(runs(folder, "trial", "worse"), key=lambda each: each.info.status)
    assert (failed.info.status, finished.info.status) == ("FAILED", "FINISHED")
    assert "ValueError" in failed.data.tags["relight.error"]
    assert f"run={finished.info.run_id}" in output
    unfit = run(folder, "pull", "+feeder=36", "out=again")
    assert "Warning: again: this policy is for another version of feeder 36" in unfit
    assert load_policy(folder / "again").origin == load_policy(folder / "my policy").origin
    assert "has no policy" in run(folder, "pull", f"run={failed.info.run_id}", code=2)
    assert "not 33" in run(folder, "pull", "+feeder=33", f"run={finished.info.run_id}", code=2)


def test_a_warm_start_begins_where_the_policy_ended_and_search_stops_bad_trials(swept):
    folder, _ = swept
    search = ["sweep=large", "sweep.search=optuna", "sweep.trials=14", "algo.iterations=9"]
    sizes = [
        "sweep.finalists=2",
        "sweep.finalist_seeds=2",
        "algo.report_every=1",
        "algo.episodes=8",
    ]
    judged = ["validation_episodes=2", "screening_episodes=32", "test_episodes=2", "baselines=[]"]
    judged = [f"sweep.{each}" for each in judged] + ["cluster.cpus=2"]
    run(folder, "sweep", *FEEDER, *search, *sizes, *judged, "warm_start=my policy", "name=warm")
    trials, finalists = runs(folder, "trial", "warm"), runs(folder, "finalist", "warm")
    assert len(trials) == 14
    assert {each.data.tags["relight.state"] for each in trials} == {"finished", "stopped"}
    assert len({each.data.tags["relight.learner"] for each in trials}) <= 4  # actors are reused
    assert (
        sorted(each.data.params["seed"] for each in finalists) == ["1000000"] * 2 + ["1000001"] * 2
    )
    curve = client(folder).get_metric_history(trials[0].info.run_id, "validation/score_ratio")
    start = load_policy(folder / "my policy").origin["validation_score_ratio"]
    assert min(curve, key=lambda metric: metric.step).value == pytest.approx(start, abs=1e-5)


def test_a_sweep_without_a_usable_trial_fails(tmp_path):
    broken = ["algo.noise=1e-200", "algo.plans=0", "seed=0"]
    small_tank = "feeder.turbines=[{bus:702,droop:true},{bus:708,droop:true,fuel:20}]"
    output = run(tmp_path, "sweep", *SMALL, *broken, small_tank, code=1)
    assert "so all stop when mt_708 runs dry" in output
    assert "No trial produced a policy" in output
    assert [each.info.status for each in runs(tmp_path)] == ["FAILED", "FAILED"]


def test_a_grid_stops_its_losers_and_an_unsafe_winner_says_so_everywhere(tmp_path):
    # A network that has imitated two days breaks limits when units trip.
    grid = ["sweep.space={seed:0,algo:{learning_rate:[1e-4,10]}}", "sweep.early_stopping=true"]
    bfl = ["algo=bfl", "algo.iterations=90", "algo.report_every=1000", "algo.episodes=2"]
    small = [*FEEDER, "sweep=smoke", "sweep.test_episodes=2", "cluster.cpus=1"]
    output = run(tmp_path, "sweep", *small, *bfl, *grid, "scenario=stress", "name=a")
    trials, (parent,) = runs(tmp_path, "trial"), runs(tmp_path, "sweep")
    assert [each.data.tags["relight.state"] for each in trials] == ["finished", "stopped"]
    history = client(tmp_path).get_metric_history(trials[1].info.run_id, "validation/score_ratio")
    assert sorted(metric.step for metric in history) == [0, 10]

    warning = parent.data.tags["relight.warning"]
    assert warning.startswith("No trial is safe.")
    assert f"{parent.data.metrics['test/filtered_score_ratio']:.4f}" in warning
    assert output.index(warning) < output.index("Trials on validation")
    assert run(tmp_path, "pull", *FEEDER).startswith(f"Warning: {warning}")
    assert warning in (tmp_path / "policy/README.md").read_text().splitlines()[2]
    (report,) = tmp_path.glob("mlruns/relight-36/*/artifacts/report.html")
    assert warning in report.read_text()


def test_every_algorithm_trains_and_two_sweeps_share_a_folder(tmp_path):
    small = [*MICROGRID, "sweep=smoke", "seed=0", "sweep.test_episodes=2", "cluster.cpus=1"]
    with (
        Process(tmp_path, "pipeline.sweep", *small, "algo=bfl", "name=bfl") as first,
        Process(tmp_path, "pipeline.sweep", *small, "algo=ppo", "name=ppo") as second,
    ):
        assert re.search(r"Hours of service.*\n *priority +50 +5 +2 +1", first.finish())
        second.finish()
    study = [
        "experiment=paper_36",
        "cluster.cpus=1",
        "algo.iterations=2",
        "algo.gamma=1",
        "sweep.mpc_episodes=1",
    ]
    study += ["sweep.bfl={episodes:2,iterations:2}", "sweep.validation_episodes=1", "seed=0"]
    study += ["experiment.shortfalls=[0.3]", "sweep.test_episodes=1", "feeder.steps=6"]
    output = run(tmp_path, "sweep", *study, "name=cpo_paper")
    assert "short_30" in output
    assert "pipeline.evaluate feeder.steps=6 +feeder=36 scenario=paper" in output
    for algorithm in ("bfl", "ppo", "cpo_paper"):
        (parent,) = (r for r in runs(tmp_path, "sweep") if r.info.run_name == algorithm)
        assert parent.info.status == "FINISHED"
        run(tmp_path, "pull", f"run={parent.info.run_id}", f"out={algorithm}")
        assert load_policy(tmp_path / algorithm).algorithm == algorithm
        assert np.isfinite(parent.data.metrics["test/score_ratio"])
    assert len(runs(tmp_path, "trial")) == 3
    card = load_policy(tmp_path / "ppo").origin
    assert (card["start_hour"], round(card["demand_error"], 1)) == ("any", 0.1)
