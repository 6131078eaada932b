"""Turbines: ramps (5), fuel (6), starts and stops, and their cost in eq. (1)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from envs.arrays import Array, Mask
from envs.devices.base import RATING_TOLERANCE, Devices

MOST_STEPS_TO_STOP = 100  # a slower set is taken to be stranded above this many ramps
TRICKLE_KW = 1e-9  # the least output of a set that runs, so that its output tells whether it does


def ramp_top_kw(reserve_kw: Array, ramp_kw: Array, steps_left: int | Array) -> Array:
    """Return the output from which a ramp down uses up the reserve.

    From output p, m steps of ramping down use m p - ramp m (m - 1) / 2 of it.
    """
    steps = np.minimum(np.floor(np.sqrt(0.25 + 2 * reserve_kw / ramp_kw) + 0.5), steps_left)
    return reserve_kw / steps + ramp_kw * (steps - 1) / 2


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
    p_min_kw: Array
    idle_fuel_per_h: Array
    tank_room: Array  # what the tank holds beyond `fuel`

    @cached_property
    def fuel_max(self) -> Array:
        """What each tank holds."""
        return self.fuel + self.tank_room

    @cached_property
    def switched(self) -> Mask:
        """True for the sets that start and stop. Any other turbine always runs, if only at zero."""
        return np.asarray((self.p_min_kw > 0) | (self.idle_fuel_per_h > 0))

    @cached_property
    def any_switched(self) -> bool:
        """Whether there is a set to start and stop."""
        return bool(self.switched.any())

    @cached_property
    def idle_kw(self) -> Array:
        """The output that burns as much fuel as idling does."""
        return self.idle_fuel_per_h / self.fuel_per_kwh

    @cached_property
    def start_kw(self) -> Array:
        """The highest output in a set's first step."""
        return np.maximum(self.p_min_kw, self.ramp_up_kw)

    @cached_property
    def stop_kw(self) -> Array:
        """The highest output in a set's last step."""
        return np.maximum(self.p_min_kw, self.ramp_down_kw)

    @cached_property
    def change_range_kw(self) -> tuple[Array, Array]:
        """The least and the greatest change of output from one step to the next."""
        return -self.ramp_down_kw, self.ramp_up_kw

    @cached_property
    def slower_ramp_kw(self) -> Array:
        """The smaller of the two ramps: the scale for a margin that must fit inside both."""
        return np.minimum(self.ramp_up_kw, self.ramp_down_kw)

    @cached_property
    def on_above_kw(self) -> Array:
        """A set that is told to give more than this, half its minimum, is told to run."""
        return self.p_min_kw / 2

    def told_to_run(self, p_kw: Array) -> Mask:
        """Tell which turbines a command of `p_kw` asks to run."""
        return (p_kw > self.on_above_kw) | ~self.switched

    def can_run(self, reserve_kw: Array) -> Mask:
        """Tell which turbines have the fuel for a step at their minimum load."""
        fuelled = self.capacity_kw(reserve_kw) >= np.maximum(self.p_min_kw, TRICKLE_KW)
        return fuelled | ~self.switched

    def cannot_stop(self, last_kw: Array) -> Mask:
        """Tell which turbines must ramp down further before they stop, or never stop."""
        return (last_kw > self.stop_kw + RATING_TOLERANCE * self.ramp_down_kw) | ~self.switched

    def reserve_kw(self, fuel: Array, hours: float) -> Array:
        """Return the output that would burn all of `fuel` in one step, idling aside."""
        return fuel / (self.fuel_per_kwh * hours)

    def capacity_kw(self, reserve_kw: Array) -> Array:
        """Return the highest output on the rating and the fuel, ramps aside."""
        return np.minimum(np.maximum(reserve_kw - self.idle_kw, 0.0), self.p_max_kw)

    def range_kw(self, reserve_kw: Array, last_kw: Array) -> tuple[Array, Array]:
        """Return the lowest and the highest output while running, after an output of `last_kw`."""
        ramped_kw = np.maximum(last_kw + self.ramp_up_kw, self.p_min_kw)
        high = np.minimum(self.capacity_kw(reserve_kw), ramped_kw)
        return np.minimum(self.least_kw(last_kw), high), high

    def least_kw(self, last_kw: Array) -> Array:
        """Return the lowest output that keeps the ramp and the minimum load."""
        return np.maximum(last_kw - self.ramp_down_kw, self.p_min_kw)

    def stoppable_kw(
        self, reserve_kw: Array, ramp_down_kw: Array, steps_left: int | Array
    ) -> Array:
        """Return the highest output from which a turbine can ramp down on its fuel.

        A set that stops also idles in each step, and gives at least its minimum in the last.
        """
        ramp = ramp_down_kw
        plain = ramp_top_kw(reserve_kw, ramp, steps_left)
        if not self.any_switched:
            return plain
        # Outputs in the m-th band above the stop need m more steps. Take the highest that fits.
        stop_kw = np.maximum(self.p_min_kw, ramp)
        best = np.minimum(reserve_kw - self.idle_kw, stop_kw)
        slowest = (self.p_max_kw / self.ramp_down_kw)[self.switched].max()
        for band in range(1, int(min(np.ceil(slowest), MOST_STEPS_TO_STOP)) + 1):
            steps = np.minimum(band + 1, steps_left)
            spare_kw = reserve_kw - steps * self.idle_kw
            ramping = spare_kw / steps + ramp * (steps - 1) / 2
            at_minimum = (spare_kw - self.p_min_kw) / band + ramp * (band - 1) / 2
            kw = np.where(steps > band, np.minimum(ramping, at_minimum), ramping)
            kw = np.minimum(kw, stop_kw + band * ramp)
            best = np.where(kw >= stop_kw + (band - 1) * ramp, np.maximum(best, kw), best)
        return np.where(self.switched, np.maximum(best, 0), plain)

    def ramping_down_kw(self, above_kw: Array) -> Array:
        """Return the output, summed over the later steps, that it takes to ramp `above_kw` away."""
        steps = np.floor(above_kw / self.ramp_down_kw)
        return steps * (above_kw - self.ramp_down_kw * (steps + 1) / 2)

    def starting_kw(self, steps: Array) -> Array:
        """Return the most that each gives, summed over so many steps from a start.

        The shape is (turbines, entries of `steps`).
        """
        first_kw = np.minimum(self.start_kw, self.p_max_kw)[:, None]
        ramp_kw, rating_kw = self.ramp_up_kw[:, None], self.p_max_kw[:, None]
        ramping = np.minimum(steps, np.ceil((rating_kw - first_kw) / ramp_kw))
        return ramping * (first_kw + ramp_kw * (ramping - 1) / 2) + (steps - ramping) * rating_kw

    def ramped_kw(self, last_kw: Array, p_kw: Array) -> Array:
        """Return the change that counts against the ramps: a start or stop may jump the minimum."""
        if not self.any_switched:
            return p_kw - last_kw
        starts, stops = (last_kw <= 0) & (p_kw > 0), (last_kw > 0) & (p_kw <= 0)
        start_kw = np.maximum(p_kw - (self.start_kw - self.ramp_up_kw), 0)
        stop_kw = np.maximum(last_kw - (self.stop_kw - self.ramp_down_kw), 0)
        return np.where(starts, start_kw, np.where(stops, -stop_kw, p_kw - last_kw))

    def fuel_after(self, fuel: Array, p_kw: Array, running: Array | Mask, hours: float) -> Array:
        """Return the fuel (ζ) after a step. The clip only removes rounding."""
        burnt = self.fuel_per_kwh * p_kw * hours + self.idle_fuel_per_h * hours * running
        return np.maximum(fuel - burnt, 0.0)

    def refuelled(self, fuel: Array, delivered: Array) -> Array:
        """Return the fuel after a delivery. What does not fit in the tank is lost."""
        return np.minimum(fuel + delivered, self.fuel_max)

    def cost_per_hour(self, p_kw: Array) -> Array:
        """Return the cost of all turbines together."""
        return (p_kw * (self.cost_per_kwh + self.quadratic_cost * p_kw)).sum(-1)
