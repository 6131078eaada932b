"""The commands that a sweep tells its user to type next."""

import json
import re
import shlex
import sys
from collections.abc import Sequence
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString

from envs.scenarios.settings import OUTAGE_KEYS, ScenarioSettings
from pipeline.config.composition import choices, compose
from pipeline.config.schema import TrackingSettings
from pipeline.config.secrets import HIDDEN, without_passwords
from pipeline.config.sweep_config import SweepConfig


def resume(name: str, *more: str) -> str:
    """Return the command that goes on with this sweep."""
    return _command("sweep", None, f"name={name}", "resume=true", *more)


def after_sweep(config: SweepConfig, winner_run: str | None, link: str) -> str:
    """Say how to fetch the winner and see the trials. Give its run unless it has the alias."""
    name, uri = config.feeder.name, config.tracking.uri
    # A default, an experiment or a resumed sweep may have chosen these without an argument.
    typed = {_key(argument) for argument in sys.argv[1:]}
    named = f"+feeder={name}" if name in choices("feeder") else f"feeder.name={name}"
    feeder = [] if {"feeder", "feeder.name"} & typed else [named]
    implied = config.experiment or "scenario" in config.given
    scenario = []
    if implied and "scenario" not in typed and config.scenario.name in choices("scenario"):
        scenario.append(f"scenario={config.scenario.name}")
    if (config.resume or config.experiment) and "scenario" not in typed:
        scenario += _other_scenario_keys(config, scenario)
    run = [] if winner_run is None else [f"run={winner_run}"]
    pull = _command("pull", ["feeder", "tracking"], *feeder, *run, "out=policy")
    if not any(key.startswith("feeder.") for key in typed):
        feeder = []  # `evaluate` then takes the policy's own
    paths = ("policy=policy", "out=evaluation")
    evaluate = _command("evaluate", ["feeder", "scenario", "mpc"], *feeder, *scenario, *paths)
    steps, opening = [pull, evaluate], "The trials, best first:"
    if not uri.startswith("http"):
        store = [] if uri == TrackingSettings().uri else ["--backend-store-uri", uri]
        steps.append(_shown(["mlflow", "ui", *store]))
        opening = "The trials, best first, once mlflow ui runs:"
    return "\n  ".join(["Next:", *steps]) + f"\n{opening}\n  {link}"


def _other_scenario_keys(config: SweepConfig, chosen: Sequence[str]) -> list[str]:
    """Return the arguments that turn the `chosen` scenario into the sweep's.

    The outage's odds are left out, since the policy holds them.
    """
    own, name = config.scenario, config.feeder.name
    file = [f"scenario.file={own.file}"] if own.file else []
    feeder = [f"feeder={name}"] if name in choices("feeder") else []
    base = ScenarioSettings.parse(compose([*feeder, *chosen, *file], SweepConfig)["scenario"])
    values = own.model_dump(mode="json") | own.model_dump(mode="json", exclude_defaults=True)
    return file + [
        f"scenario.{key}={_as_typed(value)}"
        for key, value in values.items()
        if key not in OUTAGE_KEYS and getattr(own, key) != getattr(base, key)
    ]


def _as_typed(value: Any) -> str:
    """Return a value in Hydra's grammar, in which a key is escaped and cannot be quoted."""
    if isinstance(value, dict):
        keys = (re.sub(r"[\\()\[\]{}:=,\s]", r"\\\g<0>", key) for key in value)
        pairs = zip(keys, map(_as_typed, value.values()), strict=True)
        return "{" + ",".join(map(":".join, pairs)) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_as_typed, value))}]"
    if isinstance(value, str):
        return QuotedString(value, Quote.double).with_quotes()
    return json.dumps(value)


def _command(module: str, keep: Sequence[str] | None, *more: str) -> str:
    """Return a command with this one's arguments for the groups in `keep` (None: all of them)."""
    added = {argument.partition("=")[0] for argument in more}
    kept = []
    for argument in sys.argv[1:]:
        key = _key(argument)
        if key not in added and (keep is None or key.partition(".")[0] in keep):
            kept.append(argument)
    return _shown(["python", "-m", f"pipeline.{module}", *kept, *more])


def _shown(words: list[str]) -> str:
    """Return a command for the shell, with no password: output often ends up in a shared log."""
    shown = [without_passwords(word) for word in words]
    return shlex.join(shown) + ("" if shown == words else f"  # fill in {HIDDEN}")


def _key(argument: str) -> str:
    return argument.lstrip("+~").partition("=")[0]
