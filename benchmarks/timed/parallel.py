"""Two CPUs against one, both on Ray and once the workers have started: shards, then trials."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence

from benchmarks.measuring import problem, spread
from pipeline.cli.progress import Progress
from pipeline.cluster.tasks import Tasks
from pipeline.config.schema import ClusterSettings
from pipeline.evaluation import jobs
from pipeline.storage.store import Store
from pipeline.training.dataset_jobs import shard_jobs
from pipeline.training.sweep_state import SweepState
from solvers.baselines.catalogue import BaselineSettings
from solvers.learning.bfl.settings import BflSettings

ROUNDS = 3
TRIALS = ("+feeder=141", "sweep=smoke", "sweep.space.seed=[0,1,2,3]", "algo.iterations=40")


def measure() -> dict[str, float]:
    """Both must give the same shards and the same policies."""
    with tempfile.TemporaryDirectory() as folder:
        figures = spread("dataset_speed_up", _dataset(folder))
        (one_s, one), (two_s, two) = (_trials(folder, cpus) for cpus in (1, 2))
    assert one == two
    return figures | {
        "trials_on_one_s": one_s,
        "trials_on_two_s": two_s,
        "trials_speed_up": one_s / two_s,
    }


def _dataset(folder: str) -> list[float]:
    settings = BflSettings(episodes=4, episodes_per_shard=1)
    shards = shard_jobs(problem("141")[1], settings, BaselineSettings())
    with Tasks(ClusterSettings(cpus=2), Store(folder), Progress()) as tasks:

        def make(batches: Sequence[Sequence[jobs.Job]], label: str) -> tuple[float, list[bytes]]:
            started, contents = time.monotonic(), []
            for batch in batches:
                anew = [job._replace(key=f"{label}/{job.key}") for job in batch]
                contents += tasks.results(tasks.submit("dataset", anew))
            return time.monotonic() - started, contents

        make([shards[:2]], "start")
        ratios = []
        for number in range(ROUNDS):
            one_s, one = make([[job] for job in shards], f"one-{number}")
            two_s, two = make([shards], f"two-{number}")
            assert one == two
            ratios.append(one_s / two_s)
    return ratios


def _trials(folder: str, cpus: int) -> tuple[float, list[object]]:
    """Return the time from the first trial's start to the last one's end, and their results."""
    command = [
        sys.executable,
        "-m",
        "pipeline.sweep",
        *TRIALS,
        f"cluster.cpus={cpus}",
        f"name={cpus}",
    ]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    records = list(SweepState(Store(f"{folder}/relight"), str(cpus)).trials())
    stamps = [row.milliseconds for record in records for row in record.history]
    return (max(stamps) - min(stamps)) / 1000, [record.best for record in records]
