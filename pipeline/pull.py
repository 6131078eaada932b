"""Fetch a policy from MLflow into a folder.

usage: python -m pipeline.pull [key=value ...]

  +feeder=141        the feeder whose best policy to fetch: 36, 141, 141_priority, 33,
                     solar_island, weak_diesel or FILE.yaml
  run=ID             fetch this run's policy instead; a sweep's run gives its winner
  out=DIR            where to put it (default: policy)
  tracking.uri=URI   MLflow's address (default: mlflow.db in this folder)

example: python -m pipeline.pull +feeder=141 out=policy
"""

from pipeline.cli import command  # isort: skip

from pathlib import Path

from pipeline.config.schema import Config


class PullConfig(Config):
    """See the usage above."""

    run: str | None = None
    out: str = "policy"


def main(config: PullConfig) -> None:
    """Fetch, verify and save the policy."""
    from envs.errors import InputError
    from pipeline.tracking import connection, registry
    from solvers.policies.policy import save_policy

    client = connection.connect(config.tracking, create=False)
    run_id = config.run or registry.best_run(client, config.feeder.name)
    if run_id is None:
        raise InputError(
            f"{config.tracking.uri} holds no policy for feeder {config.feeder.name}. "
            "Train one with pipeline.sweep, or name another feeder."
        )
    policy = registry.fetch_policy(client, run_id)
    if "feeder" in config.given and policy.feeder.name != config.feeder.name:
        raise InputError(
            f"run={run_id}: this policy is for feeder {policy.feeder.name}, not "
            f"{config.feeder.name}. Leave out +feeder=, or name another run."
        )
    save_policy(policy, Path(config.out))
    print(f"Pulled the {policy.algorithm} policy for feeder {policy.feeder.name} to {config.out}")
    for key, value in policy.origin.items():
        print(f"  {key}: {value}")


if __name__ == "__main__":
    command.run(main, PullConfig, __doc__)
