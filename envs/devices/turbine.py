"""Turbines: ramps (5), fuel (6) and their cost in eq. (1)."""

from dataclasses import dataclass

from envs.arrays import Array, Mask, Values, at_least, at_most, namespace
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

    def reserve_kw(self, fuel: Values, hours: float) -> Values:
        """Return the output that would burn all of `fuel` in one step."""
        return fuel / (self.fuel_per_kwh * hours)

    def capacity_kw(self, reserve_kw: Values) -> Values:
        """Return the highest output on the rating and the fuel, ramps aside."""
        return at_most(reserve_kw, self.p_max_kw)

    def range_kw(self, reserve_kw: Values, last_kw: Values) -> tuple[Values, Values]:
        """Return the lowest and the highest output after an output of `last_kw`."""
        high = at_most(self.capacity_kw(reserve_kw), last_kw + self.ramp_up_kw)
        return at_most(self.least_kw(last_kw), high), high

    def least_kw(self, last_kw: Values) -> Values:
        """Return the lowest output that keeps the ramp."""
        return at_least(last_kw - self.ramp_down_kw, 0.0)

    def fuel_after(self, fuel: Values, p_kw: Values, hours: float) -> Values:
        """Return the fuel (ζ) after a step. The clip only removes rounding."""
        return at_least(fuel - self.fuel_per_kwh * p_kw * hours, 0.0)

    def cost_per_hour(self, p_kw: Values) -> Values:
        """Return the cost of all turbines together."""
        return (p_kw * (self.cost_per_kwh + self.quadratic_cost * p_kw)).sum(-1)


def stoppable_kw(reserve_kw: Values, ramp_down_kw: Values, steps_left: int) -> Values:
    """Return the highest output from which a turbine can ramp down on its fuel.

    From output p, m steps of ramping down use m p - ramp m (m - 1) / 2 of the reserve.
    """
    root = (0.25 + 2 * reserve_kw / ramp_down_kw) ** 0.5
    steps = at_most(namespace(root).floor(root + 0.5), float(steps_left))
    return reserve_kw / steps + ramp_down_kw * (steps - 1) / 2
