"""A working folder of commit a66d789, in another place than its records name."""

import shutil

from pipeline.storage.store import Store
from pipeline.training.sweep_state import SweepState
from solvers.policies.policy import load_policy
from tests.commands import client, run, runs
from tests.stored import unpack_v1_folder, v1_arguments


def test_a_stopped_sweep_resumes_with_its_ended_trials_whole(tmp_path):
    folder = unpack_v1_folder(tmp_path)
    state = SweepState(Store(str(folder / "relight")), "stopped")
    *ended, _ = state.trials()
    before = runs(folder, "trial", "stopped")

    output = run(folder, "sweep", *v1_arguments("stopped"), "cluster.cpus=1", "resume=true")
    assert "Trial 08 gamma=1 trust_region=100 is trained anew: its checkpoint is from an" in output
    assert "(9 finished)" in output
    *still_ended, anew = state.trials()
    assert still_ended == ended
    assert [row.step for row in anew.history] == [0, 1, 2, 3, 4]

    after = {each.data.tags["relight.key"]: each for each in runs(folder, "trial", "stopped")}
    for old in before:
        assert old.data.metrics.items() <= after[old.data.tags["relight.key"]].data.metrics.items()
    assert len(after) == 10
    assert (after["trial-8"].info.status, after["trial-8.1"].info.status) == ("KILLED", "FINISHED")
    (parent,) = runs(folder, "sweep", "stopped")
    assert parent.info.status == "FINISHED"
    assert (folder / f"mlruns/1/{parent.info.run_id}/artifacts/report.html").exists()
    assert (folder / f"mlruns/1/{after['trial-8.1'].info.run_id}/artifacts/policy").exists()


def test_its_records_open_after_each_move(tmp_path, monkeypatch):
    import mlflow

    first, second = unpack_v1_folder(tmp_path / "a"), tmp_path / "b #1 ü"
    run(tmp_path, "pull", "+feeder=36", f"tracking.uri=sqlite:///{first}/mlflow.db", "out=one")
    shutil.move(first, second)
    output = run(second, "pull", "+feeder=36", "feeder.steps=6", "out=two")
    assert "Warning" not in output
    origin = load_policy(tmp_path / "one").origin
    assert (origin["sweep"], origin) == ("finished", load_policy(second / "two").origin)

    files = {entry.path for entry in client(second).list_artifacts(origin["run"])}
    assert files == {"config.yaml", "model", "policy"}
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{second}/mlflow.db")
    model = mlflow.pyfunc.load_model("models:/relight-36@best")
    assert model.predict(model.input_example)[0]["safe"]
