"""Comparisons for tests, from real short rollouts."""

from dataclasses import replace

import numpy as np

from envs.arrays import take
from envs.simulation.plant import Plant
from envs.simulation.rollout import rollout
from pipeline.evaluation.comparison import Comparison
from solvers.baselines.catalogue import BaselineSettings, baseline_controller
from tests.feeders import make_plant, make_source


def make_comparison(episodes=3, names=(), **feeder_changes):
    """The greedy rule stands in for `policy`; `mpc` runs one episode fewer, if it can."""
    plant = make_plant("36", steps=3, **feeder_changes)
    feeder, count = plant.feeder, len(names)
    network = replace(feeder.network, buses=(*names, *feeder.network.buses[count:]))
    plant = Plant(replace(feeder, network=network), plant.power_flow)
    scenarios = make_source(plant).draw("test", episodes, 0)
    greedy, mpc = (baseline_controller(n, plant, BaselineSettings()) for n in ("greedy", "mpc"))
    trajectories = {
        "policy": rollout(plant, greedy, scenarios),
        "mpc": rollout(plant, mpc, take(scenarios, slice(max(episodes - 1, 1)))),
    }
    return Comparison(plant.feeder, scenarios, np.full(episodes, 1000.0), trajectories)


def with_scores(comparison, **scores):
    """Give controllers these episode scores, and no violations."""
    trajectories = {}
    for name, values in scores.items():
        run = comparison.trajectories[name]
        score = np.zeros_like(run.outcomes.score)
        score[0] = values
        outcomes = run.outcomes._replace(score=score, violations=run.outcomes.violations & False)
        trajectories[name] = replace(run, outcomes=outcomes)
    return replace(comparison, trajectories=trajectories)


def with_filter(comparison):
    """Say that a filter changed `policy` by 18 kW in all, and failed at step 2 of episode 1."""
    run = comparison.trajectories["policy"]
    unsafe = np.zeros(run.decision_seconds.shape)
    unsafe[2, 1] = 1
    violations = run.outcomes.violations.copy()
    violations[:, 0, 0] = True
    before = run.outcomes._replace(score=2 * run.outcomes.score, violations=violations)
    filtered = replace(run, notes={"filter_change_kw": 18 * unsafe, "filter_unsafe": unsafe})
    return replace(
        comparison,
        trajectories={**comparison.trajectories, "policy": filtered},
        unfiltered={"policy": replace(run, outcomes=before)},
    )
