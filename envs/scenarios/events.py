"""What an outage brings beside its weather: the state at its start, deliveries and failures."""

import itertools
import math

import numpy as np

from envs.arrays import Array, Indices, Mask
from envs.errors import InputError, suggestion
from envs.grid.feeder import Feeder
from envs.grid.outage import Delivery


def check_events(feeder: Feeder) -> None:
    """Raise `InputError` if a delivery or a failure names no unit that can have one."""
    names, turbines = feeder.units.names, feeder.turbines.names
    for number, delivery in enumerate(feeder.outage.deliveries):
        key, unit = f"scenario.deliveries.{number}.unit", delivery.unit
        if unit not in names:
            raise InputError(f"{key}: there is no unit {unit}. {suggestion(unit, turbines)}")
        if unit not in turbines:
            kind = "a battery" if unit in feeder.storage.names else "a renewable unit"
            raise InputError(f"{key}: {unit} is {kind}, and has no tank. Name a turbine.")
    for unit in feeder.outage.failures:
        if unit not in names:
            hint = suggestion(unit, names)
            raise InputError(f"scenario.failures: there is no unit {unit}. {hint}")


def draw_start(
    feeder: Feeder, count: int, rng: np.random.Generator
) -> tuple[Array | None, Array | None]:
    """Return the fuel and the charge at the start; None is the feeder's own.

    All tanks of an episode are equally full, and so are all batteries.
    """
    outage, ess, (for_fuel, for_charge) = feeder.outage, feeder.storage, rng.spawn(2)
    fuel = energy_kwh = None
    if outage.start_fuel is not None:
        fuel = for_fuel.uniform(*outage.start_fuel, (count, 1)) * feeder.turbines.fuel
    if outage.start_charge is not None:
        part = for_charge.uniform(*outage.start_charge, (count, 1))
        energy_kwh = ess.energy_min_kwh + part * (ess.energy_max_kwh - ess.energy_min_kwh)
    return fuel, energy_kwh


def draw_working(feeder: Feeder, count: int, rng: np.random.Generator) -> Mask:
    """Return which units have not failed, (scenarios, steps, units)."""
    rules, names = feeder.rules, feeder.units.names
    chance = np.ones((rules.steps, len(names)))  # of working in each step
    for unit, failure in feeder.outage.failures.items():
        each_step = min(rules.step_hours / (failure.mttf_hours or np.inf), 1)
        lasting = (1 - each_step) ** np.arange(1, rules.steps + 1)
        chance[:, names.index(unit)] = failure.availability * lasting
    luck, failing = np.zeros((count, len(names))), np.flatnonzero(chance[-1] < 1)
    luck[:, failing] = _spread_evenly(count, len(failing), rng)
    return np.asarray(luck[:, None] < chance)


def _spread_evenly(count: int, width: int, rng: np.random.Generator) -> Array:
    """Return rows that are each uniform in the unit cube, and that together fill it evenly.

    Rare failures then have nearly their true share of any batch. The rows step on from a random
    point by the square roots of the first primes.
    """
    primes = (n for n in itertools.count(2) if all(n % d for d in range(2, math.isqrt(n) + 1)))
    strides = np.sqrt(list(itertools.islice(primes, width)))
    return (rng.random(width) + np.arange(count)[:, None] * strides) % 1


def draw_deliveries(feeder: Feeder, count: int, rng: np.random.Generator) -> Array | None:
    """Return the fuel that comes before each step, (scenarios, steps, turbines), if any can."""
    deliveries, rules = feeder.outage.deliveries, feeder.rules
    if not deliveries:
        return None
    fuel = np.zeros((count, rules.steps + 1, len(feeder.turbines)))
    for delivery, own in zip(deliveries, rng.spawn(len(deliveries)), strict=True):
        unit, width = feeder.turbines.names.index(delivery.unit), np.ptp(delivery.hour)
        opening = _opening_hours(delivery, 0, rules.steps * rules.step_hours)
        for hour, each in zip(opening, own.spawn(len(opening)), strict=True):
            chance, when = each.random((count, 2)).T
            step = np.ceil((hour + when * width) / rules.step_hours - 1e-9).clip(0, rules.steps)
            comes = chance < delivery.probability
            fuel[np.arange(count), step.astype(int), unit] += delivery.fuel * comes
    return np.ascontiguousarray(fuel[:, :-1])


def expected_deliveries(
    feeder: Feeder, step: int, last_delivery: Indices | None, steps: int
) -> Array:
    """Return the fuel expected before each of some steps from `step` on, ignoring the tanks' size.

    The shape is (scenarios, steps, turbines), with one scenario if `last_delivery` is None. The
    first step's is zero, since that fuel is in the tank. A delivery is taken to have come if its
    turbine has had one since its range of hours began. If not, it grows less likely as they pass.
    """
    if last_delivery is None:
        last_delivery = np.full((1, len(feeder.turbines)), -1)
    fuel = np.zeros((len(last_delivery), steps, len(feeder.turbines)))
    for delivery in feeder.outage.deliveries:
        unit = feeder.turbines.names.index(delivery.unit)
        chance, passed = delivery_odds(feeder, delivery, step, last_delivery[:, unit], steps)
        fuel[:, 1:, unit] += delivery.fuel * chance @ np.diff(passed, axis=1)
    return fuel


def delivery_odds(
    feeder: Feeder, delivery: Delivery, step: int, last_delivery: Indices, steps: int
) -> tuple[Array, Array]:
    """Return two factors of the chance that each repeat of a delivery comes by each step.

    The first is for its whole range of hours, (scenarios, repeats). The second is the part of that
    range which passes from `step` on, (repeats, steps).
    """
    step_hours, width = feeder.rules.step_hours, np.ptp(delivery.hour)
    hours = (step + np.arange(steps)) * step_hours + 1e-9
    opening = _opening_hours(delivery, hours[0] - width, hours[-1])
    passed = ((hours - opening[:, None]) / max(width, 1e-12)).clip(0, 1)
    chance = delivery.probability / np.maximum(1 - delivery.probability * passed[:, 0], 1e-12)
    awaited = last_delivery[:, None] * step_hours + 1e-9 < opening
    return awaited * chance, passed - passed[:, :1]


def _opening_hours(delivery: Delivery, first_hour: float, last_hour: float) -> Array:
    """Return when the delivery's ranges of hours begin, at least all between the two hours."""
    hour, period = delivery.hour[0], delivery.every_hours
    if period is None:
        return np.array([hour])
    first, last = max((first_hour - hour) // period, 0), (last_hour - hour) // period
    return hour + period * np.arange(first, last + 1)
