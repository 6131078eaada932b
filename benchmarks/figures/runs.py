"""Takes measurements in this process, with a sweep's own code but without Ray and MLflow."""

import contextlib
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, cast

import numpy as np

from benchmarks.breadth import prepare
from benchmarks.figures.results import Results, short_digest
from benchmarks.figures.values import Case, Measurement, Result
from envs.arrays import Array, take
from envs.scenarios.source import Scenarios, ScenarioSource
from envs.simulation.plant import local_plant
from envs.simulation.rollout import Trajectory, rollout
from envs.simulation.signals import Controller
from envs.simulation.survival import play_survival
from pipeline.checking.problem import read_problem, read_source
from pipeline.config.composition import compose
from pipeline.config.search import trial_config
from pipeline.config.sweep_config import SURVIVAL_EPISODES, SweepConfig
from pipeline.evaluation.jobs import bfl_job, bound_jobs, filtered_if
from pipeline.evaluation.repeats import play_distinct
from pipeline.orchestration.study import served_power, shortfall_day
from pipeline.orchestration.trial_search import TrialSearch
from pipeline.storage import packing
from pipeline.storage.store import Store
from pipeline.training.sweep_state import SweepState, TrialRecord
from pipeline.training.trial import Assignment, Shared, Trial
from pipeline.training.validation import Validator, validation_scenarios
from solvers.baselines.catalogue import baseline_controller
from solvers.baselines.forecast import fit_hedge
from solvers.policies.decoded_policy import untrained


def measure(arguments: Case, measurements: Sequence[Measurement], results: Results) -> None:
    """Take the measurements of one case, and keep each result as soon as it is there."""
    store = Store(str(results.folder / "stores" / results.code))
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        name = short_digest(repr(measurements[0].case).encode())
        key, _, value = arguments[0].partition("=") if arguments else ("", "", "")
        if key in ("seed", "folder"):
            arguments = (*prepare(value, Path(scratch, "case"))[1], *arguments[1:])
            stack.enter_context(contextlib.chdir(Path(scratch, "case")))
        sweep = None
        for measurement in measurements:
            started = time.process_time()
            if measurement.controller in BENCHMARKS:
                result = BENCHMARKS[measurement.controller](*arguments)
            else:
                sweep = sweep or BareSweep(arguments, store, name)
                result = sweep.measure(measurement)
            results.write(measurement, {**result, "cpu_seconds": time.process_time() - started})


def _rlc4clr(*arguments: str) -> Result:
    from benchmarks import rlc4clr

    circuit, weather = (Path(argument.partition("=")[2]) for argument in arguments)
    return rlc4clr.measure(circuit, weather)


def _race() -> Result:
    from benchmarks.timed import training

    return training.measure()


def _survival_target(seed: str, kind: str) -> Result:
    from benchmarks import survival_target

    with tempfile.TemporaryDirectory() as folder:
        number = int(seed.partition("=")[2])
        return survival_target.measure(
            number, kind == "out_of_reach", kind == "race", Store(folder)
        )


BENCHMARKS: dict[str, Callable[..., Result]] = {
    "rlc4clr": _rlc4clr,
    "race": _race,
    "survival_target": _survival_target,
}


class BareSweep:
    """The parts of a sweep, each run when it is first needed. They end as with cluster.cpus=1."""

    def __init__(self, arguments: Case, store: Store, name: str) -> None:
        self._problem = read_problem(SweepConfig.parse(compose(arguments, SweepConfig)))
        self.config, self.source = self._problem.config, self._problem.source
        self._store, self._sweep_state = store, SweepState(store, name)
        self.plant = local_plant(self.source.feeder)

    def measure(self, measurement: Measurement) -> Result:
        """Return a controller's figures by episode; for the winner, the learning curves too."""
        source, scenarios = self._episodes(measurement)
        controller = self.controller(measurement.controller, source)
        controller = filtered_if(measurement.filtered, controller, self.plant)
        trajectory = play_distinct(partial(rollout, self.plant, controller), scenarios)
        episodes = trajectory.episodes()
        first_kw, peak_percent = served_power(source.feeder, trajectory)
        demand_kwh = source.feeder.loads.consumed_kw.sum() * source.feeder.rules.step_hours
        result: dict[str, Any] = {
            "scores": episodes.score.tolist(),
            "violations": episodes.violations.sum(axis=1).tolist(),
            "served_percent": 100 * float(episodes.served_kwh.mean() / demand_kwh),
            "first_kw": first_kw,
            "peak_percent": peak_percent,
        }
        if source.feeder.target_steps:
            result |= self._survival(controller, scenarios, trajectory)
        if measurement.rated:
            result["bounds"] = self._bounds(scenarios).tolist()
        if measurement.controller == "winner":
            result["curves"] = [curve.score_ratio for curve in self._search.curves()]
        return result

    def _survival(self, controller: Controller, scenarios: Scenarios, path: Trajectory) -> Result:
        """Return the survival by hour, and the part of their demand that the other loads get."""
        feeder, sweep = self.source.feeder, self.config.sweep
        many = self.source.draw("test", SURVIVAL_EPISODES, sweep.scenario_seed)
        hours = play_survival(self.plant, controller, many) * feeder.rules.step_hours
        level = feeder.loads.levels[None] if scenarios.demand is None else scenarios.demand
        others_kw = level.swapaxes(0, 1) * (feeder.loads.peak[0].clip(0) * ~feeder.critical_loads)
        expected_kw = feeder.weights(feeder.rules.steps)[:, None, None] * others_kw
        served = (expected_kw * path.applied.pickup).mean() / expected_kw.mean()
        last = int(feeder.rules.steps * feeder.rules.step_hours)
        curve = {str(hour): 100 * float((hours >= hour).mean()) for hour in range(1, last + 1)}
        return {"survival": curve, "others_percent": 100 * float(served)}

    def _episodes(self, measurement: Measurement) -> tuple[ScenarioSource, Scenarios]:
        source, sweep = self.source, self.config.sweep
        if measurement.shortfall is not None:
            return shortfall_day(source.feeder, measurement.shortfall)
        if measurement.scenario is not None:
            source = read_source(trial_config(self.config, {"scenario": measurement.scenario}))
        days = source.draw("test", measurement.episodes or sweep.test_episodes, sweep.scenario_seed)
        fewer = measurement.controller.startswith("mpc") and measurement.episodes is None
        return source, take(days, slice(sweep.mpc_episodes)) if fewer else days

    def trial_controller(self, number: int | None = None) -> Controller:
        """Return the best policy of a trial, or by default of the winner."""
        winner = self._search.ranking()[0].number
        return self._sweep_state.policy(winner if number is None else number).controller(self.plant)

    def controller(self, name: str, source: ScenarioSource | None = None) -> Controller:
        """Return `winner`, `untrained` or a baseline, whose hedge is fitted to `source`."""
        plant, config = self.plant, self.config
        if name == "untrained":
            return untrained(plant)
        if name == "winner":
            return self.trial_controller()
        if name == "bfl":
            job = bfl_job(self.source, config.sweep.bfl, config.mpc, self._store)
            tensors = packing.unpack(job.result(self._store))
            return packing.policy_from_tensors(tensors, "the BFL baseline").controller(plant)
        return baseline_controller(name, plant, config.mpc, fit_hedge(source or self.source))

    def _bounds(self, scenarios: Scenarios) -> Array:
        files = (job.result(self._store) for job in bound_jobs(self.source.feeder, scenarios))
        return np.concatenate([packing.unpack(content)["bound"] for content in files])

    @cached_property
    def validator(self) -> Validator:
        """What ranks the sweep's policies."""
        scenarios, rated = validation_scenarios(self.source, self.config.sweep)
        return Validator.of_sweep(self.source, self.config.sweep, scenarios, self._bounds(rated))

    @cached_property
    def _search(self) -> TrialSearch:
        """Run the trials, or what an earlier command has left of them."""
        unheard = cast(Any, _Unheard())
        search = TrialSearch(self._problem, self._sweep_state, unheard, unheard)
        search.take_up_stored_trials()
        search.run(Shared(self.validator, self._store, "cpu", None), unheard, Path(), _run_in_turn)
        return search


class _Unheard:
    """Stands in for MLflow's recorder and the progress bars."""

    def __getattr__(self, name: str) -> Callable[..., None]:
        return lambda *_, **__: None


def _run_in_turn(
    trials: Iterator[tuple[TrialRecord, Assignment]],
    changed: Callable[[TrialRecord], None],
    shared: Shared,
    *cluster_and_scheduler: Any,
) -> None:
    """Do what `tuning.run_trials` does on one CPU."""
    scheduler = cluster_and_scheduler[-1]
    for record, assignment in trials:
        trial, handle = Trial(assignment, shared), SimpleNamespace(trial_id=str(record.number))
        if scheduler:
            scheduler.on_trial_add(None, handle)
        while not record.ended:
            trial.advance()
            record.history, record.best = list(trial.history), trial.best
            progress = trial.iteration / assignment.algo.iterations
            report = {"progress": progress, "objective": trial.best.objective}
            if trial.finished:
                record.state = "finished"
            elif scheduler and scheduler.on_trial_result(None, handle, report) == scheduler.STOP:
                record.state = "stopped"
        changed(record)
