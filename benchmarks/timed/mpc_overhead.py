"""How much of an MPC step is CVXPY's own work."""

import time
from typing import Any
from unittest.mock import patch

import clarabel
import numpy as np

from benchmarks.measuring import problem
from envs.simulation.rollout import rollout
from envs.simulation.signals import Decision, Observation
from solvers.baselines.catalogue import BaselineSettings, baseline_controller


def measure() -> dict[str, float]:
    """Time `mpc` on `141`, in CPU seconds, over an episode that follows a compiling one.

    The overhead is all of a step but Clarabel's own set-up and solve, so it includes our code.
    """
    plant, source = problem("141")
    scenarios = source.draw("validation", 1, seed=0)
    mpc, real_solver = baseline_controller("mpc", plant, BaselineSettings()), clarabel.DefaultSolver
    step_seconds: list[float] = []
    solver_seconds: list[float] = []

    class TimedSolver:
        def __init__(self, *problem: Any) -> None:
            self._problem = problem

        def solve(self) -> Any:
            started = time.process_time()
            solution = real_solver(*self._problem).solve()
            solver_seconds[-1] += time.process_time() - started
            return solution

    def timed_mpc(observation: Observation, /) -> Decision:
        solver_seconds.append(0.0)
        started = time.process_time()
        decision = mpc(observation)
        step_seconds.append(time.process_time() - started)
        return decision

    with patch.object(clarabel, "DefaultSolver", TimedSolver):
        for _ in range(2):
            rollout(plant, timed_mpc, scenarios)
    step, solver = (
        np.array(each[plant.feeder.rules.steps :]) for each in (step_seconds, solver_seconds)
    )
    return {
        "first_step_seconds": step_seconds[0],
        "step_seconds": float(np.median(step)),
        "solver_seconds": float(np.median(solver)),
        "overhead_fraction": float(1 - solver.sum() / step.sum()),
        "episode_seconds": float(step.sum()),
    }
