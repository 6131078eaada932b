"""The settings of `algo=cpo`."""

from typing import Literal

from pydantic import Field, PositiveFloat, PositiveInt

from solvers.learning.learner import LearnerSettings


class CpoSettings(LearnerSettings):
    """One iteration is one QCLP update."""

    name: Literal["cpo"] = "cpo"
    iterations: PositiveInt = 60
    report_every: PositiveInt = 10
    gamma: float = Field(1.0, gt=0, le=1)  # γ, the discount per step
    trust_region: PositiveFloat = 50  # δ at the start; its root falls linearly to zero
    episodes: PositiveInt = 64  # in each update
    hidden: tuple[PositiveInt, ...] = (64, 64)
    noise: PositiveFloat = 0.02  # σ around the mean action; the preferences' starts wider
    fisher_period: PositiveInt = 5  # m: updates between refreshes of the Fisher matrix
    damping: PositiveFloat = 0.1  # added to each Kronecker factor
    momentum: float = Field(0.7, ge=0, lt=1)  # of the reward's gradient
    margin: float = Field(0.04, ge=0, lt=1)  # the part of each limit that training keeps clear
    backtracks: int = Field(3, ge=0)  # halvings of a step before it is given up
