"""Importing this registers `Relight-v0`, which `gymnasium.make("pipeline.gym:Relight-v0")` does."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gymnasium
from pydantic import Field, NonNegativeFloat, PositiveInt

from envs.readers.feeder_builder import build_feeder
from envs.scenarios.source import build_source
from envs.scenarios.splits import Split
from envs.settings import Settings
from envs.simulation.plant import local_plant
from pipeline.config.composition import compose
from pipeline.config.schema import Config
from solvers.learning.gym_env import VIOLATION_PENALTY, RestorationEnv, RestorationVectorEnv


class Options(Settings):
    """The options that are not config keys."""

    num_envs: PositiveInt
    split: Split = "train"
    violation_penalty: NonNegativeFloat = VIOLATION_PENALTY
    render_mode: str | None = Field(None, exclude=True)  # agent libraries pass it; nothing is drawn


def make_vector_env(
    feeder: str | int | Path = "141",
    scenario: str | Path | None = None,
    overrides: Sequence[str] = (),
    **options: Any,
) -> RestorationVectorEnv:
    """Compose the config as a command would, and return a batch of its episodes.

    Args:
        feeder: A bundled name or the path of a YAML file; so is `scenario`, whose default is
            the feeder's.
        overrides: Config keys as on a command line, such as `scenario.file=wind.csv`.
        options: See `Options`.
    """
    checked = Options.parse(options)
    arguments = [overrides] if isinstance(overrides, str) else overrides
    groups = [f"feeder={feeder}"] + ([] if scenario is None else [f"scenario={scenario}"])
    config = Config.parse(compose([*groups, *arguments], Config))
    source = build_source(build_feeder(config.feeder), config.scenario)
    return RestorationVectorEnv(local_plant(source.feeder), source, **checked.model_dump())


def make_env(**options: Any) -> RestorationEnv:
    """Return one episode at a time; see `make_vector_env`."""
    return RestorationEnv(make_vector_env(num_envs=1, **options))


gymnasium.register(
    "Relight-v0",
    entry_point="pipeline.gym:make_env",
    vector_entry_point="pipeline.gym:make_vector_env",
)
