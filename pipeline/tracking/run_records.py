"""What each of a sweep's runs looks like in MLflow."""

import json
import platform
import shlex
import sys
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import Any

from pipeline.config.schema import flatten, to_yaml
from pipeline.config.secrets import without_passwords
from pipeline.config.sweep_config import SweepConfig
from pipeline.evaluation.comparison import Summary
from pipeline.evaluation.terminal import counted, last_line
from pipeline.tracking.recorder import PARENT, Run
from pipeline.tracking.registry import POLICY_ARTIFACT
from pipeline.training.checkpoint import Row
from pipeline.training.sweep_state import SweepState, TrialRecord
from solvers.policies.policy import Policy, policy_files

PACKAGES = ("relight-microgrid", "torch", "ray", "mlflow", "numpy", "numba", "cvxpy", "clarabel")


@cache
def _versions() -> dict[str, str]:
    found = {name: version(name) for name in PACKAGES} | {"python": platform.python_version()}
    return {f"version.{name}": number for name, number in found.items()}


def _parameters(config: SweepConfig, *groups: str) -> dict[str, Any]:
    values = dict(flatten(config.model_dump(mode="json", include=set(groups))))
    return {"feeder": config.feeder.name, "scenario": config.scenario.name} | values


def _config_artifact(config: SweepConfig) -> dict[str, bytes]:
    return {"config.yaml": to_yaml(config).encode()}


def policy_artifacts(policy: Policy, **origin: Any) -> dict[str, bytes]:
    """Return a policy's files as a run's artifacts, with more facts on its card."""
    files = policy_files(replace(policy, origin={**origin, **policy.origin}))
    return {f"{POLICY_ARTIFACT}/{name}": content for name, content in files.items()}


def now(metrics: Mapping[str, float]) -> Row:
    """Return figures that are logged once."""
    finite = {key: float(value) for key, value in metrics.items() if abs(value) < float("inf")}
    return Row(0, int(time.time() * 1000), finite)


def test_row(summary: Summary, filtered: Summary | None = None) -> Row:
    """Return a controller's figures on the test episodes, and any behind the safety filter."""
    figures = {
        "score_ratio": summary.score_ratio.value,
        "episodes": summary.episodes,
        "served_kwh": summary.served_kwh,
        "shed_kwh": summary.shed_kwh,
        "violations": sum(summary.violations.values()),
        "decision_seconds": summary.decision_seconds,
        "decision_seconds_alone": summary.alone_seconds,
        "inaccurate_solves": summary.inaccurate_solves,
        "failed_solves": summary.failed_solves,
        "survival_episodes": summary.survival.episodes,
    }
    if summary.survival.target is not None:
        names = ("survival_at_target", "survival_at_target_low", "survival_at_target_high")
        figures |= dict(zip(names, summary.survival.chance, strict=True))
    if summary.difference is not None:
        figures["difference"] = summary.difference.value
    if filtered is not None:
        figures["filtered_score_ratio"] = filtered.score_ratio.value
        figures["filtered_violations"] = sum(filtered.violations.values())
    return now({f"test/{key}": value for key, value in figures.items()})


def survival_rows(summary: Summary) -> list[Row]:
    """Return a controller's survival curve. A row's step is the number of steps survived."""
    chances = enumerate(summary.survival.curve.probability, 1)
    return [now({"test/survival": chance})._replace(step=step) for step, chance in chances]


def sweep_run(config: SweepConfig, name: str, state: str) -> Run:
    """Return the parent run."""
    parameters = _parameters(config, "algo", "sweep", "mpc", "seed", "warm_start")
    searched = {k: v for k, v in parameters.items() if not k.startswith("sweep.algo_space.")}
    command = shlex.join(["python", "-m", "pipeline.sweep", *map(without_passwords, sys.argv[1:])])
    return Run(
        PARENT,
        name,
        state,
        searched,
        {"relight.role": "sweep", "relight.command": command[:5000], **_versions()},
        artifacts=lambda _: _config_artifact(config),
    )


def trial_run(
    config: SweepConfig, record: TrialRecord, sweep_state: SweepState, origin: Mapping[str, Any]
) -> Run:
    """Return a trial's run. `config` holds the trial's own settings."""
    history, best = list(record.history), record.best
    if record.ended and best is not None:
        history.append(
            now({f"best/{name}": value for name, value in vars(best).items() if value is not None})
        )
        history[-1] = history[-1]._replace(milliseconds=history[-2].milliseconds)

    def artifacts(run_id: str) -> dict[str, bytes]:
        files = _config_artifact(config)
        if record.state == "failed":
            return files | {"error.txt": record.error.encode()}
        policy = sweep_state.policy(record.number)
        return files | policy_artifacts(policy, **trial_origin(record, run_id), **origin)

    tags = {"relight.role": "finalist" if record.finalist else "trial", **_versions()}
    tags |= {f"relight.{role}": where for role, where in record.where.items()}
    if record.error:
        tags["relight.error"] = last_line(record.error)[:1000]
    parameters = _parameters(config, "algo", "seed") | record.overrides
    return Run(
        trial_key(record),
        record.name,
        record.state,
        parameters,
        tags,
        history,
        artifacts if record.ended else None,
    )


def trial_key(record: TrialRecord) -> str:
    """Return what tells a trial's run from the sweep's other runs."""
    return f"trial-{record.number}" + (f".{record.attempt}" if record.attempt else "")


def trial_origin(record: TrialRecord, run_id: str) -> dict[str, Any]:
    """Return what a policy's card says of the trial that made it."""
    assert record.best is not None
    unsafe = (
        f"This policy is not safe: it has {counted(record.best.violations, 'violation')} on the "
        "validation episodes. Never run it without the safety filter."
    )
    missed = "This policy misses its survival target on the validation episodes."
    warnings = [missed] * bool(record.best.survival_shortfall)
    warnings += [unsafe] * bool(record.best.violations)
    origin: dict[str, Any] = {"warning": " ".join(warnings)} if warnings else {}
    origin |= {
        "run": run_id,
        "settings": json.dumps(record.overrides),
        "validation_score_ratio": round(record.best.score_ratio, 5),
        "validation_violations": record.best.violations,
    }
    survival = record.best.survival
    return origin if survival is None else origin | {"validation_survival": round(survival, 5)}


def baseline_run(
    config: SweepConfig, summary: Summary, policy: Policy | None, origin: Mapping[str, Any]
) -> Run:
    """Return the run of a baseline, or of the untrained decoder."""
    name = summary.controller
    parameters = _parameters(config, *(["mpc"] if name.startswith("mpc") else []))
    if policy is not None:
        parameters |= dict(flatten(config.sweep.bfl.model_dump(mode="json"), "algo."))
    return Run(
        name,
        name,
        "finished",
        parameters | {"controller": name},
        {"relight.role": "baseline", **_versions()},
        [*survival_rows(summary), test_row(summary)],
        (lambda run_id: policy_artifacts(policy, run=run_id, **origin)) if policy else None,
    )


def failed_baseline_run(config: SweepConfig, name: str, error: str) -> Run:
    """Return the run of a baseline that failed. If a resumed sweep mends it, that is another."""
    return Run(
        f"{name}-failed",
        name,
        "failed",
        _parameters(config) | {"controller": name},
        {"relight.role": "baseline", "relight.error": last_line(error)[:1000], **_versions()},
        artifacts=lambda _: {"error.txt": error.encode()},
    )
