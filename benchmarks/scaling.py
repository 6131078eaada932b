"""Time and memory of a CPO update, from 141 to 1,197 buses."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.measuring import cpu_seconds, problem, spread
from solvers.learning.cpo.learner import CpoLearner
from solvers.learning.cpo.settings import CpoSettings
from solvers.learning.learner import Training

UPDATES = 9


def _resident_mb(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def _updates(name: str) -> tuple[list[float], float]:
    """Return the updates' times, and how far they raise the peak memory of a fresh process."""
    training = Training(*problem(name), seed=0)
    CpoLearner(CpoSettings(episodes=2, plans=0), training).iterate()  # loads the kernels
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, learner = _resident_mb("VmRSS"), CpoLearner(CpoSettings(plans=0), training)
    return [cpu_seconds(learner.iterate) for _ in range(UPDATES)], _resident_mb("VmHWM") - before


def measure() -> dict[str, float]:
    """Needs Linux, for the peak memory."""
    figures = {"buses_ratio": 1197 / 141}
    for name in ("141", "1197"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, figures[f"{name}_update_mb"] = pool.submit(_updates, name).result()
        figures |= spread(f"{name}_update_s", seconds)
    return figures | {
        "time_ratio": figures["1197_update_s"] / figures["141_update_s"],
        "memory_ratio": figures["1197_update_mb"] / figures["141_update_mb"],
    }
