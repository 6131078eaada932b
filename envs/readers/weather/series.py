"""A table of forecast and actual renewable output, put on an even time grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from envs.arrays import Array, Indices
from envs.errors import InputError
from envs.readers.tables.table import Table, column_key, read_table
from envs.readers.weather.times import DAY_MINUTES, is_time_key, read_minutes

KINDS = ("forecast", "actual")
MARGIN = 0.1  # beyond 0 to 1: an idle unit draws a little, and a cold panel beats its rating
MAX_SAMPLES = 2_000_000


class Series(NamedTuple):
    """Evenly spaced samples. Each holds from its own time until the next one's."""

    values: Array  # (samples, KINDS, sites), per unit; NaN in a gap
    first_minute: int  # after midnight
    interval_minutes: int
    notes: list[str]


@dataclass(frozen=True)
class WeatherTable:
    """A weather file whose sites are known, and whose figures are not yet read."""

    table: Table
    sites: dict[str, tuple[int, ...]]  # each site's columns, in the order of KINDS

    def series(self, sites: Sequence[str]) -> Series:
        """Read these sites. A gap or a fault in another site's column does not matter."""
        table = self.table
        minutes, time_columns = read_minutes(table)
        slots, interval = _slots(table, minutes, time_columns[0])
        values = np.full((slots.max() + 1, len(KINDS), len(sites)), np.nan)
        for number, site in enumerate(sites):
            for kind, column in enumerate(self.sites[site]):
                values[slots, kind, number] = _per_unit(table, column)
        used = time_columns + [column for site in sites for column in self.sites[site]]
        notes = table.notes + table.unused(used)
        if clipped := int(((values < 0) | (values > 1)).sum()):
            notes.append(f"{clipped:,} weather values just outside 0 to 1 were clipped.")
        return Series(np.clip(values, 0, 1), int(minutes.min() % DAY_MINUTES), interval, notes)


def read_weather(path: Path) -> WeatherTable:
    """Read a table with a time axis and, for each site, SITE_forecast and SITE_actual."""
    table = read_table(
        path, lambda key: is_time_key(key) or _site(key) is not None, "weather", MAX_SAMPLES
    )
    found = [_site(column_key(title)) for title in table.titles]
    sites = {
        site: tuple(table.require(f"{site}_{kind}".lstrip("_"), kind + site) for kind in KINDS)
        for site in found
        if site is not None
    }
    if not sites:
        raise InputError(
            f"{table.source}: no site; the header has {table.header}. "
            "Give each site two columns, such as wind_forecast and wind_actual."
        )
    if len(table.rows) < 2:
        raise InputError(f"{table.source}: too little data. Give three weeks or more.")
    return WeatherTable(table, sites)


def _site(key: str) -> str | None:
    for kind in KINDS:
        if key.endswith(kind):
            return key.removesuffix(kind)
        if key.startswith(kind):
            return key.removeprefix(kind)
    return None


def _per_unit(table: Table, column: int) -> Array:
    values = table.numbers(column, default=np.nan)
    for row in np.flatnonzero((values < -MARGIN) | (values > 1 + MARGIN)):
        raise table.error(
            row, column,
            ", which is not per unit. Divide kW or MW by the site's rating, and percent by 100, "
            "to give 0 to 1; leave a missing value empty.",
        )  # fmt: skip
    return values


def _slots(table: Table, minutes: Indices, column: int) -> tuple[Indices, int]:
    """Return each row's place on the grid, and the grid's interval: the commonest one."""
    order = np.argsort(minutes, kind="stable")
    gaps = np.diff(minutes[order])
    for gap in np.flatnonzero(gaps == 0):
        raise table.error(
            order[gap + 1], column,
            f", the same minute as row {table.row_numbers[order[gap]]}. Remove one. If clocks went "
            "back, give UTC or offsets; if hours start again each day, count on from 24.",
        )  # fmt: skip
    lengths, counts = np.unique(gaps, return_counts=True)
    interval = int(lengths[counts.argmax()])
    for gap in np.flatnonzero(gaps % interval):
        raise table.error(
            order[gap + 1], column,
            f", {gaps[gap]} minutes after row {table.row_numbers[order[gap]]}, where rows are "
            f"mostly {interval} minutes apart. Resample the series to one interval.",
        )  # fmt: skip
    slots = (minutes - minutes.min()) // interval
    if slots.max() >= MAX_SAMPLES:
        raise InputError(
            f"{table.source}: rows {table.row_numbers[order[0]]} and "
            f"{table.row_numbers[order[-1]]} lie more than the limit of {MAX_SAMPLES:,} intervals "
            "apart. Check their times, or save a shorter period."
        )
    return slots, interval
