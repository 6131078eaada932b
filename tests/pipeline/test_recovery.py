"""Real clusters, servers and kills. Whatever happens, the result is the undisturbed sweep's."""

import contextlib
import json
import os
import re
import shutil
import signal
import socket
import sqlite3
import tempfile
from pathlib import Path

import numpy as np
import psutil
import pytest

from pipeline.cli.environment import loopback_variables
from solvers.policies.policy import load_policy, policy_files
from tests import commands
from tests.commands import LONG, Process, assert_whole, run, runs, wait_for
from tests.gate import Gate
from tests.s3 import s3_bucket

LEARNER = ("ray::_Inner", "ray::TrialActor")  # its process title, as Tune wraps it or not
WITH_A_WORKER = ["cluster.cpus=2", "cluster.workers=1"]


@pytest.fixture(scope="module")
def undisturbed_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    run(folder, "sweep", *LONG, "name=a")
    return folder


@pytest.fixture(scope="module")
def undisturbed(undisturbed_folder):
    return commands.results(undisturbed_folder, "a")


def assert_same(folder, undisturbed):
    assert_whole(folder, "a", trials=len(undisturbed), iterations=8)
    for ours, theirs in zip(commands.results(folder, "a"), undisturbed, strict=True):
        for actual, expected in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-12)


def tag(folder, key):
    """Read a tag of the first trial straight from the database, which is quick."""
    query = (
        "select value from tags where key = ? and run_uuid in "
        "(select run_uuid from tags where key = 'relight.key' and value = 'trial-0')"
    )
    with contextlib.suppress(sqlite3.Error, TypeError):
        database = sqlite3.connect(f"file:{folder}/mlflow.db?mode=ro", uri=True)
        with contextlib.closing(database):
            return database.execute(query, [f"relight.{key}"]).fetchone()[0]
    return None


def test_a_sweep_resumes_after_ctrl_c_and_after_sigkill(tmp_path, undisturbed):
    sweep = ["pipeline.sweep", *LONG, "name=a"]
    gate = Gate(tmp_path)
    gate.close(0, 2)
    gate.close(1, 4)
    with socket.create_server(("127.0.0.1", 0)) as silent:  # holds the sweep in its start
        silent.settimeout(commands.DEADLINE)
        uri = f"tracking.uri=http://127.0.0.1:{silent.getsockname()[1]}"
        patient = {"MLFLOW_HTTP_REQUEST_TIMEOUT": str(commands.DEADLINE)}
        with Process(tmp_path, *sweep, uri, env=patient) as early, silent.accept()[0]:
            early.popen.terminate()
            assert "name=a resume=true" in early.finish(130)
    again = [*sweep, "resume=true"]
    with Process(tmp_path, *again, *WITH_A_WORKER, env=gate.env, fresh=True) as first:
        gate.wait(0, 2, first)
        wait_for(lambda: tag(tmp_path, "learner"), "a trial in MLflow", unless_ended=first)
        os.killpg(first.popen.pid, signal.SIGINT)
        output = first.finish(130)
    assert "name=a resume=true" in output
    assert "Traceback" not in output
    assert {each.info.status for each in runs(tmp_path)} == {"KILLED"}

    refused = run(tmp_path, "sweep", *sweep[1:], "resume=true", "algo.damping=0.2", code=2)
    assert "algo.damping was 0.02 and is now 0.2" in refused
    assert "Add resume=true" in run(tmp_path, "sweep", *sweep[1:], code=2)

    gate.open(0, 2)
    with Process(tmp_path, *again, env=gate.env) as second:
        gate.wait(1, 4, second)
        second.popen.kill()
        second.finish(-signal.SIGKILL)
    run(tmp_path, "sweep", *LONG, "name=a", "resume=true")
    assert_same(tmp_path, undisturbed)


def test_records_arrive_after_the_mlflow_server_returns(tmp_path, undisturbed_folder, undisturbed):
    shutil.copytree(undisturbed_folder / "relight/cache", tmp_path / "relight/cache")
    port = commands.free_port()
    server = ["mlflow", "server", "--host", "127.0.0.1", "--port", port, "--workers", 1]
    server += ["--backend-store-uri", "sqlite:///mlflow.db", "--no-serve-artifacts"]
    server += ["--default-artifact-root", tmp_path / "artifacts"]
    quick = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with contextlib.ExitStack() as stack:
        first = stack.enter_context(Process(tmp_path, *server, env=quick))
        wait_for(lambda: commands.is_listening(port), "the server", unless_ended=first)
        arguments = [*LONG, "name=a", f"tracking.uri=http://127.0.0.1:{port}"]
        arguments += [f"tracking.wait_seconds={commands.DEADLINE}"]
        gate = Gate(tmp_path)
        gate.close(0, 2)
        sweep = stack.enter_context(Process(tmp_path, "pipeline.sweep", *arguments, env=gate.env))
        wait_for(lambda: tag(tmp_path, "learner"), "a trial in MLflow", unless_ended=sweep)
        first.kill()
        last = tmp_path / "relight/sweeps/a/policies/00001.safetensors"
        assert not last.exists()
        gate.open(0, 2)
        wait_for(last.exists, "training to end without the server", unless_ended=sweep)
        wait_for(lambda: "not taking records" in sweep.output, "its notice", unless_ended=sweep)
        stack.enter_context(Process(tmp_path, *server, env=quick))
        assert "MLflow is back" in sweep.finish()
    assert_same(tmp_path, undisturbed)


def test_passing_failures_pass_and_a_resumed_sweep_mends_the_others(
    tmp_path, undisturbed_folder, undisturbed
):
    ranks = [each.data.metrics["best/rank"] for each in runs(undisturbed_folder, "trial")]
    worse, better = ranks.index(2), ranks.index(1)  # the better seed fails, and wins only later
    job, gate = tmp_path / "job", Gate(tmp_path)
    job.mkdir()
    places = [f"tracking.uri=sqlite:///{tmp_path}/mlflow.db", f"cluster.storage={tmp_path}/relight"]
    arguments = [*LONG, *places, "name=a", "sweep.baselines=[greedy]"]
    arguments.append(f"sweep.space.seed=[{worse},{better}]")
    gate.fail_once(1, 2, "ray.exceptions.OutOfMemoryError", "the node is low on memory")
    gate.fail_once(0, "finished", "builtins.OSError", "a stale file handle")
    gate.fail_once(1, 4, "builtins.ValueError", "a bug")
    gate.fail_once("greedy", 0, "builtins.ZeroDivisionError", "another bug")
    gate.close(1, 2)
    no_real_gpu = {"RAY_OVERRIDE_RESOURCES": '{"GPU": 1}', "CUDA_VISIBLE_DEVICES": "99"}
    with Process(job, "pipeline.sweep", *arguments, env=gate.env | no_real_gpu) as sweep:
        gate.wait(1, 2, sweep)
        wait_for(lambda: tag(tmp_path, "state") == "finished", "the first run", unless_ended=sweep)
        for each in runs(tmp_path):
            commands.client(tmp_path).delete_run(each.info.run_id)
        gate.open(1, 2)
        output = sweep.finish()
    assert gate.faults_left() == []
    assert "torch cannot use it" in output
    assert "(1 failed, 1 finished)" in output
    assert "greedy failed: ZeroDivisionError: another bug" in output
    assert "The winner is now the best policy" in output
    assert "Traceback" not in output

    # The failed trial goes on from its checkpoint. This time its record cannot be saved at all.
    gate.close(1, 6)
    record = tmp_path / "relight/sweeps/a/trials/00001.json"
    with Process(job, "pipeline.sweep", *arguments, "resume=true", env=gate.env) as sweep:
        gate.wait(1, 6, sweep)
        kept = record.read_bytes()
        record.unlink()
        record.mkdir()
        gate.open(1, 6)
        output = sweep.finish(1)
    assert f"Trial 01 seed={better} had failed, and is tried again" in output
    assert re.search(r"The sweep has stopped: .*Is a directory.*\nTo go on", output)
    record.rmdir()
    record.write_bytes(kept)
    assert "(2 finished)" in run(job, "sweep", *arguments, "resume=true")

    failed = [each for each in runs(tmp_path) if each.info.status == "FAILED"]
    assert [each.data.tags["relight.key"] for each in failed] == ["trial-1", "greedy-failed"]
    for each in failed:
        commands.client(tmp_path).delete_run(each.info.run_id)
    assert [each.info.run_name for each in runs(tmp_path, "baseline")] == ["greedy", "untrained"]
    assert_same(tmp_path, [undisturbed[worse], undisturbed[better]])
    (former, winner), (parent,) = runs(tmp_path, "trial"), runs(tmp_path, "sweep")
    assert [each.data.metrics["best/rank"] for each in (winner, former)] == [1, 2]
    assert [each.data.tags.get("relight.winner") for each in (winner, former)] == ["true", None]
    assert parent.data.metrics["test/score_ratio"] == winner.data.metrics["test/score_ratio"]

    run(job, "pull", "+feeder=36", places[0], f"out={tmp_path}/before")
    shutil.rmtree(job)
    run(tmp_path, "pull", "+feeder=36", places[0], "out=after")
    before, after = (policy_files(load_policy(tmp_path / name)) for name in ("before", "after"))
    assert before == after


def test_a_cluster_splits_the_work_and_survives_its_losses(
    tmp_path, undisturbed_folder, undisturbed
):
    with contextlib.ExitStack() as stack:
        s3, uri, keys = stack.enter_context(s3_bucket(tmp_path))
        # One bound is left to compute, since each further node spends seconds on its imports.
        for path in sorted(undisturbed_folder.glob("relight/cache/bounds/*"))[1:]:
            s3.upload_file(path, "runs", str(path.relative_to(undisturbed_folder)))
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rl", dir="/tmp")))
        gate, losses = Gate(tmp_path), {2: "worker", 4: "learner", 6: "node"}
        for iteration in losses:
            gate.close(0, iteration)
        env = loopback_variables(home) | keys | gate.env | {"RAY_TMPDIR": str(home)}
        nodes = stack.enter_context(Process(home, "tests.cluster", env=env))
        wait_for((home / "cluster.json").exists, "the cluster", unless_ended=nodes)
        address, raylets = json.loads((home / "cluster.json").read_text())
        cluster = [f"cluster.address={address}", f"cluster.storage={uri}", "cluster.device=cpu"]
        arguments = [*LONG, *cluster, "name=a", "cluster.gpus=1", "cluster.restarts=6"]
        sweep = stack.enter_context(Process(tmp_path, "pipeline.sweep", *arguments, env=env))

        def actors(name):
            """Return each such actor's process, and its node's."""
            found = [p for p in nodes.family() if commands.title(p).startswith(name)]
            return [(process, process.parent()) for process in found]

        learners = set()
        for iteration, victim in losses.items():
            gate.wait(0, iteration, sweep)
            ((learner, its_node),), workers = actors(LEARNER), actors("ray::EpisodeWorker")
            learners.add(learner.pid)
            assert its_node.pid == raylets[0]
            assert len({node.pid for _, node in workers} & set(raylets[1:])) == 2
            worker, node = workers[0]
            doomed = {"worker": [worker], "learner": [learner], "node": [node, *node.children()]}
            for process in doomed[victim]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
            gate.open(0, iteration)
        sweep.finish()
        assert len(learners) == 3
        record = s3.get_object(Bucket="runs", Key="relight/sweeps/a/trials/00001.json")
        assert json.load(record["Body"])["state"] == "finished"
        wait_for(lambda: not actors(LEARNER) + actors("ray::EpisodeWorker"), "the actors to end")
    assert not (tmp_path / "relight").exists()
    assert_same(tmp_path, undisturbed)


def test_the_watchdog_cleans_up_after_a_killed_driver(tmp_path):
    (tmp_path / "driver.py").write_text(
        "import pathlib, signal, psutil\n"
        "from pipeline.cluster.watchdog import watching\n"
        "with watching([psutil.Popen(['sleep', 'infinity'])], pathlib.Path('scratch')):\n"
        "    pathlib.Path('scratch').mkdir()\n"
        "    signal.raise_signal(signal.SIGKILL)\n"
    )
    with Process(tmp_path, "driver") as driver:
        driver.finish(-signal.SIGKILL)
    assert not (tmp_path / "scratch").exists()
