"""The settings of `algo=cpo_paper`."""

from typing import NamedTuple, Self

from pydantic import Field, PositiveInt, model_validator

from envs.grid.feeder import Feeder
from solvers.learning.learner import LearnerSettings


class Sizes(NamedTuple):
    """The settings that Table II gives per feeder."""

    hidden: tuple[int, ...]
    trust_region: float
    samples: int


SMALL_FEEDER = Sizes(hidden=(100, 75), trust_region=0.001, samples=32)
LARGE_FEEDER = Sizes(hidden=(500, 250), trust_region=0.008, samples=64)
MOST_BUSES_OF_A_SMALL_FEEDER = 70


class PaperSettings(LearnerSettings):
    """Algorithm 1's inputs. A field left at None takes Table II's value for the feeder's size."""

    name: str = "cpo_paper"
    iterations: int = Field(1000, ge=1)  # E: episodes
    report_every: int = Field(50, ge=1)
    gamma: float = Field(1.0, gt=0, le=1)  # γ: the discount within the window
    trust_region: float | None = Field(None, gt=0)  # δ: twice the KL divergence of an update
    window: int = Field(5, ge=1)  # H: steps in an action
    hidden: tuple[PositiveInt, ...] | None = Field(None, min_length=1)  # widths of the tanh layers
    samples: int | None = Field(None, ge=2)  # B: draws of ε per update
    fisher_period: int = Field(5, ge=1)  # m: steps between refreshes of Σ⁻¹
    sigma_start: float = Field(0.3, gt=0)  # σ of the untrained policy, in the action's units
    sigma_floor: float = Field(0.02, gt=0)  # steps scale with σ, so learning ends if it collapses

    @model_validator(mode="after")
    def _starts_above_the_floor(self) -> Self:
        if self.sigma_start < self.sigma_floor:
            raise ValueError("sigma_start must not lie below sigma_floor")
        return self

    def sizes(self, feeder: Feeder) -> Sizes:
        """Fill in what was left to Table II."""
        small = len(feeder.network.buses) <= MOST_BUSES_OF_A_SMALL_FEEDER
        table = SMALL_FEEDER if small else LARGE_FEEDER
        return Sizes(
            self.hidden or table.hidden,
            self.trust_region or table.trust_region,
            self.samples or table.samples,
        )
