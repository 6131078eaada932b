"""All that a sweep computes beside its trials: bounds, baselines and BFL's data."""

from dataclasses import replace

from envs.errors import InputError
from pipeline.checking.duration import default_survival_episodes
from pipeline.checking.problem import Problem
from pipeline.cluster.tasks import TaskError, Tasks
from pipeline.evaluation.baseline_runs import BaselineRuns
from pipeline.evaluation.comparison import Comparison
from pipeline.evaluation.jobs import bfl_job, bound_jobs
from pipeline.evaluation.survival_runs import SurvivalRuns
from pipeline.storage import packing
from pipeline.storage.job import Job
from pipeline.training.dataset_jobs import shard_jobs
from pipeline.training.validation import Validator, gives_a_ratio, validation_scenarios
from solvers.learning.bfl.settings import BflSettings
from solvers.policies.policy import Policy


class SweepJobs:
    """Queues every job at once, starting with those that the trials need."""

    def __init__(self, problem: Problem, tasks: Tasks) -> None:
        config, source, sweep = problem.config, problem.source, problem.config.sweep
        self._source, self._tasks, self._baselines = source, tasks, sweep.baselines
        self._sweep = sweep
        self._validation, rated = validation_scenarios(source, sweep)
        self._bounds = tasks.submit("bounds", bound_jobs(source.feeder, rated))
        self._dataset: list[Job] = []
        if isinstance(config.algo, BflSettings):
            self._dataset = tasks.submit("dataset", shard_jobs(source, config.algo, config.mpc))

        test = source.draw("test", sweep.test_episodes, sweep.scenario_seed)
        self._baseline_runs = BaselineRuns(
            tasks, source, test, sweep.baselines, config.mpc, sweep.mpc_episodes
        )
        count = sweep.survival_episodes or default_survival_episodes(source.feeder)
        self._survival = SurvivalRuns(
            tasks, source, sweep.scenario_seed, count, sweep.test_episodes
        )
        self._survival.queue(["untrained", *(n for n in sweep.baselines if n != "bfl")], {})
        self._bfl: list[Job] = []
        if "bfl" in sweep.baselines:
            shards = tasks.submit("baselines", shard_jobs(source, sweep.bfl, config.mpc))
            job = bfl_job(source, sweep.bfl, config.mpc, tasks.store)
            self._bfl = tasks.submit("baselines", [job], after=shards)

    def validator(self) -> Validator:
        """Wait for what the trials need, and return their validator."""
        self._tasks.results(self._dataset)
        bounds = self._tasks.bounds(self._bounds)
        validator = Validator.of_sweep(self._source, self._sweep, self._validation, bounds)
        if not gives_a_ratio(self._source.feeder, validator.bounds):
            raise InputError(
                f"feeder {self._source.feeder.name}: the bound is near zero, so there is no score "
                "ratio to rank policies by. Hardly any load can be restored, or is worth it. "
                "Check the devices, priorities and costs with pipeline.check."
            )
        return validator

    def test(self, winner: Policy) -> tuple[dict[str, Policy], Comparison]:
        """Wait for the baselines; return every policy by name, and the comparison of all."""
        policies, failures = {"policy": winner}, {}
        try:
            for content in self._tasks.results(self._bfl):
                tensors = packing.unpack(content)
                policies["bfl"] = packing.policy_from_tensors(tensors, "the BFL baseline")
        except (TaskError, InputError) as error:
            failures["bfl"] = str(error)
        baselines = [name for name in dict.fromkeys(self._baselines) if name not in failures]
        comparison = self._baseline_runs.compare(["policy", "untrained", *baselines], policies)
        comparison = self._survival.added_to(comparison, policies)
        return policies, replace(comparison, failures=comparison.failures | failures)
