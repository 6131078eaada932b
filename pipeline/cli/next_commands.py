"""The commands that a sweep tells its user to type next."""

import shlex
import sys
from collections.abc import Sequence

from pipeline.config.schema import TrackingSettings
from pipeline.config.sweep_config import SweepConfig


def resume(name: str) -> str:
    """Return the command that goes on with this sweep."""
    return _command("sweep", None, f"name={name}", "resume=true")


def after_sweep(config: SweepConfig, winner_run: str, is_best: bool) -> str:
    """Say where the winner stands, and how to see, fetch and evaluate it."""
    name, uri = config.feeder.name, config.tracking.uri
    standing = (
        f"The winner is now the best policy for feeder {name}."
        if is_best
        else f"An earlier policy does as well or better, and stays the best for feeder {name}."
    )
    if uri.startswith("http"):
        ui = f"open {uri}"
    else:
        store = [] if uri == TrackingSettings().uri else ["--backend-store-uri", uri]
        ui = shlex.join(["mlflow", "ui", *store])
    # A default or an experiment may have chosen these, and the other commands must be told.
    feeder = [] if {"feeder", "feeder.name"} & {*config.given} else [f"+feeder={name}"]
    implied = config.experiment and "scenario" not in config.given
    scenario = [f"scenario={config.scenario.name}"] if implied else []
    run = [] if is_best else [f"run={winner_run}"]
    pull = _command("pull", ["feeder", "tracking"], *feeder, *run, "out=policy")
    paths = ("policy=policy", "out=evaluation")
    evaluate = _command("evaluate", ["feeder", "scenario", "mpc"], *feeder, *scenario, *paths)
    return "\n  ".join([f"{standing}\nNext:", ui, pull, evaluate])


def _command(module: str, keep: Sequence[str] | None, *more: str) -> str:
    """Return a command with this one's arguments for the groups in `keep` (None: all of them)."""
    added = {argument.partition("=")[0] for argument in more}
    kept = []
    for argument in sys.argv[1:]:
        key = argument.lstrip("+~").partition("=")[0]
        if key not in added and (keep is None or key.partition(".")[0] in keep):
            kept.append(argument)
    return shlex.join(["python", "-m", f"pipeline.{module}", *kept, *more])
