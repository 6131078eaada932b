"""Loads: their pickup (12), the leeway (13) and their value in eq. (1)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from envs.arrays import Array, Indices, Mask
from envs.devices.base import Devices


@dataclass(frozen=True, eq=False)
class Loads(Devices):
    """One per loaded bus, or each of a circuit's own loads. Embedded generation has priority 0."""

    priority: Array
    demand_kw: Array  # shape (steps, loads); negative for embedded generation
    demand_kvar: Array
    # The rest of the profile's day, where the horizon is shorter: for episodes that start later.
    later_kw: Array | None = None
    later_kvar: Array | None = None

    @cached_property
    def profile(self) -> tuple[Array, Array]:
        """The kW and kvar in every row of the profile, which may go on past the horizon."""
        if self.later_kw is None or self.later_kvar is None:
            return self.demand_kw, self.demand_kvar
        kw = np.vstack([self.demand_kw, self.later_kw])
        return kw, np.vstack([self.demand_kvar, self.later_kvar])

    @cached_property
    def consumes(self) -> Mask:
        """True for real loads; false for embedded generation and purely reactive loads."""
        return np.asarray((self.profile[0] > 0).any(axis=0))

    @cached_property
    def consumed_kw(self) -> Array:
        """`demand_kw` without the embedded generation."""
        return self.demand_kw * self.consumes

    @cached_property
    def peak(self) -> tuple[Array, Array]:
        """Each load's kW and kvar at its own peak. A demand's level is a multiple of these."""
        kw, kvar = self.profile
        at = np.hypot(kw, kvar).argmax(axis=0), np.arange(len(self))
        return kw[at], kvar[at]

    @cached_property
    def profile_levels(self) -> Array:
        """The levels in every row of the profile, which may go on past the horizon."""
        return np.asarray(np.hypot(*self.profile) / np.maximum(np.hypot(*self.peak), 1e-300))

    @cached_property
    def levels(self) -> Array:
        """The feeder's own demand as levels, (steps, loads)."""
        return self.profile_levels[: len(self.demand_kw)]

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
