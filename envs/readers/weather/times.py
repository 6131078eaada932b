"""A table's time axis: which columns give it, and each row's instant."""

import calendar
import datetime
import re
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from envs.arrays import Array, Indices, Mask
from envs.errors import InputError
from envs.readers.tables.numerals import parse_number
from envs.readers.tables.table import Table, column_key
from envs.readers.weather import stamps
from envs.readers.weather.stamps import CURE, DAY_MINUTES, Stamps
from envs.readers.weather.zones import ABBREVIATIONS, local_offsets

PARTS = {
    "year": ("year", "yr", "yyyy", "jahr"),
    "month": ("month", "mo", "mon", "monat"),
    "day": ("day", "dy", "dd", "dayofmonth", "tag"),
    "hour": ("hour", "hours", "hourofyear", "hr", "hh", "hourofday", "hourending", "stunde"),
    "minute": ("minute", "minutes", "min"),
}
DATE_PREFIXES = ("time", "date", "utc")
MONTHS = {name.lower(): number for number, name in enumerate(calendar.month_abbr) if name}
OFFSET_IN_TITLE = re.compile(r"(?:UTC|GMT) ?(?:([+-]\d\d?)(?::?([0-5]\d))?)?", re.IGNORECASE)


class TimeColumns(NamedTuple):
    """The columns that give the time. With `clock` alone, it is a count of hours."""

    date: int | None = None
    year: int | None = None
    month: int | None = None
    day: int | None = None
    clock: int | None = None
    minute: int | None = None

    @property
    def used(self) -> list[int]:
        """Those that the table has."""
        return [column for column in self if column is not None]

    @property
    def has_year(self) -> bool:
        """Whether the times are real dates."""
        return self.date is not None or self.year is not None


class Times(NamedTuple):
    """Each row's time in minutes: in UTC if that is known, or else as it is written."""

    minutes: Indices
    skipped: Mask  # times that the zone's clocks leave out
    columns: TimeColumns
    zone: ZoneInfo | None
    in_utc: bool
    notes: list[str]


def is_time_key(key: str) -> bool:
    """Say whether a column's key names a time or a part of one."""
    named = key.startswith((*DATE_PREFIXES, "mtu", "datum", "zeit")) and not re.search(
        r"\d{6}", key
    )
    return named or any(key in names for names in PARTS.values())


def time_columns(table: Table) -> TimeColumns:
    """Choose the columns by their titles, and where those do not tell, by what they hold."""
    keys = [column_key(title) for title in table.titles]
    part = {name: next((i for i, k in enumerate(keys) if k in PARTS[name]), None) for name in PARTS}
    hour = part["hour"]
    titled = [
        i for i, key in enumerate(keys) if key.startswith(DATE_PREFIXES) and key != "timezone"
    ]
    if not titled and hour is not None and len(set(table.cells(hour))) == len(table.rows):
        return TimeColumns(clock=hour)

    dates, clocks = [], []
    for column in sorted(range(len(keys)), key=lambda i: (i not in titled, "utc" not in keys[i])):
        cell = next(filter(None, (row[column] for row in table.rows)), "")
        ranged = stamps.RANGE.fullmatch(cell)
        date, clock = stamps.split(ranged["start"] if ranged else cell)
        may_be_date = clock or parse_number(date) is None or is_time_key(keys[column])
        if may_be_date and stamps.is_date(date):
            dates.append(column)
        elif clock and not date:
            clocks.append(column)
    hours = [column for column in titled if keys[column] == "time" and column not in dates]
    candidates = [*(c for c in clocks if c in titled), hour, *clocks, *hours]
    beside = next((column for column in candidates if column is not None), None)
    minute = None if beside is None or beside in clocks else part["minute"]
    if minute is not None and keys[minute] == "min":  # or a minimum, where no hour has two rows
        whole = [
            c
            for c in (*dates[:1], part["year"], part["month"], part["day"], beside)
            if c is not None
        ]
        hourly = len({tuple(row[c] for c in whole) for row in table.rows}) == len(table.rows)
        minute = None if hourly else minute
    if dates:
        return TimeColumns(date=dates[0], clock=beside, minute=minute)
    if None not in (part["month"], part["day"], beside):
        return TimeColumns(None, part["year"], part["month"], part["day"], beside, minute)
    if hour is not None or titled:  # reading it shows what is wrong
        return TimeColumns(clock=hour) if hour is not None else TimeColumns(date=titled[0])
    raise InputError(
        f"{table.source}: no column hour or time; the header has {table.header}. {CURE}"
    )


def read_times(table: Table, timezone: str | None, in_utc: bool) -> Times:
    """Read the time axis.

    Args:
        timezone: The site's zone. Times that have no offset are in it, unless `in_utc`.
    """
    columns, notes = time_columns(table), list[str]()
    if columns.date is not None:
        found = stamps.read_dates(table, columns.date)
        if (found.minutes % DAY_MINUTES).any():
            columns = TimeColumns(date=columns.date)
    elif columns.day is not None:
        found = Stamps(DAY_MINUTES * _days(table, columns), np.full(len(table.rows), np.nan))
    else:
        assert columns.clock is not None
        found = Stamps(stamps.read_hours(table, columns.clock), np.full(len(table.rows), np.nan))
    if columns.clock is not None and len(columns.used) > 1:
        clock = _times_of_day(table, columns, notes)
        found = clock._replace(minutes=found.minutes + clock.minutes)

    titles = " ".join(table.titles[column] for column in columns.used)
    if timezone is None and columns.has_year:
        named = [*sorted(found.zones), *re.findall(r"[WCE]ET/[WCE]EST", titles.upper())]
        timezone = next((ABBREVIATIONS[name] for name in named if name in ABBREVIATIONS), None)
        notes += [f"Times in {named[0]} follow the clocks of {timezone}."] if timezone else []
    local, offsets = np.rint(found.minutes).astype(np.int64), found.offsets
    skipped, zone = np.zeros(len(local), bool), ZoneInfo(timezone) if timezone else None
    if zone is not None:
        if not columns.has_year:
            raise InputError(
                f"scenario.timezone: the times in {table.source} have no year, so there is no "
                "telling when the clocks change. Leave the key out."
            )
        unstated = np.isnan(offsets)
        if in_title := OFFSET_IN_TITLE.search(titles):
            hours, minutes = in_title[1] or "0", int(in_title[2] or 0)
            offsets[unstated] = 60 * int(hours) + (-minutes if "-" in hours else minutes)
        elif not in_utc and unstated.any():
            offsets[unstated], skipped[unstated] = local_offsets(local[unstated], zone)
    in_utc |= not np.isnan(offsets).all()
    instants = local - np.nan_to_num(offsets).astype(np.int64)
    return Times(instants, skipped, columns, zone, in_utc, notes)


def _times_of_day(table: Table, columns: TimeColumns, notes: list[str]) -> Stamps:
    assert columns.clock is not None
    clock = stamps.read_times_of_day(table, columns.clock)
    minutes = clock.minutes
    if columns.day is not None and minutes.min() == 60 and minutes.max() == DAY_MINUTES:
        notes.append("Hours run from 1 to 24, so each is taken as the end of its hour.")
        minutes = minutes - 60
    if columns.minute is not None:
        minutes = minutes + _whole(table, columns.minute, 0, 60)
    return clock._replace(minutes=minutes)


def _whole(table: Table, column: int, low: int, high: int) -> Indices:
    values = table.numbers(column)
    for row in np.flatnonzero(~np.isin(values, np.arange(low, high + 1))):
        raise table.error(row, column, f". Give a whole number from {low} to {high}.")
    return values.astype(np.int64)


def _days(table: Table, columns: TimeColumns) -> Array:
    """Return each row's day as an ordinal. Without years, January may follow December."""
    assert columns.month is not None and columns.day is not None
    named = [MONTHS.get(cell[:3].lower(), 0) for cell in table.cells(columns.month)]
    months = np.array(named) if all(named) else _whole(table, columns.month, 1, 12)
    days = _whole(table, columns.day, 1, 31)
    if columns.year is not None:
        years = _whole(table, columns.year, 0, 9999)
        years = np.where(years < 100, years + 2000, years)
    else:
        steps = np.diff(months, prepend=months[0])
        years = np.cumsum((steps == -11).astype(np.int64) - (steps == 11))
        if np.count_nonzero(steps) > 12 * (1 + np.ptp(years)):  # the rows are in no order
            years[:] = 0
        leap = years[(months == 2) & (days == 29)]
        years += 2000 - leap[0] if len(leap) else 2001 - years.min()
    ordinals = np.empty(len(days))
    for row, date in enumerate(zip(years.tolist(), months.tolist(), days.tolist(), strict=True)):
        try:
            ordinals[row] = datetime.date(*date).toordinal()
        except ValueError:
            raise table.error(
                row, columns.day, f", which month {date[1]} lacks. Correct it."
            ) from None
    return ordinals
