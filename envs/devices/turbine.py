"""Turbines: ramps (5), fuel (6) and their cost in eq. (1)."""

from dataclasses import dataclass

import numpy as np

from envs.arrays import Array, Mask
from envs.devices.base import Devices


@dataclass(frozen=True, eq=False)
class Turbines(Devices):
    """See `TurbineSettings`. Ramps are per step here, and `hours` is a step's length."""

    q_max_kvar: Array
    p_max_kw: Array
    ramp_up_kw: Array
    ramp_down_kw: Array
    fuel: Array
    fuel_per_kwh: Array
    cost_per_kwh: Array
    quadratic_cost: Array
    droop: Mask
    droop_hz: Array
    droop_pu: Array

    def reserve_kw(self, fuel: Array, hours: float) -> Array:
        """Return the output that would burn all of `fuel` in one step."""
        return fuel / (self.fuel_per_kwh * hours)

    def capacity_kw(self, reserve_kw: Array) -> Array:
        """Return the highest output on the rating and the fuel, ramps aside."""
        return np.minimum(reserve_kw, self.p_max_kw)

    def range_kw(self, reserve_kw: Array, last_kw: Array) -> tuple[Array, Array]:
        """Return the lowest and the highest output after an output of `last_kw`."""
        high = np.minimum(self.capacity_kw(reserve_kw), last_kw + self.ramp_up_kw)
        return np.minimum(self.least_kw(last_kw), high), high

    def least_kw(self, last_kw: Array) -> Array:
        """Return the lowest output that keeps the ramp."""
        return np.maximum(last_kw - self.ramp_down_kw, 0.0)

    def fuel_after(self, fuel: Array, p_kw: Array, hours: float) -> Array:
        """Return the fuel (ζ) after a step. The clip only removes rounding."""
        return np.maximum(fuel - self.fuel_per_kwh * p_kw * hours, 0.0)

    def cost_per_hour(self, p_kw: Array) -> Array:
        """Return the cost of all turbines together."""
        return (p_kw * (self.cost_per_kwh + self.quadratic_cost * p_kw)).sum(-1)


def stoppable_kw(reserve_kw: Array, ramp_down_kw: Array, steps_left: int | Array) -> Array:
    """Return the highest output from which a turbine can ramp down on its fuel.

    From output p, m steps of ramping down use m p - ramp m (m - 1) / 2 of the reserve.
    """
    steps = np.minimum(np.floor(np.sqrt(0.25 + 2 * reserve_kw / ramp_down_kw) + 0.5), steps_left)
    return reserve_kw / steps + ramp_down_kw * (steps - 1) / 2
