"""Score controllers on the exact plant, and write tables and a report.

usage: python -m pipeline.evaluate [key=value ...]

  +feeder=141            36, 141, 141_priority, 33, 123, solar, solar_island, weak_diesel,
                         town or FILE.yaml
  scenario=uncertain     perfect, paper, stress, solar, storm, or scenario.file=FILE.csv if measured
                         also scenario.start_hour=18 (or any) and scenario.demand_error=0.1
  controllers=[A,B]      of policy, untrained, greedy, critical_only, mpc, mpc_budget, mpc_full
                         (default: policy if one is given, untrained, greedy, and critical_only
                         with a survival target or a duration)
  policy=DIR             a folder written by pipeline.pull; without +feeder=, its feeder is used
  feeder.steps=168       with a policy for an outage of unknown length, another length; likewise
                         scenario.duration, scenario.start_fuel and the rest of docs/outages.md
  episodes=64 seed=0     which test episodes to score; they are the first of a sweep's
  survival_episodes=2000 those for the survival curves, which need no bound
  safety_filter=true     put every controller behind the safety filter, and show what it changed
  mpc.window=5           also mpc.solver=scs and mpc.hard_leeway=true
  out=DIR                for the CSV tables and report.html (default: evaluation)
  --cfg                  print every key with its value, and stop

example
  python -m pipeline.evaluate 'controllers=[policy,mpc]' policy=policy episodes=16
"""

from pipeline.cli import command  # isort: skip

import sys
from pathlib import Path
from typing import Literal

from pydantic import Field, NonNegativeInt

from envs.errors import InputError
from envs.settings import EpisodeCount
from pipeline.config.schema import Config
from solvers.baselines.catalogue import BaselineSettings

ControllerName = Literal[
    "policy", "untrained", "greedy", "critical_only", "mpc", "mpc_budget", "mpc_full"
]


class EvaluateConfig(Config):
    """See the usage above."""

    controllers: tuple[ControllerName, ...] | None = Field(None, min_length=1)
    policy: str | None = None
    episodes: EpisodeCount = 64
    survival_episodes: EpisodeCount | None = None  # default: see `default_survival_episodes`
    seed: NonNegativeInt = 0
    safety_filter: bool = False
    mpc: BaselineSettings = Field(default_factory=BaselineSettings)
    out: str = "evaluation"


def main(config: EvaluateConfig) -> int:
    """Run the controllers. Ray starts only for the jobs whose results are not stored yet."""
    from pipeline.checking.island_warnings import island_warnings
    from pipeline.checking.problem import read_source
    from pipeline.evaluation.policy_problem import policy_problem
    from solvers.conditions import Conditions
    from solvers.paper_scope import check_paper_mpc
    from solvers.policies.policy import load_policy

    names: list[str] = list(dict.fromkeys(config.controllers or ()))
    names = names or ["policy"] * bool(config.policy) + ["untrained", "greedy"]
    policies, trained = {}, Conditions()
    if config.policy is None:
        if "policy" in names:
            raise InputError("controllers: `policy` needs policy=DIR, a folder from pipeline.pull.")
        source, scenario = read_source(config), config.scenario
    else:
        policy = load_policy(config.policy)
        source, scenario = policy_problem(config, policy, config.policy, "policy" in names)
        if "policy" in names:
            policies["policy"], trained = policy, Conditions.of(policy.feeder, policy.origin)
    feeder = source.feeder
    if not config.controllers and (feeder.open_ended or feeder.target_steps):
        names.append("critical_only")
    if "mpc" in names:
        check_paper_mpc(feeder, "controllers: mpc")
    scenarios = source.draw("test", config.episodes, config.seed)
    met = Conditions.survey(feeder, scenario, scenarios, source.split_weeks)
    warnings = trained.warnings(feeder, met) + island_warnings(feeder)
    warnings += source.warnings
    if feeder.target_steps > feeder.rules.steps:
        hours = feeder.critical.hours
        warnings.append(f"Episodes end before the target's {hours:g} hours, so it is not judged.")
    for line in [*(f"Note: {n}" for n in source.notes), *(f"Warning: {w}" for w in warnings)]:
        print(line, file=sys.stderr, flush=True)
    out = Path(config.out)
    out.mkdir(parents=True, exist_ok=True)

    from envs.files import write_atomically
    from pipeline.checking.duration import default_survival_episodes
    from pipeline.cli.progress import Progress
    from pipeline.cluster.tasks import Tasks
    from pipeline.evaluation import terminal
    from pipeline.evaluation.baseline_runs import BaselineRuns
    from pipeline.evaluation.survival_runs import SurvivalRuns
    from pipeline.evaluation.tables import write_tables
    from pipeline.report import render
    from pipeline.storage.store import Store

    count = config.survival_episodes or default_survival_episodes(feeder)
    store = Store(config.cluster.storage)
    with store.first_use():
        store.names("cache")
    with Progress() as progress, Tasks(config.cluster, store, progress) as tasks:
        baseline_runs = BaselineRuns(
            tasks, source, scenarios, names, config.mpc, config.episodes, config.safety_filter
        )
        survival_runs = SurvivalRuns(
            tasks, source, config.seed, count, config.episodes, config.safety_filter
        )
        comparison = survival_runs.added_to(baseline_runs.compare(names, policies), policies)
    title = f"Feeder {feeder.name}, scenario {scenario.name}"
    write_tables(comparison, out)
    report = render(comparison, title=title, warning=" ".join(warnings))
    write_atomically(out / "report.html", report.html)
    print(terminal.results(comparison, title))
    print(f"\nThe tables and report.html are in {out}")
    return 1 if comparison.failures else 0


if __name__ == "__main__":
    command.run(main, EvaluateConfig, __doc__)
