"""A trial's training time with no, one and two workers, on a real Ray."""

import subprocess
import sys
import tempfile
from collections.abc import Sequence

import numpy as np

from benchmarks.measuring import feeder_arguments
from pipeline.storage.store import Store
from pipeline.training.sweep_state import SweepState

# Two workers and their learner reserve three CPUs, which the two cores then share.
ONE_TRIAL = ("sweep=smoke", "seed=0", "cluster.cpus=3", "sweep.screening_episodes=256")
ONE_BOUND = ("sweep.validation_episodes=1", "sweep.test_episodes=1", "algo.plans=0")


def _trial(folder: str, arguments: Sequence[str], workers: int) -> tuple[float, list[np.ndarray]]:
    """Return the seconds from the first report to the last, and the weights."""
    name = f"workers_{workers}"
    command = [*ONE_TRIAL, *ONE_BOUND, *arguments, f"name={name}"]
    command = [sys.executable, "-m", "pipeline.sweep", *command, f"cluster.workers={workers}"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    state = SweepState(Store(f"{folder}/relight"), name)
    (record,) = state.trials()
    reports = [row for row in record.history if "validation/score_ratio" in row.metrics]
    weights = [array for layer in state.policy(0).layers for array in layer]
    return (reports[-1].milliseconds - reports[1].milliseconds) / 1000, weights


def measure() -> dict[str, float]:
    """The time up to the first report is left out: it loads libraries and traces the decoder."""
    figures: dict[str, float] = {}
    for feeder, iterations, counts in (("141_priority", 50, (0, 1)), ("1197", 20, (1, 2))):
        arguments = [
            *feeder_arguments(feeder),
            f"algo.iterations={iterations}",
            "algo.report_every=10",
        ]
        with tempfile.TemporaryDirectory() as folder:
            (before, ours), (after, theirs) = (_trial(folder, arguments, n) for n in counts)
        np.testing.assert_equal(ours, theirs)
        figures |= {f"{feeder}_s_with_{n}": s for n, s in zip(counts, (before, after), strict=True)}
        figures[f"{feeder}_time_with_{counts[1]}_over_{counts[0]}"] = after / before
    return figures
