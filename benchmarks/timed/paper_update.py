"""One update of `cpo_paper`, and its QCLP in CVXPY."""

import resource
import time
from typing import Any
from unittest.mock import patch

import cvxpy as cp
import numpy as np

from benchmarks.measuring import problem, spread
from envs.arrays import Array
from solvers.learning.learner import Training
from solvers.learning.paper.learner import PaperLearner
from solvers.learning.paper.settings import PaperSettings
from solvers.learning.qclp import RECOVERY_SHARE, Step, solve_qclp

EPISODES = {"36": 60, "141": 20}
COMPARED = 3  # QCLPs per feeder, from the last episode
AGREEMENT = 0.01  # the distance between the two steps, as a share of the radius


def measure() -> dict[str, float]:
    """Time the first episodes of training on one core, in CPU time.

    An update counts all of a step: sampling, power flows, the QCLP, Δθ and the plant. CVXPY gets
    the QCLP in output space too, which is far smaller than the paper's in parameter space.
    """
    runs = {name: _train(name, episodes) for name, episodes in EPISODES.items()}
    figures = {"peak_memory_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}
    for name, (seconds, problems) in runs.items():
        ours, theirs = 1e3 * np.median([_compare(*each) for each in problems], axis=0)
        figures |= spread(f"update_ms_{name}", seconds.tolist(), 1e3) | {
            f"qclp_ms_{name}": ours,
            f"cvxpy_ms_{name}": theirs,
            f"cvxpy_over_qclp_{name}": theirs / ours,
        }
    return figures


def _train(name: str, episodes: int) -> tuple[Array, list[Any]]:
    """Return the seconds of each update after a compiling episode, and some late QCLPs."""
    training = Training(*problem(name, "scenario=paper"), seed=0)
    learner = PaperLearner(PaperSettings(), training)
    learner.iterate()
    stamps: list[float] = []
    problems: list[Any] = []

    def recorded(*qclp: Any) -> Step:
        stamps.append(time.process_time())
        problems.append(qclp)
        return solve_qclp(*qclp)

    with patch("solvers.learning.paper.learner.solve_qclp", recorded):
        for _ in range(episodes):
            problems.clear()
            learner.iterate()
    return np.diff(stamps), problems[:: len(problems) // COMPARED]


def _compare(objective: Array, rows: Any, offsets: Array, delta: float) -> tuple[float, float]:
    """Return our seconds and CVXPY's, once the two steps are known to agree."""
    started = time.process_time()
    step = solve_qclp(objective, rows, offsets, delta)
    between, radius = time.process_time(), np.sqrt(delta)
    z = cp.Variable(len(objective))  # per unit of the radius
    values = rows @ z + offsets / radius
    allowed = 0.0
    if not step.feasible:
        least = cp.Minimize(cp.sum_squares(cp.pos(values)))
        cp.Problem(least, [cp.norm(z) <= RECOVERY_SHARE]).solve(cp.CLARABEL)
        allowed = np.maximum(values.value, 0)
    gain = cp.Maximize(objective / np.linalg.norm(objective) @ z)
    cp.Problem(gain, [values <= allowed, cp.norm(z) <= 1]).solve(cp.CLARABEL)
    ended = time.process_time()
    distance = np.linalg.norm(z.value - step.z / radius)
    if not distance <= AGREEMENT:
        raise AssertionError(f"our step and CVXPY's lie {distance:.2g} radii apart")
    return between - started, ended - between
