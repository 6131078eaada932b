import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from envs.errors import InputError
from pipeline.checking.problem import read_problem
from pipeline.config.composition import compose
from pipeline.config.schema import without_passwords
from pipeline.config.sweep_config import SweepConfig
from pipeline.evaluation import jobs
from pipeline.storage.store import Store
from pipeline.tracking.run_records import sweep_run
from pipeline.training.sweep_state import SweepState, TrialRecord
from pipeline.training.trial import Assignment, Row, Shared, Trial
from pipeline.training.validation import ValidationResult, Validator
from solvers.baselines.catalogue import BaselineSettings
from solvers.baselines.forecast import fit_hedge
from tests.feeders import bundled_plant, make_plant, make_source


def opened(store, *arguments, inputs=None):
    config = SweepConfig.parse(compose(arguments, SweepConfig))
    sweep_state = SweepState.locate(store, config)
    return sweep_state.open(config, inputs or {})


def test_a_version_1_trial_record_opens_whole(tmp_path):
    stored = (
        '{"format_version": 1, "number": 3, "overrides": {"algo.gamma": 0.9}, "finalist": false,'
        ' "state": "stopped", "history": [[0, 17, {"validation/score_ratio": 0.5}]], "best":'
        ' {"score_ratio": 0.5, "violations": 2, "violating_share": 0.25}, "error": "", "where": {}}'
    )
    store = Store(str(tmp_path))
    store.write("sweeps/a/trials/00003.json", stored.encode())
    history = [Row(0, 17, {"validation/score_ratio": 0.5})]
    expected = TrialRecord(
        3, {"algo.gamma": 0.9}, False, "stopped", history, ValidationResult(0.5, 2, 0.25)
    )
    assert list(SweepState(store, "a").trials()) == [expected]
    assert expected.name == "03 gamma=0.9"


def test_a_version_1_sweep_goes_on_from_its_checkpoint(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "storage/v1", tmp_path, dirs_exist_ok=True)
    arguments = "feeder=36 feeder.steps=6 sweep=smoke sweep.test_episodes=2 name=a resume=true"
    arguments += " algo.episodes=8 algo.iterations=200 algo.report_every=10 algo.hidden=[4]"
    config = SweepConfig.parse(compose(arguments.split(), SweepConfig))
    problem, store = read_problem(config), Store(str(tmp_path))
    sweep_state = SweepState.locate(store, config)
    sweep_state.open(config, problem.inputs())
    (record,) = sweep_state.trials()

    validator = Validator(problem.source, problem.source.draw("validation", 2, 0), np.ones(2))
    assignment = Assignment(config.algo, config.mpc, 1, sweep_state.checkpoint(record.number), None)
    trial = Trial(assignment, Shared(validator, store, "cpu", None))
    stopped_at, score = trial.iteration, trial.history[-1].metrics["train/score"]
    assert stopped_at >= 10
    assert trial.best.score_ratio > 0.999
    trial.advance()
    assert [row.step for row in trial.history] == list(range(stopped_at + 11))
    assert trial.history[-1].metrics["train/score"] == pytest.approx(score, rel=0.2)


def test_resuming_finds_the_feeders_latest_sweep_and_checks_it(tmp_path):
    store = Store(str(tmp_path / "store"))
    opened(store, "name=old")
    latest = opened(store, "name=../a b", inputs={"weather": "x"})
    opened(store, "feeder=36")
    assert [path.name for path in tmp_path.iterdir()] == ["store"]
    assert opened(store, "resume=true", "cluster.cpus=1", inputs={"weather": "x"}) == latest
    with pytest.raises(InputError, match='weather was "x" and is now "y"'):
        opened(store, "resume=true", inputs={"weather": "y"})
    with pytest.raises(InputError, match="no such sweep"):
        opened(store, "resume=true", "name=other")


@pytest.mark.parametrize(
    ("content", "message"), [(json.dumps({"format_version": 2}), "newer"), ("{", "damaged")]
)
def test_a_newer_or_damaged_record_is_refused(tmp_path, content, message):
    store = Store(str(tmp_path))
    store.write("sweeps/a/sweep.json", content.encode())
    with pytest.raises(InputError, match=message):
        opened(store, "name=a", "resume=true")


def test_a_result_is_reused_only_if_nothing_behind_it_changed(tmp_path):
    def key(plant, seed=0, name="mpc", weather="uncertain", **settings):
        scenarios = make_source(plant).draw("test", 1, seed)
        mpc = BaselineSettings(**settings)
        hedge = fit_hedge(make_source(plant, weather))
        return jobs.baseline_jobs(name, plant.feeder, scenarios, mpc, hedge, False)[0].key

    plant = bundled_plant("36")
    assert key(plant) == key(make_plant("36", name="renamed"))
    changed = [key(plant, 1), key(plant, window=3), key(plant, name="mpc_full")]
    changed.append(key(plant, weather="paper"))
    assert len({key(plant), key(make_plant("36", leeway=0.1)), *changed}) == 6

    store, good = Store(str(tmp_path)), jobs.pack({"bound": [1.0]})
    store.write("cut", good[:-1])
    assert jobs.Job("cut", lambda: good, ()).result(store) == good
    assert jobs.Job("cut", lambda: pytest.fail("made again"), ()).result(store) == good


def test_violation_free_policies_rank_first():
    assert (
        ValidationResult(0.9, 0, 0).rank
        > ValidationResult(0.999, 1, 0.01).rank
        > ValidationResult(0.999, 9, 0.5).rank
    )


def test_a_trial_keeps_a_safe_policy_but_not_one_that_has_barely_trained():
    assert ValidationResult(0.997, 0, 0).worth > ValidationResult(0.998, 4, 0.01).worth
    assert ValidationResult(0.95, 100, 1).worth > ValidationResult(0.43, 0, 0).worth


def test_a_withdrawn_sweep_frees_its_name(tmp_path):
    store, config = Store(str(tmp_path)), SweepConfig.parse(compose(["name=a"], SweepConfig))
    first = SweepState.locate(store, config)
    first.open(config, {})
    with pytest.raises(InputError, match="running now"):
        opened(store, "name=a")
    first.withdraw()
    del first
    opened(store, "name=a")
    with pytest.raises(InputError, match="that sweep exists"):
        opened(store, "name=a")


@pytest.mark.parametrize(
    "uri", ["postgresql://me@server:{}@db/x", "mysql://me@db/x?ssl=1&password={}&a=b", "s3://b/p"]
)
def test_a_password_is_hidden_wherever_a_uri_holds_it(uri):
    assert without_passwords(f"a '{uri.format('s3cret')}' b") == f"a '{uri.format('***')}' b"


def test_no_record_holds_a_password(tmp_path, monkeypatch):
    arguments = ["tracking.uri=postgresql://me:s3/cr@t@db/x", "cluster.storage=s3://id:s3cret@b/p"]
    monkeypatch.setattr("sys.argv", ["sweep", *arguments])
    store = Store(str(tmp_path))
    sweep_id = opened(store, "name=a", *arguments)
    run = sweep_run(SweepConfig.parse(compose(arguments, SweepConfig)), "a", "running")
    files = (store.read("sweeps/a/sweep.json"), run.artifacts("")["config.yaml"])
    for text in (run.tags["relight.command"], *(content.decode() for content in files)):
        assert "postgresql://me:***@db/x" in text
        assert "s3://id:***@b/p" in text
    assert opened(store, "name=a", "resume=true", *arguments) == sweep_id
