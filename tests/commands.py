"""Runs the commands as users do, in processes of their own, and inspects what they leave."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import psutil

from tests.forked import Forked

ROOT = Path(__file__).parents[1]
PYTHONPATH = os.pathsep.join([str(ROOT), str(ROOT / "tests" / "gate")])  # for its sitecustomize.py
DEADLINE = 600  # seconds; it only ends a test that hangs
# Two trials on a short day, and little else.
SMALL = ["+feeder=36", "sweep=smoke", "feeder.steps=6", "algo.episodes=8", "sweep.test_episodes=2"]
SMALL += ["cluster.cpus=1"]  # each further Ray worker costs seconds of imports
LONG = [*SMALL, "algo.iterations=8", "algo.report_every=2", "algo.plans=0"]
LONG += ["algo.episodes=288"]  # two shards, so that a second worker has its own


class Process:
    """A program in its own session, so that everything it starts can be found again.

    One of our commands is forked, unless it is to be `fresh`, as a user's is.
    """

    def __init__(self, folder, *arguments, env=None, fresh=False):
        self._log = Path(folder) / f"output-{time.monotonic_ns()}.txt"
        # Ray's workers lower their priority, and would starve beside the other test process.
        env = os.environ | {"PYTHONPATH": PYTHONPATH, "RAY_worker_niceness": "0", **(env or {})}
        arguments = list(map(str, arguments))
        with self._log.open("w") as log:
            if arguments[0].startswith("pipeline.") and not fresh:
                self.popen = Forked(arguments, folder, env, self._log)
                return
            self.popen = subprocess.Popen(
                [sys.executable, "-m", *arguments],
                cwd=folder,
                env=env,
                stdout=log,
                stderr=log,
                start_new_session=True,
                # A test run in the background ignores Ctrl-C, and its children would too.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
            )

    @property
    def output(self):
        return self._log.read_text()

    def family(self):
        members = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error, OSError):
                if os.getsid(process.pid) == self.popen.pid and process.status() != "zombie":
                    members.append(process)
        return members

    def finish(self, code=0):
        assert self.popen.wait(DEADLINE) == code, self.output
        wait_for(lambda: not self.family(), "stray processes to end")
        return self.output

    def kill(self):
        self.popen.kill()  # it may not have begun its session yet
        for process in self.family():
            with contextlib.suppress(psutil.Error):
                process.send_signal(signal.SIGKILL)
        self.popen.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()


def run(folder, command, *arguments, code=0, env=None, fresh=False):
    with Process(folder, f"pipeline.{command}", *arguments, env=env, fresh=fresh) as process:
        return process.finish(code)


def wait_for(condition, what, unless_ended=None):
    deadline = time.monotonic() + DEADLINE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        if unless_ended is not None:
            assert unless_ended.popen.poll() is None, unless_ended.output
        time.sleep(0.1)
    return result


def title(process):
    with contextlib.suppress(psutil.Error):
        return " ".join(process.cmdline())
    return ""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def client(folder):
    from mlflow import MlflowClient

    uri = f"sqlite:///{folder}/mlflow.db"
    return MlflowClient(uri, uri)


def runs(folder, role=None, sweep=None):
    mlflow = client(folder)
    found = mlflow.search_runs([each.experiment_id for each in mlflow.search_experiments()])
    if sweep is not None:
        (parent,) = (each for each in found if each.info.run_name == sweep)
        found = [
            r for r in found if r.data.tags["relight.sweep"] == parent.data.tags["relight.sweep"]
        ]
    found = [each for each in found if role in (None, each.data.tags["relight.role"])]
    return sorted(found, key=lambda each: each.info.run_name)


def assert_whole(folder, sweep, trials, iterations):
    """One finished run per trial, each metric step once and none missing."""
    assert {each.info.status for each in runs(folder, sweep=sweep)} == {"FINISHED"}
    found = runs(folder, "trial", sweep)
    assert [each.data.tags["relight.key"].partition(".")[0] for each in found] == [
        f"trial-{n}" for n in range(trials)
    ]
    for each in runs(folder, sweep=sweep):
        for key in each.data.metrics:
            history = client(folder).get_metric_history(each.info.run_id, key)
            steps = Counter(metric.step for metric in history)
            assert max(steps.values()) == 1, key
            if key == "update/kl":
                assert sorted(steps) == list(range(1, iterations + 1))


def results(folder, sweep):
    """Each trial's weights, and its score in every update."""
    from pipeline.tracking.registry import fetch_policy

    mlflow, found = client(folder), []
    for each in runs(folder, "trial", sweep):
        layers = fetch_policy(mlflow, each.info.run_id).layers
        history = sorted(
            mlflow.get_metric_history(each.info.run_id, "train/score"), key=lambda m: m.step
        )
        found.append([*(array for layer in layers for array in layer), [m.value for m in history]])
    return found
