"""Loads: their pickup (12), the leeway (13) and their value in eq. (1)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from envs.arrays import Array, Indices, Mask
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

    @cached_property
    def peak(self) -> tuple[Array, Array]:
        """Each load's kW and kvar at its own peak. A demand's level is a multiple of these."""
        at = np.hypot(self.demand_kw, self.demand_kvar).argmax(axis=0), np.arange(len(self))
        return self.demand_kw[at], self.demand_kvar[at]

    @cached_property
    def levels(self) -> Array:
        """The feeder's own demand as levels, (steps, loads)."""
        peak_kva = np.maximum(np.hypot(*self.peak), 1e-300)
        return np.asarray(np.hypot(self.demand_kw, self.demand_kvar) / peak_kva)

    def demand(self, step: int | slice | Indices, level: Array | None) -> tuple[Array, Array]:
        """Return the kW and kvar at `level` or, if that is None, the feeder's own at `step`."""
        if level is None:
            return self.demand_kw[step], self.demand_kvar[step]
        return level * self.peak[0], level * self.peak[1]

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
        return ((pickup - shed_penalty * dropped) * demand_kw) @ (self.priority * self.consumes)
