"""The test episodes, their bounds, and the controllers that a policy is compared with."""

from collections.abc import Mapping, Sequence

from envs.arrays import take
from envs.scenarios.source import Scenarios, ScenarioSource
from envs.simulation.plant import local_plant
from envs.simulation.rollout import Trajectory, rollout
from envs.simulation.signals import Controller
from pipeline.cluster.tasks import Tasks
from pipeline.evaluation.comparison import Comparison
from pipeline.evaluation.jobs import baseline_jobs, bound_jobs, filtered_if, warm_up
from solvers.baselines.catalogue import BASELINES, BaselineSettings
from solvers.baselines.forecast import fit_hedge
from solvers.policies.decoded_policy import untrained
from solvers.policies.policy import Policy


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
        self._tasks, self._scenarios, self._safety_filter = tasks, scenarios, safety_filter
        self._plant = local_plant(source.feeder)
        self._bounds = tasks.submit("bounds", bound_jobs(source.feeder, scenarios))
        self._jobs, hedge = {}, fit_hedge(source)
        for name in (name for name in names if name in BASELINES):
            episodes = scenarios if name == "greedy" else take(scenarios, slice(mpc_episodes))
            for filtered in {False, safety_filter}:
                jobs = baseline_jobs(name, source.feeder, episodes, mpc, hedge, filtered)
                self._jobs[name, filtered] = tasks.submit("baselines", jobs)

    def compare(self, names: Sequence[str], policies: Mapping[str, Policy]) -> Comparison:
        """Compare `names`: queued baselines, `untrained`, or keys of `policies`."""
        runs = {name: self._run(name, policies, self._safety_filter) for name in names}
        bare = {name: self._run(name, policies, False) for name in names if self._safety_filter}
        bounds = self._tasks.bounds(self._bounds)
        return Comparison(self._plant.feeder, self._scenarios, bounds, runs, bare)

    def _run(self, name: str, policies: Mapping[str, Policy], filtered: bool) -> Trajectory:
        if name in BASELINES:
            return self._tasks.trajectory(self._jobs[name, filtered])
        plant = self._plant
        controller: Controller
        controller = untrained(plant) if name == "untrained" else policies[name].controller(plant)
        controller = filtered_if(filtered, controller, plant)
        warm_up(controller, plant, self._scenarios)
        return rollout(plant, controller, self._scenarios)
