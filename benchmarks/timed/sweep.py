"""The default sweep on two CPUs, against the same trials and tasks run bare in one process."""

import contextlib
import itertools
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence

import psutil

from pipeline.checking.problem import Problem, read_problem
from pipeline.cli.progress import Progress
from pipeline.cluster.tasks import Tasks
from pipeline.config.composition import compose
from pipeline.config.search import trial_config
from pipeline.config.sweep_config import SweepConfig
from pipeline.orchestration.sweep_jobs import SweepJobs
from pipeline.storage.job import Job
from pipeline.storage.store import Store
from pipeline.training.sweep_state import SweepState
from pipeline.training.trial import Assignment, Shared, Trial

ARGUMENTS = ("+feeder=141", "cluster.cpus=2", "name=benchmark")


class BareTasks(Tasks):
    """Runs each job at once, in this process."""

    def submit(self, stage: str, jobs: Sequence[Job], after: Sequence[Job] = ()) -> list[Job]:
        """See `Tasks`."""
        for job in jobs:
            job.result(self.store)
        return list(jobs)


def measure() -> dict[str, float]:
    """Nothing is cached. The bare trials must come out exactly as they do on Ray.

    The bare tasks run before the sweep and the bare trials after it, which evens out a drift in
    the machine's speed.
    """
    problem = read_problem(SweepConfig.parse(compose(ARGUMENTS, SweepConfig)))
    with tempfile.TemporaryDirectory() as folder:
        bare, started = Store(f"{folder}/bare"), time.monotonic()
        validator = SweepJobs(
            problem, BareTasks(problem.config.cluster, bare, Progress())
        ).validator()
        figures = {"bare_tasks_s": time.monotonic() - started} | _watch_sweep(folder)
        sweep_state = SweepState(Store(f"{folder}/relight"), "benchmark")
        figures["bare_trials_s"] = _trials(
            problem, Shared(validator, bare, "cpu", None), sweep_state
        )

    total = figures["bare_tasks_s"] + figures["bare_trials_s"]
    return figures | {
        "sweep_over_half_of_bare": figures["sweep_s"] / (total / 2),
        "cpu_share_beyond_bare": 1 - total / figures["sweep_cpu_s"],
    }


def _watch_sweep(folder: str) -> dict[str, float]:
    """Run the command, and sample the CPU time and memory of every process that it starts."""
    started, peak_bytes = time.monotonic(), 0
    spent: dict[int, tuple[bool, float]] = {}
    sweep = psutil.Popen([sys.executable, "-m", "pipeline.sweep", *ARGUMENTS], cwd=folder)
    for sample in itertools.count():
        if sweep.poll() is not None:
            break
        shared_bytes = 0
        for process in [sweep, *sweep.children(recursive=True)]:
            with contextlib.suppress(psutil.Error):
                times, is_worker = process.cpu_times(), _is_worker(process.name())
                spent[process.pid] = is_worker, times.user + times.system
                if sample % 15 == 0:  # this is slow to read
                    shared_bytes += process.memory_full_info().pss
        peak_bytes = max(peak_bytes, shared_bytes)
        with contextlib.suppress(subprocess.TimeoutExpired, psutil.TimeoutExpired):
            sweep.wait(1)
    assert sweep.returncode == 0
    total = sum(seconds for _, seconds in spent.values())
    return {
        "sweep_s": time.monotonic() - started,
        "sweep_cpu_s": total,
        "sweep_peak_gb": peak_bytes / 1e9,
        "cpu_share_of_driver_and_daemons": sum(s for w, s in spent.values() if not w) / total,
    }


def _is_worker(title: str) -> bool:
    return title.startswith("ray::") and not title.startswith(("ray::Dash", "ray::RuntimeEnv"))


def _trials(problem: Problem, shared: Shared, swept: SweepState) -> float:
    from pipeline.training.tuning import rungs

    started = time.monotonic()
    for record in swept.trials():
        config, key = trial_config(problem.config, record.overrides), str(record.number)
        stops = rungs(config.algo.iterations)
        trial = Trial(Assignment(config.algo, config.mpc, config.seed, key, None, stops), shared)
        while trial.iteration < record.history[-1].step:  # as far as the sweep let it go
            trial.advance()
        assert trial.best == record.best
    return time.monotonic() - started
