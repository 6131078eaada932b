"""The settings of `algo=ppo`."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from solvers.learning.learner import LearnerSettings


class PpoSettings(LearnerSettings):
    """One iteration samples a batch of episodes and makes `epochs` passes over it."""

    name: Literal["ppo"] = "ppo"
    iterations: PositiveInt = 320
    report_every: PositiveInt = 20
    gamma: float = Field(0.95, gt=0, le=1)  # γ, the discount per step
    gae_lambda: float = Field(0.85, ge=0, le=1)  # λ of the advantage estimate
    learning_rate: PositiveFloat = 5e-4  # of the policy at the start; falls linearly to zero
    critic_learning_rate: PositiveFloat = 3e-3  # of the value network; falls likewise
    violation_penalty: NonNegativeFloat = 0.1  # taken from the reward, per step and kind
    noise: PositiveFloat = 0.05  # σ of the Gaussian at the start; PPO learns it from there
    episodes: int = Field(128, ge=2)  # in each iteration
    epochs: PositiveInt = 1
    minibatches: PositiveInt = 3  # in each epoch
    hidden: tuple[PositiveInt, ...] = Field((64, 64), min_length=1)  # of both networks
