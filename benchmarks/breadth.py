"""The default sweep on many microgrids, against the greedy rule and the better MPC.

    python -m benchmarks.breadth OUT [CASE ...] [KEY=VALUE ...] [--jobs 2]

A case is a folder with an `args.txt`, or a seed of `benchmarks.microgrids`; by default, the seeds
1000 to 1017. Each runs in a copy under OUT, unless it has a result there. KEY=VALUE goes to
every sweep.
"""

import argparse
import json
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from math import nan
from pathlib import Path
from statistics import fmean
from threading import Lock
from typing import NamedTuple

from pipeline.cli import environment

REPORTED_SEEDS = range(1000, 1018)
MPCS = ("mpc_budget", "mpc_full")
CLOSE_POINTS = 0.5
ALONE = "test/decision_seconds_alone"
HEADER = (
    *("case", "description", "winner", "its violations", "untrained", "greedy", "better MPC"),
    *("its violations", "winner less MPC, points", "times as fast", "winning trial", "seconds"),
)
_reading = Lock()  # MLflow is imported and set up by one thread at a time


class Result(NamedTuple):
    """A sweep's figures on its test episodes. Controllers' figures are score ratios."""

    description: str
    winner: float
    violations: int
    untrained: float
    greedy: float
    mpc_name: str
    mpc: float
    mpc_violations: int
    gap_points: float  # the winner less the MPC, on the episodes that both ran
    trial: str
    seconds: float
    filtered_violations: int = 0  # the winner's, behind the safety filter
    times_as_fast: float = nan  # the MPC's decision time over the winner's, an episode at a time


def prepare(case: str, folder: Path) -> tuple[str, list[str]]:
    """Put a case into a new `folder`; return its description and its sweep's arguments."""
    from benchmarks.microgrids import write_microgrid

    if case.isdigit():
        return write_microgrid(int(case), folder), (folder / "args.txt").read_text().split()
    source = Path(case).resolve()
    shutil.copytree(source, folder, ignore=shutil.ignore_patterns("mlflow.db", "mlruns", "relight"))
    arguments = []
    for argument in (folder / "args.txt").read_text().split():
        key, _, value = argument.partition("=")
        leads_out = value.startswith("../")
        arguments.append(f"{key}={(source / value).resolve()}" if leads_out else argument)
    return "", arguments


def run_case(case: str, folder: Path, settings: Sequence[str]) -> Result | None:
    """Return a case's stored result, or sweep it from the start; None if the sweep fails."""
    stored = folder / "result.json"
    if stored.exists():
        return Result(**json.loads(stored.read_text()))
    if (folder / "sweep.log").exists():  # an attempt that did not end
        shutil.rmtree(folder)
    description, arguments = prepare(case, folder)
    baselines = f"sweep.baselines=[greedy,{','.join(MPCS)}]"
    command = [sys.executable, "-m", "pipeline.sweep", *arguments, baselines, *settings]
    started = time.monotonic()
    with (folder / "sweep.log").open("w") as log:
        if subprocess.run(command, cwd=folder, stdout=log, stderr=log, check=False).returncode:
            return None
    seconds = time.monotonic() - started
    with _reading:
        result = read_result(folder, description, seconds)
    stored.write_text(json.dumps(result._asdict(), indent=2))
    return result


def read_result(folder: Path, description: str, seconds: float) -> Result:
    """Read what the one sweep in `folder` left in MLflow."""
    from mlflow import MlflowClient

    client = MlflowClient(f"sqlite:///{folder.resolve()}/mlflow.db")
    experiments = [experiment.experiment_id for experiment in client.search_experiments()]
    (sweep,) = client.search_runs(experiments, "tags.`relight.role` = 'sweep'")
    baselines = client.search_runs(experiments, "tags.`relight.role` = 'baseline'")
    metrics = {run.data.params["controller"]: run.data.metrics for run in baselines}
    ratio = {name: figures.get("test/score_ratio", nan) for name, figures in metrics.items()}
    mpc, own = max(MPCS, key=ratio.__getitem__), sweep.data.metrics
    return Result(
        description=description or f"scenario {sweep.data.params['scenario']}",
        winner=own.get("test/score_ratio", nan),
        violations=int(own["test/violations"]),
        untrained=ratio["untrained"],
        greedy=ratio["greedy"],
        mpc_name=mpc,
        mpc=ratio[mpc],
        mpc_violations=int(metrics[mpc]["test/violations"]),
        gap_points=-100 * metrics[mpc].get("test/difference", nan),
        trial=sweep.data.tags["relight.winner"],
        seconds=seconds,
        filtered_violations=int(own.get("test/filtered_violations", own["test/violations"])),
        times_as_fast=metrics[mpc].get(ALONE, nan) / own[ALONE],
    )


def table_row(name: str, result: Result | None) -> str:
    """Return a case's line of the Markdown table."""
    if result is None:
        return _line([name, "failed: see its sweep.log", *[""] * (len(HEADER) - 2)])
    filtered = f" ({result.filtered_violations} filtered)" if result.violations else ""
    winner = [f"{result.winner:.4f}", f"{result.violations}{filtered}"]
    others = [f"{result.untrained:.4f}", f"{result.greedy:.4f}"]
    mpc = [f"{result.mpc:.4f} (`{result.mpc_name}`)", result.mpc_violations]
    against = [f"{result.gap_points:+.2f}", f"{result.times_as_fast:.0f}"]
    trial = [result.trial, f"{result.seconds:.0f}"]
    return _line([name, result.description, *winner, *others, *mpc, *against, *trial])


def _line(cells: Sequence[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def summary(results: dict[str, Result | None]) -> list[str]:
    """Return the findings over all cases. A sweep that failed counts as a miss."""
    ended = {name: result for name, result in results.items() if result is not None}
    close = sum(result.gap_points >= -CLOSE_POINTS for result in ended.values())
    lines = [
        f"Within {CLOSE_POINTS} points of the better MPC, or ahead: {close} of {len(results)} "
        f"({close / len(results):.0%})."
    ]
    if ended:
        worst = min(ended, key=lambda name: ended[name].gap_points)
        means = (
            f"{key} {fmean(getattr(result, key) for result in ended.values()):.4f}"
            for key in ("winner", "untrained", "greedy", "mpc")
        )
        unsafe = [name for name, result in ended.items() if result.violations]
        lines += [
            f"Worst gap: {ended[worst].gap_points:+.2f} points, on {worst}.",
            f"Mean score ratios: {', '.join(means)}.",
            f"Winners with a violation: {', '.join(unsafe) or 'none'}.",
        ]
    if failed := [name for name in results if name not in ended]:
        lines.append(f"Sweeps that failed: {', '.join(failed)}.")
    return lines


def main() -> None:
    """Print a row as each case ends, and then the summary."""
    environment.set_defaults()
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("words", nargs="*", metavar="CASE or KEY=VALUE")
    parser.add_argument("--jobs", type=int, default=1, help="cases at a time, on one CPU each")
    options = parser.parse_intermixed_args()
    settings = [word for word in options.words if "=" in word]
    settings += ["cluster.cpus=1"] if options.jobs > 1 else []
    cases: dict[str, str] = {}
    for case in [word for word in options.words if "=" not in word] or map(str, REPORTED_SEEDS):
        source = Path(case).resolve()
        if not (case.isdigit() or (source / "args.txt").is_file()):
            parser.error(f"{case} is neither a seed nor a folder with an args.txt")
        copy = options.out / source.name
        is_source = not case.isdigit() and copy.resolve() == source
        if is_source or (copy.exists() and not (copy / "sweep.log").exists()):
            parser.error(f"{copy} is in the way of the case's copy; choose another OUT")
        if cases.setdefault(source.name, case) != case:
            parser.error(f"two cases are named {source.name}")

    print(_line(HEADER), _line(["---"] * len(HEADER)), sep="\n", flush=True)
    results: dict[str, Result | None] = dict.fromkeys(cases)
    pool = ThreadPoolExecutor(options.jobs)
    try:
        names = {
            pool.submit(run_case, case, options.out / name, settings): name
            for name, case in cases.items()
        }
        for done in as_completed(names):
            results[names[done]] = done.result()
            print(table_row(names[done], done.result()), flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
    print("", *(f"- {line}" for line in summary(results)), sep="\n")
    sys.exit(None in results.values())


if __name__ == "__main__":
    main()
