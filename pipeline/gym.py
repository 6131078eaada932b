"""Importing this registers the environments; `gymnasium.make("pipeline.gym:Relight-v1")` does."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import gymnasium
from pydantic import Field, NonNegativeFloat, PositiveInt

from envs.readers.feeder_builder import build_feeder
from envs.scenarios.source import build_source
from envs.scenarios.weather.splits import Split
from envs.settings import Settings
from envs.simulation.plant import Plant, local_plant
from pipeline.config.composition import compose
from pipeline.config.schema import Config
from solvers.learning.gym_env import (
    VIOLATION_PENALTY,
    AnyDecoder,
    RestorationEnv,
    RestorationVectorEnv,
)
from solvers.paper_scope import check_paper_scope
from solvers.policies.decoder import environment_decoder
from solvers.policies.version_1.decode import Decoder as FirstDecoder

DECODERS: tuple[Callable[[Plant], AnyDecoder], ...] = (FirstDecoder, environment_decoder)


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
    version: int = 0,
    **options: Any,
) -> RestorationVectorEnv:
    """Compose the config as a command would, and return a batch of its episodes.

    Args:
        feeder: A bundled name or the path of a YAML file; so is `scenario`, whose default is
            the feeder's.
        overrides: Config keys as on a command line, such as `scenario.file=wind.csv`.
        version: The environment's. Version 0 has the features and decoder of the first policies.
        options: See `Options`.
    """
    checked = Options.parse(options)
    arguments = [overrides] if isinstance(overrides, str) else overrides
    groups = [f"feeder={feeder}"] + ([] if scenario is None else [f"scenario={scenario}"])
    config = Config.parse(compose([*groups, *arguments], Config))
    settings = config.scenario
    if version == 0 and settings.profile_hour is None:  # its features know no clock
        settings = settings.model_copy(update={"profile_hour": "start"})
    source = build_source(build_feeder(config.feeder, settings.duration is not None), settings)
    if version == 0:
        check_paper_scope(source, "Relight-v0", "Relight-v1")
    decoder = DECODERS[version](local_plant(source.feeder))
    return RestorationVectorEnv(decoder, source, **checked.model_dump())


def make_env(**options: Any) -> RestorationEnv:
    """Return one episode at a time; see `make_vector_env`."""
    return RestorationEnv(make_vector_env(num_envs=1, **options))


for number in range(len(DECODERS)):
    gymnasium.register(
        f"Relight-v{number}",
        entry_point="pipeline.gym:make_env",
        vector_entry_point="pipeline.gym:make_vector_env",
        kwargs={"version": number},
    )
