"""Measured weather: windows of a recorded series, split by whole weeks."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

from envs.arrays import Array, Indices
from envs.errors import InputError
from envs.grid.feeder import Feeder
from envs.readers.text import listing
from envs.readers.weather.meters import DemandColumn, dated
from envs.readers.weather.series import Clock, Series
from envs.readers.weather.sites import Site
from envs.readers.weather.stamps import DAY_MINUTES
from envs.scenarios.parts import parts_of
from envs.scenarios.weather.forecasts import (
    DAYS_BEFORE,
    Persistence,
    StatedError,
    mean_of_days_before,
)
from envs.scenarios.weather.recorded import read_recorded
from envs.scenarios.weather.splits import SPLITS, WEEK_HOURS, Split, turn_weeks
from envs.scenarios.weather.start_times import StartTimes, start_times
from envs.scenarios.weather.windows import Windows, closed_windows, open_windows, samples_of

Forecast = Literal["persistence", "exact"] | float


@dataclass(frozen=True, eq=False)
class Metered:
    """The demand that a weather table records."""

    values: Array  # like `Series.demand`
    made: Persistence | None


@dataclass(frozen=True, eq=False)
class MeasuredWeather:
    """A `Weather` that holds its own figures, so that it works where the file is not."""

    values: Array  # (samples, forecast and actual, renewables), per unit
    edges: Array  # of the steps, in samples from a window's start
    starts: Mapping[Split, Indices]  # each window's first sample
    skipped: int  # windows that a gap rules out
    sites: Mapping[str, str]  # by renewable unit
    notes: tuple[str, ...]
    turns: Indices = field(compare=False)  # the turn of a window that starts at each sample
    split_weeks: int = field(compare=False)  # in a turn
    minutes: Indices = field(compare=False)  # on the clock, at each sample
    clock: Clock = field(compare=False)
    span: str = field(compare=False)  # the file's rows, in words
    made: Persistence | StatedError | None = None  # what completes the forecast in `values`
    metered: Metered | None = None
    # The samples after which the clocks change, where they start out as UTC does. Nothing else
    # tells a dataset's key that `hours` are not UTC's.
    clock_changes: Indices | None = None
    clock_warnings: tuple[str, ...] = field(default=(), compare=False)
    successors: Indices | None = None  # with an open end; see `open_windows`

    @property
    def hours(self) -> Indices:
        """The hour of the day at each sample."""
        return self.minutes % DAY_MINUTES // 60

    def draw(self, split: Split, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """See `Weather`. No window comes twice until every one has come once."""
        means = np.minimum(self._means(self, self._pick(split, count, rng)), 1)
        forecast, actual = means[:, :, 0], means[:, :, 1]
        if isinstance(self.made, StatedError):
            forecast = self.made.forecast(actual, rng.spawn(1)[0])
        return forecast, actual

    def demand(self, split: Split, count: int, rng: np.random.Generator) -> Array | None:
        """See `Weather`."""
        if self.metered is None:
            return None
        return self._means(self.metered, self._pick(split, count, rng))

    def _means(self, series: "MeasuredWeather | Metered", starts: Indices) -> Array:
        length, means = math.ceil(self.edges[-1]), []
        for rows in parts_of(len(starts), length * series.values[0].size):
            windows = series.values[samples_of(starts[rows], length, self.successors)]
            if isinstance(series.made, Persistence):
                windows[:, :, 0] = series.made.as_issued(windows[:, :, 0])
            means.append(step_means(windows, self.edges))
        return np.concatenate(means)

    def weeks(self, split: Split, count: int, rng: np.random.Generator) -> Indices:
        """See `Weather`."""
        return self.turns[self._pick(split, count, rng)]

    def start_hours(self, split: Split, count: int, rng: np.random.Generator) -> Indices:
        """See `Weather`."""
        return self.minutes[self._pick(split, count, rng)] % DAY_MINUTES // 60

    def start_times(self, split: Split, count: int, rng: np.random.Generator) -> StartTimes:
        """Return when each scenario of `draw` starts."""
        return start_times(self.minutes[self._pick(split, count, rng)], self.clock)

    def _pick(self, split: Split, count: int, rng: np.random.Generator) -> Indices:
        starts = self.starts[split]
        rounds = [rng.permutation(starts) for _ in range(count // len(starts) + 1)]
        return np.concatenate(rounds)[:count]


def step_means(windows: Array, edges: Array) -> Array:
    """Average samples over steps, which keeps the energy whichever of the two is longer.

    Args:
        windows: Shape (windows, samples, kinds, sites).
        edges: Where each step starts and the last one ends, in samples.
    """
    sample = np.minimum(edges.astype(np.int64), windows.shape[1] - 1)
    before = np.concatenate([np.zeros_like(windows[:, :1]), windows.cumsum(axis=1)], axis=1)
    energy = before[:, sample] + (edges - sample)[:, None, None] * windows[:, sample]
    return np.maximum(np.diff(energy, axis=1) / np.diff(edges)[:, None, None], 0)


def measured_weather(
    path: Path | None,
    feeder: Feeder,
    named_sites: Mapping[str, str | Site],
    start_hour: int | None = None,
    timezone: str | None = None,
    forecast: Forecast | None = None,
    meters: Sequence[DemandColumn] = (),
    split_weeks: int | None = None,
) -> MeasuredWeather:
    """Read a weather table and cut it into windows as long as the feeder's horizon.

    Args:
        path: None to read only the meters' own files.
        named_sites: Sites by renewable unit. Any other unit takes the site in its own position.
        start_hour: The hour of the day at which windows start; by default, every hour.
        forecast: The forecast to make. By default a site has the file's, or else persistence.
        meters: The columns of demand to read as well.
        split_weeks: See `turn_weeks`. With an open end the default is 1, whatever the horizon.
    """
    units, rules = feeder.renewables.names, feeder.rules
    series, names, sites, warnings = read_recorded(
        path, units, named_sites, meters, timezone, with_forecasts=forecast is None
    )
    made = _make_forecast(series, sites, list(names.values()), forecast, rules.step_hours)
    metered = _forecast_demand(series, meters) if meters else None
    looks_back = isinstance(made, Persistence) or any(m.forecast is None for m in meters)
    past = _samples_per_day(series) * looks_back
    horizon = rules.steps * rules.step_hours
    samples = horizon * 60 / series.interval_minutes
    if math.isclose(samples, round(samples), rel_tol=1e-3):  # 0.0833 hours means five minutes
        samples = round(samples)
    edges = np.linspace(0, samples, rules.steps + 1)
    length, interval = math.ceil(samples), series.interval_minutes
    if feeder.open_ended:
        weeks = split_weeks or 1
        windows = open_windows(series, weeks, start_hour, past)
        # Each step has a new forecast for a day, so no lead time counts from the start.
        made = replace(made, lead_days=1.0) if isinstance(made, StatedError) else None
        metered = metered and replace(metered, made=None)
        series.notes.extend(_open_notes(windows, series, length))
    else:
        series_hours = (series.first_minute + len(series.values) * interval) / 60
        weeks = turn_weeks(length * interval / 60, series_hours, split_weeks)
        windows = closed_windows(series, length, weeks, start_hour, past)
    for split in SPLITS:
        if not len(windows.starts[split]):
            days = len(series.values) * interval / DAY_MINUTES
            spare_hours = 24 * bool(past) + (start_hour or 0)
            holding = 1 if feeder.open_ended else math.ceil((horizon + spare_hours) / WEEK_HOURS)
            hours = 24 if feeder.open_ended else horizon
            raise InputError(
                f"{path or meters[0].file}: too little data: its {days:.1f} days hold no {split} "
                "window of "
                f"{hours:g} hours{'' if start_hour is None else f' from hour {start_hour}'} "
                f"({series.span}; {windows.skipped:,} windows have gaps). Training, validation and "
                f"test take turns of {7 * weeks} days (scenario.split_weeks={weeks}). Give "
                f"{3 * max(weeks, holding)} weeks or more without gaps."
            )
    changes = np.flatnonzero(np.diff(series.clock_change))
    return MeasuredWeather(
        series.values,
        edges,
        windows.starts,
        windows.skipped,
        names,
        tuple(series.notes),
        windows.turns,
        weeks,
        dated(series).minutes,
        dated(series).clock,
        series.span,
        made,
        metered,
        changes if len(changes) and series.clock.utc_offset == 0 else None,
        tuple(warnings),
        windows.successors,
    )


def _open_notes(windows: Windows, series: Series, length: int) -> list[str]:
    """Say where gaps, or a short file, make long episodes less like the real weather."""
    notes = []
    if windows.skipped:
        notes.append(
            "An episode that meets a gap goes on at the same time of a later week. Many gaps "
            "break up long spells of poor weather, and so flatter the survival."
        )
    samples = samples_of(windows.starts["test"][:1], length, windows.successors)
    if (distinct := len(np.unique(samples))) < samples.size:
        days = distinct * series.interval_minutes / DAY_MINUTES
        notes.append(
            f"The file is so short that a test episode repeats its weather after {days:.3g} days."
        )
    return notes


def _samples_per_day(series: Series) -> int:
    return max(round(DAY_MINUTES / series.interval_minutes), 1)


def _forecast_demand(series: Series, meters: Sequence[Site]) -> Metered:
    """Give each meter that has no forecast of its own the mean of the days before."""
    values, per_day = series.demand, _samples_per_day(series)
    lacking = np.array([meter.forecast is None for meter in meters])
    values[:, 0, lacking] = mean_of_days_before(values[:, 1, lacking], per_day)
    if lacking.any():
        series.notes.append(
            f"The forecast of demand is made from the {DAYS_BEFORE} days before each episode."
        )
    return Metered(values, Persistence(per_day, lacking))


def _make_forecast(
    series: Series, sites: list[Site], names: list[str], kind: Forecast | None, step_hours: float
) -> Persistence | StatedError | None:
    """Fill in the series' lacking forecasts, and return what each draw must still do to them."""
    lacking = np.array([site.forecast is None for site in sites])
    if not lacking.any():
        return None
    forecast, actual = series.values[:, 0], series.values[:, 1]
    if kind is None or kind == "persistence":
        samples_per_day = _samples_per_day(series)
        forecast[:, lacking] = mean_of_days_before(actual[:, lacking], samples_per_day)
        series.notes.append(
            f"The forecast for {listing(list(dict.fromkeys(np.array(names)[lacking].tolist())))} "
            f"is made from the {DAYS_BEFORE} days before each episode, so none starts on the "
            "first day. scenario.forecast can also be exact, or an error such as 0.2."
        )
        return Persistence(samples_per_day, lacking)
    forecast[:] = actual
    if kind == "exact":
        return None
    return StatedError(kind, step_hours, np.array([sites.index(site) for site in sites]))
