"""One runtime decision against one `mpc` step: `python -m benchmarks.runtime_decision`."""

import json
import time
from importlib.resources import files

import numpy as np
import yaml

from envs.feeder_builder import build_feeder
from envs.feeder_settings import FeederSettings
from envs.plant import Plant
from envs.power_flow import LocalPowerFlow
from envs.rollout import rollout
from envs.scenarios import Scenarios, ScenarioSettings, build_source
from envs.signals import Decision, Observation
from solvers.baselines import BaselineSettings, baseline_controller
from solvers.cpo.learner import CpoLearner
from solvers.cpo.settings import CpoSettings
from solvers.learner import Training
from solvers.runtime import Runtime

UPDATES = 20  # enough for a policy whose commands mostly pass the filter
DAYS = 8


def measure() -> dict[str, float]:
    """Time both on `141`, in CPU seconds, taking turns so that both meet the same machine.

    A decision counts everything: checking the inputs, the policy, the filter and the names.
    """
    values = yaml.safe_load((files("conf") / "feeder" / "141.yaml").read_text("utf-8"))
    feeder = build_feeder(FeederSettings.parse(values))
    plant = Plant(feeder, LocalPowerFlow(feeder))
    source = build_source(feeder, ScenarioSettings.parse({}))
    settings = CpoSettings.parse({"iterations": UPDATES})
    learner = CpoLearner(settings, Training(plant, source, seed=0))
    for _ in range(UPDATES):
        learner.iterate()
    runtime = Runtime(learner.policy())
    mpc = baseline_controller("mpc", plant, BaselineSettings.parse({}))
    days = source.draw("validation", DAYS, seed=0)
    decisions: list[float] = []
    mpc_steps: list[float] = []

    def take_turns(observation: Observation, /) -> Decision:
        decisions.extend(_decision_seconds(runtime, days, observation.step % DAYS))
        started = time.process_time()
        decision = mpc(observation)
        mpc_steps.append(time.process_time() - started)
        return decision

    day = source.draw("validation", 1, seed=0)
    for _ in range(2):  # the first round compiles both, and does not count
        decisions.clear()
        mpc_steps.clear()
        rollout(plant, take_turns, day)
    figures = {"mpc_step_over_decision": float(np.median(mpc_steps) / np.median(decisions))}
    for name, seconds in (("decision", decisions), ("mpc_step", mpc_steps)):
        for label, part in (("p10", 0.1), ("median", 0.5), ("p90", 0.9)):
            figures[f"{name}_{label}_seconds"] = float(np.quantile(seconds, part))
    return figures


def _decision_seconds(runtime: Runtime, days: Scenarios, day: int) -> list[float]:
    """Run one of the days, and return the time of each decision."""
    names, state, seconds = runtime.feeder.renewables.names, runtime.initial_state(), []
    for step in range(runtime.feeder.rules.steps):
        available_kw = dict(zip(names, days.actual_kw[day, step].tolist(), strict=True))
        forecast_kw = dict(zip(names, days.forecast_kw[day, step:].T.tolist(), strict=True))
        started = time.process_time()
        set_points = runtime.decide(**state, available_kw=available_kw, forecast_kw=forecast_kw)
        seconds.append(time.process_time() - started)
        state = set_points.next_state
    return seconds


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
