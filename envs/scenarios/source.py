"""Scenarios: the weather, the demand and the outages that an episode meets."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from envs.arrays import Array, Indices, Mask, take
from envs.errors import InputError, suggestion
from envs.grid.feeder import Feeder
from envs.grid.horizon import with_steps
from envs.grid.outage import Climate
from envs.scenarios import events
from envs.scenarios.demand import Meter, VaryingDemand, assign_meters, covers_a_day, has_profile
from envs.scenarios.parts import parts_of
from envs.scenarios.settings import Outage, ScenarioSettings
from envs.scenarios.weather.climate import fit_climate, steps_of_day
from envs.scenarios.weather.measured import MeasuredWeather, measured_weather
from envs.scenarios.weather.protocol import Weather
from envs.scenarios.weather.splits import SPLITS, Split
from envs.scenarios.weather.start_times import StartTimes, start_times
from envs.scenarios.weather.synthetic import SyntheticWeather

CLIMATE_EPISODES = 512


class Scenarios(NamedTuple):
    """A batch of episodes' circumstances."""

    forecast_kw: Array  # (scenarios, steps, renewables)
    actual_kw: Array
    online: Mask  # (scenarios, steps, units); a unit that trips stays off
    # Levels (see `Loads.peak`), (scenarios, steps, loads). None is the feeder's own demand.
    demand_forecast: Array | None = None
    demand: Array | None = None
    start_fuel: Array | None = None  # (scenarios, turbines); None is the feeder's own
    start_energy_kwh: Array | None = None  # (scenarios, storage); likewise
    delivered: Array | None = None  # fuel that comes before a step, (scenarios, steps, turbines)
    # With an unknown end, the forecasts go on for a day after the last step.
    forecast_after_kw: Array | None = None  # (scenarios, steps in a day, renewables)
    demand_after: Array | None = None
    later_kw: Array | None = None  # `Climate.later` of the whole forecast, with that day

    @property
    def size(self) -> int:
        """The number of scenarios."""
        return len(self.online)


class _Streams(NamedTuple):
    """A random stream for each kind of draw, so that none disturbs another."""

    weather: np.random.Generator
    outages: np.random.Generator
    demand: np.random.Generator
    start: np.random.Generator
    failures: np.random.Generator
    deliveries: np.random.Generator


@dataclass(frozen=True)
class ScenarioSource:
    """Draws a feeder's scenarios. Training, validation and test draws never overlap."""

    feeder: Feeder
    weather: Weather
    outages: tuple[Outage, ...] = ()
    demand: VaryingDemand | None = None  # None if it is the feeder's own in every scenario
    notes: tuple[str, ...] = ()  # for the user
    warnings: tuple[str, ...] = ()

    @property
    def measured(self) -> MeasuredWeather | None:
        """The windows of measured weather or demand that episodes come from, if there are any."""
        weather = (
            self.weather.meters if isinstance(self.weather, SyntheticWeather) else self.weather
        )
        return weather if isinstance(weather, MeasuredWeather) else None

    @property
    def split_weeks(self) -> int | None:
        """The weeks in a split's turn; None if nothing is measured."""
        return None if self.measured is None else self.measured.split_weeks

    def draw(self, split: Split, count: int, seed: int, batch: int = 0) -> Scenarios:
        """Return scenarios that depend on the arguments alone; `count` only extends the list."""
        parts = self.draw_in_parts(split, count, seed, batch)
        whole = next(parts)
        if (done := whole.size) < count:
            whole = take(whole, np.arange(count) % done)  # the later rows are overwritten
        for part in parts:
            for field, rows in zip(whole, part, strict=True):
                if field is not None:
                    field[done : done + part.size] = rows
            done += part.size
        return whole

    def draw_in_parts(
        self, split: Split, count: int, seed: int, batch: int = 0
    ) -> Iterator[Scenarios]:
        """Yield the scenarios of `draw` a few at a time, since their demand can fill the memory."""
        feeder, streams, steps = self.feeder, _streams(split, seed, batch), self.feeder.rules.steps
        forecast, actual = self.weather.draw(split, count, streams.weather)
        hours, rating = self.start_hours(split, count, seed, batch), feeder.renewables.p_max_kw
        online = self._online(count, streams.outages)
        online &= events.draw_working(feeder, count, streams.failures)
        fuel, energy_kwh = events.draw_start(feeder, count, streams.start)
        drawn = Scenarios(
            forecast[:, :steps] * rating, actual[:, :steps] * rating, online, start_fuel=fuel,
            start_energy_kwh=energy_kwh,
            delivered=events.draw_deliveries(feeder, count, streams.deliveries),
        )  # fmt: skip
        if (climate := feeder.outage.climate) is not None:
            time = steps_of_day(hours, np.arange(forecast.shape[1]), len(climate.base))
            later_kw = climate.later(forecast, time) * rating
            drawn = drawn._replace(
                forecast_after_kw=forecast[:, steps:] * rating, later_kw=later_kw
            )
        if self.demand is None:
            yield drawn
            return
        metered = self.weather.demand(split, count, _streams(split, seed, batch).weather)
        longer = _with_forecast_day(feeder)
        for rows in parts_of(count, longer.loads.demand_kw.size):
            own = None if metered is None else metered[rows]
            forecast, actual = self.demand.draw(longer, hours[rows], own, streams.demand)
            yield take(drawn, rows)._replace(
                demand_forecast=forecast[:, :steps],
                demand=actual[:, :steps],
                demand_after=forecast[:, steps:] if feeder.open_ended else None,
            )

    def mean(self, split: Split, count: int, seed: int) -> Scenarios:
        """Return the mean of `draw` as one scenario. Its `online` holds each unit's chance."""
        means: dict[str, Any] = {}
        for part in self.draw_in_parts(split, count, seed):
            for name, field in part._asdict().items():
                if field is not None:
                    means[name] = means.get(name, 0) + field.sum(axis=0, keepdims=True) / count
        return Scenarios(**means)

    def start_hours(self, split: Split, count: int, seed: int, batch: int = 0) -> Indices:
        """Return the hour of the day at which each scenario of the same `draw` starts."""
        return self.weather.start_hours(split, count, _streams(split, seed, batch).weather)

    def start_times(self, split: Split, count: int, seed: int) -> StartTimes:
        """Return when each scenario of the same `draw` starts."""
        if self.measured is None:
            return start_times(60 * self.start_hours(split, count, seed), None)
        return self.measured.start_times(split, count, _streams(split, seed, 0).weather)

    def weeks(self, split: Split, count: int, seed: int, batch: int = 0) -> Indices | None:
        """Return the turn of measured weeks that each scenario of the same `draw` comes from."""
        return self.weather.weeks(split, count, _streams(split, seed, batch).weather)

    @cached_property
    def _may_trip_at_random(self) -> list[int]:
        """Every unit but one droop unit, without which there would be no island to control."""
        names = self.feeder.units.names
        named = {outage.unit for outage in self.outages}
        keeper = next(unit for unit in self.feeder.droop.units if names[unit] not in named)
        return [unit for unit in range(len(names)) if unit != keeper]

    def _online(self, count: int, rng: np.random.Generator) -> Mask:
        names, steps = self.feeder.units.names, self.feeder.rules.steps
        online = np.ones((count, steps, len(names)), bool)
        for episode, draws in enumerate(rng.random((count, len(self.outages), 3))):
            for outage, (chance, which, when) in zip(self.outages, draws, strict=True):
                pool = [names.index(outage.unit)] if outage.unit else self._may_trip_at_random
                if pool and chance < outage.probability:
                    step = int(when * steps) if outage.step is None else outage.step
                    online[episode, step:, pool[int(which * len(pool))]] = False
        return online


def _streams(split: Split, seed: int, batch: int) -> _Streams:
    rng = np.random.default_rng([SPLITS.index(split), seed, batch])
    return _Streams(*rng.spawn(len(_Streams._fields)))


def _with_forecast_day(feeder: Feeder) -> Feeder:
    """Return the feeder for whose steps weather and demand are drawn."""
    if not feeder.open_ended:
        return feeder
    return with_steps(feeder, feeder.rules.steps + feeder.forecast_steps)


def build_source(feeder: Feeder, settings: ScenarioSettings) -> ScenarioSource:
    """Check the settings against the feeder, read any measured weather, and return the source.

    The source's own feeder has the settings' `OutageModel`: use it in place of the one given.
    """
    if (outage := settings.outage_model(feeder.outage)) != feeder.outage:
        feeder = replace(feeder, outage=outage)
    _check_outages(feeder, settings.outages)
    events.check_events(feeder)
    if not feeder.open_ended:
        return _source(feeder, settings)
    source = _source(with_steps(feeder, feeder.rules.steps), settings)
    outage = outage.model_copy(update={"climate": _climate(source)})
    return replace(source, feeder=replace(source.feeder, outage=outage))


def _climate(source: ScenarioSource) -> Climate:
    drawn = source.weather.draw("train", CLIMATE_EPISODES, _streams("train", 0, 0).weather)
    hours = source.start_hours("train", CLIMATE_EPISODES, 0)
    return fit_climate(*drawn, hours, source.feeder.forecast_steps)


def _source(feeder: Feeder, settings: ScenarioSettings) -> ScenarioSource:
    longer = _with_forecast_day(feeder)
    named, measured = settings.meters, None
    meters: tuple[Meter, ...] = ()
    if settings.file is not None or named:
        measured = measured_weather(
            None if settings.file is None else Path(settings.file),
            longer,
            settings.sites,
            settings.fixed_hour,
            settings.timezone,
            settings.forecast,
            list(named.values()),
            settings.split_weeks,
        )
        if measured.metered is not None:
            peaks = np.nanmax(measured.metered.values, axis=(0, 1))
            meters = assign_meters(feeder, named, peaks)
    weather: Weather
    if measured is not None and settings.file is not None:
        weather = measured
    else:
        hours = np.arange(longer.rules.steps, dtype=float) * feeder.rules.step_hours
        bias_hours = 24 if feeder.open_ended else None
        weather = SyntheticWeather(settings, hours, len(feeder.renewables), measured, bias_hours)
    hour, notes = _place_profile(feeder, settings)
    varies = settings.demand_error or hour is not None or meters
    demand = VaryingDemand(settings.demand_error, hour, meters) if varies else None
    if measured is None:
        return ScenarioSource(feeder, weather, settings.outages, demand, notes)
    has_own_file = any(meter.file for meter in named.values())
    follows_clock = hour is not None or settings.fixed_hour is not None or has_own_file
    warnings = measured.clock_warnings if follows_clock else ()
    return ScenarioSource(
        feeder, weather, settings.outages, demand, measured.notes + notes, warnings
    )


def _place_profile(
    feeder: Feeder, settings: ScenarioSettings
) -> tuple[int | None, tuple[str, ...]]:
    """Return the hour of the profile's first row, or None if that is every first step."""
    hour = settings.first_row
    if hour == "start" or not has_profile(feeder):
        return None, ()
    if hour == settings.fixed_hour:
        note = (
            f"The load profile's first row is taken as the first step, at hour {hour}. "
            "If it is midnight, add scenario.profile_hour=0."
        )
        ambiguous = hour and settings.profile_hour is None and covers_a_day(feeder)
        return None, (note,) if ambiguous else ()
    if covers_a_day(feeder):
        return hour, ()
    fault = (
        "The load profile cannot follow the clock: that takes rows for a whole day, in steps "
        "that divide it."
    )
    if settings.profile_hour is not None:
        raise InputError(f"scenario.profile_hour={hour}: {fault} Add rows, or leave the key out.")
    return None, (f"{fault} Its first row is each episode's first step, whatever the hour.",)


def _check_outages(feeder: Feeder, outages: tuple[Outage, ...]) -> None:
    names, steps = feeder.units.names, feeder.rules.steps
    for number, outage in enumerate(outages):
        key = f"scenario.outages.{number}"
        if outage.unit is not None and outage.unit not in names:
            raise InputError(f"{key}.unit: no unit {outage.unit}. {suggestion(outage.unit, names)}")
        if outage.step is not None and outage.step >= steps:
            raise InputError(f"{key}.step={outage.step}: steps run from 0 to {steps - 1}.")
    if {names[unit] for unit in feeder.droop.units} <= {outage.unit for outage in outages}:
        raise InputError(
            "scenario.outages: every droop unit trips, which is a blackout whatever the "
            "controller does. Keep one of them running, or add another droop unit."
        )
