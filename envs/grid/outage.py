"""The odds of an outage: how long it lasts, how it starts, and what comes or fails in it.

A controller knows all of this. What happens in one episode is in `Scenarios`.
"""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, field_validator, model_validator

from envs.arrays import Array
from envs.settings import Settings

Part = Annotated[float, Field(ge=0, le=1)]
# Episodes and plans reach to where the outage has gone on with this chance, and no further than
# these hours.
LAST_CHANCE, LONGEST_HOURS = 0.02, 14 * 24
MOST_STEPS = 2016


def as_range(value: Any) -> Any:
    """Let one figure stand for a range with equal ends."""
    return (value, value) if type(value) in (int, float) else value


def check_range(value: tuple[float, float] | None) -> tuple[float, float] | None:
    """Raise `ValueError` if a range has its ends the wrong way round."""
    if value is not None and value[0] > value[1]:
        raise ValueError("this is a range, so give the lower figure first")
    return value


class Duration(Settings):
    """The outage outlasts t hours with the chance S(t) = 0.5^((t / median)^k), a Weibull's."""

    median_hours: PositiveFloat
    p90_hours: PositiveFloat

    @model_validator(mode="after")
    def _p90_above_the_median(self) -> Self:
        if self.p90_hours < 1.01 * self.median_hours:
            raise ValueError(
                f"the 90th percentile, p90_hours ({self.p90_hours:g}), must lie above median_hours "
                f"({self.median_hours:g}). If the length is known, give feeder.steps instead"
            )
        return self

    @property
    def shape(self) -> float:
        """k. Below 1, the longer an outage has lasted, the longer it is likely to go on."""
        return math.log(math.log2(10)) / math.log(self.p90_hours / self.median_hours)

    def chance(self, hours: Array | float, age_hours: float = 0.0) -> Array:
        """Return the chance that an outage of this age lasts `hours` more."""
        return np.exp2(self._halvings(age_hours) - self._halvings(age_hours + hours))

    def hours_until(self, chance: Array | float, age_hours: Array | float = 0.0) -> Array:
        """Return how many more hours an outage of this age lasts with `chance`."""
        halvings = self._halvings(age_hours) - np.log2(chance)
        return np.asarray(self.median_hours * halvings ** (1 / self.shape) - age_hours)

    def steps_ahead(self, step_hours: float, step: int = 0) -> int:
        """Return the steps from `step` until the outage has gone on with `LAST_CHANCE`."""
        hours = min(float(self.hours_until(LAST_CHANCE, step * step_hours)), LONGEST_HOURS)
        return min(max(math.ceil(hours / step_hours - 1e-9), 1), MOST_STEPS)

    def _halvings(self, hours: Array | float) -> Array:
        """Return −log2 S, kept finite however old the outage is."""
        exponent = self.shape * np.log(np.maximum(hours / self.median_hours, 1e-300))
        return np.asarray(np.exp(np.minimum(exponent, 600)))


class Delivery(Settings):
    """Fuel that may come for one turbine. It is in the tank from the next step that starts."""

    unit: str
    fuel: PositiveFloat
    hour: tuple[NonNegativeFloat, NonNegativeFloat]  # since the start: a uniform range
    probability: Part = 1.0  # each time
    every_hours: float | None = Field(None, ge=1)  # after which the range comes again

    _one_hour = field_validator("hour", mode="before")(as_range)
    _hours_in_order = field_validator("hour")(check_range)


class Failure(Settings):
    """How a unit fails, for good, whether it runs or not."""

    availability: Part = 1.0  # the chance that it works at the start
    mttf_hours: PositiveFloat | None = None  # its mean time to failure


class Climate(Settings):
    """What to expect of the renewables beyond their forecast, per unit of rating.

    On later days, a unit gives `base` for the time of day, plus `memory` times its forecast for
    that time in the coming day.
    """

    typical: tuple[tuple[float, ...], ...]  # the mean output, (steps from midnight, renewables)
    base: tuple[tuple[float, ...], ...]
    memory: tuple[float, ...]

    def later(self, forecast: Array, step_of_day: Any) -> Array:
        """Return the later days' output, given (..., renewables) forecasts and their times."""
        return np.asarray(np.array(self.base)[step_of_day] + np.array(self.memory) * forecast)


class OutageModel(Settings):
    """The keys of a scenario that are not about weather or demand. The defaults are the paper's."""

    duration: Duration | None = None  # None: the outage ends with the feeder's last step
    start_charge: tuple[Part, Part] | None = None  # of the usable capacity: a uniform range
    start_fuel: tuple[Part, Part] | None = None  # of each turbine's `fuel`
    deliveries: tuple[Delivery, ...] = ()
    failures: dict[str, Failure] = Field(default_factory=dict)  # by unit
    climate: Climate | None = None  # fitted to the weather, if there is a duration


class SurvivalTarget(Settings):
    """`feeder.critical`: the loads that must stay on, for how long, and with what chance."""

    loads: tuple[str, ...] = ()  # default: those of the highest priority
    hours: PositiveFloat | None = None
    probability: Part | None = None

    @field_validator("loads", mode="before")
    @classmethod
    def _one_name_or_a_list(cls, value: Any) -> Any:
        return (value,) if type(value) in (str, int) else value

    @model_validator(mode="after")
    def _both_figures_or_neither(self) -> Self:
        if (self.hours is None) != (self.probability is None):
            raise ValueError("a target needs both hours and probability, such as 72 and 0.99")
        return self
