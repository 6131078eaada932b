"""The settings of `algo=cpo`."""

from typing import Literal

from pydantic import Field, PositiveFloat, PositiveInt

from solvers.learning.learner import LearnerSettings


class CpoSettings(LearnerSettings):
    """One iteration is one QCLP update."""

    name: Literal["cpo"] = "cpo"
    iterations: PositiveInt = 90
    report_every: PositiveInt = 10
    gamma: float = Field(1.0, gt=0, le=1)  # γ, the discount per step
    trust_region: PositiveFloat = 300  # δ, which bounds twice the KL divergence of a step
    episodes: PositiveInt = 32  # in each update
    hidden: tuple[PositiveInt, ...] = (64, 64)
    plans: int = Field(8, ge=0, le=256)  # that the start imitates; with 0 it is the zero action
    noise: PositiveFloat = 0.006  # σ in the steepest direction; it falls linearly to zero
    fisher_period: PositiveInt = 5  # m: updates between refreshes of the Fisher matrix
    damping: PositiveFloat = 0.02  # added to each Kronecker factor
    momentum: float = Field(0.3, ge=0, lt=1)  # of the reward's gradient
    margin: float = Field(0.001, ge=0, lt=1)  # the part of each limit that is kept clear
    backtracks: int = Field(3, ge=0)  # halvings of a step before it is given up
