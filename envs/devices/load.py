"""Loads: their pickup (12), the leeway (13) and their value in eq. (1)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from envs.arrays import Array, Mask
from envs.devices.base import Devices


@dataclass(frozen=True, eq=False)
class Loads(Devices):
    """One load per loaded bus, named after it. Embedded generation has priority 0."""

    priority: Array
    demand_kw: Array  # shape (steps, loads); negative for embedded generation
    demand_kvar: Array

    @cached_property
    def consumes(self) -> Mask:
        """True for real loads; false for embedded generation and purely reactive loads."""
        return np.asarray((self.demand_kw > 0).any(axis=0))

    @cached_property
    def consumed_kw(self) -> Array:
        """`demand_kw` without the embedded generation."""
        return self.demand_kw * self.consumes

    def floor(self, last_pickup: Array, leeway: float) -> Array:
        """Return the least pickup that does not count as shedding."""
        return np.maximum(last_pickup - leeway, 0.0) * self.consumes

    def dropped(self, last_pickup: Array, pickup: Array, leeway: float) -> Array:
        """Return the part of each load that is shed."""
        return np.maximum(self.floor(last_pickup, leeway) - pickup, 0.0)

    def value_per_hour(
        self, demand_kw: Array, pickup: Array, dropped: Array, shed_penalty: float
    ) -> Array:
        """Return the worth of the load served, less the price of what was `dropped`."""
        return (pickup - shed_penalty * dropped) @ (self.priority * self.consumes * demand_kw)
