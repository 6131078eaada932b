"""How much of an MPC step is CVXPY's own work: `python -m benchmarks.mpc_overhead`."""

import json
import time
from importlib.resources import files
from typing import Any
from unittest.mock import patch

import clarabel
import numpy as np
import yaml

from envs.feeder_builder import build_feeder
from envs.feeder_settings import FeederSettings
from envs.plant import Plant
from envs.power_flow import LocalPowerFlow
from envs.rollout import rollout
from envs.scenarios import ScenarioSettings, build_source
from envs.signals import Decision, Observation
from solvers.baselines import BaselineSettings, baseline_controller


def measure() -> dict[str, float]:
    """Time `mpc` on `141`, in CPU seconds, over an episode that follows a compiling one.

    The overhead is all of a step but Clarabel's own set-up and solve, so it includes our code.
    """
    values = yaml.safe_load((files("conf") / "feeder" / "141.yaml").read_text("utf-8"))
    feeder = build_feeder(FeederSettings.parse(values))
    plant = Plant(feeder, LocalPowerFlow(feeder))
    scenarios = build_source(feeder, ScenarioSettings.parse({})).draw("validation", 1, seed=0)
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
    step, solver = (np.array(each[feeder.rules.steps :]) for each in (step_seconds, solver_seconds))
    return {
        "first_step_seconds": step_seconds[0],
        "step_seconds": float(np.median(step)),
        "solver_seconds": float(np.median(solver)),
        "overhead_fraction": float(1 - solver.sum() / step.sum()),
        "episode_seconds": float(step.sum()),
    }


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
