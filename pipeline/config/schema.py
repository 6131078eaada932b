"""The config keys that every command takes, and a config as text."""

from collections.abc import Iterator, Mapping, Set
from typing import Any, ClassVar, Self

import yaml
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt, model_validator

from envs.grid.feeder_settings import FeederSettings
from envs.grid.outage import MOST_STEPS
from envs.scenarios.settings import ScenarioSettings
from envs.settings import Settings
from pipeline.config.secrets import without_passwords


class ClusterSettings(Settings):
    """Where the work runs, and where its files go."""

    address: str | None = None  # of a running Ray cluster; without one, a local Ray is started
    storage: str = "relight"  # a folder or an s3:// URI that every node can reach
    cpus: PositiveInt | None = None  # of the local Ray; default: all
    gpus: NonNegativeFloat | None = None  # per learner; default: a share of any that exist
    workers: NonNegativeInt | None = None  # that play a trial's episodes; default: 2 with a GPU
    device: str | None = Field(None, pattern=r"^(cpu|cuda|mps)(:\d+)?$")  # default: follows gpus
    autoscale: bool = False  # wait for resources that the cluster does not have yet
    restarts: NonNegativeInt = 3  # of a trial that loses a worker or a node, or runs out of memory


class TrackingSettings(Settings):
    """Where MLflow keeps its records."""

    uri: str = "sqlite:///mlflow.db"
    wait_seconds: NonNegativeFloat = 120  # for an absent server, once training has ended


class Config(Settings):
    """A command's whole config. Each command extends this with its own keys."""

    primary: ClassVar[str] = "config"  # the file in conf/ that lists its groups

    feeder: FeederSettings
    scenario: ScenarioSettings
    cluster: ClusterSettings
    tracking: TrackingSettings
    given: tuple[str, ...] = Field((), exclude=True)  # the keys named on the command line
    # The keys with a value there or in a user's file.
    stated: tuple[str, ...] = Field((), exclude=True)
    chosen: dict[str, str] = Field(default_factory=dict, exclude=True)  # bundled files, by group

    @model_validator(mode="after")
    def _steps_follow_the_duration(self) -> Self:
        """Unless they are stated, the steps reach as far as the outage may, and the target."""
        feeder, duration = self.feeder, self.scenario.duration
        target = feeder.steps_before((feeder.critical and feeder.critical.hours) or 0)
        if not (duration or target) or "steps" in feeder.model_fields_set:
            return self
        likely = feeder.steps if duration is None else duration.steps_ahead(feeder.step_hours)
        steps = max(likely, min(target, MOST_STEPS))
        return self.model_copy(update={"feeder": feeder.model_copy(update={"steps": steps})})


def shown_values(config: Config) -> dict[str, Any]:
    """Return the config's values as they may be printed or recorded: with no password."""
    values = config.model_dump(mode="json")
    for group, key in (("cluster", "address"), ("cluster", "storage"), ("tracking", "uri")):
        values[group][key] = values[group][key] and without_passwords(values[group][key])
    return values


def to_yaml(config: Config) -> str:
    """Return the config with every default filled in, and no password."""
    return yaml.safe_dump(shown_values(config), sort_keys=False, allow_unicode=True)


def flatten(
    tree: Mapping[str, Any], prefix: str = "", leaf_keys: Set[str] = frozenset()
) -> Iterator[tuple[str, Any]]:
    """Yield nested mappings as dotted keys and values. One with any of `leaf_keys` is a value."""
    for key, value in tree.items():
        if isinstance(value, Mapping) and leaf_keys.isdisjoint(value):
            yield from flatten(value, f"{prefix}{key}.", leaf_keys)
        else:
            yield f"{prefix}{key}", value
