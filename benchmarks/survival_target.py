"""The default sweep under a survival target, against `critical_only` and a fixed penalty.

    python -m benchmarks.survival_target SEED ... [--out-of-reach] [--race] [--store FOLDER]

Each seed is a microgrid of `benchmarks.microgrids` with an open end. Its target is chosen on
training episodes, so that it binds or, with --out-of-reach, so that no controller meets it.
"""

import argparse
import contextlib
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.breadth import prepare
from benchmarks.figures.runs import BareSweep
from envs.grid.outage import SurvivalTarget
from envs.scenarios.source import ScenarioSource
from envs.simulation.plant import local_plant
from envs.simulation.rollout import rollout
from envs.simulation.signals import Controller
from envs.simulation.survival import play_survival
from envs.simulation.survival_curve import survival_curve
from pipeline.checking.problem import read_source
from pipeline.cli import environment
from pipeline.config.composition import compose
from pipeline.config.schema import Config
from pipeline.config.sweep_config import SURVIVAL_EPISODES
from pipeline.storage.store import Store
from pipeline.training.validation import ValidationResult
from solvers.baselines.catalogue import BaselineSettings, baseline_controller
from solvers.learning.cpo.batches import Batch
from solvers.learning.cpo.learner import CpoLearner
from solvers.learning.cpo.settings import CpoSettings
from solvers.learning.learner import Training
from solvers.policies.decoded_policy import untrained

CHOOSING_EPISODES, SCORED_EPISODES = 400, 128
CONTROLLERS = ("winner", "untrained", "critical_only")
SHORTEST_HOURS = 6
# The target's probability, and the survival of `critical_only` at its hours.
BINDING, OUT_OF_REACH = (0.9, 0.96), (0.99, 0.85)
MARGIN = 0.05  # by which a controller must miss the target, for it to count as missed
PENALTIES = (0.03, 0.3, 3.0)  # in the worth of all demand, per day of shortfall


class PenaltyLearner(CpoLearner):
    """Takes the survival row's excess off the reward, at a fixed price. All else is the same."""

    penalty = 0.0

    def play(self, *arguments: Any, **options: Any) -> Batch:
        """Move the row into the reward."""
        batch = super().play(*arguments, **options)
        if batch.edge is None:
            return batch
        reward = batch.reward - self.penalty * max(batch.rows[-1], 0)
        batch.rows[-1], batch.differentiated[-1] = -1, False
        return batch._replace(reward=reward)

    def gradients(self, batch: Batch) -> tuple[list[Tensor], list[Tensor]]:
        """Move the row's gradient into the reward's."""
        inputs, gradients = super().gradients(batch)
        if batch.edge is None or not batch.edge.inputs:
            return inputs, gradients
        price = self.penalty * bool(batch.edge.rows[0] > 0)
        return inputs, [torch.cat([g[:1] - price * g[-1:], g[1:-1]]) for g in gradients]


def choose_target(source: ScenarioSource, out_of_reach: bool) -> str | None:
    """Return the key of a target for the fewest of the highest priorities, if any has one.

    It binds if the untrained decoder misses it when it is not told of it.
    """
    feeder, loads = source.feeder, source.feeder.loads
    (probability, ceiling), steps = OUT_OF_REACH if out_of_reach else BINDING, feeder.rules.steps
    episodes = source.draw("train", CHOOSING_EPISODES, 1)
    for priority in np.unique(loads.priority[loads.consumes])[:0:-1]:
        names = tuple(np.array(loads.names)[loads.priority >= priority].tolist())
        plant = local_plant(replace(feeder, critical=SurvivalTarget(loads=names)))
        best = baseline_controller("critical_only", plant, BaselineSettings())
        best_steps = play_survival(plant, best, episodes)
        lasts = min(int(np.quantile(best_steps, 1 - ceiling)), steps)
        if lasts * feeder.rules.step_hours < SHORTEST_HOURS:
            continue
        missing = (
            best_steps if out_of_reach else play_survival(plant, untrained(plant), episodes, lasts)
        )
        if (missing >= lasts).mean() < probability - MARGIN:
            hours = lasts * feeder.rules.step_hours
            figures = f"hours:{hours:g},probability:{probability}"
            return f"+feeder.critical={{loads:[{','.join(names)}],{figures}}}"
    return None


def with_penalty(sweep: BareSweep, penalty: float) -> tuple[ValidationResult, Controller]:
    """Train once with the default settings. Return the best validation result, and its policy's."""
    settings, plant = sweep.config.algo, sweep.plant
    assert isinstance(settings, CpoSettings)
    learner = PenaltyLearner(settings, Training(plant, sweep.source, sweep.config.seed))
    learner.penalty = penalty
    best, policy = sweep.validator.validate(learner.policy(), plant), learner.policy()
    for update in range(1, settings.iterations + 1):
        learner.iterate()
        if update % settings.report_every == 0:
            result = sweep.validator.validate(learner.policy(), plant)
            best, policy = (
                (result, learner.policy()) if result.improves_on(best) else (best, policy)
            )
    return best, policy.controller(plant)


def measure(seed: int, out_of_reach: bool, race: bool, store: Store) -> dict[str, Any]:
    """Return a seed's target, and each controller's figures in percent."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        arguments = prepare(str(seed), Path())[1]
        target = choose_target(read_source(Config.parse(compose(arguments, Config))), out_of_reach)
        if target is None:
            return {"target": "it has no such target"}
        sweep = BareSweep((*arguments, target), store, f"{seed}-{out_of_reach}")
        source, plant, steps = sweep.source, sweep.plant, sweep.plant.feeder.target_steps
        scored, many = (source.draw("test", n, 0) for n in (SCORED_EPISODES, SURVIVAL_EPISODES))
        weeks, rival = source.weeks("test", many.size, 0), sweep.controller("critical_only")
        unit = rollout(plant, rival, scored).episodes().score.sum()

        def figures(controller: Controller) -> dict[str, float]:
            curve = survival_curve(play_survival(plant, controller, many, steps), steps, weeks)
            episodes = rollout(plant, controller, scored).episodes()
            parts = *curve.after(steps), episodes.score.sum() / unit - 1
            found = dict(
                zip(("survival", "low", "high", "gain"), 100 * np.array(parts), strict=True)
            )
            return found | {"violations": int(episodes.violations.sum())}

        critical = plant.feeder.critical
        result: dict[str, Any] = {"target": f"{critical.hours:g} h, {critical.probability:.0%}"}
        result |= {name: figures(sweep.controller(name)) for name in CONTROLLERS}
        if race:
            runs = {penalty: with_penalty(sweep, penalty) for penalty in PENALTIES}
            chosen = max(runs, key=lambda penalty: runs[penalty][0].objective)
            result["one trial"] = figures(sweep.trial_controller(0))
            result["best penalty"] = figures(runs[chosen][1]) | {"price": chosen}
        return result


def _cell(figures: dict[str, float]) -> str:
    text = "{survival:.1f}% ({low:.0f}–{high:.0f}), {gain:+.1f}%".format_map(figures)
    text += f", {figures['violations']} violations" * bool(figures["violations"])
    return text + (f" at {figures['price']:g}" if "price" in figures else "")


def main(arguments: Sequence[str] | None = None) -> None:
    """Print each seed's row: survival with its interval, and the gain in score on the baseline."""
    environment.set_defaults()
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("seeds", type=int, nargs="+")
    parser.add_argument("--out-of-reach", action="store_true", help="ask for more than can be had")
    parser.add_argument("--race", action="store_true", help="train with fixed penalties too")
    parser.add_argument("--store", type=Path, help="keeps the sweeps, so that a run can go on")
    options = parser.parse_args(arguments)
    header = ["seed", "target", *CONTROLLERS]
    header += ["one trial", "best penalty"] * options.race
    print(f"| {' | '.join(header)} |", "|---" * len(header) + "|", sep="\n", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        store = Store(str((options.store or Path(scratch)).resolve()))
        for seed in options.seeds:
            target, *found = measure(seed, options.out_of_reach, options.race, store).values()
            cells = [str(seed), target, *map(_cell, found)]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
