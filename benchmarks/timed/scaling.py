"""Time and memory of a CPO update, and the time of its parts, from 141 to 1,197 buses."""

import multiprocessing
import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measuring import Stopwatch, cpu_seconds, problem, spread
from pipeline.training.validation import Validator
from solvers.learning.cpo import fisher
from solvers.learning.cpo.learner import CpoLearner
from solvers.learning.cpo.settings import CpoSettings
from solvers.learning.learner import Training

UPDATES = 9
SCREENING_EPISODES = 256  # as in the default sweep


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


def _parts(name: str) -> dict[str, float]:
    """Return each part's mean ms an update, over one report with the default settings."""
    (plant, source), watch, sent = problem(name), Stopwatch(), list[int]()

    def workers(function: Callable[..., Any], shards: Sequence[Any]) -> list[Any]:
        """Play in this process what workers would."""
        kinds = {True: "gradients", False: "line_search", None: "validation"}
        part = f"workers_{kinds[getattr(shards[0], 'differentiate', None)]}"
        results = [watch.timed(part, function)(plant, shard) for shard in shards]
        sent.append(len(watch.timed("pickling", pickle.dumps)((shards, results))))
        return results

    settings = CpoSettings(plans=0)
    learner = CpoLearner(settings, Training(plant, source, seed=0, workers=workers))
    validator = Validator(source, source.draw("validation", SCREENING_EPISODES, 0), np.ones(1))
    watch.watch("learner_sampling_and_joining", learner, "iterate", "play")
    watch.watch("learner_gradients", learner, "gradients")
    watch.watch("learner_fisher", fisher, "widths_for", "fisher_factors", "natural_gradients")
    watch.watch("learner_qclp", fisher, "solve_in_span")
    watch.watch("learner_line_search", learner, "_line_search")
    learner.iterate()  # loads the kernels and traces the decoder
    watch.seconds.clear()
    sent.clear()
    for _ in range(settings.report_every):
        learner.iterate()
    figures = {"sent_mb": sum(sent) / 1e6}
    validator.validate(learner.policy(), plant, workers)
    figures |= {f"{part}_ms": 1000 * seconds for part, seconds in sorted(watch.seconds.items())}
    figures = {key: value / settings.report_every for key, value in figures.items()}
    started = CpoLearner(CpoSettings(), Training(plant, source, seed=0))
    return figures | {"start_from_plans_s": cpu_seconds(started.policy)}


def measure() -> dict[str, float]:
    """Needs Linux, for the peak memory."""
    figures = {"buses_ratio": 1197 / 141}
    for name in ("141", "1197"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, figures[f"{name}_update_mb"] = pool.submit(_updates, name).result()
            parts = pool.submit(_parts, name).result()
        figures |= spread(f"{name}_update_s", seconds)
        figures |= {f"{name}_{key}": value for key, value in parts.items()}
    return figures | {
        "time_ratio": figures["1197_update_s"] / figures["141_update_s"],
        "memory_ratio": figures["1197_update_mb"] / figures["141_update_mb"],
    }
