"""A table of renewable output, and perhaps of its forecast, put on an even time grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Indices
from envs.errors import InputError
from envs.readers.tables.numerals import parse_number
from envs.readers.tables.table import MISSING, Table, column_key, read_table
from envs.readers.text import listing
from envs.readers.weather.advice import no_figure_error, row_choices, select_rows
from envs.readers.weather.output import demand, per_unit, rating_column
from envs.readers.weather.sites import KINDS, Contents, Site, find_sites, is_output_key
from envs.readers.weather.stamps import DAY_MINUTES, is_date, split
from envs.readers.weather.times import Times, is_time_key, read_times
from envs.readers.weather.zones import as_datetime, clock_offsets

MAX_SAMPLES = 2_000_000
SUMMARIES = ("total", "totals", "sum", "summe", "average", "mean", "min", "minimum", "max",
             "maximum")  # fmt: skip
OTHER_FORMATS = {
    ".epw": "an EPW file holds irradiance and wind speed, not a plant's output. Download the "
    "output for your site from PVWatts, PVGIS or Renewables.ninja",
    ".json": "JSON is not read. Download the series as CSV",
}


class Series(NamedTuple):
    """Evenly spaced samples. Each holds from its own time until the next one's."""

    values: Array  # (samples, KINDS, sites), per unit; NaN in a gap, and for a lacking forecast
    first_minute: int  # after midnight
    interval_minutes: int
    clock_change: Indices  # by sample: the minutes that the clocks have gained since the first
    span: str  # the rows, their interval and their start, in words
    notes: list[str]
    demand: Array  # like `values`, by meter: in kW, or over the meter's rating


class _Rows(NamedTuple):
    """The rows of one or more sites."""

    table: Table
    times: Times
    interval_minutes: int


@dataclass(frozen=True)
class WeatherTable:
    """A weather file whose own sites are known, and whose figures are not yet read."""

    table: Table
    contents: Contents

    def series(
        self, sites: Sequence[Site], timezone: str | None = None, meters: Sequence[Site] = ()
    ) -> Series:
        """Read these sites, and meters of demand. A fault in another column does not matter."""
        table, wanted = self.table, [*sites, *meters]
        groups = {
            rows: self._rows([site for site in wanted if site.rows == rows], timezone)
            for rows in dict.fromkeys(site.rows for site in wanted)
        }
        _, times, interval = next(iter(groups.values()))
        minutes = np.unique(np.concatenate([group.times.minutes for group in groups.values()]))
        first = int(minutes[0])
        even = all(group.interval_minutes == interval for group in groups.values())
        if not even or ((minutes - first) % interval).any():
            raise InputError(f"{table.source}: the sites' rows keep different intervals. Use one.")
        if (minutes[-1] - first) // interval >= MAX_SAMPLES:
            own, order = groups[wanted[0].rows].table, np.argsort(times.minutes)
            raise InputError(
                f"{table.source}: rows {own.row_numbers[order[0]]} and "
                f"{own.row_numbers[order[-1]]} lie more than the limit of {MAX_SAMPLES:,} "
                "intervals apart. Check their times, or save a shorter period."
            )
        grid = np.arange(first, minutes[-1] + 1, interval)

        read = np.full((len(grid), len(KINDS), len(wanted)), np.nan)
        used = list[int | None](times.columns.used)
        for number, site in enumerate(wanted):
            if site in sites[:number] and number < len(sites):
                read[..., number] = read[..., wanted.index(site)]
                continue
            group, convert = groups[site.rows], per_unit if number < len(sites) else demand
            slots = (group.times.minutes - first) // interval
            for kind, title in enumerate((site.forecast, site.actual)):
                if title is not None:
                    read[slots, kind, number] = convert(group.table, site, title, interval)
                    used += [table.column(title), rating_column(table, site.rating)]
            if np.isnan(read[:, -1, number]).all():
                raise no_figure_error(table, site.actual)
        values, metered = np.split(read, [len(sites)], axis=2)

        notes = table.notes + table.unused(used) + times.notes
        if any(site.actual == own.actual for site in sites for own in self.contents.sites.values()):
            notes += self.contents.notes
        if clipped := int(((values < 0) | (values > 1)).sum()):
            notes.append(f"{clipped:,} weather values just outside 0 to 1 were clipped.")
        offsets = clock_offsets(grid, times.zone) if times.zone else np.zeros_like(grid)
        start = first + int(offsets[0])
        span = f"{len(minutes):,} rows, {interval} minutes apart{_since(start, times)}"
        clock = start % DAY_MINUTES, interval, offsets - offsets[0]
        return Series(np.clip(values, 0, 1), *clock, span, notes, metered)

    def _rows(self, sites: Sequence[Site], timezone: str | None) -> _Rows:
        """Read the times of sites that share their rows."""
        table = select_rows(self.table, sites[0].rows)
        if len(table.rows) < 2:
            choices = listing([" ".join(choice) for choice in row_choices(self.table)], 24)
            raise InputError(
                f"{table.source}: no series has {' and '.join(sites[0].rows)} in its rows. "
                + (f"Choose from: {choices}." if choices else "Leave out the site's key rows.")
            )
        times = read_times(table, timezone or self.contents.timezone, self.contents.in_utc)
        columns = [table.column(site.actual) for site in sites]
        for row in np.flatnonzero(times.skipped):
            if any(table.rows[row][column].casefold() not in MISSING for column in columns):
                raise table.error(
                    row, times.columns.used[-1],
                    f", a time that the clocks of {times.zone} skip. Remove the row; or if the "
                    "file's clock has no summer time, give scenario.timezone=UTC.",
                )  # fmt: skip
        if times.skipped.any():
            table = table.only(np.flatnonzero(~times.skipped).tolist())
            times = times._replace(minutes=times.minutes[~times.skipped])
        return _Rows(table, times, _interval(table, times))


def read_weather(path: Path) -> WeatherTable:
    """Read a table with a time axis, and find the sites that it describes."""
    if path.suffix.lower() in OTHER_FORMATS:
        raise InputError(f"{path}: {OTHER_FORMATS[path.suffix.lower()]}.")
    table = read_table(
        path, lambda key: is_time_key(key) or is_output_key(key), "weather", MAX_SAMPLES
    )
    end = len(table.rows)
    while end and _is_footer(table.rows[end - 1]):
        end -= 1
    if end < 2:
        raise InputError(f"{table.source}: too little data. Give three weeks or more.")
    table = table.only(range(end))
    return WeatherTable(table, find_sites(table))


def _is_footer(row: list[str]) -> bool:
    """Say whether a row is a legend or a summary."""
    if any(split(cell)[1] for cell in row):
        return False
    is_summary = any(column_key(cell) in SUMMARIES for cell in row)
    return is_summary or not any(is_date(cell) or parse_number(cell) is not None for cell in row)


def _since(minute: int, times: Times) -> str:
    if len(times.columns.used) == 1 and not times.columns.has_year:
        return ""
    spelling = "%Y-%m-%d %H:%M" if times.columns.has_year else "%d %B %H:%M"
    clock = f" in {times.zone}" if times.zone else " UTC" * times.in_utc
    return f", from {as_datetime(minute):{spelling}}{clock}"


def _interval(table: Table, times: Times) -> int:
    """Return the commonest interval between rows; every other must be a multiple of it."""
    order, column = np.argsort(times.minutes, kind="stable"), times.columns.used[-1]
    gaps = np.diff(times.minutes[order])
    for gap in np.flatnonzero(gaps == 0):
        cure = (
            "Remove one. If clocks went back, give the zone, as in "
            "scenario.timezone=Europe/Brussels; if hours start again each day, count on from 24."
        )
        if choices := row_choices(table):
            cure = (
                f"The rows are of {listing([' '.join(choice) for choice in choices], 24)}. Choose "
                f"one in scenario.sites, as with rows: [{', '.join(choices[0])}]."
            )
        same = f", the same minute as row {table.row_numbers[order[gap]]}. {cure}"
        raise table.error(order[gap + 1], column, same)
    if not len(gaps):
        raise InputError(f"{table.source}: too little data. Give three weeks or more.")
    lengths, counts = np.unique(gaps, return_counts=True)
    interval = int(lengths[counts.argmax()])
    for gap in np.flatnonzero(gaps % interval):
        raise table.error(
            order[gap + 1], column,
            f", {gaps[gap]} minutes after row {table.row_numbers[order[gap]]}, where rows are "
            f"mostly {interval} minutes apart. Resample the series to one interval.",
        )  # fmt: skip
    return interval
