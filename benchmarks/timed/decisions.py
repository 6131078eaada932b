"""Decisions on `141`, one scenario at a time: the policy's and the runtime's against `mpc`'s."""

import time

from benchmarks.measuring import problem, spread
from envs.arrays import take
from envs.scenarios.source import Scenarios
from envs.simulation.rollout import rollout
from solvers.baselines.catalogue import BaselineSettings, baseline_controller
from solvers.learning.cpo.learner import CpoLearner
from solvers.learning.cpo.settings import CpoSettings
from solvers.learning.learner import Training
from solvers.runtime import Runtime

UPDATES = 20  # enough for a policy whose commands mostly pass the filter
DAYS = 7
REPEATS = 10  # of the fast two, for each day of the MPC


def measure() -> dict[str, float]:
    """The runtime's time counts everything: checking inputs, the policy, the filter, the names."""
    plant, source = problem("141")
    learner = CpoLearner(CpoSettings(iterations=UPDATES), Training(plant, source, seed=0))
    for _ in range(UPDATES):
        learner.iterate()
    runtime, policy = Runtime(learner.policy()), learner.policy().controller(plant)
    mpc = baseline_controller("mpc", plant, BaselineSettings())
    days = source.draw("validation", DAYS + 1, seed=0)
    seconds: dict[str, list[float]] = {"mpc": [], "policy": [], "runtime": []}
    for number in range(DAYS + 1):
        day = take(days, [number])
        seconds["mpc"].append(rollout(plant, mpc, day).decision_seconds.sum())
        for _ in range(REPEATS):
            seconds["policy"].append(rollout(plant, policy, day).decision_seconds.sum())
            seconds["runtime"].append(_runtime_day(runtime, day))
        if number == 0:  # it compiled and loaded
            seconds = {name: [] for name in seconds}

    figures: dict[str, float] = {}
    for name, times in seconds.items():
        figures |= spread(f"{name}_day_ms", times, 1e3)
    return figures | {
        "mpc_over_policy": figures["mpc_day_ms"] / figures["policy_day_ms"],
        "mpc_over_runtime": figures["mpc_day_ms"] / figures["runtime_day_ms"],
    }


def _runtime_day(runtime: Runtime, day: Scenarios) -> float:
    names, state, seconds = runtime.feeder.renewables.names, runtime.initial_state(), 0.0
    for step in range(runtime.feeder.rules.steps):
        available_kw = dict(zip(names, day.actual_kw[0, step].tolist(), strict=True))
        forecast_kw = dict(zip(names, day.forecast_kw[0, step:].T.tolist(), strict=True))
        started = time.perf_counter()
        set_points = runtime.decide(**state, available_kw=available_kw, forecast_kw=forecast_kw)
        seconds += time.perf_counter() - started
        state = set_points.next_state
    return seconds
