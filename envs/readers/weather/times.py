"""A table's time axis: a count of hours, or dates and times in their usual spellings."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from envs.arrays import Array, Indices
from envs.errors import InputError
from envs.readers.tables.numerals import parse_number
from envs.readers.tables.table import Table, column_key

HOUR_KEYS = ("hour", "hours", "hourofyear")
DATE_PREFIXES = ("time", "date", "utc")
CLOCK = re.compile(
    r"(?:^|[T_ ,]+)(?P<h>\d{1,2}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d)(?:[.,]\d+)?)? ?"
    r"(?P<half>[AP]M)? ?(?:Z|UTC|GMT)? ?(?:(?P<sign>[+-])(?P<oh>\d\d):?(?P<om>\d\d)?)?$",
    re.IGNORECASE,
)
# After every run of other characters has become one space.
CERTAIN_DATES = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")
DAY_FIRST, MONTH_FIRST = ("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y")
SPREADSHEET_EPOCH = datetime.date(1899, 12, 30).toordinal()
UNIX_EPOCH = datetime.date(1970, 1, 1).toordinal()
DAY_MINUTES = 1440
CURE = "Write times as 2023-02-01T13:00Z, or count hours in a column named hour."


def is_time_key(key: str) -> bool:
    """Say whether a column's key names a time axis."""
    return key in HOUR_KEYS or (key.startswith(DATE_PREFIXES) and key != "timezone")


def read_minutes(table: Table) -> tuple[Indices, list[int]]:
    """Return each row's time in minutes from some midnight, and the columns that gave it."""
    keys = [column_key(title) for title in table.titles]
    hours = [i for i, key in enumerate(keys) if key in HOUR_KEYS]
    dates = [i for i, key in enumerate(keys) if is_time_key(key) and i not in hours]
    if not hours and not dates:
        raise InputError(
            f"{table.source}: no column hour or time; the header has {table.header}. {CURE}"
        )
    if not dates:
        used, minutes = hours[:1], _hours_as_minutes(table, hours[0])
    else:
        used = [next((i for i in dates if "utc" in keys[i]), dates[0])]
        if not any(CLOCK.search(cell) for cell in table.cells(used[0])):
            used += [i for i in dates + hours if i not in used][:1]
        elif all(CLOCK.match(cell) for cell in table.cells(used[0])):
            used = [i for i in dates if i not in used][:1] + used
        minutes = _dated_minutes(table, used[0])
        if len(used) == 2:
            minutes += _time_of_day(table, used[1])
    return np.rint(minutes).astype(np.int64), used


def _hours_as_minutes(table: Table, column: int) -> Array:
    hours = table.numbers(column)
    for row in np.flatnonzero(np.abs(hours) > 1e10):
        raise table.error(row, column, f", which is out of range. {CURE}")
    return 60 * hours


def _clock_minutes(clock: re.Match[str]) -> float:
    hour = int(clock["h"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].upper() == "PM")
    offset = 60 * int(clock["oh"] or 0) + int(clock["om"] or 0)
    minutes = 60 * hour + int(clock["m"]) + int(clock["s"] or 0) / 60
    return (
        np.nan if minutes > DAY_MINUTES else minutes + (offset if clock["sign"] == "-" else -offset)
    )


def _time_of_day(table: Table, column: int) -> Array:
    clocks = [CLOCK.match(cell) for cell in table.cells(column)]
    if not any(clocks):
        minutes = _hours_as_minutes(table, column)
        minutes[(minutes < 0) | (minutes > DAY_MINUTES)] = np.nan
    else:
        minutes = np.array([_clock_minutes(clock) if clock else np.nan for clock in clocks])
    for row in np.flatnonzero(np.isnan(minutes)):
        raise table.error(row, column, f", which is not a time of day. {CURE}")
    return minutes


def _dated_minutes(table: Table, column: int) -> Array:
    dates, minutes = [], []
    for cell in table.cells(column):
        clock = CLOCK.search(cell)
        dates.append(cell[: clock.start()] if clock else cell)
        minutes.append(_clock_minutes(clock) if clock else 0.0)
    readings = []
    for formats in (DAY_FIRST, MONTH_FIRST):
        days = {date: _day(date, CERTAIN_DATES + formats) for date in set(dates)}
        readings.append(DAY_MINUTES * np.array([days[date] for date in dates]) + minutes)
    best, other = sorted(readings, key=lambda reading: np.isnan(reading).sum())
    for row in np.flatnonzero(np.isnan(best)):
        raise table.error(row, column, f", which is not a date and time. {CURE}")
    if not np.isnan(other).any():
        for row in np.flatnonzero(best != other):
            raise table.error(row, column, f", and no row shows if day or month is first. {CURE}")
    return np.asarray(best)


def _day(date: str, formats: Sequence[str]) -> float:
    """Return the day's ordinal, or NaN. Spreadsheet serials and Unix seconds have a fraction."""
    number = parse_number(date)
    if number is not None and 20_000 < number < 80_000:
        return SPREADSHEET_EPOCH + number
    if number is not None and 1e8 < number < 1e10:
        return UNIX_EPOCH + number / 86_400
    if number is not None and len(date) != len("20230201"):
        return np.nan
    words = re.sub(r"[\W_]+", " ", date).strip()
    for spelling in formats:
        try:
            return datetime.datetime.strptime(words, spelling).toordinal()
        except ValueError:
            continue
    return np.nan
