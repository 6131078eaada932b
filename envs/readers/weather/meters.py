"""Demand from a meter's own file, joined to a series of weather by its time."""

import datetime
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import model_validator

from envs.arrays import Indices
from envs.errors import InputError
from envs.readers.text import listing, quoted
from envs.readers.weather.series import MAX_SAMPLES, Series, read_weather, since
from envs.readers.weather.sites import Site, figures
from envs.readers.weather.stamps import DAY_MINUTES, UNIX_EPOCH
from envs.readers.weather.time_columns import time_columns


class DemandColumn(Site):
    """Where a table holds a load's demand."""

    actual: str = ""  # may be left out if the meter's own file has one column of figures
    file: str | None = None  # default: the weather's

    @model_validator(mode="after")
    def _is_somewhere(self) -> Self:
        if not self.actual and self.file is None:
            raise ValueError("give a column's title as actual, or a meter's own table as file")
        return self


def read_meters(path: Path, columns: Sequence[DemandColumn], timezone: str | None) -> Series:
    """Read columns of demand from a file of their own. The series has no sites."""
    file = read_weather(path, is_meter=True)
    table, named = file.table, list[Site](columns)
    for place in (place for place, column in enumerate(columns) if not column.actual):
        others = set(range(len(table.titles))) - set(time_columns(table).every)
        titles = [table.titles[i] for i in sorted(others) if len(figures(table, i))]
        if len(titles) != 1:
            raise InputError(
                f"{table.source}: name the column of demand as actual in scenario.demand. Those "
                f"with figures are: {listing([quoted(title) for title in titles]) or 'none'}."
            )
        named[place] = columns[place].model_copy(update={"actual": titles[0]})
    return file.series([], timezone, named)


def join(series: Series, meters: Series, name: str) -> Series:
    """Add the demand of `meters` to a series, which is cut to the time that the two share.

    A sample takes the demand of its own time, or else of that time in the nearest year. No day
    of demand serves two years, since it could then lie in two splits.
    """
    interval = int(np.gcd(series.interval_minutes, meters.interval_minutes))
    series, meters = _finer(dated(series), interval, name), dated(meters)
    minutes, clock = series.minutes, series.clock
    if clock.utc_offset is not None and meters.clock.utc_offset is not None:
        minutes = minutes - series.clock_change + meters.clock.utc_offset - clock.utc_offset
        meters = meters._replace(clock_change=np.zeros_like(meters.clock_change))
    notes = list(meters.notes)
    if clock.has_date and meters.clock.has_date:
        samples = _by_time_of_year(meters, minutes)
        has_years = clock.has_year and meters.clock.has_year
        if not has_years or (samples != _samples_at(meters, minutes)).any():
            notes.append(f"{name} is joined by the time of year, whatever the year and weekday.")
    else:
        shift = meters.clock.start // DAY_MINUTES - clock.start // DAY_MINUTES
        samples = _samples_at(meters, minutes + DAY_MINUTES * shift)
        notes.append(f"With no dates to go by, {name} is joined from first day to first day.")
    shared = np.flatnonzero(samples >= 0)
    if not len(shared):
        raise InputError(
            f"scenario.demand: {name} ({meters.span}) shares no time of year with the rest "
            f"({series.span}). Give files of the same season."
        )
    demand = np.where((samples < 0)[:, None, None], np.nan, meters.demand[samples])
    series = series._replace(demand=np.dstack([series.demand, demand]))
    if len(shared) < len(samples):
        series = _cut(series, int(shared[0]), int(shared[-1]) + 1)
        shared_days = len(shared) * series.interval_minutes / DAY_MINUTES
        common = f"the {shared_days:,.1f} days that {name} covers too{since(series.clock)}"
        notes.append(f"Episodes come only from {common}.")
        series = series._replace(span=f"{series.span}; of these, {common}")
    return series._replace(notes=series.notes + notes)


def dated(series: Series) -> Series:
    """Let a count of hours that fills a year start on 1 January."""
    clock, days = series.clock, len(series.values) * series.interval_minutes / DAY_MINUTES
    if clock.has_date or days < 365:
        return series
    new_year = DAY_MINUTES * datetime.date(2000 if days == 366 else 2001, 1, 1).toordinal()
    return series._replace(clock=clock._replace(start=clock.start + new_year, has_date=True))


def _samples_at(series: Series, minutes: Indices) -> Indices:
    """Return the sample that holds at each time by the series' clock, or -1."""
    elapsed, interval, count = (
        minutes - series.clock.start,
        series.interval_minutes,
        len(series.values),
    )
    samples = (elapsed - series.clock_change[(elapsed // interval).clip(0, count - 1)]) // interval
    return np.where((samples >= 0) & (samples < count), samples, -1)


def _by_time_of_year(series: Series, minutes: Indices) -> Indices:
    """Like `_samples_at`, with the nearest year that has a sample left for a time that has none."""
    days, of_day = np.divmod(minutes, DAY_MINUTES)
    dates = (days - UNIX_EPOCH).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    own = series.minutes
    shifts = range(
        int((own[0] - minutes[-1]) / DAY_MINUTES // 365.25) - 1,
        int((own[-1] - minutes[0]) / DAY_MINUTES // 365.25) + 2,
    )
    samples, is_used = np.full(len(minutes), -1), np.zeros(len(own), bool)
    for years in sorted(shifts, key=abs):
        moved = (months + np.timedelta64(12 * years, "M")) + (dates - months)
        found = _samples_at(series, (moved.astype(np.int64) + UNIX_EPOCH) * DAY_MINUTES + of_day)
        new = (samples < 0) & (found >= 0) & ~is_used[found]
        samples[new] = found[new]
        is_used[found[new].min(initial=len(own)) : found[new].max(initial=-1) + 1] = True
    return samples


def _finer(series: Series, interval: int, name: str) -> Series:
    """Repeat the samples, so that they lie `interval` minutes apart."""
    times = series.interval_minutes // interval
    if times * len(series.values) > MAX_SAMPLES:
        raise InputError(
            f"scenario.demand: at the interval of {name}, the weather has more than the limit of "
            f"{MAX_SAMPLES:,} intervals. Save a shorter period, or a longer interval."
        )
    return series._replace(
        values=series.values.repeat(times, axis=0),
        demand=series.demand.repeat(times, axis=0),
        clock_change=series.clock_change.repeat(times),
        interval_minutes=interval,
    )


def _cut(series: Series, first: int, end: int) -> Series:
    change, clock = int(series.clock_change[first]), series.clock
    offset = None if clock.utc_offset is None else clock.utc_offset + change
    return series._replace(
        values=series.values[first:end],
        demand=series.demand[first:end],
        clock_change=series.clock_change[first:end] - change,
        clock=clock._replace(start=int(series.minutes[first]), utc_offset=offset),
    )
