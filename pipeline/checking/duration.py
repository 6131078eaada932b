"""About how long a sweep takes, and which default baselines would take too long.

Everything follows from the problem's size, and nothing is timed. So the same command runs the same
baselines on any machine, however busy. The rates are CPU seconds on the benchmarks' machine.
After a change to a solver's speed, `make bench ARGS=duration` shows which of them to correct.
"""

import os
from dataclasses import dataclass
from typing import NamedTuple

from envs.grid.feeder import Feeder
from envs.grid.outage import SurvivalTarget
from envs.grid.phase_network import PhaseNetwork
from envs.scenarios.distinct import distinct_episodes
from envs.scenarios.source import ScenarioSource
from pipeline.config.sweep_config import SURVIVAL_EPISODES, SweepConfig, SweepSettings
from pipeline.ppo.settings import PpoSettings
from solvers.baselines.catalogue import FULL_WINDOW
from solvers.learning.bfl.settings import BflSettings, taught_steps
from solvers.learning.cpo.settings import CpoSettings
from solvers.paper_scope import outage_beyond_the_paper

# A default baseline is left out if it takes longer than both of these.
TIMES_A_TRIAL, ALWAYS_AFFORDABLE_SECONDS = 2, 600
AFFORDABLE_WITH_AN_OPEN_END = 90  # seconds, in place of the second
START_AND_END_SECONDS = 30  # Ray, MLflow, the imports and the report
SHARE_OF_A_LATER_TRIAL = 0.3  # of its iterations, on average, that early stopping lets it run
SURVEYED_EPISODES = 8
MOST_NODE_STEPS = 10**8  # that one controller plays for its survival on the test, by default
TARGET_NODE_STEPS, FEWEST_TARGET_EPISODES = 2 * 10**7, 100  # of a report's survival, by default
FEWER_EPISODES = ((300, 16), (600, 8))  # above so many loads, CPO plays so many in an update


class Rate(NamedTuple):
    """The CPU seconds for one step of one episode: fixed + by_size × (nodes / 1,000)^power."""

    fixed: float
    by_size: float
    power: float = 1.0  # above 1 where a larger circuit also has more limits that bind


class Rates(NamedTuple):
    """What each kind of work costs on one kind of network."""

    played: Rate  # by a policy, in a batch
    greedy: Rate
    bound: Rate
    planned: Rate  # for each step of an MPC's window


BALANCED = Rates(Rate(3e-5, 2.7e-4), Rate(4e-4, 2e-3), Rate(1.5e-3, 0.063), Rate(2.5e-3, 0.03))
# Fitted to IEEE 123 and to circuits of a thousand loads.
THREE_PHASE = Rates(
    Rate(3e-5, 1.1e-3, 1.5), Rate(4e-4, 7e-3, 1.5), Rate(1e-3, 3e-3, 1.4), Rate(5e-3, 0.19, 1.6)
)
CPO_OVER_PLAYED, PPO_OVER_PLAYED = 3.5, 1.4  # training, for each step of each episode
PAPER_UPDATE, BFL_SAMPLE = Rate(2e-3, 0.16), Rate(2e-5, 1e-4)
WITH_SETS = 3  # times as long for an MPC, if it has sets to start and stop
# An MPC with a moving window: the steps that its tail costs, its `WITH_SETS`, and its part of the
# rate, as it compiles few problems.
TAIL_STEPS, MOVING_WITH_SETS, MOVING_RATE = 4, 2.5, 0.65
GREEDY_OVER_PLAYED = 4  # in the large batches of a survival curve
SURVIVED_PART = 0.5  # of its steps, after which such an episode is typically dropped


@dataclass(frozen=True)
class Costs:
    """The CPU seconds of a sweep's parts."""

    training: float
    one_policy: float  # a trial that runs to its end, with any data that it needs
    longest_trial: float  # trials run side by side, but each on one core
    bounds: float
    baselines: dict[str, float]
    survival: float  # the curves of all controllers
    always_affordable: float

    def seconds(self, cores: int) -> float:
        """Return the time by the clock."""
        total = self.training + self.bounds + self.survival + sum(self.baselines.values())
        return START_AND_END_SECONDS + max(total / cores, self.longest_trial)

    def too_slow(self) -> dict[str, float]:
        """Return the baselines that would take far longer than training a policy."""
        limit = max(TIMES_A_TRIAL * self.one_policy, self.always_affordable)
        return {name: seconds for name, seconds in self.baselines.items() if seconds > limit}


def node_count(feeder: Feeder) -> int:
    """Return the size of the feeder's power flow."""
    network = feeder.network
    return len(network.node_bus if isinstance(network, PhaseNetwork) else network.buses)


def survival_matters(feeder: Feeder) -> bool:
    """Tell whether the user has named critical loads, or given the outage any odds."""
    return feeder.critical != SurvivalTarget() or not feeder.plain_outage


def default_survival_episodes(feeder: Feeder) -> int:
    """Return fewer episodes on a large circuit, and none where survival is not the question."""
    affordable = MOST_NODE_STEPS // (node_count(feeder) * feeder.rules.steps)
    return min(SURVIVAL_EPISODES, affordable) if survival_matters(feeder) else 0


def target_episodes(feeder: Feeder, sweep: SweepSettings) -> int:
    """Return the episodes on which each report measures survival: half those of the test."""
    if not feeder.target_steps:
        return 0
    if sweep.survival_episodes is not None:
        return (sweep.survival_episodes + 1) // 2
    affordable = TARGET_NODE_STEPS // (feeder.target_steps * node_count(feeder))
    return min(SURVIVAL_EPISODES // 2, max(affordable, FEWEST_TARGET_EPISODES))


class Work:
    """The CPU seconds of single episodes on one problem."""

    def __init__(self, config: SweepConfig, source: ScenarioSource) -> None:
        self._feeder, self._window = source.feeder, config.mpc.window
        self._taught = taught_steps(source.feeder) / source.feeder.rules.steps  # of an episode
        self.rates = THREE_PHASE if isinstance(source.feeder.network, PhaseNetwork) else BALANCED
        self._nodes = node_count(source.feeder)
        drawn = source.draw("validation", SURVEYED_EPISODES, config.sweep.scenario_seed)
        self._all_alike = distinct_episodes(drawn).scenarios.size == 1

    def distinct(self, episodes: int) -> int:
        """Return how many of the episodes are worked out: with nothing random, they are one."""
        return 1 if self._all_alike else episodes

    def episode(self, rate: Rate) -> float:
        """Return one episode's cost."""
        size = (self._nodes / 1000) ** rate.power
        return float(self._feeder.rules.steps * (rate.fixed + rate.by_size * size))

    def mpc_episode(self, name: str) -> float:
        """Return one episode's cost for an MPC, whose window moves on or ends with the horizon."""
        steps = self._feeder.rules.steps
        if outage_beyond_the_paper(self._feeder):
            window = max(self._window, FULL_WINDOW * (name == "mpc_full"))
            sets = MOVING_WITH_SETS if self._feeder.turbines.any_switched else 1
            return MOVING_RATE * sets * (window + TAIL_STEPS) * self.episode(self.rates.planned)
        window = steps if name == "mpc_full" else min(self._window, steps)
        mean_window = window - window * (window - 1) / (2 * steps)
        sets = WITH_SETS if self._feeder.turbines.any_switched else 1
        return sets * mean_window * self.episode(self.rates.planned)

    def dataset(self, bfl: BflSettings) -> float:
        """Return the cost of BFL's data."""
        return self.distinct(bfl.episodes) * self._taught * self.mpc_episode(bfl.teacher)

    def iteration(self, algo: object) -> float:
        """Return the cost of one of an algorithm's iterations."""
        if isinstance(algo, BflSettings):
            return algo.episodes * self._taught * self.episode(BFL_SAMPLE)
        if isinstance(algo, CpoSettings | PpoSettings):
            factor = CPO_OVER_PLAYED if isinstance(algo, CpoSettings) else PPO_OVER_PLAYED
            return factor * algo.episodes * self.episode(self.rates.played)
        return self.episode(PAPER_UPDATE)


def sweep_costs(config: SweepConfig, source: ScenarioSource, trials: int) -> Costs:
    """Estimate a sweep from its start, with nothing stored."""
    work, algo, sweep = Work(config, source), config.algo, config.sweep
    screened: float = work.distinct(max(sweep.screening_episodes, sweep.validation_episodes))
    validations = 1 + algo.iterations / algo.report_every
    trial = algo.iterations * work.iteration(algo)
    feeder = source.feeder
    for_target = work.distinct(target_episodes(feeder, sweep))
    screened += for_target * feeder.target_steps / feeder.rules.steps
    trial += validations * screened * work.episode(work.rates.played)
    whole = 1 + SHARE_OF_A_LATER_TRIAL * (trials - 1) if sweep.early_stopping else trials
    whole += min(sweep.finalists, trials) * sweep.finalist_seeds
    longer = sweep.longer / 2 if config.may_train_longer else 0  # about half the winners do
    dataset = work.dataset(algo) if isinstance(algo, BflSettings) else 0

    def baseline(name: str) -> float:
        if name in ("greedy", "critical_only"):
            return work.distinct(sweep.test_episodes) * work.episode(work.rates.greedy)
        if name == "bfl":
            fitting = sweep.bfl.iterations * work.iteration(sweep.bfl)
            return fitting + max(work.dataset(sweep.bfl) - dataset, 0)
        return work.distinct(min(sweep.mpc_episodes, sweep.test_episodes)) * work.mpc_episode(name)

    surviving = work.distinct(sweep.survival_episodes or default_survival_episodes(feeder))
    played = [n for n in ("policy", "untrained", *sweep.baselines) if not n.startswith("mpc")]
    surviving *= sum(GREEDY_OVER_PLAYED if name == "greedy" else 1 for name in played)
    bounds = work.distinct(sweep.validation_episodes + sweep.test_episodes)
    return Costs(
        training=dataset + (whole + longer) * trial,
        one_policy=dataset + trial,
        longest_trial=(1 + longer) * trial,
        bounds=bounds * work.episode(work.rates.bound),
        baselines={name: baseline(name) for name in sweep.baselines},
        survival=surviving * SURVIVED_PART * work.episode(work.rates.played),
        always_affordable=(
            AFFORDABLE_WITH_AN_OPEN_END if feeder.open_ended else ALWAYS_AFFORDABLE_SECONDS
        ),
    )


def with_fewer_episodes(
    config: SweepConfig, source: ScenarioSource
) -> tuple[SweepConfig, tuple[str, ...]]:
    """Return the config with CPO's episodes for a feeder of this size, and any note on that."""
    loads, algo = len(source.feeder.loads), config.algo
    fewer = [episodes for above, episodes in FEWER_EPISODES if loads > above]
    if not (fewer and isinstance(algo, CpoSettings) and min(fewer) < algo.episodes):
        return config, ()
    note = (
        f"With {loads:,} loads, each update plays {min(fewer)} episodes. For more, add "
        f"algo.episodes={algo.episodes}."
    )
    algo = algo.model_copy(update={"episodes": min(fewer)})
    return config.model_copy(update={"algo": algo}), (note,)


def without_slow_baselines(
    config: SweepConfig, source: ScenarioSource, trials: int
) -> tuple[SweepConfig, tuple[str, ...]]:
    """Return the config without the baselines that would take too long, and a note for each."""
    costs = sweep_costs(config, source, trials)
    slow = costs.too_slow()
    kept = tuple(name for name in config.sweep.baselines if name not in slow)
    notes = tuple(
        f"The baseline {name} is left out: it would take about {roughly(seconds)} of CPU time, "
        f"and training a policy {roughly(costs.one_policy)}. To run it, add "
        f"'sweep.baselines=[{','.join([*kept, name])}]'."
        for name, seconds in slow.items()
    )
    sweep = config.sweep.model_copy(update={"baselines": kept})
    return config.model_copy(update={"sweep": sweep}), notes


def duration_sentence(config: SweepConfig, source: ScenarioSource, trials: int) -> str:
    """Say how long a new sweep will take. A cluster's cores are not known before it is joined."""
    costs = sweep_costs(config, source, trials)
    if config.cluster.address is not None:
        return f"It needs about {roughly(costs.seconds(1))} of CPU time, shared over the cluster."
    cores = config.cluster.cpus or len(os.sched_getaffinity(0))
    return f"It will take about {roughly(costs.seconds(cores))} on {_counted(cores, 'core')}."


def roughly(seconds: float) -> str:
    """Return a duration in whole minutes, hours or days, with at most two digits that matter."""
    for unit, size in (("day", 86_400), ("hour", 3_600)):
        if seconds >= 2 * size:
            return _counted(round(float(f"{seconds / size:.2g}")), unit)
    minutes = max(round(seconds / 60), 1)
    return _counted(minutes if minutes < 15 else 5 * round(minutes / 5), "minute")


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
