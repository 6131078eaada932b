"""Fetch a policy from MLflow into a folder.

usage: python -m pipeline.pull [key=value ...]

  +feeder=141        the feeder whose best policy to fetch: 36, 141, 141_priority, 33, 123,
                     solar, solar_island, weak_diesel, town or FILE.yaml
  run=ID             fetch this run's policy instead; a sweep's run gives its winner
  out=DIR            where to put it (default: policy)
  tracking.uri=URI   MLflow's address (default: mlflow.db in this folder)

example: python -m pipeline.pull +feeder=141 out=policy
"""

from pipeline.cli import command  # isort: skip

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from envs.errors import InputError
from pipeline.config.schema import Config

if TYPE_CHECKING:
    from solvers.policies.policy import Policy


class PullConfig(Config):
    """See the usage above."""

    run: str | None = None
    out: str = "policy"


def main(config: PullConfig) -> None:
    """Fetch, verify and save the policy."""
    from pipeline.tracking import connection, registry
    from solvers.policies.policy import save_policy

    tracking = config.tracking
    client = connection.connect(tracking, create=False)
    run_id = config.run or connection.patiently(
        tracking, lambda: registry.best_run(client, config.feeder.name)
    )
    if run_id is None:
        raise InputError(
            f"{config.tracking.uri} holds no policy for feeder {config.feeder.name}. "
            "Train one with pipeline.sweep, or name another feeder."
        )
    policy = connection.patiently(tracking, lambda: registry.fetch_policy(client, run_id))
    if "feeder" in config.given and policy.feeder.name != config.feeder.name:
        raise InputError(
            f"run={run_id}: this policy is for feeder {policy.feeder.name}, not "
            f"{config.feeder.name}. Leave out +feeder=, or name another run."
        )
    save_policy(policy, Path(config.out))
    warnings = _if_unsafe(policy), _if_unfit(policy, config), _if_own_requirements(config.out)
    for warning in filter(None, warnings):
        print(f"Warning: {warning}", file=sys.stderr, flush=True)
    print(f"Pulled the {policy.algorithm} policy for feeder {policy.feeder.name} to {config.out}")
    for key, value in policy.origin.items():
        if key != "warning":
            print(f"  {key}: {value}")


def _if_unsafe(policy: "Policy") -> str:
    """Earlier releases stored the counts of violations, but no warning."""
    counts = [policy.origin.get(f"{split}_violations", 0) for split in ("validation", "test")]
    counted = (
        f"This policy is not safe. Its violations were {counts[0]} on the validation episodes and "
        f"{counts[1]} on the test episodes. Never run it without the safety filter."
    )
    return str(policy.origin.get("warning", counted if any(counts) else ""))


def _if_own_requirements(folder: str) -> str:
    from solvers import requirements

    if not requirements.is_foreign(Path(folder)):
        return ""
    return (
        f"{Path(folder, requirements.FILE)} is your own, and was left as it is. The runtime "
        f"needs {' '.join(requirements.PACKAGES)}"
    )


def _if_unfit(policy: "Policy", config: PullConfig) -> str:
    """Compare the policy with the feeder that was named, if its files are at hand."""
    from envs.readers.feeder_builder import build_feeder, settings_as_trained
    from solvers.policies.policy import check_feeder

    if "feeder" not in config.given and (config.run or "feeder.name" in config.given):
        return ""
    trained = policy.feeder
    try:
        feeder = build_feeder(settings_as_trained(config.feeder, trained), trained.open_ended)
    except InputError as error:
        return f"The feeder cannot be read, so the policy was not checked against it. {error}"
    try:
        check_feeder(policy, replace(feeder, outage=trained.outage), config.out)
    except InputError as error:
        return f"{error} A sweep with promote=true makes its winner the best for a changed feeder."
    return ""


if __name__ == "__main__":
    command.run(main, PullConfig, __doc__)
