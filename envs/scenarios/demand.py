"""Demand that differs between scenarios: it follows the clock, and it misses its forecast."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from envs.arrays import Array, Indices
from envs.grid.feeder import Feeder
from envs.scenarios.forecasts import lasting_errors

# Where the load profile's first row lies: at an hour of the day, or at each episode's start.
ProfileHour = int | Literal["start"]

COMMON_PART = 0.5  # of the variance of a load's error: what all loads share


def steps_per_day(feeder: Feeder) -> int | None:
    """Return the steps in a day; None if they do not divide it."""
    steps = 24 / feeder.rules.step_hours
    return round(steps) if math.isclose(steps, round(steps), rel_tol=1e-3) else None


def has_profile(feeder: Feeder) -> bool:
    """Tell whether the feeder's own demand changes with time."""
    return bool(np.ptp(feeder.loads.levels, axis=0).any())


def covers_a_day(feeder: Feeder) -> bool:
    """Tell whether the load profile has a row for every time of day."""
    return len(feeder.loads.levels) >= (steps_per_day(feeder) or math.inf)


def levels_from(feeder: Feeder, hours: Array | Indices) -> Array:
    """Return the levels of episodes that start this long after the profile's first row.

    Past its end, the profile's whole days repeat. A step that straddles two rows takes their mean.
    The shape is (episodes, steps, loads).
    """
    levels, per_day = feeder.loads.levels, steps_per_day(feeder)
    assert per_day is not None
    first, part = np.divmod(hours % 24 * per_day / 24, 1)
    rows = first.astype(np.int64)[:, None] + np.arange(feeder.rules.steps + 1)
    placed = levels[np.where(rows < len(levels), rows, rows % (len(levels) // per_day * per_day))]
    return np.asarray(placed[:, :-1] + part[:, None, None] * np.diff(placed, axis=1))


@dataclass(frozen=True)
class VaryingDemand:
    """How a scenario's demand departs from the feeder's own."""

    error: float  # the deviation of actual from forecast demand, as a part of it
    profile_hour: int | None  # of the profile's first row; None if that is every first step

    def draw(
        self, feeder: Feeder, start_hours: Indices, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return the forecast and the actual levels, each (scenarios, steps, loads)."""
        loads, rules, count = feeder.loads, feeder.rules, len(start_hours)
        if self.profile_hour is None:
            forecast = np.tile(loads.levels, (count, 1, 1))
        else:
            forecast = levels_from(feeder, start_hours - self.profile_hour)
        if not self.error:
            return forecast, forecast
        errors = lasting_errors((count, rules.steps, 1 + len(loads)), rules.step_hours, rng)
        normal = COMMON_PART**0.5 * errors[..., :1] + (1 - COMMON_PART) ** 0.5 * errors[..., 1:]
        variance = math.log1p(self.error**2)  # of a log-normal factor whose mean is 1
        factor = np.exp(math.sqrt(variance) * normal - variance / 2)
        return forecast, forecast * np.where(loads.consumes, factor, 1.0)
