"""The test episodes, their bounds, and the controllers that a policy is compared with."""

from collections.abc import Mapping, Sequence
from functools import partial
from statistics import median

from envs.arrays import take
from envs.scenarios.distinct import distinct_episodes
from envs.scenarios.source import Scenarios, ScenarioSource
from envs.simulation.plant import local_plant
from envs.simulation.rollout import Trajectory, rollout
from envs.simulation.signals import Controller
from pipeline.cluster.tasks import TaskError, Tasks
from pipeline.evaluation.comparison import Comparison
from pipeline.evaluation.jobs import (
    baseline_jobs,
    bound_jobs,
    filtered_if,
    is_mpc,
    named_controller,
)
from pipeline.evaluation.repeats import play_distinct
from pipeline.evaluation.timing import timed_rollout
from solvers.baselines.catalogue import BASELINES, BaselineSettings
from solvers.baselines.forecast import fit_hedge
from solvers.policies.policy import Policy

TIMINGS = 3  # of one episode alone; the median leaves out the first, which may load code


class BaselineRuns:
    """Queues the bounds and the baselines at once, and collects them when asked."""

    def __init__(
        self,
        tasks: Tasks,
        source: ScenarioSource,
        scenarios: Scenarios,
        names: Sequence[str],
        mpc: BaselineSettings,
        mpc_episodes: int,
        safety_filter: bool = False,
    ) -> None:
        self._tasks, self._mpc, self._safety_filter = tasks, mpc, safety_filter
        self._scenarios = scenarios
        self._plant = local_plant(source.feeder)
        self._bounds = tasks.submit("bounds", bound_jobs(source.feeder, scenarios))
        self._jobs, self._hedge = {}, fit_hedge(source)
        for name in (name for name in names if name in BASELINES):
            some = take(scenarios, slice(mpc_episodes)) if is_mpc(name) else scenarios
            for filtered in {False, safety_filter}:
                jobs = baseline_jobs(name, source.feeder, some, mpc, self._hedge, filtered)
                self._jobs[name, filtered] = tasks.submit("baselines", jobs)

    def compare(self, names: Sequence[str], policies: Mapping[str, Policy]) -> Comparison:
        """Compare `names`: queued baselines, `untrained`, or keys of `policies`.

        A baseline whose task has failed is left out, unless nothing else is left.
        """
        bounds = self._tasks.bounds(self._bounds)
        runs, bare, alone, failures = {}, {}, {}, {}
        is_batch = distinct_episodes(self._scenarios).scenarios.size > 1
        for name in names:
            try:
                if self._safety_filter:
                    bare[name] = self._run(name, policies, False)
                runs[name] = self._run(name, policies, self._safety_filter)
            except TaskError as error:
                failures[name] = str(error)
                if len(failures) == len(names):
                    raise
                continue
            if is_batch and not is_mpc(name):
                alone[name] = self._seconds_alone(name, policies)
        feeder, scenarios = self._plant.feeder, self._scenarios
        return Comparison(
            feeder, scenarios, bounds, runs, bare, alone_seconds=alone, failures=failures
        )

    def _run(self, name: str, policies: Mapping[str, Policy], filtered: bool) -> Trajectory:
        if name in BASELINES:
            return self._tasks.trajectory(self._jobs[name, filtered])
        controller = self._controller(name, policies, filtered)
        return play_distinct(partial(timed_rollout, self._plant, controller), self._scenarios)

    def _seconds_alone(self, name: str, policies: Mapping[str, Policy]) -> float:
        """Time one episode's decisions as the MPCs take theirs: not in a batch."""
        controller = self._controller(name, policies, self._safety_filter)
        first = take(self._scenarios, slice(1))
        runs = [rollout(self._plant, controller, first) for _ in range(TIMINGS)]
        return median(float(run.decision_seconds.sum()) for run in runs)

    def _controller(self, name: str, policies: Mapping[str, Policy], filtered: bool) -> Controller:
        controller = named_controller(name, self._plant, policies.get(name), self._mpc, self._hedge)
        return filtered_if(filtered, controller, self._plant)
