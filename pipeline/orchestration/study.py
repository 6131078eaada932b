"""The paper's comparison: the sweep's winner, MPC and BFL when renewables fall short."""

from collections import defaultdict
from statistics import fmean, stdev

import numpy as np

from envs.grid.feeder import Feeder
from envs.scenarios.settings import ScenarioSettings
from envs.scenarios.source import Scenarios, ScenarioSource, build_source
from envs.simulation.rollout import Trajectory
from pipeline.checking.problem import Problem
from pipeline.cluster.tasks import Tasks
from pipeline.evaluation import terminal
from pipeline.evaluation.baseline_runs import BaselineRuns
from pipeline.evaluation.comparison import Comparison, summaries
from pipeline.orchestration.publication import Publication
from pipeline.report import render

SIMULTANEOUS = 1e-3  # of a unit's rating: charge and discharge above this count as both at once
COLUMNS: tuple[str, ...] = (
    *("case", "controller", "score ratio", "violations", "first step, kW", "peak, % of demand"),
    *("both at once, steps", "most, kW", "droop gap, p.u.", "cone gap, p.u."),
)


def run_study(problem: Problem, publication: Publication, tasks: Tasks) -> dict[str, bytes]:
    """Return the study's files, by their path among the sweep's artifacts."""
    config, feeder = problem.config, problem.source.feeder
    assert config.experiment is not None
    names = [name for name in publication.comparison.trajectories if name != "untrained"]
    cases = {}
    for shortfall in (0.0, *config.experiment.shortfalls):
        source, day = shortfall_day(feeder, shortfall)
        case = f"short_{100 * shortfall:g}" if shortfall else "perfect"
        cases[case] = BaselineRuns(tasks, source, day, names, config.mpc, mpc_episodes=1)

    files, rows = {}, [COLUMNS]
    for case, baseline_runs in cases.items():
        comparison = baseline_runs.compare(names, publication.policies)
        rows += [(case, *row) for row in _restoration(comparison)]
        report = render(comparison, title=f"Feeder {feeder.name}, {case}")
        files[f"study/{case}/report.html"] = report.html.encode()
        files |= {f"study/{case}/{name}.png": image for name, image in report.figures.items()}
    sections = {
        "Validation score ratio at the end of training, over seeds": _training(publication),
        "One day in each case": rows,
        "Seconds (CPU time to train; the clock for decisions and BFL's data)": _times(publication),
    }
    text = "\n\n".join(f"{title}\n{terminal.table(table)}" for title, table in sections.items())
    return files | {"study/results.txt": text.encode()}


def shortfall_day(feeder: Feeder, shortfall: float) -> tuple[ScenarioSource, Scenarios]:
    """Return the weather that controllers expect, and a day that falls short of its forecast."""
    weather = ScenarioSettings(bias=(1 - shortfall, 1 - shortfall), factor=(1, 1))
    day = build_source(feeder, weather).draw("test", 1, seed=0)  # nothing is random here
    return build_source(feeder, ScenarioSettings()), day  # or the hedge would learn the shortfall


def served_power(feeder: Feeder, trajectory: Trajectory) -> tuple[float, float]:
    """Return the first episode's kW in its first step, and its peak in percent of the demand."""
    served_kw = trajectory.outcomes.served_kwh[:, 0] / feeder.rules.step_hours
    demand_kw = np.maximum(feeder.loads.consumed_kw.sum(axis=1), 1e-9)
    return float(served_kw[0]), float(100 * (served_kw / demand_kw).max())


def _training(publication: Publication) -> list[tuple[str, ...]]:
    finals = defaultdict(list)
    for curve in publication.trial_search.curves():
        finals[curve.gamma].append(curve.score_ratio[-1])
    rows: list[tuple[str, ...]] = [("gamma", "runs", "mean", "standard deviation", "best")]
    for gamma, ratios in sorted(finals.items()):
        spread = f"{stdev(ratios):.4f}" if len(ratios) > 1 else ""
        figures = (f"{fmean(ratios):.4f}", spread, f"{max(ratios):.4f}")
        rows.append((f"{gamma:g}", str(len(ratios)), *figures))
    return rows


def _restoration(comparison: Comparison) -> list[tuple[str, ...]]:
    feeder, rows = comparison.feeder, []
    for summary in summaries(comparison):
        trajectory = comparison.trajectories[summary.controller]
        first_kw, peak_percent = served_power(feeder, trajectory)
        rows.append(
            (
                summary.controller,
                terminal.ratio_text(summary.score_ratio.value, sum(summary.violations.values())),
                str(sum(summary.violations.values())),
                f"{first_kw:.0f}",
                f"{peak_percent:.1f}",
                *_complementarity(comparison, trajectory),
                *(_largest(trajectory, gap) for gap in ("droop_gap_pu", "cone_gap")),
            )
        )
    return rows


def _complementarity(comparison: Comparison, trajectory: Trajectory) -> tuple[str, str]:
    if "charge_kw" not in trajectory.notes:
        return "", ""
    both_kw = np.minimum(trajectory.notes["charge_kw"], trajectory.notes["discharge_kw"])
    counted = both_kw > SIMULTANEOUS * comparison.feeder.storage.discharge_max_kw
    return str(counted.any(axis=(1, 2)).sum()), f"{both_kw.max(initial=0):.3g}"


def _largest(trajectory: Trajectory, note: str) -> str:
    return f"{np.nanmax(np.abs(trajectory.notes[note])):.2g}" if note in trajectory.notes else ""


def _times(publication: Publication) -> list[tuple[str, ...]]:
    """Return the paper's Table III. BFL's data costs its episodes times its teacher's time."""
    seconds = {each.controller: each.alone_seconds for each in summaries(publication.comparison)}
    training = {"policy": publication.winner.history[-1].metrics["train/cpu_seconds"]}
    bfl = publication.problem.config.sweep.bfl
    if "bfl" in seconds and bfl.teacher in seconds:
        fitting = publication.policies["bfl"].origin["training_seconds"]
        training["bfl"] = fitting + bfl.episodes * seconds[bfl.teacher]
    rows: list[tuple[str, ...]] = [("controller", "training", "one day's decisions, alone")]
    del seconds["untrained"]
    for name, alone in seconds.items():
        rows.append((name, f"{training[name]:.0f}" if name in training else "", f"{alone:.2g}"))
    return rows
