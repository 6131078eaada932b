"""The settings of `algo=bfl`."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from envs.grid.feeder import Feeder
from envs.settings import EpisodeCount
from solvers.learning.learner import LearnerSettings

TAUGHT_STEPS = 48  # with an open end, a longer episode is cut into parts of at most so many


class BflSettings(LearnerSettings):
    """An iteration is one pass over the training episodes."""

    name: str = "bfl"
    iterations: int = Field(default=400, ge=1)
    report_every: int = Field(default=50, ge=1)

    teacher: Literal["mpc", "mpc_budget", "mpc_full"] = "mpc_budget"  # the paper's is mpc
    episodes: int = Field(default=64, ge=2)  # that the teacher plays, validation included
    episodes_per_shard: EpisodeCount = 4  # a shard is one task's work
    data_seed: int = Field(default=0, ge=0)  # of the scenarios, whatever the trial's seed

    validation_fraction: float = Field(default=0.125, gt=0, lt=1)  # of the episodes, held out whole
    hidden: tuple[PositiveInt, ...] = (128, 128)  # the tanh layers' widths
    batch_size: int = Field(default=128, ge=1)  # state-action pairs
    learning_rate: PositiveFloat = 3e-3  # AdamW's at first; it falls to zero along a cosine
    weight_decay: NonNegativeFloat = 0.1


def taught_steps(feeder: Feeder) -> int:
    """Return the steps of what a shard counts as an episode: a whole one, or a part of one."""
    steps = feeder.rules.steps
    return steps // -(-steps // TAUGHT_STEPS) if feeder.open_ended else steps
