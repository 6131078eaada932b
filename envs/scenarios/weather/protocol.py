"""What synthetic and measured weather both offer."""

from typing import Protocol

import numpy as np

from envs.arrays import Array, Indices
from envs.scenarios.weather.splits import Split


class Weather(Protocol):
    """A supply of renewable output, per unit of rating."""

    def draw(self, split: Split, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return forecast and actual output, each (count, steps, renewables).

        A larger `count` leaves the first scenarios as they are.
        """

    def weeks(self, split: Split, count: int, rng: np.random.Generator) -> Indices | None:
        """Return the turn of weeks of each scenario of `draw`; None if they are independent."""

    def start_hours(self, split: Split, count: int, rng: np.random.Generator) -> Indices:
        """Return the hour of the day at which each scenario that `draw` would give starts."""

    def demand(self, split: Split, count: int, rng: np.random.Generator) -> Array | None:
        """Return those scenarios' measured demand: (count, steps, forecast and actual, meters)."""
