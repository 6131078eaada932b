"""The default sweep on two CPUs, against the same trials and tasks run bare in one process."""

import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence

import numpy as np
import psutil

from envs.arrays import take
from pipeline import packing, work
from pipeline.composition import compose
from pipeline.ledger import Ledger
from pipeline.problem import Problem, read_problem
from pipeline.search import trial_config
from pipeline.store import Store
from pipeline.sweep_config import SweepConfig
from pipeline.trial import Assignment, Judge, Shared, Trial

ARGUMENTS = ("+feeder=141", "cluster.cpus=2", "name=benchmark")


def measure() -> dict[str, float]:
    """Nothing is cached. The bare trials must come out exactly as they do on Ray."""
    problem = read_problem(SweepConfig.parse(compose(ARGUMENTS, SweepConfig)))
    config = problem.config
    with tempfile.TemporaryDirectory() as folder:
        figures = _watch_sweep(folder)
        ledger, bare = Ledger(Store(f"{folder}/relight"), "benchmark"), Store(f"{folder}/bare")
        shards = work.shard_jobs(problem.source, config.sweep.bfl, config.mpc)
        figures["bare_dataset_s"] = _run_bare(shards, bare)
        figures["bare_other_tasks_s"], judge = _other_tasks(problem, bare)
        figures["bare_trials_s"] = _trials(problem, Shared(judge, bare, "cpu", None), ledger)

    total = sum(value for key, value in figures.items() if key.startswith("bare_"))
    return figures | {
        "sweep_over_half_of_bare": figures["sweep_s"] / (total / 2),
        "cpu_share_beyond_bare": 1 - total / figures["sweep_cpu_s"],
    }


def _watch_sweep(folder: str) -> dict[str, float]:
    """Run the command, and sample the CPU time and memory of every process that it starts."""
    started, peak_bytes = time.monotonic(), 0
    spent: dict[int, tuple[bool, float]] = {}
    sweep = psutil.Popen([sys.executable, "-m", "pipeline.sweep", *ARGUMENTS], cwd=folder)
    while sweep.poll() is None:
        shared_bytes = 0
        for process in [sweep, *sweep.children(recursive=True)]:
            with contextlib.suppress(psutil.Error):
                times, is_worker = process.cpu_times(), process.name().startswith("ray::")
                spent[process.pid] = is_worker, times.user + times.system
                if int(time.monotonic()) % 10 == 0:  # this is slow to read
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


def _run_bare(jobs: Sequence[work.Job], store: Store) -> float:
    started = time.monotonic()
    for job in jobs:
        store.write(job.key, job.function(*job.arguments))
    return time.monotonic() - started


def _other_tasks(problem: Problem, store: Store) -> tuple[float, Judge]:
    source, mpc, sweep = problem.source, problem.config.mpc, problem.config.sweep
    validation = source.draw("validation", sweep.screening_episodes, sweep.scenario_seed)
    test = source.draw("test", sweep.test_episodes, sweep.scenario_seed)
    rated = work.bound_jobs(source.feeder, take(validation, slice(sweep.validation_episodes)))
    jobs = [
        *rated,
        *work.bound_jobs(source.feeder, test),
        work.bfl_job(source, sweep.bfl, mpc, store),
    ]
    for name in set(sweep.baselines) - {"bfl"}:
        episodes = test if name == "greedy" else take(test, slice(sweep.mpc_episodes))
        jobs += work.baseline_jobs(name, source.feeder, episodes, mpc, safety_filter=False)
    seconds = _run_bare(jobs, store)
    bounds = [packing.unpack(store.read(job.key) or b"")["bound"] for job in rated]
    return seconds, Judge(source, validation, np.concatenate(bounds))


def _trials(problem: Problem, shared: Shared, swept: Ledger) -> float:
    started = time.monotonic()
    for record in swept.trials():
        config, key = trial_config(problem.config, record.overrides), str(record.number)
        trial = Trial(Assignment(config.algo, config.mpc, config.seed, key, None), shared)
        while not trial.finished:
            trial.advance()
        assert trial.best == record.best
    return time.monotonic() - started
