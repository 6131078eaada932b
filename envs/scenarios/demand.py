"""Demand that differs between scenarios: by the clock, by a meter, and from its forecast."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from envs.arrays import Array, Indices
from envs.errors import InputError, suggestion
from envs.grid.feeder import Feeder
from envs.readers.load_profile import MAX_MULTIPLIER
from envs.readers.text import speller
from envs.readers.weather.meters import DemandColumn
from envs.scenarios.weather.forecasts import lasting_errors

# Where the load profile's first row lies: at an hour of the day, or at each episode's start.
ProfileHour = int | Literal["start"]

EVERY_OTHER_LOAD = "all"
LEAST_PEAK = 0.01  # of its loads' own: below it, a column is in a unit a thousand times too large
COMMON_PART = 0.5  # of the variance of a load's error: what all loads share


def has_profile(feeder: Feeder) -> bool:
    """Tell whether the feeder's own demand changes with time."""
    return bool(np.ptp(feeder.loads.profile_levels, axis=0).any())


def covers_a_day(feeder: Feeder) -> bool:
    """Tell whether the load profile has a row for every time of day."""
    return len(feeder.loads.profile_levels) >= (feeder.rules.steps_per_day or math.inf)


def levels_from(feeder: Feeder, hours: Array | Indices, steps: range | None = None) -> Array:
    """Return the levels of episodes that start this long after the profile's first row.

    Past its end, the profile's whole days repeat. A step that straddles two rows takes their mean.
    The shape is (episodes, steps, loads), for the feeder's steps unless `steps` names others.
    """
    levels, per_day = feeder.loads.profile_levels, feeder.rules.steps_per_day
    assert per_day is not None
    first, part = np.divmod(hours % 24 * per_day / 24, 1)
    steps = steps or range(feeder.rules.steps)
    rows = first.astype(np.int64)[:, None] + np.arange(steps.start, steps.stop + 1)
    placed = levels[np.where(rows < len(levels), rows, rows % (len(levels) // per_day * per_day))]
    return np.asarray(placed[:, :-1] + part[:, None, None] * np.diff(placed, axis=1))


class Meter(NamedTuple):
    """The loads whose total demand one column of the weather table records."""

    loads: Indices
    unit_kw: float  # what 1 in `Series.demand` stands for


def assign_meters(
    feeder: Feeder, named: Mapping[str, DemandColumn], peaks: Array
) -> tuple[Meter, ...]:
    """Find the loads of each entry of `scenario.demand`, and check its peak against theirs."""
    loads = feeder.loads
    places = {loads.names[load]: load for load in np.flatnonzero(loads.consumes).tolist()}
    spell, own = speller(loads.names), dict[str, list[int]]()
    for key in (key for key in named if key != EVERY_OTHER_LOAD):
        if spell(key) not in places:
            known = suggestion(key, [EVERY_OTHER_LOAD, *places])
            raise InputError(f"scenario.demand: there is no load {key} to measure. {known}")
        own[key] = [places.pop(spell(key))]
    meters = []
    for (key, site), peak in zip(named.items(), peaks, strict=True):
        members = np.array(own.get(key, list(places.values())), np.int64)
        if not len(members):
            raise InputError(f"scenario.demand.{key}: every load has its own column. Remove this.")
        own_kw = float((loads.profile_levels[:, members] @ loads.peak[0][members]).max())
        meters.append(Meter(members, 1.0 if site.rating is None else own_kw))
        if not LEAST_PEAK <= (peak_kw := peak * meters[-1].unit_kw) / own_kw <= MAX_MULTIPLIER:
            raise InputError(
                f"scenario.demand.{key}: {site.actual or site.file} peaks at {peak_kw:,.6g} kW, "
                f"and the feeder gives the same load {own_kw:,.6g} kW. A title without W, kW or MW "
                "means kW. To scale the column, give it a rating: the figure that stands for the "
                "feeder's peak."
            )
    return tuple(meters)


@dataclass(frozen=True)
class VaryingDemand:
    """How a scenario's demand departs from the feeder's own."""

    error: float  # the deviation of actual from forecast demand, as a part of it
    profile_hour: int | None  # of the profile's first row; None if that is every first step
    meters: tuple[Meter, ...] = ()

    def draw(
        self, feeder: Feeder, start_hours: Indices, metered: Array | None, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return the forecast and the actual levels, each (scenarios, steps, loads).

        Args:
            metered: See `Weather.demand`.
        """
        loads, rules, count = feeder.loads, feeder.rules, len(start_hours)
        if self.profile_hour is None:
            forecast = np.tile(loads.levels, (count, 1, 1))
        else:
            forecast = levels_from(feeder, start_hours - self.profile_hour)
        actual = forecast.copy()
        for number, (members, unit_kw) in enumerate(self.meters):
            assert metered is not None
            own = forecast[..., members]
            own[~own.any(axis=2)] = 1
            per_figure = own * unit_kw / (own @ loads.peak[0][members])[..., None]
            forecast[..., members] = per_figure * metered[:, :, 0, number, None]
            actual[..., members] = per_figure * metered[:, :, 1, number, None]
        if not self.error:
            return forecast, actual
        errors = lasting_errors((count, rules.steps, 1 + len(loads)), rules.step_hours, rng)
        normal = COMMON_PART**0.5 * errors[..., :1] + (1 - COMMON_PART) ** 0.5 * errors[..., 1:]
        variance = math.log1p(self.error**2)  # of a log-normal factor whose mean is 1
        factor = np.exp(math.sqrt(variance) * normal - variance / 2)
        return forecast, actual * np.where(loads.consumes, factor, 1.0)
